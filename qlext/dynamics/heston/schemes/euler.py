"""The Euler scheme, and the step that it shares with Milstein's."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

from qlext.dynamics.heston.parameters import HestonParameters
from qlext.dynamics.heston.schemes.base import Stepper, StepRange, Tile, sweep
from qlext.dynamics.heston.schemes.limits import ShortStepScheme
from qlext.errors import choice, flag
from qlext.sampling.draws import Draws, normals
from qlext.sampling.jit import TILE, Array, kernel, lanes, select
from qlext.sampling.maths import TINY, larger, log
from qlext.sampling.tables import per_step


@dataclass(frozen=True)
class Euler(ShortStepScheme):
    """Euler's scheme: weak order one when the Feller condition holds, and lower when it does not.

    Parameters
    ----------
    boundary : {"full-truncation", "reflection"}
        Whether a negative variance is carried on but read as zero, or replaced by its absolute value.
        Reflection is heavily biased when the Feller condition fails.
    logSpot : bool
        Whether the step is taken in the log of the spot, or in the spot itself. The latter is absorbed at zero and
        leaves no noise for conditional Monte Carlo to integrate out.

    References
    ----------
    Lord, Koekkoek and van Dijk (2010), "A comparison of biased simulation schemes for stochastic volatility models",
    Quantitative Finance 10.
    """

    boundary: str = "full-truncation"
    logSpot: bool = True

    _second_order: ClassVar[bool] = False
    _weak_order: ClassVar[float] = 0.5

    def __post_init__(self) -> None:
        object.__setattr__(self, "boundary", choice("boundary", self.boundary, ("full-truncation", "reflection")))
        flag("logSpot", self.logSpot)

    def _stepper(self, p: HestonParameters, h: Array, carry: Array) -> Stepper:
        coefficients = per_step(
            h=h,
            carry=carry,
            reversion=p.kappa * h,
            theta=p.theta,
            sigma=p.sigma,
            rho=p.rho,
            reflect=self.boundary == "reflection",
            level=not self.logSpot,
            second_order=self._second_order,
        )
        slots = 1 if self.logSpot else 2
        return Stepper(_advance, coefficients, 0.5 * slots, slots, leading=slots, conditional=self.logSpot)

    def _doubt(self, p: HestonParameters, h: Array) -> str | None:
        if p.kappa * h.max() > 2:
            return "it is unstable when kappa times the step exceeds 2"
        return super()._doubt(p, h)


@kernel
def _step(c: Any, draws: Draws, tile: Tile) -> None:
    h, carry, reversion, theta, sigma, rho = c.h, c.carry, c.reversion, c.theta, c.sigma, c.rho
    reflect, curvature = c.reflect > 0, 0.5 * c.second_order
    z, root = lanes(), lanes()
    normals(draws, 0, z)
    for i in range(TILE):
        v = larger(tile.variance[i], 0.0)
        root[i] = math.sqrt(v * h)
        following = tile.variance[i] + reversion * (theta - v) + sigma * root[i] * z[i]
        following += 0.5 * curvature * sigma * sigma * h * (z[i] * z[i] - 1.0)
        tile.variance[i] = select(reflect, abs(following), following)
        tile.integrated[i] += v * h
    if c.level > 0:
        w = lanes()
        normals(draws, 1, w)
        for i in range(TILE):
            shock = root[i] * (rho * z[i] + math.sqrt(1.0 - rho * rho) * w[i])
            growth = 1.0 + carry + shock + curvature * (shock * shock - root[i] * root[i])
            tile.log_mean[i] += log(larger(growth, TINY)) - carry
    else:
        for i in range(TILE):
            tile.log_mean[i] += root[i] * (rho * z[i] - 0.5 * root[i])
            tile.log_variance[i] += (1.0 - rho * rho) * root[i] * root[i]


@kernel
def _advance(coefficients: Any, draws: Draws, span: StepRange) -> None:
    sweep(_step, coefficients, draws, span)
