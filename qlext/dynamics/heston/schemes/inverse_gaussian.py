"""Tse and Wan's inverse Gaussian approximation."""

from dataclasses import dataclass
from typing import Any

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
from qlext.sampling.jit import TILE, Array, kernel, lanes, lanewise, template
from qlext.sampling.tables import per_step
from qlext.sampling.variates import inverse_gaussians


@dataclass(frozen=True)
class InverseGaussian(Scheme):
    """The exact next variance, and an inverse Gaussian integral with the true mean and variance given both ends.

    Its bias is far below a trapezoid's on the same steps, but only shorter steps reduce it, and not steadily.

    References
    ----------
    Tse and Wan (2013), "Low-bias simulation scheme for the Heston model by Inverse Gaussian approximation",
    Quantitative Finance 13.
    """

    _smooth = False

    def _stepper(self, p: HestonParameters, h: Array, carry: Array) -> Stepper:
        return Stepper(_advance, per_step(**transition(p, h)), cost=4.0, slots=TRANSITION_SLOTS + 1, leading=2)


@lanewise
def moments_given_ends(c: Any, variance: Array, following: Array, z: Array, mean: Array, spread: Array) -> None:
    """The mean and the variance of the integral when the Poisson count is not known, and the Bessel argument."""
    order, count_variance = lanes(), lanes()
    bessel_argument(c, variance, following, z)
    bessel_moments(c.shape, z, order, count_variance)
    shape, by_count = c.shape, 2.0 * c.mean_by_order
    for i in range(TILE):
        order[i] = shape + 2.0 * order[i]
    tail_moments(c, variance, following, order, mean, spread)
    for i in range(TILE):
        spread[i] += by_count * by_count * count_variance[i]


@template
def _step(c: Any, draws: Draws, tile: Tile) -> None:
    following, order, z, mean, spread, integrated = lanes(), lanes(), lanes(), lanes(), lanes(), lanes()
    next_variance(c, draws, tile.variance, following, order)
    moments_given_ends(c, tile.variance, following, z, mean, spread)
    inverse_gaussians(draws, TRANSITION_SLOTS, mean, spread, integrated)
    finish_step(c, tile, following, integrated)


@kernel
def _advance(coefficients: Any, draws: Draws, span: StepRange) -> None:
    sweep(_step, coefficients, draws, span)
