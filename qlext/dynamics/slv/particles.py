"""A cloud of particles that moves one step at a time, and is summed at the nodes of a leverage table."""

import itertools
import math
from collections.abc import Iterator
from concurrent.futures import Executor
from typing import Any

import numpy as np

from qlext.dynamics.heston.schemes.base import INTEGRATED, LOG_MEAN, LOG_VARIANCE, STATE_ROWS, VARIANCE, StepRange
from qlext.dynamics.slv.dynamics import SLVPathGenerator
from qlext.dynamics.slv.leverage import locate
from qlext.dynamics.slv.spot_step import draw_martingale, move_spots, recorded_step
from qlext.montecarlo.samplers import Source
from qlext.montecarlo.threads import checkpoint
from qlext.sampling.draws import Draws, at
from qlext.sampling.jit import TILE, Array, index_lanes, kernel, lanes
from qlext.sampling.maths import TINY, exp, larger, log

#: The rows of a state after a Heston scheme's: the log of the spot, and the variance at the same time.
LOG_SPOT, SPOT_VARIANCE = STATE_ROWS, STATE_ROWS + 1
_LARGEST_BLOCK = 2**14  # Its state then fits in a core's cache.
#: Waking a thread at each step takes as long as moving half of so small a cloud. So that thread steps the variances
#: instead, which do not depend on the spots, so many steps at a time and ahead of them.
_SMALL_CLOUD, _STEPS_AHEAD = 2**15, 4
#: The particles are summed in about so many groups, whose differences measure the noise to within a fifth.
GROUPS = 16
_SUMS = 6  # In a cell: of 1, V and V squared, and of each times the share of the way through the cell.
_NOT_AHEAD: Array = np.empty((0, 0))


class Particles:
    """They are held in blocks that depend on their number alone, so that the number of threads changes no bit.

    The generator's leverage table is filled as they go. ``widths`` are those at the nodes of the grid.
    """

    def __init__(self, generator: SLVPathGenerator, v0: float, paths: int, seed: int, widths: Array) -> None:
        self._generator, self._paths, self._widths = generator, paths, widths
        blocks = 1 if paths <= _SMALL_CLOUD else 2 * math.ceil(paths / (2 * _LARGEST_BLOCK))
        edges = TILE * np.linspace(0, math.ceil(paths / TILE), blocks + 1).astype(int)
        self._states, source = [np.zeros((STATE_ROWS + 2, size)) for size in np.diff(edges)], Source(seed, generator)
        self._shocks = [source.shocks(first, last - first) for first, last in itertools.pairwise(edges.tolist())]
        for state in self._states:
            state[VARIANCE] = state[SPOT_VARIANCE] = v0
        parts = min(math.ceil(GROUPS / blocks), np.diff(edges).min() // TILE)
        self._sums = np.zeros((blocks, parts, generator.leverage.values.shape[1] - 1, _SUMS))

    def steps(self, drops: Array, executor: Executor | None, threads: int) -> Iterator[Array]:
        """Take a step at each request, and give the sums of each cell for each of some disjoint parts of the cloud.

        A step ends with a cash dividend that is its share in ``drops`` of the mean spot.
        """
        ahead = self._variance_steps(len(drops), executor) if len(self._states) == 1 else None
        unobserved, helpers = np.zeros(len(drops) + 1, bool), min(threads, len(self._states)) - 1
        for k, drop in enumerate(drops.tolist()):
            if ahead is None:
                shared = k, iter(range(len(self._states))), drop, unobserved
                tasks = [executor.submit(self._step_blocks, *shared) for _ in range(helpers) if executor]
                self._step_blocks(*shared)
                for task in tasks:
                    task.result()
            else:
                self._step_spots(k, 0, drop, next(ahead))
            yield self._sums.reshape(-1, *self._sums.shape[2:])

    def halve(self) -> None:
        """Go on with the first half of each block, if there are several. The particles are all alike."""
        if len(self._states) > 1:
            self._states = [state[:, : state.shape[1] // (2 * TILE) * TILE].copy() for state in self._states]

    def row(self, row: int) -> Array:
        """One row of the state, for all the particles."""
        return np.concatenate([state[row] for state in self._states])[: self._paths]

    def _step_blocks(self, k: int, blocks: Iterator[int], drop: float, unobserved: Any) -> None:
        """Threads can share the iterator."""
        stepper, no_record = self._generator.stepper, np.empty((0, 0, 0))
        for block in blocks:
            span = StepRange(k, k + 1, unobserved, self._states[block][:STATE_ROWS], no_record)
            stepper.advance(stepper.coefficients, self._shocks[block].drivers[0], span)
            self._step_spots(k, block, drop, _NOT_AHEAD)

    def _step_spots(self, k: int, block: int, drop: float, ahead: Array) -> None:
        checkpoint()
        model, draws = (self._generator.coefficients, self._generator.leverage.values), self._shocks[block].drivers[1]
        _move(*model, draws, k, self._states[block], ahead, 1 / self._widths[k + 1], drop, self._sums[block])

    def _variance_steps(self, steps: int, executor: Executor | None) -> Iterator[Array]:
        """For each step of the only block, rows of the next variance, I and M."""
        state, (variance_draws, spot_draws) = self._states[0][:STATE_ROWS], self._shocks[0].drivers
        length, size = _STEPS_AHEAD if executor else 1, state.shape[1]
        record, observed = np.empty((STATE_ROWS, length + 1, size)), np.ones(steps + 1, bool)
        buffers = itertools.cycle(np.empty((2, length, 3, size)))

        def run_from(first: int) -> Array:
            stepper, out = self._generator.stepper, next(buffers)[: steps - first]
            record[:, 0] = state
            span = StepRange(first, first + len(out), observed, state, record)
            stepper.advance(stepper.coefficients, variance_draws, span)
            _read_steps(spot_draws, first, record, out)
            return out

        run = run_from(0)
        for first in range(length, steps, length):
            task = executor and executor.submit(run_from, first)
            yield from run
            run = task.result() if task else run_from(first)
        yield from run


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
def _read_steps(draws: Draws, first: int, record: Array, out: Array) -> None:
    for column in range(0, out.shape[2], TILE):
        for row in range(len(out)):
            variance, integrated, martingale = out[row, 0, column:], out[row, 1, column:], out[row, 2, column:]
            recorded_step(at(draws, first + row, column), record, row, column, integrated, martingale)
            following = record[VARIANCE, row + 1, column:]
            for i in range(TILE):
                variance[i] = following[i]


@kernel
def _move(
    coefficients: Any,
    table: Array,
    draws: Draws,
    k: int,
    state: Array,
    ahead: Array,
    scale: float,
    drop: float,
    parts: Array,
) -> None:
    """The variance's step is in ``ahead`` if that has rows. If not it is in the state, whose totals then restart."""
    cell, offsets, share, variation, drawn, total = index_lanes(), lanes(), lanes(), lanes(), lanes(), lanes()
    tiles = state.shape[1] // TILE
    for part in range(len(parts)):
        sums = parts[part]
        for node in range(len(sums)):
            for j in range(_SUMS):
                sums[node, j] = 0.0
        for column in range(part * tiles // len(parts) * TILE, (part + 1) * tiles // len(parts) * TILE, TILE):
            if len(ahead):
                following, integrated, martingale = ahead[0, column:], ahead[1, column:], ahead[2, column:]
            else:
                following, integrated, martingale = state[VARIANCE, column:], total, drawn
                added = state[INTEGRATED, column:], state[LOG_MEAN, column:], state[LOG_VARIANCE, column:]
                draw_martingale(at(draws, k, column), added[0], added[1], added[2], drawn)
                for i in range(TILE):
                    total[i] = added[0][i]
                for i in range(TILE):
                    added[0][i] = added[1][i] = added[2][i] = 0.0
            variance, log_spot = state[SPOT_VARIANCE, column:], state[LOG_SPOT, column:]
            for i in range(TILE):
                variation[i] = 0.0
            move_spots(coefficients[k], table[k], variance, integrated, martingale, log_spot, variation)
            if drop > 0.0:
                for i in range(TILE):
                    log_spot[i] = log(larger((exp(log_spot[i]) - drop) / (1.0 - drop), TINY))
            for i in range(TILE):
                variance[i], offsets[i] = larger(following[i], 0.0), log_spot[i] * scale
            locate(offsets, len(sums), cell, share)
            for i in range(TILE):
                node, v, s = cell[i], variance[i], share[i]
                sums[node, 0] += 1.0
                sums[node, 1] += v
                sums[node, 2] += v * v
                sums[node, 3] += s
                sums[node, 4] += s * v
                sums[node, 5] += s * v * v
