"""The Heston model with parameters that are constant between some times. With ``Y = log(S / F)``,

    dY = -V / 2 dt + sqrt(V) (rho(t) dW + sqrt(1 - rho(t)**2) dB),
    dV = kappa(t) (theta(t) - V) dt + sigma(t) sqrt(V) dW.

The times at which the parameters change are nodes, so each step is one of the Heston model, by any of its schemes.

Mikhailov and Noegel (2003), "Heston's stochastic volatility model: implementation, calibration and some extensions",
Wilmott Magazine.
"""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qlext.dynamics.heston.dynamics import HestonDynamics
from qlext.dynamics.heston.parameters import (
    HestonParameters,
    mean_integrated_variance,
    mean_variance,
    moment_exponents,
    named,
    sharpness,
)
from qlext.dynamics.heston.steps import Period
from qlext.montecarlo.dynamics import Dynamics, Parameter
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import TODAY
from qlext.pde.heston.plan import Equation
from qlext.sampling.jit import Array

_OF_A_PIECE = ("kappa", "theta", "sigma", "rho")


@dataclass(frozen=True, eq=False)
class PiecewiseHestonDynamics(HestonDynamics):
    """``parameters`` hold from time zero."""

    #: Each later time at which the parameters change, and those from then on, whose ``v0`` is not read.
    changes: tuple[tuple[float, HestonParameters], ...] = ()
    #: The start and the parameters of every piece that the user knows: also those that change nothing, or come later.
    numbered: tuple[tuple[float, HestonParameters], ...] = ()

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

    def named_parameters(self, horizon: float) -> dict[str, Parameter]:
        parameters = {"v0": named(self.parameters, horizon)["v0"]}
        for name, (k, (start, p)) in itertools.product(_OF_A_PIECE, enumerate(self.numbered)):
            x = named(p, horizon)[name]
            parameters[f"{name}[{k}]"] = x if start < horizon - TODAY else x._replace(scale=0.0)
        return parameters

    def with_parameters(self, values: Mapping[str, float]) -> HestonDynamics:
        def piece(k: int, p: HestonParameters) -> HestonParameters:
            return replace(p, **{name: values.get(f"{name}[{k}]", getattr(p, name)) for name in _OF_A_PIECE})

        numbered = tuple((start, piece(k, p)) for k, (start, p) in enumerate(self.numbered))
        first = replace(numbered[0][1], v0=values.get("v0", self.parameters.v0))
        return replace(self, parameters=first, changes=numbered[1 : len(self.changes) + 1], numbered=numbered)

    def for_bumps(self, grid: Grid) -> tuple[HestonDynamics, Grid]:
        """Every piece then starts at a node, so that `with_parameters` can move it alone."""
        changes = tuple((start, p) for start, p in self.numbered[1:] if start < grid.maturity - TODAY)
        if len(changes) <= len(self.changes):
            return super().for_bumps(grid)
        model = replace(self, changes=changes)
        return model.for_bumps(grid.with_nodes(model.breaks))

    @property
    def steady_time(self) -> float:
        return float(self.breaks.min(initial=math.inf))

    def aged(self, dt: float) -> Dynamics:
        return replace(self, changes=tuple((time - dt, p) for time, p in self.changes))

    def resolution(self, time: float) -> float:
        return self.deviation(time) * min(sharpness(p, time) for start, _, p in self._pieces if start <= time)

    def log_moment(self, power: float, time: float, conditional: bool) -> float:
        total = b = 0.0
        for start, end, p in reversed(self._pieces):
            if start < time:
                a, b = moment_exponents(p, power, min(end, time) - start, conditional, b)
                if math.isinf(total := total + a):
                    return math.inf
        return total + b * self.parameters.v0

    def equation(self) -> Equation:
        return Equation([(0.0, self.parameters), *self.changes], self.deviation)

    def variance_slopes(self, times: Array, level: float | None = None) -> Array:
        return np.array([p.rho * p.sigma for _, _, p in self._pieces])[self.breaks.searchsorted(times)]

    def mean_squared_returns(self, times: Array, drifts: Array, simple: bool) -> Array | None:
        return None if self.changes else super().mean_squared_returns(times, drifts, simple)

    def mean_quadratic_variation(self, times: Array) -> Array:
        parts = [mean_integrated_variance(p, np.clip(times, start, end) - start) for start, end, p in self._pieces]
        return np.sum(parts, axis=0)
