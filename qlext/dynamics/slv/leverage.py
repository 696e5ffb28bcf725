"""The leverage function as a table.

Each row has its nodes at equal steps of ``u = d / (1 + |d|)``, where ``d`` is ``log(S / F)`` over the row's width. So
they are dense where the paths are, cover the whole line, and are found without a search.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qlext.dynamics.heston.parameters import HestonParameters, mean_integrated_variance
from qlext.montecarlo.grid import Grid
from qlext.sampling.jit import TILE, Array, Integers, lanewise, select
from qlext.sampling.maths import whole_index
from qlext.sampling.packing import Lanes

#: A width is this many standard deviations of the log of the spot. Half of the nodes are within it.
_WIDTH_IN_DEVIATIONS = 2.0
_ROUNDING = 1e-9  # An overlap of under this share of a step is an error of rounding.


def node_offsets(cells: int) -> Array:
    """The ``d`` of each node. The two at infinity are given that of their neighbours."""
    u = np.pad(np.linspace(-1.0, 1.0, cells + 1)[1:-1], 1, mode="edge")
    return u / (1 - abs(u))


@lanewise
def locate(d: Array, cells: int, cell: Lanes, share: Array) -> None:
    """Find the cell of each of a tile of offsets, even NaN, and how far into the cell it is."""
    for i in range(TILE):
        x = 0.5 * cells * (1.0 + d[i] / (1.0 + abs(d[i])))
        x = select(x > 0.0, select(x < cells - 1e-9, x, cells - 1e-9), 0.0)
        cell[i], share[i] = whole_index(np.floor(x)), x - np.floor(x)


@dataclass(frozen=True, eq=False)
class Leverage:
    """A function of the spot for each step of ``grid``, constant in time over that step."""

    grid: Grid
    #: The centre and the width of each row's nodes, in the log of the spot.
    log_forwards: Array
    widths: Array
    values: Array
    #: The mean of V over each step. The spot's variance is about that times the square of the leverage.
    mean_variances: Array
    #: The nodes at which the leverage changes abruptly. Every grid for it should have them.
    breaks: Array
    #: Whether a step keeps the leverage of its first point, as in the paper; if not, it is of second order.
    frozen: bool = False

    @property
    def times(self) -> Array:
        """The time of each row."""
        return row_times(self.grid, self.frozen)

    @property
    def offsets(self) -> Array:
        """The ``d`` of each node."""
        return node_offsets(self.values.shape[1] - 1)

    def deviations(self, times: Array) -> Array:
        """Roughly the standard deviations of the log of the spot."""
        return np.interp(times, self.times, self.widths) / _WIDTH_IN_DEVIATIONS

    def on(self, grid: Grid) -> "Leverage":
        """The table for other steps, with the same variance in each.

        A step that lies within one row has that row. Any other has, at each spot, the root mean square of the rows
        that it overlaps, each weighted by the mean integrated variance of the overlap.
        """
        if np.array_equal(grid.times, self.grid.times):
            return replace(self, grid=grid)
        inner, margins, offsets = self.grid.times[1:-1], _ROUNDING * grid.steps, self.offsets
        first, last = inner.searchsorted(grid.times[:-1] + margins), inner.searchsorted(grid.times[1:] - margins)
        rows = inner.searchsorted(row_times(grid, frozen=False))
        log_forwards, row_widths = self.log_forwards[rows], self.widths[rows]
        values, means = self.values[rows], self.mean_variances[rows]
        if len(merged := np.flatnonzero(last > first)):
            counts = (last - first + 1)[merged]
            starts, steps = counts.cumsum() - counts, merged.repeat(counts)
            overlapped = first[steps] + np.arange(counts.sum()) - starts.repeat(counts)
            edges = np.concatenate([[-np.inf], inner, [np.inf]])
            ends = np.minimum(edges[overlapped + 1], grid.times[steps + 1])
            weights = (ends - np.maximum(edges[overlapped], grid.times[steps])) * self.mean_variances[overlapped]
            squares = self.at(overlapped, log_forwards[steps, None] + row_widths[steps, None] * offsets) ** 2
            totals = np.add.reduceat(weights, starts)
            values[merged] = np.sqrt(np.add.reduceat(weights[:, None] * squares, starts) / totals[:, None])
            means[merged] = totals / grid.steps[merged]
        return Leverage(grid, log_forwards, row_widths, values, means, self.breaks, self.frozen)

    def delayed(self, delay: float) -> "Leverage":
        """The table after a first step of that length, over which the leverage is that at today's spot."""
        rows = np.append(0, np.arange(len(self.values)))
        values, grid = self.values[rows], Grid.through(self.grid.times + delay)
        values[0] = self.at(rows[:1], self.log_forwards[:1])
        nodes = self.log_forwards[rows], self.widths[rows]
        return Leverage(grid, *nodes, values, self.mean_variances[rows], self.breaks + delay, self.frozen)

    def at(self, rows: Integers, log_spots: Array) -> Array:
        """Some rows at ``log_spots``, which are the same for all or have a row for each."""
        cells = self.values.shape[1] - 1
        d = (log_spots - self.log_forwards[rows, None]) / self.widths[rows, None]
        position = 0.5 * cells * (1 + d / (1 + abs(d)))
        cell = np.minimum(position.astype(int), cells - 1)
        low, high = self.values[rows[:, None], cell], self.values[rows[:, None], cell + 1]
        return low + (position - cell) * (high - low)

    def spots(self) -> Array:
        """The spot at each node of each row."""
        return np.exp(self.log_forwards[:, None] + np.clip(np.outer(self.widths, self.offsets), -300.0, 300.0))


class LeverageError(NamedTuple):
    """Draws of the error in the log of a calibrated leverage."""

    #: The start of each period.
    starts: Array
    #: By draw, period and node.
    draws: Array
    #: Whether it is that of a mesh, which is drawn with each sign, and not noise.
    is_bias: bool = False

    def at(self, times: Array) -> Array:
        """The draws, with a row for each of some times."""
        return self.draws[:, self.starts.searchsorted(times, "right") - 1]


def row_times(grid: Grid, frozen: bool) -> Array:
    """The middles of the steps or, if ``frozen``, their starts."""
    return grid.times[:-1] + (0.0 if frozen else 0.5 * grid.steps)


def widths(grid: Grid, variances: Array, times: Array) -> Array:
    """The widths of a table at ``times``, given the spot's variance over each step of the grid."""
    totals = np.append(0.0, np.cumsum(variances))
    return _WIDTH_IN_DEVIATIONS * np.sqrt(np.maximum(np.interp(times, grid.times, totals), 0.5 * variances[0]))


def step_means(p: HestonParameters, grid: Grid) -> Array:
    """The mean of V over each step."""
    return np.maximum(np.diff(mean_integrated_variance(p, grid.times)) / grid.steps, 1e-100)
