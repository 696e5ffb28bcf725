"""The Euler scheme, and the step that it shares with Milstein's. With ``v = max(V, 0)`` and normals Z and W,

    V' = V + kappa (theta - v) h + sigma sqrt(v h) Z    [+ sigma**2 h (Z**2 - 1) / 4],
    log(S' / S) = carry - v h / 2 + X,    X = sqrt(v h) (rho Z + sqrt(1 - rho**2) W),
    or S' / S = 1 + carry + X    [+ (X**2 - v h) / 2].

The terms in brackets are Milstein's. Reflection takes the absolute value of V'.

Mekrami, "Pricing under stochastic volatility: simulation of the Heston model", sections 1.2.1 and 1.2.2.
"""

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

_COST_A_NORMAL = 0.5  # Drawing the normals is most of a step.
_STABLE_REVERSION = 2.0  # Past this kappa h, each step overshoots theta by more than the last.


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
        leaves nothing for conditional Monte Carlo to integrate out.

    References
    ----------
    Lord, Koekkoek and van Dijk (2010), "A comparison of biased simulation schemes for stochastic volatility models",
    Quantitative Finance 10.
    """

    boundary: str = "full-truncation"
    logSpot: bool = True

    _milstein: ClassVar[bool] = False
    # It is one under the Feller condition, and falls where the variance is often zero.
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
            log_spot=self.logSpot,
            milstein=self._milstein,
        )
        slots = 1 if self.logSpot else 2
        return Stepper(_advance, coefficients, _COST_A_NORMAL * slots, slots, leading=slots, conditional=self.logSpot)

    def _doubt(self, p: HestonParameters, h: Array) -> str | None:
        if p.kappa * h.max() > _STABLE_REVERSION:
            return f"it is unstable when kappa times the step exceeds {_STABLE_REVERSION:g}"
        return super()._doubt(p, h)


@kernel
def _step(c: Any, draws: Draws, tile: Tile) -> None:
    h, carry, reversion, theta, sigma, rho = c.h, c.carry, c.reversion, c.theta, c.sigma, c.rho
    reflect, milstein = c.reflect > 0, c.milstein
    z, root = lanes(), lanes()
    normals(draws, 0, z)
    for i in range(TILE):
        v = larger(tile.variance[i], 0.0)
        root[i] = math.sqrt(v * h)
        following = tile.variance[i] + reversion * (theta - v) + sigma * root[i] * z[i]
        following += 0.25 * milstein * sigma * sigma * h * (z[i] * z[i] - 1.0)
        tile.variance[i] = select(reflect, abs(following), following)
        tile.integrated[i] += v * h
    if c.log_spot == 0:
        w = lanes()
        normals(draws, 1, w)
        for i in range(TILE):
            x = root[i] * (rho * z[i] + math.sqrt(1.0 - rho * rho) * w[i])
            growth = 1.0 + carry + x + 0.5 * milstein * (x * x - root[i] * root[i])
            tile.log_mean[i] += log(larger(growth, TINY)) - carry
    else:
        for i in range(TILE):
            tile.log_mean[i] += root[i] * (rho * z[i] - 0.5 * root[i])
            tile.log_variance[i] += (1.0 - rho * rho) * root[i] * root[i]


@kernel
def _advance(coefficients: Any, draws: Draws, span: StepRange) -> None:
    sweep(_step, coefficients, draws, span)
