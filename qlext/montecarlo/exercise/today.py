"""Whether exercise today is plainly best, so that the price and its Greeks are those of the payoff."""

import math
from collections.abc import Iterator

import numpy as np

from qlext.montecarlo.exercise.paths import Paths
from qlext.montecarlo.exercise.payoff import Stopping
from qlext.montecarlo.samplers import Source
from qlext.sampling.jit import TILE, Array

_BLOCK, _BLOCKS = 4 * TILE, 16
_CONFIDENCE = 3.0  # The standard errors by which exercise must beat holding.
# Dates h apart are exercised about 0.58 deviations of a step short of the American boundary, where the price is within
# any tolerance of the payoff and its delta is not. If no more than this share of the paths are held at the first date,
# the spot is over two such deviations beyond the dates' boundary.
_MOST_HELD = 0.02


def worth_of_holding(stopping: Stopping, paths: Paths, seed: int, room: float) -> float | None:
    """The most by which following the policy beats exercise today, if that is under ``room`` and if it plainly loses
    to wait for the first date. Otherwise None."""
    rights, found = stopping.policy.dates.rights, []
    open_now = rights[0, 1] and not rights[-1, 1]  # Only an American right has dates that the coarse set lacks.
    for block in _blocks(stopping, paths, seed):
        found.append(block)
        samples = np.hstack(found)
        means, margins = samples.mean(axis=1), _CONFIDENCE * samples.std(axis=1) / math.sqrt(samples.shape[1])
        limits = np.array([_MOST_HELD if open_now else np.inf, 0.0, room])
        if (means + margins < limits).all():
            return float(means[-1] + margins[-1])
        if (means - margins >= limits).any():
            break
    return None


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
