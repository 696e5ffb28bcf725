"""Where a call or a put is exercised.

A price's own policy is trained only where its paths go. For a boundary another is trained, on paths that start widely
spread in the money. An American boundary lies deeper in the money than that of Bermudan dates h apart, by about
``0.5826 sigma sqrt(h)`` in the log of the spot.

Lai, Yao and AitSahlia (2007), "Corrected random walk approximations to free boundary problems in optimal stopping",
Advances in Applied Probability 39.
"""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from qlext.montecarlo.exercise.dates import Dates, dates_of
from qlext.montecarlo.exercise.paths import Paths
from qlext.montecarlo.exercise.payoff import Stopping
from qlext.montecarlo.exercise.regression import LOG_SPOT, VARIANCE
from qlext.montecarlo.exercise.training import most_paths, positions_of, train
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.run import Workers
from qlext.montecarlo.simulation import Simulation
from qlext.payoffs.american import EarlyVanilla
from qlext.sampling.jit import Array

#: An American boundary is found at times that are at most the life over this number apart.
DATES = 50
_PATHS, _SCANNED_PATHS = 2**15, 2**12
_DEPTH, _DISPERSION = 0.8, 0.7  # The paths start so many standard deviations in the money, and so many apart.
_SPOTS, _TAIL = 400, 0.002  # So many are tried at a date, between the quantiles of the paths that leave out this share.
_SMALLEST_SPOT = 0.01  # Of that which the paths start from. Dividends may take some of them to zero.
_CONTINUITY_CORRECTION = 0.5826
_DEPARTURE = 1e-4  # A bend of the curves that is worth this share of the spot gets a date.


class Region(NamedTuple):
    """For each time and quantile, the variance and the spots between which exercise is best; NaN if it never is."""

    times: Array
    variances: Array
    lowest: Array
    highest: Array


def exercise_region(terms: EarlyVanilla, simulation: Simulation, quantiles: Array, workers: Workers) -> Region:
    """Under the model and the scheme of a simulation, on steps that are no longer than its own."""
    (market,), dynamics, seed = simulation.markets, simulation.dynamics, simulation.estimator.seed
    carry = terms.carry([market], dynamics, _DEPARTURE * max(market.spot, terms.strike))
    dates = dates_of(terms.exercise, [market], partial(terms.idle, [market]), carry, DATES, even=True)
    dates = dates._replace(rights=dates.rights[:1], weights=np.ones(1))
    choices = np.flatnonzero(dates.rights[0, :-1])
    out = np.full((3, len(choices), len(quantiles)), np.nan)
    if len(choices) == 0:
        return Region(np.empty(0), *out)
    deviations = np.array([dynamics.deviation(time) for time in dates.times])
    market = replace(
        market, spot=(terms.strike or market.spot) * math.exp(terms.sign * _DEPTH * min(deviations[-1], 1.0))
    )
    paths = Paths(dynamics, Grid.through(dates.times).with_nodes(simulation.grid.times), [market])
    policy = train(terms, dates, paths, min(_PATHS, most_paths(dates, 1)), seed, workers, (_DISPERSION, 0.0)).policy
    stopping = Stopping(terms, policy, paths.context)
    positions = positions_of(stopping, paths, _SCANNED_PATHS, seed, workers, (_DISPERSION, 0.0)).astype(float)
    for row, date in enumerate(choices.tolist()):
        log_spots, variances = positions[date, :, 0]
        low, high = np.quantile(np.maximum(log_spots, math.log(_SMALLEST_SPOT * market.spot)), [_TAIL, 1 - _TAIL])
        tried = np.linspace(low, high, _SPOTS)
        for column, variance in enumerate(np.quantile(variances, quantiles)):
            step_variance = (deviations[date + 1] ** 2 - deviations[date] ** 2) * variance / (variances.mean() + 1e-300)
            shift = _CONTINUITY_CORRECTION * math.sqrt(max(step_variance, 0.0)) * _stands_for_american(dates, date)
            out[:, row, column] = variance, *_interval(stopping, date, tried, variance, shift, terms.sign)
    return Region(dates.times[choices], *out)


def _stands_for_american(dates: Dates, date: int) -> bool:
    return bool(dates.residual_share > 0 and dates.rights[0, date + 1])


def _interval(
    stopping: Stopping, date: int, log_spots: Array, variance: float, shift: float, sign: float
) -> tuple[float, float]:
    """The longest run of ``log_spots`` that the policy exercises, narrowed by ``shift``. It is open in the money if it
    reaches the last that was tried."""
    position = np.empty((2, 1, len(log_spots)))
    position[LOG_SPOT], position[VARIANCE] = log_spots, variance
    chosen, values = stopping.candidates(date, position)
    stops = np.zeros(len(log_spots) + 2, int)
    stops[chosen + 1] = stopping.advantages(date, position.take(chosen, axis=2), values)[0] > 0
    starts, ends = np.flatnonzero(np.diff(stops)).reshape(-1, 2).T
    if len(starts) == 0:
        return math.nan, math.nan
    first, last = (each[(ends - starts).argmax()] for each in (starts, ends - 1))
    low = 0.0 if first == 0 and sign < 0 else math.exp(log_spots[first] + shift)
    high = math.inf if last == len(log_spots) - 1 and sign > 0 else math.exp(log_spots[last] - shift)
    return (low, high) if low <= high else (math.nan, math.nan)
