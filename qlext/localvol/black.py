"""Black's formula for the out-of-the-money option, undiscounted and on a forward of 1."""

import math

import numpy as np

_DEVIATION_RANGE = (1e-6, 20.0)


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
