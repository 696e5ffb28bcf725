"""Choi and Kwok's gamma expansion under Poisson conditioning.

The first K terms of the series for I in `transition` are drawn, and one variate stands for the rest:

    I = sum over k <= K of Gamma(alpha + n_k) / gamma_k + R,

where R is inverse Gaussian or gamma, with the mean and the variance of the terms that it replaces.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

from qlext.dynamics.heston.parameters import HestonParameters
from qlext.dynamics.heston.schemes.base import Scheme, Stepper, StepRange, Tile, finish_step, sweep
from qlext.dynamics.heston.schemes.transition import (
    MAX_TERMS,
    TERM_COST,
    TRANSITION_SLOTS,
    add_terms,
    next_variance,
    tail_moments,
    transition,
)
from qlext.errors import choice, count
from qlext.sampling.draws import Draws
from qlext.sampling.jit import Array, kernel, lanes
from qlext.sampling.tables import per_step
from qlext.sampling.variates import GAMMA_SLOTS, inverse_gaussians, matched_gammas

_FIRST_TERM_SLOT = TRANSITION_SLOTS + GAMMA_SLOTS
_COST = 3.0  # Measured: the next variance, and the variate for the rest of the series.


@dataclass(frozen=True)
class PoissonGammaExpansion(Scheme):
    """The exact next variance, and its integral as a series of gammas. A step can be of any length.

    The integral has its true mean and variance. The remaining bias falls at least with the square of ``terms``.

    Parameters
    ----------
    terms : int
        How many terms of the series are drawn one by one, from 0 up.
    tail : {"inverse-gaussian", "gamma"}
        The law of the one variate that stands for the other terms.

    References
    ----------
    Choi and Kwok (2024), "Simulation schemes for the Heston model with Poisson conditioning", European Journal of
    Operational Research 314.
    """

    terms: int = 8
    tail: str = "inverse-gaussian"

    longSteps: ClassVar[bool] = True
    _weak_order: ClassVar[float] = 1.0  # At a fixed number of terms; as for the inverse Gaussian scheme.
    _bumpable = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "terms", count("terms", self.terms, 0, MAX_TERMS))
        object.__setattr__(self, "tail", choice("tail", self.tail, ("inverse-gaussian", "gamma")))

    def _stepper(self, p: HestonParameters, h: Array, carry: Array) -> Stepper:
        coefficients = per_step(**transition(p, h, self.terms), gamma_tail=self.tail == "gamma")
        slots = _FIRST_TERM_SLOT + TRANSITION_SLOTS * self.terms
        return Stepper(_advance, coefficients, _COST + TERM_COST * self.terms, slots, leading=2)


@kernel
def _step(c: Any, draws: Draws, tile: Tile) -> None:
    following, alpha, mean, square, integrated = lanes(), lanes(), lanes(), lanes(), lanes()
    next_variance(c, draws, tile.variance, following, alpha)
    tail_moments(c, tile.variance, following, alpha, mean, square)
    if c.gamma_tail > 0:
        matched_gammas(draws, TRANSITION_SLOTS, mean, square, integrated)
    else:
        inverse_gaussians(draws, TRANSITION_SLOTS, mean, square, integrated)
    add_terms(c, draws, _FIRST_TERM_SLOT, tile.variance, following, alpha, integrated)
    finish_step(c, tile, following, integrated)


@kernel
def _advance(coefficients: Any, draws: Draws, span: StepRange) -> None:
    sweep(_step, coefficients, draws, span)
