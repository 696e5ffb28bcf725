"""What both ways to calibrate share: filling in ``L(t, S)**2 = sigma_LV(t, S)**2 / E[V(t) | S]``, a step at a time."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qlext.dynamics.heston.parameters import HestonParameters
from qlext.dynamics.slv.dividends import shares_by_step
from qlext.dynamics.slv.leverage import Leverage, node_offsets, row_times, step_means, widths
from qlext.dynamics.slv.scan import Scan
from qlext.dynamics.slv.surfaces import Surface
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import Market
from qlext.sampling.jit import Array

_ALWAYS_SAMPLED = 2.5  # Within so many widths the local volatility is read even if the spot has not got there yet.


class Problem(NamedTuple):
    """What to calibrate."""

    parameters: HestonParameters
    local_vol: Surface
    scan: Scan
    market: Market


class Calibration:
    """The tables of a run over the steps of ``grid``, which a subclass fills."""

    def __init__(self, problem: Problem, grid: Grid, cells: int, frozen: bool = False) -> None:
        self._p, self._local_vol, scan, market = problem
        self._drops, self._market = shares_by_step(market, grid.times), market.centred()
        #: The local variance of each step at the forward.
        self.variances, self._offsets, times = scan.variances(grid.times), node_offsets(cells), row_times(grid, frozen)
        values, self._estimates = np.empty((2, len(times), cells + 1))
        nodes = self._market.log_forward(times), widths(grid, self.variances, times)
        self._leverage = Leverage(grid, *nodes, values, step_means(self._p, grid), scan.breaks, frozen)
        self._spots, self._quadrature = self._leverage.spots(), scan.quadrature(grid.times)

    def local_volatility(self) -> Leverage:
        """The local volatility that each step was given, as the leverage of a variance of one."""
        values = self._leverage.values * np.sqrt(self._estimates)
        return replace(self._leverage, values=values, mean_variances=np.ones(len(values)))

    def _local_vols(self, k: int, reached: NDArray[np.bool_]) -> Array:
        """Those of a step at the nodes that the spot has ``reached`` or soon will, and flat beyond."""
        read = np.flatnonzero(reached | (abs(self._offsets) <= _ALWAYS_SAMPLED))
        low, high = max(read[0] - 1, 1), min(read[-1] + 2, len(self._offsets) - 1)
        values = np.empty(len(self._offsets))
        values[low:high] = self._local_vol.average(*self._quadrature[k], self._spots[k, low:high])
        values[:low], values[high:] = values[low], values[high - 1]
        return values

    def _stiffness(self, offsets: Array, scales: Array, estimates: Array, leverages: Array, sums: Array) -> Array:
        """At each step, the variance of ``log E[V | S] / 2`` along a path, for each unit of the spot's variance.

        A step's nodes are at ``offsets`` times its scale. ``sums`` are those of V and of its square at each node.
        """
        slopes, squares = 0.5 * np.gradient(np.log(estimates), offsets, axis=1), leverages**2
        weights = np.maximum((squares * sums[:, 0]).sum(axis=1), 1e-300)  # Each path counts by its own variance.
        rates = ((slopes * squares) ** 2 * sums[:, 1]).sum(axis=1) / weights / scales**2
        return rates * self._leverage.grid.steps / self.variances
