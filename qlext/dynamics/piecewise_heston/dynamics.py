"""The Heston model with parameters that are constant between some times. With ``Y = log(S / F)``,

    dY = -V / 2 dt + sqrt(V) (rho(t) dW + sqrt(1 - rho(t)**2) dB),
    dV = kappa(t) (theta(t) - V) dt + sigma(t) sqrt(V) dW.

The times at which the parameters change are nodes, so each step is one of the Heston model, by any of its schemes.

Mikhailov and Noegel (2003), "Heston's stochastic volatility model: implementation, calibration and some extensions",
Wilmott Magazine.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qlext.dynamics.heston.dynamics import HestonDynamics, Period
from qlext.dynamics.heston.parameters import (
    HestonParameters,
    mean_integrated_variance,
    mean_variance,
    moment_exponents,
)
from qlext.montecarlo.grid import Grid
from qlext.sampling.jit import Array


@dataclass(frozen=True, eq=False)
class PiecewiseHestonDynamics(HestonDynamics):
    """``parameters`` hold from time zero."""

    #: Each later time at which the parameters change, and those from then on, whose ``v0`` is not read.
    changes: tuple[tuple[float, HestonParameters], ...] = ()

    stationary = False

    @property
    def breaks(self) -> Array:
        return np.array([time for time, _ in self.changes])

    @cached_property
    def _pieces(self) -> list[tuple[float, float, HestonParameters]]:
        """The start, the end and the parameters of each piece, whose ``v0`` is the mean variance at its start."""
        pieces, start, p = [], 0.0, self.parameters
        for end, following in self.changes:
            pieces.append((start, end, p))
            start, p = end, replace(following, v0=float(mean_variance(p, end - start)))
        return [*pieces, (start, math.inf, p)]

    def periods(self, grid: Grid) -> list[Period]:
        piece = self.breaks.searchsorted(grid.times[:-1] + 0.5 * grid.steps)
        periods = [(self._pieces[index][2], grid.steps[piece == index]) for index in np.unique(piece)]
        return periods or super().periods(grid)

    def log_moment(self, power: float, time: float, conditional: bool) -> float:
        total = b = 0.0
        for start, end, p in reversed(self._pieces):
            if start < time:
                a, b = moment_exponents(p, power, min(end, time) - start, conditional, b)
                if math.isinf(total := total + a):
                    return math.inf
        return total + b * self.parameters.v0

    def variance_slopes(self, times: Array) -> Array:
        return np.array([p.rho * p.sigma for _, _, p in self._pieces])[self.breaks.searchsorted(times)]

    def mean_squared_returns(self, times: Array, drifts: Array, simple: bool) -> Array | None:
        return None if self.changes else super().mean_squared_returns(times, drifts, simple)

    def mean_quadratic_variation(self, times: Array) -> Array:
        parts = [mean_integrated_variance(p, np.clip(times, start, end) - start) for start, end, p in self._pieces]
        return np.sum(parts, axis=0)
