"""The Bates model. With F the forward of the spot S, and ``Y = log(S / F)``,

    dY = -(V / 2 + lambda m) dt + sqrt(V) (rho dW + sqrt(1 - rho**2) dB) + J dN,
    dV = kappa (theta - V) dt + sigma sqrt(V) dW,

where N is a Poisson process of intensity lambda, each jump J is normal with mean nu and standard deviation delta, and
``m = exp(nu + delta**2 / 2) - 1``. The jumps are independent of the rest, so they are added to the paths of any
Heston scheme, and the transform gains the factor ``exp(t psi(z))``, with

    psi(z) = lambda (exp(z nu + z**2 delta**2 / 2) - 1 - z m).

Bates (1996), "Jumps and stochastic volatility: exchange rate processes implicit in Deutsche mark options", Review of
Financial Studies 9.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qlext.dynamics.bates.jumps import Jumps
from qlext.dynamics.bates.paths import JumpPathGenerator
from qlext.dynamics.heston.dynamics import HestonDynamics
from qlext.montecarlo.dynamics import (
    Affine,
    AffineLaw,
    Ageing,
    Bumpable,
    Complex,
    Dynamics,
    MeanVariance,
    Parameter,
    Polynomial,
    Skewed,
    StepMoments,
)
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import Market
from qlext.montecarlo.paths import Needs, PathGenerator
from qlext.pde.heston.plan import Equation, Solvable
from qlext.sampling.jit import Array

_FIELDS = {"lambda": "intensity", "nu": "nu", "delta": "delta"}
# A bump of lambda adds or drops whole jumps, so a small one is noisy. And a price is nearly linear in it.
_INTENSITY_SCALE = 5.0


@dataclass(frozen=True, eq=False)
class BatesDynamics(Bumpable, Affine, Polynomial, MeanVariance, Skewed, Ageing, Solvable):
    """A Heston model, with its scheme, and the jumps."""

    diffusion: HestonDynamics
    jumps: Jumps

    homogeneous = True
    continuous = False

    @property
    def scheme(self) -> Any:
        return self.diffusion.scheme

    def path_generator(self, grid: Grid, markets: Sequence[Market], needs: Needs) -> PathGenerator:
        return JumpPathGenerator(self.diffusion.path_generator(grid, markets, needs), self.jumps, needs)

    @property
    def volatility(self) -> float:
        return self.diffusion.volatility

    def named_parameters(self, horizon: float) -> dict[str, Parameter]:
        jumps, horizon = self.jumps, max(horizon, 1e-9)
        deviation = self.diffusion.deviation(horizon)
        size = max(min(deviation, math.hypot(jumps.nu, jumps.delta)), jumps.delta, 1e-3)
        return self.diffusion.named_parameters(horizon) | {
            "lambda": Parameter(jumps.intensity, _INTENSITY_SCALE * max(jumps.intensity, 0.1 / horizon), 0.0),
            "nu": Parameter(jumps.nu, size),
            "delta": Parameter(jumps.delta, size, 0.0),
        }

    def with_parameters(self, values: Mapping[str, float]) -> Dynamics:
        diffusion = self.diffusion.with_parameters({name: x for name, x in values.items() if name not in _FIELDS})
        jumps = replace(self.jumps, **{_FIELDS[name]: x for name, x in values.items() if name in _FIELDS})
        return BatesDynamics(diffusion, jumps)

    def for_bumps(self, grid: Grid) -> tuple[Bumpable, Grid]:
        diffusion, grid = self.diffusion.for_bumps(grid)
        return replace(self, diffusion=diffusion), grid

    def aged(self, dt: float) -> Dynamics:
        return self

    def resolution(self, time: float) -> float:
        return self.diffusion.resolution(time)

    def deviation(self, time: float) -> float:
        return math.sqrt(self.diffusion.deviation(time) ** 2 + self.jumps.variance * time)

    def log_moment(self, power: float, time: float, conditional: bool) -> float:
        return self.diffusion.log_moment(power, time, conditional) + time * float(self.jumps.psi(power))

    def variance_slopes(self, times: Array, level: float | None = None) -> Array:
        return self.diffusion.variance_slopes(times)

    def equation(self) -> Equation:
        """That of the diffusion alone, which will do for a hedge."""
        return self.diffusion.equation()

    def affine_law(self, times: Array) -> AffineLaw | None:
        return _BatesLaw(self.diffusion.affine_law(times), self.jumps, np.diff(times))

    def step_moments(self, times: Array) -> StepMoments | None:
        own, h = self.diffusion.step_moments(times), np.diff(times)[:, None]
        assert own.log_return is not None and own.product is not None and own.log_return_squared is not None
        mean, one = (self.jumps.intensity * self.jumps.nu - self.jumps.compensator) * h, np.array([1.0, 0.0, 0.0])
        return own._replace(
            log_return=own.log_return + mean * one,
            product=own.product + mean * own.variance,
            log_return_squared=own.log_return_squared
            + 2 * mean * own.log_return
            + (mean**2 + self.jumps.variance * h) * one,
        )

    def mean_squared_returns(self, times: Array, drifts: Array, simple: bool) -> Array | None:
        h, jumps = np.diff(times), self.jumps
        shift = 0.0 if simple else (jumps.intensity * jumps.nu - jumps.compensator) * h
        if (squares := self.diffusion.mean_squared_returns(times, drifts + shift, simple)) is None:
            return None
        if simple:  # The jumps multiply the second moment of the growth, and leave its mean.
            return squares + (squares + 2 * np.exp(drifts) - 1) * np.expm1(h * jumps.psi(2.0))
        return squares + jumps.variance * h

    def mean_quadratic_variation(self, times: Array) -> Array | None:
        return self.diffusion.mean_quadratic_variation(times) + self.jumps.variance * times


class _BatesLaw(AffineLaw):
    def __init__(self, diffusion: AffineLaw, jumps: Jumps, steps: Array) -> None:
        self._diffusion, self._jumps, self._steps = diffusion, jumps, steps
        self.mean_variances, self.variance_deviations = diffusion.mean_variances, diffusion.variance_deviations

    def exponents(self, z: Complex, loadings: Array) -> tuple[Complex, Complex]:
        a, b = self._diffusion.exponents(z, loadings)
        by_step = self._steps[:, None] * self._jumps.psi(np.outer(loadings, z))
        a[:-1] += np.cumsum(by_step[::-1], axis=0)[::-1]
        return a, b
