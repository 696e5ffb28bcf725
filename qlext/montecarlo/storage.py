"""Storing whole paths, for the generators."""

import numpy as np

from qlext.errors import Error
from qlext.montecarlo.dynamics import Dynamics, Shocks
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.samplers import Sampler
from qlext.montecarlo.threads import in_order, pool
from qlext.payoffs.market import Market
from qlext.sampling.jit import TILE, Array, kernel
from qlext.sampling.maths import exp

_BLOCK_NODES = 2**16


class PathStore:
    """An endless, numbered stream of paths at the observed nodes of a grid."""

    def __init__(self, dynamics: Dynamics, grid: Grid, market: Market, sampler: Sampler, seed: int) -> None:
        self._walker = dynamics.walker(grid, market, spots=True, conditional=True)
        self._source = sampler.source(seed, self._walker)
        self._spot = market.spot
        self._forwards = np.exp(market.log_forward(grid.times[grid.observed]))
        #: Paths are made in blocks that start at multiples of this.
        self.block = TILE * int(np.clip(_BLOCK_NODES / (TILE * len(grid.steps) * self._walker.cost), 1, 16))

    def take(self, first: int, count: int, threads: int, sign: float = 1.0) -> Array:
        """The spot, the variance and its integral, of shape (3, count, nodes). A ``sign`` of -1 mirrors them."""
        out = np.empty((3, count, len(self._forwards)))
        starts = range(first - first % self.block, first + count, self.block)
        with pool(min(threads, len(starts))) as executor:
            for _ in in_order(executor, self._fill, ((s, first, sign, out) for s in starts), 8 * threads):
                pass
        return out

    def _fill(self, start: int, first: int, sign: float, out: Array) -> None:
        skipped, rows = max(first - start, 0), slice(max(start - first, 0), start + self.block - first)
        spot, variance, integrated = out[:, rows]
        shocks = Shocks(*(draws._replace(sign=sign) for draws in self._source.shocks(start, self.block)))
        for segment in self._walker.walk(shocks, self.block):
            levels = np.empty_like(segment.log_spot)
            finite = _exponentiate(segment.log_spot, self._forwards[segment.first :], levels)
            if not finite:
                raise Error("the simulation overflowed; the parameters are too extreme for this scheme and these steps")
            for source, target in (
                (levels, spot),
                (segment.variance, variance),
                (segment.integrated_variance, integrated),
            ):
                _transpose(source, skipped, segment.first, target)
        spot[:, 0] = self._spot


@kernel
def _exponentiate(log_spot: Array, forwards: Array, out: Array) -> bool:
    finite = 0
    for k in range(len(out)):
        row, level, forward = log_spot[k], out[k], forwards[k]
        for i in range(len(row)):
            level[i] = forward * exp(row[i])
            finite += level[i] < np.inf
    return finite == out.size


@kernel
def _transpose(rows: Array, skipped: int, node: int, out: Array) -> None:
    for path in range(len(out)):
        target = out[path, node:]
        for k in range(len(rows)):
            target[k] = rows[k, skipped + path]
