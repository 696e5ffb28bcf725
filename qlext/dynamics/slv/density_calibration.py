"""Calibration by the forward equation, which has no noise.

Each step is taken twice. A trial with the last step's E[V | S] gives the probabilities at the step's end. E[V | S] is
then read from the mean of those and of the ones at its start, and the step is taken with the leverage that follows.
The mesh is in standard deviations of the spot, and is widened as those grow.

The whole is repeated with half the nodes and half the steps. The gap between the two leverages measures the error.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qlext.dynamics.heston.parameters import HestonParameters
from qlext.dynamics.heston.schemes.base import Scheme
from qlext.dynamics.slv.calibration import Calibration, Problem
from qlext.dynamics.slv.dynamics import SLVDynamics
from qlext.dynamics.slv.leverage import Leverage, LeverageError
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.progress import Report, silent
from qlext.pde.heston.density import Density
from qlext.pde.heston.meshes import Focus, Mesh, spot_mesh
from qlext.sampling.jit import Array

#: The mesh of the log of the spot over its mean, in standard deviations: its ends, its core, and its cells for each
#: factor of e beyond the core. A mesh that is much finer than a step's diffusion lets the leverage oscillate.
_ENDS, _CORE, _CELLS = (-16.0, 10.0), 0.7, 5.0
_LARGEST_SCALE = 2.0  # Of the mesh. A spot that is further out than that puts it is as good as zero.
_WIDENING = 1.2  # The mesh is for a deviation that is within this factor of the step's.
_DAMPED_STEPS, _POINT_LIKE = 2, 3.0  # So many follow a point mass, or a widening by over this factor.
_FINENESS = 4  # That of the meshes, before any refinement.
#: The coarse run's error is four times the fine one's if both are of the second order. This allows for less.
_ERROR_SHARE = 0.5
#: The mesh fails if, on average over time, this much probability is where it gives no E[V | S]; or if the two runs'
#: leverages differ by this much, as a root mean square over the spot's law.
_MOST_UNTRUSTED, _LARGEST_GAP = 2e-3, 0.1


@dataclass(frozen=True)
class DensityMethod:
    """How to calibrate. The scheme is only for simulating the result."""

    scheme: Scheme
    cells: int
    variances: Mesh
    #: How many times the cells of the meshes are halved.
    halvings: int = 0


class _Run(NamedTuple):
    """What a run found at each step, on the nodes of its mesh."""

    offsets: Array
    scales: Array
    estimates: Array
    leverages: Array
    #: The means of 1, V and V**2 times the indicator of each node.
    moments: Array
    untrusted: Array


class DensityCalibration(Calibration):
    """One calibration over the steps of ``grid``."""

    def __init__(self, problem: Problem, grid: Grid, method: DensityMethod, report: Report) -> None:
        super().__init__(problem, grid, method.cells)
        self._method, self._fineness = method, _FINENESS << method.halvings
        local_vols = np.empty(self._estimates.shape)

        def read(k: int, low: float, high: float) -> Array:
            local_vols[k] = self._local_vols(k, (low <= self._offsets) & (self._offsets <= high))
            return local_vols[k]

        with np.errstate(all="ignore"):
            self._run = _run(self._p, self._leverage, self._drops, read, method.variances, self._fineness, report)
            self._estimates[:] = _on_table(self._run, self._leverage)
            self._leverage.values[:] = local_vols / np.sqrt(self._estimates)

    def dynamics(self, error: LeverageError | None = None) -> SLVDynamics:
        """The calibrated model."""
        return SLVDynamics(self._p, self._method.scheme, self._leverage, self._estimates, error)

    def stiffness(self) -> Array:
        """That of each step."""
        run = self._run
        return self._stiffness(run.offsets, run.scales, run.estimates, run.leverages, run.moments[:, 1:].clip(0.0))

    def error(self) -> LeverageError | None:
        """That of the leverage; None if the meshes do not resolve the model."""
        fine, grid = self._leverage, self._leverage.grid
        shares = self.variances / self.variances.sum()
        if not (np.isfinite(fine.values).all() and shares @ self._run.untrusted <= _MOST_UNTRUSTED):
            return None
        kept = np.union1d(grid.times[::2], [*grid.times[1:][self._drops > 0], grid.maturity])
        coarse = Grid.through(kept).with_nodes(fine.breaks)
        table, local_vol = fine.on(coarse), self.local_volatility().on(coarse)
        drops = np.bincount(coarse.times.searchsorted(grid.times[1:] - 1e-12).clip(1) - 1, self._drops).astype(float)
        with np.errstate(all="ignore"):
            how = self._method.variances, self._fineness // 2, silent
            run = _run(self._p, table, drops, lambda k, low, high: local_vol.values[k], *how)
            gaps = np.log(local_vol.values / np.sqrt(_on_table(run, table)) / table.values)
        weights = np.exp(-2 * table.offsets**2) * np.gradient(table.offsets)
        if not np.mean(gaps**2 @ weights) / weights.sum() <= _LARGEST_GAP**2:
            return None
        return LeverageError(coarse.times[:-1], _ERROR_SHARE * np.array([gaps, -gaps]), is_bias=True)


def _run(
    p: HestonParameters,
    table: Leverage,
    drops: Array,
    local_vols: Callable[[int, float, float], Array],
    variances: Mesh,
    fineness: int,
    report: Report,
) -> _Run:
    """``local_vols(k, low, high)`` gives a row on the nodes of ``table``, which is needed between those offsets."""
    offsets, steps = spot_mesh(*_ENDS, [Focus(0.0, _CORE)], _CELLS, [0.0]).nodes(fineness), table.grid.steps
    deviations, table_offsets = np.minimum(table.deviations(table.times), _LARGEST_SCALE), table.offsets
    (scales, untrusted), (estimates, leverages) = np.empty((2, len(steps))), np.empty((2, len(steps), len(offsets)))
    run = _Run(offsets, scales, estimates, leverages, np.empty((len(steps), 3, len(offsets))), untrusted)
    scale, damped, reached = float(deviations[0]) * _WIDENING, _DAMPED_STEPS, (0.0, 0.0)
    density, shape = Density(p, scale * offsets, variances.nodes(fineness) ** 2), np.ones(len(offsets))
    for k, (h, width, mean) in enumerate(zip(steps, table.widths, table.mean_variances, strict=True)):
        if deviations[k] > _WIDENING * scale:
            damped = _DAMPED_STEPS if deviations[k] > _POINT_LIKE * scale else damped
            scale = _WIDENING * float(deviations[k])
            shape = np.interp(scale * offsets, density.log_spots, shape)
            density.move(scale * offsets)
        row = local_vols(k, reached[0] / width, reached[1] / width)
        plain = np.interp(density.log_spots, width * table_offsets, row) / math.sqrt(mean)
        shape, trusted = density.look_ahead(h, plain, shape, damped > 0)
        run.scales[k], run.estimates[k], run.leverages[k] = scale, mean * shape, plain / np.sqrt(shape)
        run.moments[k], run.untrusted[k] = density.moments, abs(1 - density.moments[0, trusted].sum())
        density.advance(h, run.leverages[k], damped > 0)
        damped, reached = damped - 1, (density.log_spots[trusted.start], density.log_spots[trusted.stop - 1])
        if drops[k] > 0:
            density.move(density.log_spots, drops[k])
        report(k + 1, len(steps))
    return run


def _on_table(run: _Run, table: Leverage) -> Array:
    """E[V | S] at the nodes of a table."""
    offsets, rows = table.offsets, zip(table.widths / run.scales, np.log(run.estimates), strict=True)
    return np.exp([np.interp(ratio * offsets, run.offsets, logs) for ratio, logs in rows])
