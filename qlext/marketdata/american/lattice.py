"""American and European prices on one trinomial lattice, so that its error cancels in their difference.

With F(t) the spot's mean, Y = S / F starts at 1 and has no drift:

    dY = sigma Y^(1 + skew) dW(clock(t))     between dividends,
    Y -> max(Y - c, 0) / (1 - c)             at a cash dividend that is the share c of F.

With D(t) the discount factor, exercise is worth side x D(t) (F(t) Y - K) today. It is allowed at every step, and just
before a dividend. The nodes are as far apart as their volatility says, so that every node has the same odds of moving.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qlext.sampling.jit import Array, Integers, kernel

#: Exercise at so many dates misses under 1% of the premium for exercising at any time.
STEPS = 128
_MIDDLE = 48  # The node of Y = 1. The ends are six standard deviations from it.
_NODES = 2 * _MIDDLE + 1
_SPACING = math.sqrt(2 / STEPS)  # In standard deviations at expiry. Half of the paths then move in a step.
_MOST_SKEWED = math.log(2.5)  # A skew is measured at the money, and does not go on for ever.


class Steps(NamedTuple):
    """The nodes in time from today to one expiry. A dividend is a step that takes no time.

    Attributes
    ----------
    variance : the share of the variance at expiry that the step to each node adds, at most 2 / `STEPS`.
    drop : the share of the mean that the step to each node pays in cash.
    asset, discount : D(t) F(t) and D(t).
    """

    variance: Array
    drop: Array
    asset: Array
    discount: Array


class Options(NamedTuple):
    """Quoted options. An expiry is a position among the lattice's, and a side is 1 for a call and -1 for a put."""

    expiries: Integers
    sides: Array
    strikes: Array
    prices: Array

    def at(self, positions: np.ndarray) -> "Options":
        """Return some of the options."""
        return Options(*(each[positions] for each in self))


class Lattice:
    """Prices options of several expiries, given the `Steps` and the skew of each."""

    def __init__(self, steps: Sequence[Steps], skews: Array) -> None:
        self._starts = np.cumsum([0, *(len(each.variance) for each in steps)])
        self._steps, self._skews = np.concatenate(steps, axis=1), skews

    def prices(self, options: Options, deviations: Array, early: bool = True) -> Array:
        """Return the American prices, or else the European ones. ``deviations`` are sigma x sqrt(time to expiry)."""
        first, end = self._starts[options.expiries], self._starts[options.expiries + 1]
        terms = np.array([options.sides, options.strikes, deviations, self._skews[options.expiries]])
        prices = np.empty(len(deviations))
        _roll_back(self._steps, first, end, terms, early, np.empty((5, _NODES)), prices)
        return prices


@kernel
def _roll_back(
    steps: Array, first: Integers, end: Integers, terms: Array, early: bool, work: Array, prices: Array
) -> None:
    y, up, down, later, earlier = work[0], work[1], work[2], work[3], work[4]
    for option in range(len(prices)):
        side, strike, last = terms[0, option], terms[1, option], end[option] - 1
        _place_nodes(terms[2, option], terms[3, option], y, up, down)
        _pay_off(side * steps[2, last], side * steps[3, last] * strike, y, later)
        for step in range(last, first[option], -1):
            if steps[1, step] > 0:
                _undo_drop(steps[1, step], y, later, earlier)
            else:
                _diffuse(steps[0, step], up, down, later, earlier)
            asset, cash = side * steps[2, step - 1], side * steps[3, step - 1] * strike if early else math.inf
            for i in range(_NODES):
                exercise = asset * y[i] - cash
                later[i] = exercise if exercise > earlier[i] else earlier[i]
        prices[option] = later[_MIDDLE]


@kernel
def _place_nodes(deviation: float, skew: float, y: Array, up: Array, down: Array) -> None:
    """Set the nodes, and the odds of a move for each unit of the variance at expiry."""
    y[_MIDDLE] = 1.0
    for direction in (-1, 1):
        x = 0.0
        for count in range(1, _MIDDLE + 1):
            x += direction * _SPACING * deviation * math.exp(min(max(skew * x, -_MOST_SKEWED), _MOST_SKEWED))
            y[_MIDDLE + direction * count] = math.exp(x)
    for i in range(1, _NODES - 1):
        above, below = y[i + 1] / y[i] - 1, 1 - y[i - 1] / y[i]
        up[i] = below / (above + below) / _SPACING**2
        down[i] = above / (above + below) / _SPACING**2


@kernel
def _pay_off(asset: float, cash: float, y: Array, values: Array) -> None:
    """Set the payoff, averaged about each node so that prices are smooth in the strike and the volatility."""
    for i in range(_NODES):
        value, width = asset * y[i] - cash, abs(asset) * (y[min(i + 1, _NODES - 1)] - y[max(i - 1, 0)]) / 4
        values[i] = (value + width) ** 2 / (4 * width) if abs(value) < width else max(value, 0.0)


@kernel
def _diffuse(share: float, up: Array, down: Array, later: Array, earlier: Array) -> None:
    """Take one step back. At the ends the value is linear in Y, and so does not change."""
    earlier[0], earlier[_NODES - 1] = later[0], later[_NODES - 1]
    for i in range(1, _NODES - 1):
        earlier[i] = later[i] + share * (up[i] * (later[i + 1] - later[i]) + down[i] * (later[i - 1] - later[i]))


@kernel
def _undo_drop(drop: float, y: Array, after: Array, before: Array) -> None:
    """Set the values before a dividend, by parabolas through those after it, and by lines beyond the ends."""
    j = 1
    for i in range(_NODES):
        target = max(y[i] - drop, 0.0) / (1 - drop)
        while j < _NODES - 2 and y[j] + y[j + 1] < 2 * target:
            j += 1
        left, right = (after[j] - after[j - 1]) / (y[j] - y[j - 1]), (after[j + 1] - after[j]) / (y[j + 1] - y[j])
        if y[0] <= target <= y[_NODES - 1]:
            slope = left + (right - left) * (target - y[j - 1]) / (y[j + 1] - y[j - 1])
        else:
            slope = left if target < y[0] else right
        before[i] = after[j] + slope * (target - y[j])
