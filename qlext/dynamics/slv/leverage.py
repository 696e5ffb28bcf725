"""The leverage function as a table.

Each row has its nodes at equal steps of ``u = d / (1 + |d|)``, where ``d`` is ``log(S / F)`` over the row's width. So
they are dense where the paths are, cover the whole line, and are found without a search.
"""

from dataclasses import dataclass

import numpy as np

from qlext.montecarlo.grid import Grid
from qlext.sampling.jit import TILE, Array, lanewise, select, to_bits
from qlext.sampling.packing import Lanes

#: A width is this many standard deviations of the log of the spot.
WIDTH_IN_DEVIATIONS = 2.0


def node_offsets(cells: int) -> Array:
    """The ``d`` of each node. The two at infinity are given that of their neighbours."""
    u = np.pad(np.linspace(-1.0, 1.0, cells + 1)[1:-1], 1, mode="edge")
    return u / (1 - abs(u))


@lanewise
def locate(d: Array, cells: int, cell: Lanes) -> None:
    """Find the cell of each of a tile of offsets, even NaN, and leave in ``d`` how far into the cell it is."""
    for i in range(TILE):
        x = 0.5 * cells * (1.0 + d[i] / (1.0 + abs(d[i])))
        x = select(x > 0.0, select(x < cells - 1e-9, x, cells - 1e-9), 0.0)
        cell[i], d[i] = to_bits(np.floor(x) + 2.0**52) & np.uint64(2**32 - 1), x - np.floor(x)


@dataclass(frozen=True, eq=False)
class Leverage:
    """A row for each step of ``grid``: at the step's middle or, if ``frozen``, at its start."""

    grid: Grid
    log_forwards: Array
    widths: Array
    values: Array
    #: Whether a step keeps the leverage of its first point, as in the paper; if not, it is of second order.
    frozen: bool = False

    @property
    def times(self) -> Array:
        """The time of each row."""
        return row_times(self.grid, self.frozen)

    def on(self, grid: Grid) -> "Leverage":
        """The table for other steps."""
        times = row_times(grid, self.frozen)
        where = np.interp(times, self.times, np.arange(len(self.widths)))
        low = np.floor(where + 1e-6).astype(int)
        high, share = np.minimum(low + 1, len(self.widths) - 1), 0.0 * where if self.frozen else where - low

        def between(rows: Array) -> Array:
            return np.ascontiguousarray((rows[low].T * (1 - share) + rows[high].T * share).T)

        return Leverage(grid, between(self.log_forwards), between(self.widths), between(self.values), self.frozen)

    def spots(self) -> Array:
        """The spot at each node of each row."""
        offsets = node_offsets(self.values.shape[1] - 1)
        return np.exp(self.log_forwards[:, None] + np.clip(np.outer(self.widths, offsets), -300.0, 300.0))


def row_times(grid: Grid, frozen: bool) -> Array:
    """The times at which the steps of a grid read the leverage."""
    return grid.times[:-1] + (0.0 if frozen else 0.5 * grid.steps)
