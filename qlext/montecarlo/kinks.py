"""The nodes that a curve adds to a simulation which watches the spot between its fixings.

Over a step, a bridge and a leverage take the log of the forward to be a straight line. Where the forward rate steps,
as it does if a dividend yield is paid in one season, it is not. Halving the steps does not reveal that error, since
both levels can miss the same kink. So the curves are compared with their chords day by day, and the day that is
furthest from its chord becomes a node, until none is far.
"""

from collections.abc import Sequence

import numpy as np

from qlext.montecarlo.dynamics import Dynamics
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import Market
from qlext.montecarlo.refinement import Refinement
from qlext.sampling.jit import Array

#: The most that a curve may be off a chord, as a share of the spot's deviation by then. The price of a barrier moves by
#: about this share of itself if its level is off by that much on all the steps.
_LARGEST_GAP = 1e-3
_LEAST_DEVIATION = 1e-4
_DEVIATION_TIMES = np.linspace(0.0, 1.0, 5)[1:] ** 2  # Shares of the maturity. Between them the variance is linear.


def kinks_of(market: Market, grid: Grid, variances: Array) -> Array:
    """The times that ``grid`` needs as nodes, if the log of the spot has those ``variances`` at its own."""
    times = np.union1d(market.times[market.times < grid.maturity], grid.times)
    curves = market.log_forward(times), np.log(market.discount(times))
    allowed = _LARGEST_GAP * np.maximum(np.sqrt(np.interp(times, grid.times, variances)), _LEAST_DEVIATION)
    given = np.isin(times, grid.times)
    is_node = given.copy()
    while True:
        gaps = np.max([abs(each - np.interp(times, times[is_node], each[is_node])) for each in curves], axis=0)
        gaps, steps = gaps * (gaps > allowed), is_node.cumsum() - 1
        if not gaps.any():
            return times[is_node & ~given]
        is_node |= (gaps > 0) & (gaps == np.maximum.reduceat(gaps, np.flatnonzero(is_node))[steps])


def kinks_missed_by(grid: Grid, dynamics: Dynamics, markets: Sequence[Market]) -> Array:
    """The `kinks_of` all the assets of a model."""
    ends, found = grid.maturity * _DEVIATION_TIMES, []
    for model, market in zip(dynamics.assets, markets, strict=True):
        variances = np.interp(grid.times, np.append(0.0, ends), [0.0, *(model.deviation(end) ** 2 for end in ends)])
        found.append(kinks_of(market, grid, variances))
    return np.unique(np.concatenate(found))


def through_kinks(refinement: Refinement, markets: Sequence[Market]) -> Refinement:
    """The same levels, with the kinks among the nodes of them all."""
    dynamics, coarsest = refinement.level(0)
    if coarsest.maturity == 0 or len(kinks := kinks_missed_by(coarsest, dynamics, markets)) == 0:
        return refinement
    cut = coarsest.with_nodes(kinks)

    def level(index: int) -> tuple[Dynamics, Grid]:
        dynamics, grid = refinement.level(index)
        return dynamics, cut.split(len(grid.steps) // len(coarsest.steps))

    return refinement._replace(level=level)
