"""The exact variance with a trapezoid for its integral, and the step that it shares with the almost exact scheme."""

from dataclasses import dataclass
from typing import Any

from qlext.dynamics.heston.parameters import HestonParameters
from qlext.dynamics.heston.schemes.base import Stepper, StepRange, Tile, finish_step, sweep
from qlext.dynamics.heston.schemes.limits import ShortStepScheme
from qlext.dynamics.heston.schemes.transition import TRANSITION_SLOTS, next_variance, transition
from qlext.sampling.draws import Draws
from qlext.sampling.jit import TILE, Array, kernel, lanes, template
from qlext.sampling.tables import per_step


class EndpointScheme(ShortStepScheme):
    """The exact next variance, with a weighted mean of a step's two ends for the integral."""

    _smooth = False

    def _start_weight(self) -> float:
        raise NotImplementedError

    def _stepper(self, p: HestonParameters, h: Array, carry: Array) -> Stepper:
        coefficients = per_step(**transition(p, h), first=self._start_weight() * h)
        return Stepper(_advance, coefficients, cost=2.5, slots=TRANSITION_SLOTS, leading=2)


@dataclass(frozen=True)
class PoissonTrapezoid(EndpointScheme):
    """The exact next variance, drawn as a Poisson mixture of gammas, and a trapezoid for its integral.

    The bias falls with the square of the step.

    References
    ----------
    Choi and Kwok (2024), "Simulation schemes for the Heston model with Poisson conditioning", European Journal of
    Operational Research 314.
    """

    def _start_weight(self) -> float:
        return 0.5


@template
def _step(c: Any, draws: Draws, tile: Tile) -> None:
    following, order, integrated = lanes(), lanes(), lanes()
    next_variance(c, draws, tile.variance, following, order)
    first, last = c.first, c.h - c.first
    for i in range(TILE):
        integrated[i] = first * tile.variance[i] + last * following[i]
    finish_step(c, tile, following, integrated)


@kernel
def _advance(coefficients: Any, draws: Draws, span: StepRange) -> None:
    sweep(_step, coefficients, draws, span)
