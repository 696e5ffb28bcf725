"""Whether exercise today is plainly best; and if it only may be, how sure delta and gamma are.

A price that is right to within b places the exercise boundary only roughly. Let waiting a step cost the carry C, and
let what exercise pays have the variance v over that step. Beside an American boundary, gamma is ``G = 2 C / v``, so an
option with the time value u is about ``L = sqrt(2 (u + b) / G)`` from it. The price's error can change over that
distance, which leaves one of about ``b / L`` in delta and ``b / L**2`` in gamma.

If the right lapses after today, delta itself jumps at the boundary, by about ``2 C / sqrt(v)``.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qlext.montecarlo.exercise.paths import Paths
from qlext.montecarlo.exercise.payoff import Stopping
from qlext.montecarlo.market import TODAY
from qlext.montecarlo.samplers import Source
from qlext.sampling.jit import TILE, Array

_BLOCK, _BLOCKS = 4 * TILE, 16
_CONFIDENCE = 3.0  # The standard errors by which exercise must beat holding.
# Dates h apart are exercised about 0.58 deviations of a step short of the American boundary, where the price is within
# any tolerance of the payoff and its delta is not. If no more than this share of the paths are held at the first date,
# the spot is over two such deviations beyond the dates' boundary.
_MOST_HELD = 0.02
_ERRORS_IN_A_BOUND = 4.0


class Verdict(NamedTuple):
    """What some paths that follow the policy say of exercise today."""

    #: If it is plainly best, the most by which the policy beats it.
    excess: float | None = None
    #: Otherwise, what is to be added to the standard errors of delta and of gamma.
    spot_errors: tuple[float, float] = (0.0, 0.0)


def weigh_today(stopping: Stopping, paths: Paths, seed: int, room: float, bias: float) -> Verdict:
    """Exercise is plainly best if waiting for the first date plainly loses, and the policy beats it by under ``room``.

    The policy's price is right to within ``bias``.
    """
    dates = stopping.policy.dates
    ex_date = int(dates.times[:-1].searchsorted(TODAY)) - 1  # It follows today's dividends, if there are any.
    cum, ex = (_Wait.at(date, stopping, paths) for date in (0, ex_date))
    if max(cum.value, ex.value) <= 0:
        return Verdict()
    limits, found = np.array([_MOST_HELD if cum.american else np.inf, 0.0, room]), []
    for block in _blocks(stopping, paths, seed):
        found.append(block)
        samples = np.hstack(found)
        means, margins = samples.mean(axis=1), _CONFIDENCE * samples.std(axis=1) / math.sqrt(samples.shape[1])
        if dates.today and cum.value > 0 and (means + margins < limits).all():
            return Verdict(float(means[-1] + margins[-1]))
        if not dates.today or (means - margins >= limits).any():
            break
    least = float(means[-1] - margins[-1]) + stopping.value_today
    delta, gamma = np.max([each.errors(least - each.value, bias) for each in (cum, ex)], axis=0).tolist()
    return Verdict(None, (delta, gamma))


class _Wait(NamedTuple):
    """Exercise at a date of today's, and the wait from it until the next chance."""

    #: Discounted; zero if there is no right.
    value: float
    #: C and v; and how far what exercise pays moves with the spots, at most.
    carry: float
    variance: float
    units: float
    #: Whether the right stays open meanwhile. Only an American one has dates that the coarse set lacks.
    american: bool

    @classmethod
    def at(cls, date: int, stopping: Stopping, paths: Paths) -> "_Wait":
        terms, dates, markets = stopping.terms, stopping.policy.dates, paths.markets
        following = dates.following[date]
        times = dates.times[[date, following]]
        forwards = np.exp(terms.log_discounted_forwards(markets, dates.times)[:, [date, following]])
        forwards[1:] *= np.maximum([1 - each.dividends.paid(times, each.log_forward) for each in markets], 0.0)
        amounts = terms.delivery(forwards[1:, 0] / forwards[0, 0])
        now, then = amounts @ forwards
        deviations = [asset.resolution(times[1]) for asset in paths.dynamics.assets]
        moves = (amounts[1:] * forwards[1:, 0] * deviations) @ paths.dynamics.correlation_root
        allowed = dates.rights[0, date] if date else dates.today
        american = not dates.rights[-1, following]
        return cls(float(now * allowed), now - then, moves @ moves + 1e-300, abs(amounts[1:]).sum(), american)

    def errors(self, time_value: float, bias: float) -> tuple[float, float]:
        """Those of delta and gamma, if holding is worth at least ``time_value`` more than exercise."""
        if self.value <= 0 or self.carry <= 0:
            return 0.0, 0.0
        if not self.american:
            jump = min(2 * self.carry / math.sqrt(self.variance), 1.0)
            return (time_value < 0) * self.units * jump / _ERRORS_IN_A_BOUND, 0.0
        gamma, share = 2 * self.carry / self.variance, bias / (max(time_value, 0.0) + bias + 1e-300)
        delta = math.sqrt(2 * bias * share * gamma)
        return self.units * delta / _ERRORS_IN_A_BOUND, self.units**2 * gamma * share / _ERRORS_IN_A_BOUND


def _blocks(stopping: Stopping, paths: Paths, seed: int) -> Iterator[Array]:
    """Rows of whether a path is held at the first date, and of what it gains over exercise today: under the first
    right, and in the price."""
    positions = np.empty((stopping.last + 1, *stopping.today.shape[:2], _BLOCK))
    source = Source(seed, paths.generator)
    for block in range(_BLOCKS):
        paths.fill(stopping, source, block * _BLOCK, stopping.today.repeat(_BLOCK, axis=2), positions)
        state = stopping.start(_BLOCK)
        stopping.advance(1, state, positions[1])
        held = state[stopping.alive][0].copy()
        for date in range(2, stopping.last + 1):
            stopping.advance(date, state, positions[date])
        gains = np.vstack([state[stopping.outcomes][:1], stopping.finish(state)]) - stopping.value_today
        yield np.vstack([held, gains])
