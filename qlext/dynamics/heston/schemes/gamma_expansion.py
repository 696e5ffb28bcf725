"""Glasserman and Kim's gamma expansion.

In the series for I in `transition`, mu is replaced by eta, drawn from its Bessel law given V and V'. Then

    I = X + Z,    X = sum over k of Gamma(n_k) / gamma_k,    Z = sum over k of Gamma(delta / 2 + 2 eta) / gamma_k.

The first K terms of each are drawn, and a gamma variate with the same mean and variance stands for the rest of each.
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
    bessel_argument,
    next_variance,
    transition,
)
from qlext.errors import count
from qlext.sampling.bessel import bessel_quantiles
from qlext.sampling.draws import Draws, uniforms
from qlext.sampling.jit import TILE, Array, kernel, lanes
from qlext.sampling.tables import per_step
from qlext.sampling.variates import GAMMA_SLOTS, matched_gammas

_BESSEL_SLOT = TRANSITION_SLOTS
_TAIL_SLOT = _BESSEL_SLOT + 1
_FIRST_TERM_SLOT = _TAIL_SLOT + 2 * GAMMA_SLOTS
_COST = 20.0  # Measured: most of it is the Bessel variate, whose search does not vectorise.


@dataclass(frozen=True)
class GammaExpansion(Scheme):
    """The exact next variance, and its integral from a Bessel variate and series of gammas. Any step length.

    Gammas of one scale add up, so the paper's three series are drawn as one, and its two Z tails as one.
    The X tail and the Z tail each have their true mean and variance.

    Parameters
    ----------
    terms : int
        How many terms of the series are drawn one by one, from 0 up.

    References
    ----------
    Glasserman and Kim (2011), "Gamma expansion of the Heston stochastic volatility model", Finance and Stochastics 15.
    """

    terms: int = 10

    longSteps: ClassVar[bool] = True
    _weak_order: ClassVar[float] = 1.0  # At a fixed number of terms; as for the inverse Gaussian scheme.
    _bumpable = False

    def __post_init__(self) -> None:
        object.__setattr__(self, "terms", count("terms", self.terms, 0, MAX_TERMS))

    def _stepper(self, p: HestonParameters, h: Array, carry: Array) -> Stepper:
        slots = _FIRST_TERM_SLOT + TRANSITION_SLOTS * self.terms
        cost = _COST + TERM_COST * self.terms
        return Stepper(_advance, per_step(**transition(p, h, self.terms)), cost, slots, leading=2)


@kernel
def _add_tail(draws: Draws, slot: int, size: Array, unit_mean: float, unit_variance: float, out: Array) -> None:
    mean, variance, tail = lanes(), lanes(), lanes()
    for i in range(TILE):
        mean[i], variance[i] = unit_mean * size[i], unit_variance * size[i]
    matched_gammas(draws, slot, mean, variance, tail)
    for i in range(TILE):
        out[i] += tail[i]


@kernel
def _step(c: Any, draws: Draws, tile: Tile) -> None:
    following, unused, z, level = lanes(), lanes(), lanes(), lanes()
    eta, alpha, ends, integrated = lanes(), lanes(), lanes(), lanes()
    next_variance(c, draws, tile.variance, following, unused)
    bessel_argument(c, tile.variance, following, z)
    uniforms(draws, _BESSEL_SLOT, level)
    bessel_quantiles(c.half_delta, z, level, eta)
    for i in range(TILE):
        alpha[i], ends[i], integrated[i] = c.half_delta + 2.0 * eta[i], tile.variance[i] + following[i], 0.0
    _add_tail(draws, _TAIL_SLOT, ends, c.mean_by_ends, c.variance_by_ends, integrated)
    _add_tail(draws, _TAIL_SLOT + GAMMA_SLOTS, alpha, c.mean_by_alpha, c.variance_by_alpha, integrated)
    add_terms(c, draws, _FIRST_TERM_SLOT, tile.variance, following, alpha, integrated)
    finish_step(c, tile, following, integrated)


@kernel
def _advance(coefficients: Any, draws: Draws, span: StepRange) -> None:
    sweep(_step, coefficients, draws, span)
