"""From a surface that can be read at any time and spot to a table with a row for each step."""

import numpy as np

from qlext.dynamics.slv.leverage import Leverage, node_offsets, row_times, widths
from qlext.dynamics.slv.scan import Scan
from qlext.dynamics.slv.surfaces import Surface
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import Market
from qlext.sampling.jit import Array

_CELLS = 256  # Twice a calibration's, since a given surface may be rougher.
_CORE = 1.0  # Within so many widths of the forward are 95% of the paths.
_LEAST_JUMP = 0.005  # In the log of a row. A smooth skew leaves far less between neighbouring differences.
_JUMPY_SHARE = 0.25  # Of the time. A kink of the smile lasts, where noise and events pass.


def tabulate(
    surface: Surface, scan: Scan, grid: Grid, market: Market, mean_variances: Array, reach: float = np.inf
) -> Leverage:
    """The root mean square of a surface over each step. Beyond ``reach`` widths from the forward, a row is flat."""
    times, offsets = row_times(grid, frozen=False), node_offsets(_CELLS)
    row_widths = widths(grid, scan.variances(grid.times) * mean_variances, times)
    values = np.empty((len(times), len(offsets)))
    table = Leverage(grid, market.log_forward(times), row_widths, values, mean_variances, scan.breaks)
    read = np.flatnonzero(abs(offsets) <= reach)
    nearest = np.clip(np.arange(len(offsets)) - read[0], 0, len(read) - 1)
    for row, quadrature, spots in zip(values, scan.quadrature(grid.times), table.spots(), strict=True):
        row[:] = surface.average(*quadrature, spots[read])[nearest]
    return table


def jumps_in_spot(table: Leverage) -> bool:
    """Whether many rows jump between two nodes near the forward, as Dupire's formula does at a kink of the smile.

    A jump is one difference that stands out from those two cells away on both sides, which a kink's does not.
    """
    differences = np.diff(np.log(table.values[:, abs(table.offsets) <= _CORE]), axis=1)
    before, here, after = differences[:, :-4], differences[:, 2:-2], differences[:, 4:]
    excess = np.maximum(here - np.maximum(before, after), np.minimum(before, after) - here).max(axis=1)
    return bool(table.grid.steps @ (excess > _LEAST_JUMP) > _JUMPY_SHARE * table.grid.maturity)
