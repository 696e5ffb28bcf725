"""Storing whole paths, for the generators."""

import numpy as np

from qlext.errors import Error
from qlext.montecarlo.dynamics import Dynamics
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.samplers import Sampler
from qlext.montecarlo.tally import OVERFLOW
from qlext.montecarlo.threads import in_order, pool
from qlext.payoffs.market import Market
from qlext.sampling.jit import TILE, Array, kernel
from qlext.sampling.maths import exp

_BLOCK_WORK = 2**19


class PathStore:
    """An endless, numbered stream of paths at the observed nodes of a grid."""

    def __init__(self, dynamics: Dynamics, grid: Grid, market: Market, sampler: Sampler, seed: int) -> None:
        self._walker = dynamics.walker(grid, market, spots=True, conditional=True)
        self._source = sampler.source(seed, self._walker)
        self._forwards = np.exp(market.log_forward(grid.times[grid.observed]))
        self._forwards[0] = market.spot
        #: Paths are made in blocks that start at multiples of this.
        self.block = TILE * int(np.clip(_BLOCK_WORK / (TILE * len(grid.steps) * self._walker.cost), 1, 8))

    def take(self, first: int, count: int, threads: int, sign: float = 1.0) -> Array:
        """The spot, the variance and its integral, of shape (3, count, nodes). A ``sign`` of -1 mirrors them.

        In memory the paths lie side by side, as they are made: turning them would take as long as making them.
        """
        out = np.empty((3, len(self._forwards), count))
        starts = range(first - first % self.block, first + count, self.block)
        with pool(min(threads, len(starts))) as executor:
            for _ in in_order(executor, self._fill, ((s, first, sign, out) for s in starts), 8 * threads):
                pass
        return out.transpose(0, 2, 1)

    def _fill(self, start: int, first: int, sign: float, out: Array) -> None:
        skipped, column = max(first - start, 0), max(start - first, 0)
        shocks = self._source.shocks(start, self.block).with_sign(sign)
        for segment in self._walker.walk(shocks, self.block):
            rows = segment.log_spot, segment.variance, segment.integrated_variance
            if not _store(*rows, self._forwards, segment.first, skipped, column, out):
                raise Error(OVERFLOW)


@kernel
def _store(
    log_spot: Array,
    variance: Array,
    integrated: Array,
    forwards: Array,
    node: int,
    skipped: int,
    column: int,
    out: Array,
) -> bool:
    """Write a segment from ``node`` on, less its first ``skipped`` paths, from ``column`` on. Tell if it is finite."""
    count, faults = min(log_spot.shape[1] - skipped, out.shape[2] - column), 0
    for k in range(min(node, 1), len(log_spot)):
        source, target, forward = log_spot[k, skipped:], out[0, node + k, column:], forwards[node + k]
        for i in range(count):
            target[i] = forward * exp(source[i])
            faults += not target[i] < np.inf
        for field, rows in ((1, variance), (2, integrated)):
            source, target = rows[k, skipped:], out[field, node + k, column:]
            for i in range(count):
                target[i] = source[i]
    return faults == 0
