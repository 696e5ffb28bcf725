"""A cloud of particles that moves one step at a time, and is summed at the nodes of a leverage table."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from qlext.dynamics.heston.schemes.base import STATE_ROWS, VARIANCE, StepRange, Tile
from qlext.dynamics.slv.dynamics import SLVPathGenerator
from qlext.dynamics.slv.leverage import locate
from qlext.dynamics.slv.spot_step import move_spots
from qlext.montecarlo.samplers import Source
from qlext.montecarlo.threads import checkpoint
from qlext.sampling.draws import Draws, at
from qlext.sampling.jit import TILE, Array, index_lanes, kernel, lanes
from qlext.sampling.maths import TINY, exp, larger, log

#: The rows of a state after a Heston scheme's, whose totals here restart at each step.
LOG_SPOT, _LAST_VARIANCE = STATE_ROWS, STATE_ROWS + 1
_LARGEST_BLOCK = 2**14  # Its state then fits in a core's cache.
_FIRST_SHARE = 9 / 16  # Of two blocks. The thread that takes the second must be woken first, at every step.
#: The particles are summed in about so many groups, whose differences measure the noise to within a fifth.
GROUPS = 16
_SUMS = 6  # In a cell: of 1, V and V squared, and of each times the share of the way through the cell.


class Particles:
    """They are held in blocks that depend on their number alone, so that the number of threads changes no bit.

    The generator's leverage table is filled as they go. ``widths`` are those at the nodes of the grid.
    """

    def __init__(self, generator: SLVPathGenerator, v0: float, paths: int, seed: int, widths: Array) -> None:
        self._generator, self._paths, self._widths = generator, paths, widths
        source, blocks = Source(seed, generator), 2 * math.ceil(paths / (2 * _LARGEST_BLOCK))
        shares = np.array([0.0, _FIRST_SHARE, 1.0]) if blocks == 2 else np.linspace(0.0, 1.0, blocks + 1)
        edges = TILE * np.unique((shares * math.ceil(paths / TILE)).astype(int))
        self._states = [np.zeros((STATE_ROWS + 2, size)) for size in np.diff(edges)]
        self._shocks = [source.shocks(first, last - first) for first, last in itertools.pairwise(edges.tolist())]
        for state in self._states:
            state[VARIANCE] = state[_LAST_VARIANCE] = v0
        parts = min(math.ceil(GROUPS / self.blocks), np.diff(edges).min() // TILE)
        self._sums = np.zeros((self.blocks, parts, generator.leverage.values.shape[1] - 1, _SUMS))
        self._unobserved = np.zeros(len(generator.grid.times), bool)

    @property
    def blocks(self) -> int:
        """How many blocks there are."""
        return len(self._states)

    def step(self, k: int, blocks: Iterator[int], drop: float = 0.0) -> None:
        """Move some of the blocks over step ``k``. Threads can share the iterator.

        The step ends with a cash dividend that is the share ``drop`` of the mean spot.
        """
        generator, no_record, scale = self._generator, np.empty((0, 0, 0)), 1 / self._widths[k + 1]
        for block in blocks:
            checkpoint()
            state, (variance_draws, spot_draws) = self._states[block], self._shocks[block].drivers
            span = StepRange(k, k + 1, self._unobserved, state[:STATE_ROWS], no_record)
            generator.stepper.advance(generator.stepper.coefficients, variance_draws, span)
            _move(
                generator.coefficients, generator.leverage.values, spot_draws, k, state, scale, drop, self._sums[block]
            )

    def row(self, row: int) -> Array:
        """One row of the state, for all the particles."""
        return np.concatenate([state[row] for state in self._states])[: self._paths]

    def sums(self) -> Array:
        """Those of each cell after the last step, for each of some disjoint parts of the cloud."""
        return self._sums.reshape(-1, *self._sums.shape[2:])


def node_totals(sums: Array) -> Array:
    """From the sums of cells, those of 1, V and V squared at each node. The ends of its cell share each particle.

    If ``sums`` has an axis of groups before its cells, so has each of the three totals.
    """
    columns = sums.transpose(-1, *range(sums.ndim - 1))
    whole, upper = columns[:3], columns[3:]
    totals = np.zeros((*whole.shape[:-1], whole.shape[-1] + 1))
    totals[..., :-1] = whole - upper
    totals[..., 1:] += upper
    return totals


@kernel
def _move(
    coefficients: Any, table: Array, draws: Draws, k: int, state: Array, scale: float, drop: float, parts: Array
) -> None:
    cell, offsets, share, variation = index_lanes(), lanes(), lanes(), lanes()
    for part in range(len(parts)):
        sums = parts[part]
        for node in range(len(sums)):
            for j in range(_SUMS):
                sums[node, j] = 0.0
        for column in range(part * TILE, state.shape[1], len(parts) * TILE):
            step = Tile(state[_LAST_VARIANCE, column:], state[1, column:], state[2, column:], state[3, column:])
            variance, log_spot = state[VARIANCE, column:], state[LOG_SPOT, column:]
            for i in range(TILE):
                variation[i] = 0.0
            move_spots(coefficients[k], table[k], at(draws, k, column), step, log_spot, variation)
            if drop > 0.0:
                for i in range(TILE):
                    log_spot[i] = log(larger((exp(log_spot[i]) - drop) / (1.0 - drop), TINY))
            for i in range(TILE):
                step.integrated[i] = step.log_mean[i] = step.log_variance[i] = 0.0
            for i in range(TILE):
                step.variance[i], offsets[i] = larger(variance[i], 0.0), log_spot[i] * scale
            locate(offsets, len(sums), cell, share)
            for i in range(TILE):
                node, v, s = cell[i], step.variance[i], share[i]
                sums[node, 0] += 1.0
                sums[node, 1] += v
                sums[node, 2] += v * v
                sums[node, 3] += s
                sums[node, 4] += s * v
                sums[node, 5] += s * v * v
