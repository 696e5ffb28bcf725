"""Tse and Wan's inverse Gaussian approximation.

V' has its exact law, and I is inverse Gaussian with its true mean and variance given V and V'. Those follow from the
moments in `transition`, where mu is now a Bessel variate eta:

    E[I] = E[I | mu = E[eta]],    Var[I] = Var[I | mu = E[eta]] + Var[eta] (2 m_Z sigma**2 h**2)**2.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

from qlext.dynamics.heston.parameters import HestonParameters
from qlext.dynamics.heston.schemes.base import Scheme, Stepper, StepRange, Tile, finish_step, sweep
from qlext.dynamics.heston.schemes.transition import (
    TRANSITION_SLOTS,
    bessel_argument,
    next_variance,
    tail_moments,
    transition,
)
from qlext.sampling.bessel import bessel_moments
from qlext.sampling.draws import Draws
from qlext.sampling.jit import TILE, Array, kernel, lanes, lanewise
from qlext.sampling.tables import per_step
from qlext.sampling.variates import inverse_gaussians

_COST = 4.0  # Measured: the next variance, the Bessel moments and the inverse Gaussian variate.


@dataclass(frozen=True)
class InverseGaussian(Scheme):
    """The exact next variance, and an inverse Gaussian integral with the true mean and variance given both ends.

    Its bias is far below a trapezoid's on the same steps, but only shorter steps reduce it, and not steadily.

    References
    ----------
    Tse and Wan (2013), "Low-bias simulation scheme for the Heston model by Inverse Gaussian approximation",
    Quantitative Finance 13.
    """

    _weak_order: ClassVar[float] = 1.0  # Two moments are exact, but the third matters where the variance is near zero.
    _bumpable = False

    def _stepper(self, p: HestonParameters, h: Array, carry: Array) -> Stepper:
        return Stepper(_advance, per_step(**transition(p, h)), cost=_COST, slots=TRANSITION_SLOTS + 1, leading=2)


@lanewise
def moments_given_ends(c: Any, variance: Array, following: Array, z: Array, mean: Array, square: Array) -> None:
    """The mean and the variance of the integral when mu is not known, and the Bessel argument."""
    eta_mean, eta_variance, alpha = lanes(), lanes(), lanes()
    bessel_argument(c, variance, following, z)
    bessel_moments(c.half_delta, z, eta_mean, eta_variance)
    half_delta, by_eta = c.half_delta, 2.0 * c.mean_by_alpha
    for i in range(TILE):
        alpha[i] = half_delta + 2.0 * eta_mean[i]
    tail_moments(c, variance, following, alpha, mean, square)
    for i in range(TILE):
        square[i] += by_eta * by_eta * eta_variance[i]


@kernel
def _step(c: Any, draws: Draws, tile: Tile) -> None:
    following, unused, z, mean, square, integrated = lanes(), lanes(), lanes(), lanes(), lanes(), lanes()
    next_variance(c, draws, tile.variance, following, unused)
    moments_given_ends(c, tile.variance, following, z, mean, square)
    inverse_gaussians(draws, TRANSITION_SLOTS, mean, square, integrated)
    finish_step(c, tile, following, integrated)


@kernel
def _advance(coefficients: Any, draws: Draws, span: StepRange) -> None:
    sweep(_step, coefficients, draws, span)
