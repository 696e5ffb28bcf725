"""The exact variance with a trapezoid for its integral, and the step that it shares with the almost exact scheme.

V' has its exact law, and ``I = h (gamma1 V + (1 - gamma1) V')``. For the trapezoid, gamma1 is a half.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

from qlext.dynamics.heston.parameters import HestonParameters
from qlext.dynamics.heston.schemes.base import Stepper, StepRange, Tile, finish_step, sweep
from qlext.dynamics.heston.schemes.limits import ShortStepScheme
from qlext.dynamics.heston.schemes.transition import TRANSITION_SLOTS, next_variance, transition
from qlext.sampling.draws import Draws
from qlext.sampling.jit import TILE, Array, kernel, lanes
from qlext.sampling.tables import per_step

_COST = 2.5  # Measured: a Poisson and a gamma variate.


class EndpointScheme(ShortStepScheme):
    """The exact next variance, with a weighted mean of a step's two ends for the integral."""

    _bumpable = False

    def _start_weight(self) -> float:
        raise NotImplementedError

    def _stepper(self, p: HestonParameters, h: Array, carry: Array) -> Stepper:
        coefficients = per_step(**transition(p, h), gamma1_h=self._start_weight() * h)
        return Stepper(_advance, coefficients, cost=_COST, slots=TRANSITION_SLOTS, leading=2)


@dataclass(frozen=True)
class PoissonTrapezoid(EndpointScheme):
    """The exact next variance, drawn as a Poisson mixture of gammas, and a trapezoid for its integral.

    The bias falls at least in proportion to the step, and with its square once the steps are short.

    References
    ----------
    Choi and Kwok (2024), "Simulation schemes for the Heston model with Poisson conditioning", European Journal of
    Operational Research 314.
    """

    _weak_order: ClassVar[float] = 1.0  # Two is reached only when a step barely moves the variance.

    def _start_weight(self) -> float:
        return 0.5


@kernel
def _step(c: Any, draws: Draws, tile: Tile) -> None:
    following, alpha, integrated = lanes(), lanes(), lanes()
    next_variance(c, draws, tile.variance, following, alpha)
    gamma1_h, gamma2_h = c.gamma1_h, c.h - c.gamma1_h
    for i in range(TILE):
        integrated[i] = gamma1_h * tile.variance[i] + gamma2_h * following[i]
    finish_step(c, tile, following, integrated)


@kernel
def _advance(coefficients: Any, draws: Draws, span: StepRange) -> None:
    sweep(_step, coefficients, draws, span)
