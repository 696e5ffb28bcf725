"""Whether exercise today is plainly best; and if it only may be, how sure delta and gamma are.

Let waiting a step cost the carry C, and let what exercise pays have the variance v over that step. Just short of an
American boundary gamma is ``G = 2 C / v``, so at the distance x from it the time value is about ``u = G x**2 / 2``.
A price that is right to within b thus places the boundary only to within ``L = sqrt(2 b / G)``.

So exercise is plainly best if, from a spot some L nearer the money, the time value is still far under what it would be
that far from the boundary. Otherwise the price's error can change over the distance ``X = sqrt(2 (u + b) / G)``, which
leaves one of about ``b / X`` in delta. Gamma jumps by G at the boundary, and a bump sees about ``L / X`` of that.

If the right lapses after today, the time value falls through zero, and delta jumps there by about ``2 C / sqrt(v)``.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qlext.montecarlo.dynamics import Correlated
from qlext.montecarlo.exercise.paths import Paths
from qlext.montecarlo.exercise.payoff import Delivery, Stopping
from qlext.montecarlo.exercise.regression import LOG_SPOT
from qlext.montecarlo.market import TODAY
from qlext.montecarlo.samplers import Source
from qlext.sampling.jit import TILE, Array

_BLOCK, _BLOCKS = 4 * TILE, 16
_CONFIDENCE = 3.0  # The standard errors by which a time value must be under a limit.
# The other spot is so many L away, and its time value must be under this share of G x**2 / 2. Gamma is less than G
# away from the boundary, and where jumps or the variance's moves earn a part of the carry.
_NUDGE, _LEAST_GAMMA_SHARE = 4.0, 0.35
_LOWEST_SHARE = 0.1  # Of a spot, that is left after the nudge.
_ERRORS_IN_A_BOUND = 4.0


class Verdict(NamedTuple):
    """What some paths that follow the policy say of exercise today."""

    plainly_best: bool = False
    #: If it is, the most by which the policy's price may beat it.
    excess: float = 0.0
    #: If not, what is to be added to the standard errors of delta and of gamma.
    spot_errors: tuple[float, float] = (0.0, 0.0)


def weigh_today(delivery: Delivery, stopping: Stopping, paths: Paths, seed: int, bias: float) -> Verdict:
    """Against a policy whose price is right to within ``bias``, which is positive."""
    dates, markets, root = stopping.policy.dates, paths.markets, Correlated.of(paths.dynamics).correlation_root
    following = dates.following[delivery.date]
    parts = delivery.amounts[:, None] * stopping.terms.discounted_forwards(markets, dates.times)
    carry = float((parts[:, delivery.date] - parts[:, following]).sum())
    deviations = np.array([asset.resolution(dates.times[following]) for asset in paths.dynamics.assets])
    moves = (parts[1:, delivery.date] * deviations) @ root
    variance, units = float(moves @ moves) + 1e-300, float(abs(delivery.amounts[1:]).sum())

    def time_values(spots: Array, limit: float) -> tuple[float, float]:
        moved = [replace(market, spot=spot) for market, spot in zip(markets, spots.tolist(), strict=True)]
        paid = stopping.terms.value_of(delivery, moved, dates.times)
        low, high = _held(stopping, paths, seed, spots, paid + limit)
        return low - paid, high - paid

    spots = np.array([market.spot for market in markets])
    # Only an American right has dates that the coarse set lacks.
    if dates.rights[-1, following] or dates.times[delivery.date + 1] < TODAY:
        low, high = time_values(spots, 0.0)
        jump = min(2 * max(carry, 0.0) / math.sqrt(variance), 1.0)
        return Verdict(high < 0, high, (units * jump * (low < 0) / _ERRORS_IN_A_BOUND, 0.0))
    if carry <= 0:
        return Verdict()
    gamma, low = 2 * carry / variance, max(time_values(spots, math.inf)[0], 0.0)
    if low <= bias:
        shares = _NUDGE * math.sqrt(2 * bias / gamma) * deviations * (root @ moves) / variance
        limit = (_LEAST_GAMMA_SHARE * _NUDGE**2 - 1) * bias
        if shares.max() < 1 - _LOWEST_SHARE and time_values(spots * (1 - shares), limit)[1] < limit:
            return Verdict(True)
    share = bias / (low + bias)
    errors = units * math.sqrt(2 * bias * share * gamma), units**2 * gamma * math.sqrt(share)
    return Verdict(spot_errors=(errors[0] / _ERRORS_IN_A_BOUND, errors[1] / _ERRORS_IN_A_BOUND))


def _held(stopping: Stopping, paths: Paths, seed: int, spots: Array, limit: float) -> tuple[float, float]:
    """Bounds on the policy's price from some spots. Paths are added while ``limit`` lies between them."""
    start = stopping.today.repeat(_BLOCK, axis=2)
    start[LOG_SPOT] = np.log(spots)[:, None]
    positions, source, samples = np.empty((stopping.last + 1, *start.shape)), Source(seed, paths.generator), np.empty(0)
    for block in range(_BLOCKS):
        paths.fill(stopping, source, block * _BLOCK, start, positions)
        state = stopping.started(0, start[..., :1].copy()).repeat(_BLOCK, axis=1)
        for date in range(1, stopping.last + 1):
            stopping.advance(date, state, positions[date])
        samples = np.append(samples, stopping.finish(state))
        mean, margin = float(samples.mean()), _CONFIDENCE * float(samples.std()) / math.sqrt(len(samples))
        if abs(mean - limit) >= margin:
            break
    return mean - margin, mean + margin
