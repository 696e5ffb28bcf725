"""The premium for early exercise that is in a quoted price.

The volatility on a lattice is set so that the American price there is the quoted one. The premium is that price less
the lattice's European price. It depends a little on how volatility moves with the spot and with time, so there are two
lattices: one with a constant volatility, and one with the local volatility of the quotes' skew and term structure.
"""

from typing import NamedTuple

import numpy as np

from qlext.marketdata.american.lattice import Lattice, Options
from qlext.marketdata.american.market import Market
from qlext.sampling.jit import Array

_TOLERANCE = 1e-4  # Relative, in Black's volatility. The premium moves ten times less than the price.
_MAX_ITERATIONS = 20
_LARGEST_DEVIATION = 5.0
#: Local volatility is twice as steep as implied volatility, at the money and for a short expiry.
_LOCAL_PER_IMPLIED_SKEW = 2.0
_LEAST_FORWARD_VARIANCE = 0.1  # As a share of the variance so far. Less than that is an error in the quotes.


class Matched(NamedTuple):
    """The volatility x sqrt(time) on a lattice that gives each quoted price, or NaN; and the price that it gives."""

    deviations: Array
    prices: Array


def matched(market: Market, lattice: Lattice, options: Options, guess: Array | None = None) -> Matched:
    """Solve by the secant method, with prices as Black's volatilities, in which they are nearly linear."""
    targets = market.black_deviations(options, options.prices, guess)
    found = Matched(*np.full((2, len(targets)), np.nan))
    has_time_value = options.prices > options.sides * (market.spot - options.strikes) * (1 + _TOLERANCE)
    left = np.flatnonzero(has_time_value & (targets < _LARGEST_DEVIATION))
    trials = (targets if guess is None else np.where(guess > 0, guess, targets))[left]
    last_trials, last_values = np.zeros((2, len(left)))
    for _ in range(_MAX_ITERATIONS):
        some = options.at(left)
        prices = lattice.prices(some, trials)
        values = market.black_deviations(some, prices, targets[left])
        done = np.abs(values / targets[left] - 1) < _TOLERANCE
        found.deviations[left[done]], found.prices[left[done]] = trials[done], prices[done]
        if done.all():
            break
        with np.errstate(divide="ignore", invalid="ignore"):
            slopes = np.fmax((values - last_values) / (trials - last_trials), _TOLERANCE)
        steps = np.clip((targets[left] - values) / slopes, -trials / 2, trials / 2)
        left, last_trials, last_values = left[~done], trials[~done], values[~done]
        trials = np.minimum(trials + steps, _LARGEST_DEVIATION)[~done]
    return found


def premiums(market: Market, lattice: Lattice, options: Options) -> Array:
    """Return the premium in each price, or NaN if no volatility gives that price."""
    deviations, prices = matched(market, lattice, options)
    known, found = deviations > 0, np.full(len(prices), np.nan)
    found[known] = prices[known] - lattice.prices(options.at(known), deviations[known], early=False)
    return found


def skewed_lattice(market: Market, options: Options, deviations: Array) -> Lattice:
    """Return the lattice with the skews and the term structure of some options' constant volatilities."""
    from scipy.stats import theilslopes

    skews, variances = np.zeros(len(market.days)), np.zeros(len(market.days))
    for index, days in enumerate(market.days):
        own = (options.expiries == index) & (deviations > 0)
        moneyness, logs = np.log(options.strikes[own] / market.forwards[index]), np.log(deviations[own])
        slope = theilslopes(logs, moneyness)[0] if own.sum() > 1 else 0.0
        skews[index] = _LOCAL_PER_IMPLIED_SKEW * slope
        variances[index] = np.exp(2 * np.median(logs - slope * moneyness)) if own.any() else _TOLERANCE * days / 365
        if index:
            growth = 1 + _LEAST_FORWARD_VARIANCE * (days / market.days[index - 1] - 1)
            variances[index] = max(variances[index], variances[index - 1] * growth)
    return market.lattice(skews, variances)
