"""Storing whole paths, for the generators."""

from collections.abc import Sequence

import numpy as np

from qlext.errors import Error
from qlext.montecarlo.cash_dividends import path_generator
from qlext.montecarlo.dynamics import Dynamics
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import Market
from qlext.montecarlo.paths import Needs
from qlext.montecarlo.samplers import Sampler
from qlext.montecarlo.statistics import OVERFLOW
from qlext.montecarlo.threads import in_order, pool
from qlext.sampling.jit import TILE, Array, Integers, kernel
from qlext.sampling.maths import exp

_BLOCK_WORK = 2**19  # Small, since a single path takes a whole block.


class PathStore:
    """An endless, numbered stream of paths at some ``times``, which are among the observed nodes of a grid."""

    def __init__(
        self, dynamics: Dynamics, grid: Grid, markets: Sequence[Market], times: Array, sampler: Sampler, seed: int
    ) -> None:
        self._generator = path_generator(dynamics, grid, markets, Needs(conditional=True))
        self._source = sampler.source(seed, self._generator)
        self._forwards = np.exp([market.log_forward(times) for market in markets])
        #: For each observed node, its place among the times, or -1.
        self._places = np.full(np.count_nonzero(grid.observed), -1)
        self._places[grid.times[grid.observed].searchsorted(times)] = np.arange(len(times))
        self._forwards[:, 0] = [market.spot for market in markets]
        #: Paths are made in blocks that start at multiples of this.
        self.block = TILE * int(np.clip(_BLOCK_WORK / (TILE * len(grid.steps) * self._generator.cost), 1, 8))

    def take(self, first: int, count: int, threads: int, sign: float = 1.0) -> Array:
        """The spot, the variance and its integral, of shape (3, count, nodes, assets). A ``sign`` of -1 mirrors them.

        In memory the paths lie side by side, as they are made: turning them would take as long as making them.
        """
        out = np.empty((len(self._forwards), 3, self._forwards.shape[1], count))
        starts = range(first - first % self.block, first + count, self.block)
        with pool(min(threads, len(starts))) as executor:
            for _ in in_order(executor, self._fill, ((s, first, sign, out) for s in starts), 8 * threads):
                pass
        return out.transpose(1, 3, 2, 0)

    def _fill(self, start: int, first: int, sign: float, out: Array) -> None:
        skipped, column = max(first - start, 0), max(start - first, 0)
        shocks = self._source.shocks(start, self.block).scaled(sign)
        for segments in self._generator.segments(shocks, self.block):
            for segment, forwards, asset in zip(segments, self._forwards, out, strict=True):
                rows = segment.log_spot, segment.variance, segment.integrated_variance
                if not _store(*rows, forwards, self._places, segment.first, skipped, column, asset):
                    raise Error(OVERFLOW)


@kernel
def _store(
    log_spot: Array,
    variance: Array,
    integrated: Array,
    forwards: Array,
    places: Integers,
    node: int,
    skipped: int,
    column: int,
    out: Array,
) -> bool:
    """Write a segment from ``node`` on, less its first ``skipped`` paths, from ``column`` on. Tell if it is finite."""
    count, faults = min(log_spot.shape[1] - skipped, out.shape[2] - column), 0
    for k in range(min(node, 1), len(log_spot)):
        place = places[node + k]
        if place < 0:
            continue
        source, target, forward = log_spot[k, skipped:], out[0, place, column:], forwards[place]
        for i in range(count):
            target[i] = forward * exp(source[i])
            faults += not target[i] < np.inf
        for field, rows in ((1, variance), (2, integrated)):
            source, target = rows[k, skipped:], out[field, place, column:]
            for i in range(count):
                target[i] = source[i]
    return faults == 0
