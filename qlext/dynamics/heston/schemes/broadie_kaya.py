"""Broadie and Kaya's exact scheme."""

import cmath
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from qlext.dynamics.heston.parameters import HestonParameters
from qlext.dynamics.heston.schemes.base import Scheme, Stepper, StepRange, Tile, finish_step, sweep
from qlext.dynamics.heston.schemes.inverse_gaussian import moments_given_ends
from qlext.dynamics.heston.schemes.transition import TRANSITION_SLOTS, next_variance, tail_moments, transition
from qlext.errors import flag
from qlext.sampling.bessel import bessel_transform
from qlext.sampling.draws import Draws, normals
from qlext.sampling.jit import TILE, Array, kernel, lanes, lanewise, template
from qlext.sampling.maths import inverse_normal, normal_cdf
from qlext.sampling.tables import per_step
from qlext.sampling.variates import inverse_gaussians

_DAMPING = 16.0  # The aliasing error of the inversion is exp(-16), or 1e-7.
_EULER_ORDER = 10
# Euler summation averages the last partial sums, which is to taper the last terms by these weights.
_TAPER = 1 - np.cumsum([math.comb(_EULER_ORDER, k) for k in range(_EULER_ORDER)]) / 2**_EULER_ORDER
_RESOLUTION = 1e-6  # Probabilities nearer than this to 0 or 1 are not resolved.
_NARROW = 2e-4  # Below this coefficient of variation, rounding spoils the transform.


@dataclass(frozen=True)
class BroadieKaya(Scheme):
    """The exact next variance, and its integral by inverting the Laplace transform. A step can be of any length.

    The distribution function of the integral is right to about 1e-6. Where its standard deviation is under 0.02% of
    its mean, an inverse Gaussian with the same two moments is as good, and takes over. It is the slowest scheme by
    far, and serves as a reference.

    Parameters
    ----------
    poissonConditioned : bool
        Whether the transform is Choi and Kwok's, given the Poisson count, or the original with a Bessel function.

    References
    ----------
    Broadie and Kaya (2006), "Exact simulation of stochastic volatility and other affine jump diffusion processes",
    Operations Research 54. The inversion is the Euler algorithm of Abate and Whitt (1995), ORSA Journal on Computing 7.
    """

    poissonConditioned: bool = True

    longSteps: ClassVar[bool] = True
    _smooth = False

    def __post_init__(self) -> None:
        flag("poissonConditioned", self.poissonConditioned)

    def _stepper(self, p: HestonParameters, h: Array, carry: Array) -> Stepper:
        coefficients = per_step(**transition(p, h), conditioned=self.poissonConditioned)
        cost = 1500.0 if self.poissonConditioned else 5000.0
        return Stepper(_advance, coefficients, cost, slots=TRANSITION_SLOTS + 1, leading=2)


@lanewise
def _log(w: complex) -> complex:
    return complex(0.5 * math.log(w.real * w.real + w.imag * w.imag), math.atan2(w.imag, w.real))


@kernel
def _hyperbolic(square: complex) -> tuple[complex, complex]:
    """``a coth a`` and a continuous ``log(2 sinh(a) / a)``, for ``a**2 = square`` in the right half-plane."""
    real = math.sqrt(0.5 * (math.sqrt(square.real**2 + square.imag**2) + square.real))
    if real < 1e-3:
        return 1.0 + square * (1 / 3 - square / 45), math.log(2.0) + square * (1 / 6 - square / 180)
    a = complex(real, 0.5 * square.imag / real)
    decay = cmath.exp(-2.0 * a) if real < 20.0 else 0j
    ratio = a / (1.0 - decay)
    return ratio * (1.0 + decay), a - _log(ratio)


@kernel
def _distribution(c: Any, ends: float, order: float, z: float, shift: float, x: float, count: int) -> complex:
    """The distribution function (real part) and ``x`` times the density (imaginary) of the integral less ``shift``."""
    rest = (0.5 * c.kappa * c.h) ** 2
    coth_0, log_sinh_0 = _hyperbolic(complex(rest))
    probability = density = 0.0
    for k in range(count + _EULER_ORDER):
        node = complex(0.5 * _DAMPING, math.pi * k)
        coth, log_sinh = _hyperbolic(rest + 0.5 * c.unit / x * node)
        exponent = 2.0 * c.h / c.unit * ends * (coth_0 - coth) + order * (log_sinh_0 - log_sinh) + shift / x * node
        if z > 0.0:
            exponent += bessel_transform(c.shape, z, 2.0 * (log_sinh_0 - log_sinh))
        weight = 0.5 if k == 0 else 1.0 if k < count else _TAPER[k - count]
        term = cmath.exp(exponent) * (-weight if k & 1 else weight)
        probability += (term / node).real
        density += term.real
    return complex(probability, density) * math.exp(0.5 * _DAMPING)


@kernel
def _quantile(c: Any, ends: float, order: float, z: float, mean: float, deviation: float, normal: float) -> float:
    """The integral whose probability is that of ``normal``: Newton's method on the normal score against the log.

    The left tail is lighter than a normal's, so the inversion can start nine deviations below the mean. That bounds
    the number of terms, however narrow the distribution.
    """
    level = min(max(normal_cdf(normal), _RESOLUTION), 1.0 - _RESOLUTION)
    score = inverse_normal(level)
    shift = max(mean - 9.0 * deviation, 0.0)
    spread = math.sqrt(math.log1p((deviation / (mean - shift)) ** 2))
    y = math.log(mean - shift) + spread * (score - 0.5 * spread)
    low, high = -math.inf, math.log(mean - shift + deviation / math.sqrt(1.0 - level))  # Chebyshev's bound.
    for _ in range(60):
        x = math.exp(y)
        both = _distribution(c, ends, order, z, shift, x, 10 + int(min(1.6 * x / deviation, 40.0)))
        probability, density = both.real, both.imag
        if probability > level:
            high = y
        else:
            low = y
        if 0.1 * _RESOLUTION < probability < 1.0 - 0.1 * _RESOLUTION and density > 0.0:
            reached = inverse_normal(probability)
            y += (score - reached) * math.exp(-0.5 * reached * reached) / (math.sqrt(2.0 * math.pi) * density)
            if abs(score - reached) < 2e-3:  # The step just taken squares this error.
                break
        if not low < y < high:
            y = max(0.5 * (low + high), high - 3.0)
    return shift + math.exp(y)


@template
def _step(c: Any, draws: Draws, tile: Tile) -> None:
    following, order, z, mean, spread = lanes(), lanes(), lanes(), lanes(), lanes()
    normal, integrated = lanes(), lanes()
    next_variance(c, draws, tile.variance, following, order)
    conditioned = c.conditioned > 0
    if conditioned:
        tail_moments(c, tile.variance, following, order, mean, spread)
    else:
        moments_given_ends(c, tile.variance, following, z, mean, spread)
    inverse_gaussians(draws, TRANSITION_SLOTS, mean, spread, integrated)
    normals(draws, TRANSITION_SLOTS, normal)
    for i in range(TILE):
        deviation = math.sqrt(spread[i])
        if deviation > _NARROW * mean[i] and mean[i] > 1e-30:
            known, argument = (order[i], 0.0) if conditioned else (c.shape, z[i])
            ends = tile.variance[i] + following[i]
            integrated[i] = _quantile(c, ends, known, argument, mean[i], deviation, normal[i])
    finish_step(c, tile, following, integrated)


@kernel
def _advance(coefficients: Any, draws: Draws, span: StepRange) -> None:
    sweep(_step, coefficients, draws, span)
