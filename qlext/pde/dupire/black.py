"""Black's formula for the out-of-the-money option, undiscounted and on a forward of 1."""

import math

import numpy as np

_DEVIATION_RANGE = (1e-6, 20.0)
_NEWTON_STEPS = 4  # Enough for a guess within some 20%.
_LAST_NEWTON_STEP = 1e-6  # The error after it is about its square.


def price(log_moneyness: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """Return the price, given log(strike / forward) and volatility x sqrt(time)."""
    from scipy.special import ndtr

    sign = np.where(log_moneyness >= 0, 1.0, -1.0)
    d1 = deviation / 2 - log_moneyness / deviation
    return sign * (ndtr(sign * d1) - np.exp(log_moneyness) * ndtr(sign * (d1 - deviation)))


def vega(log_moneyness: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """Return the derivative of the price by the deviation."""
    return np.exp(-((deviation / 2 - log_moneyness / deviation) ** 2) / 2) / math.sqrt(2 * math.pi)


def implied_deviation(log_moneyness: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """Invert `price` by bisection. A price that no deviation gives ends at a bound, never at NaN."""
    low, high = (np.full(np.shape(prices), bound) for bound in _DEVIATION_RANGE)
    for _ in range(52):
        middle = np.sqrt(low * high)
        above = price(log_moneyness, middle) > prices
        low, high = np.where(above, low, middle), np.where(above, middle, high)
    return high


def implied_deviation_near(log_moneyness: np.ndarray, prices: np.ndarray, guess: np.ndarray) -> np.ndarray:
    """Return `implied_deviation` several times sooner, by Newton's method on the log of the price from a guess."""
    deviation = guess
    with np.errstate(all="ignore"):
        for _ in range(_NEWTON_STEPS):
            trial = price(log_moneyness, deviation)
            step = np.log(prices / trial) * trial / vega(log_moneyness, deviation)
            deviation = np.clip(deviation + step, deviation / 2, deviation * 2)
    failed = ~(np.abs(step) < _LAST_NEWTON_STEP * deviation)
    if failed.any():
        deviation[failed] = implied_deviation(log_moneyness[failed], prices[failed])
    return deviation
