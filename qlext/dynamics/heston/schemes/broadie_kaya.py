"""Broadie and Kaya's exact scheme.

V' has its exact law, and I is the quantile of a uniform under its law given the step's ends. In the symbols of
`transition`, with ``a = kappa h / 2`` and ``a_u = sqrt(a**2 + sigma**2 h**2 u / 2)``, its Laplace transform is

    E[exp(-u I) | V, V', mu] = exp(2 (V + V') (a coth a - a_u coth a_u) / (sigma**2 h)) r**alpha,
    r = (a_u / sinh a_u) / (a / sinh a).

That is Choi and Kwok's form. Broadie and Kaya's is its mean over the Bessel law of mu.
"""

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
from qlext.sampling.jit import TILE, Array, kernel, lanes, lanewise
from qlext.sampling.maths import inverse_normal, normal_cdf
from qlext.sampling.tables import per_step
from qlext.sampling.variates import inverse_gaussians

_DAMPING = 16.0  # The aliasing error of the inversion is exp(-16), or 1e-7.
_EULER_ORDER = 10  # Each order of Euler summation about halves the error of cutting the series short.
# Euler summation averages the last partial sums, which is to taper the last terms by these weights.
_TAPER = 1 - np.cumsum([math.comb(_EULER_ORDER, k) for k in range(_EULER_ORDER)]) / 2**_EULER_ORDER
_RESOLUTION = 1e-6  # Probabilities nearer than this to 0 or 1 are not resolved.
_NARROW = 2e-4  # Below this coefficient of variation, rounding spoils the transform.
_NEGLIGIBLE_MEAN = 1e-30  # An integral this small adds nothing to a price, and its transform would overflow.
_COST, _BESSEL_COST = 1500.0, 5000.0  # Measured, without and with the Bessel function.
_SERIES_RADIUS = 1e-3  # Within it three terms of a series have every digit, and the hyperbolic functions cancel.
_NO_DECAY = 20.0  # Past this, exp(-2 a) is lost against one.
_LEFT_DEVIATIONS = 9.0  # The left tail is lighter than a normal's, so nothing lies this far below the mean.
# The series needs terms until it resolves the density's width: a least number, and more for each deviation up to x.
_FEWEST_TERMS, _TERMS_A_DEVIATION, _MOST_ADDED_TERMS = 10, 1.6, 40.0
_MOST_ITERATIONS = 60  # Enough for bisection alone to find every digit.
_LAST_NEWTON_ERROR = 2e-3  # In the normal score. The step that is then taken squares it.
_LONGEST_FALL = 3.0  # How far the log may fall at once while no lower bracket is known.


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
    _weak_order: ClassVar[float] = 1.0  # It has no bias at the nodes; between them, a bridge has this order.
    _bumpable = False

    def __post_init__(self) -> None:
        flag("poissonConditioned", self.poissonConditioned)

    def _stepper(self, p: HestonParameters, h: Array, carry: Array) -> Stepper:
        coefficients = per_step(**transition(p, h), conditioned=self.poissonConditioned)
        cost = _COST if self.poissonConditioned else _BESSEL_COST
        return Stepper(_advance, coefficients, cost, slots=TRANSITION_SLOTS + 1, leading=2)


@lanewise
def _log(w: complex) -> complex:
    return complex(0.5 * math.log(w.real * w.real + w.imag * w.imag), math.atan2(w.imag, w.real))


@lanewise
def _hyperbolic(square: complex) -> tuple[complex, complex]:
    """``a coth a`` and a continuous ``log(2 sinh(a) / a)``, for ``a**2 = square`` in the right half-plane."""
    real = math.sqrt(0.5 * (math.sqrt(square.real**2 + square.imag**2) + square.real))
    if real < _SERIES_RADIUS:
        return 1.0 + square * (1 / 3 - square / 45), math.log(2.0) + square * (1 / 6 - square / 180)
    a = complex(real, 0.5 * square.imag / real)
    decay = cmath.exp(-2.0 * a) if real < _NO_DECAY else 0j
    ratio = a / (1.0 - decay)
    return ratio * (1.0 + decay), a - _log(ratio)


@kernel
def _distribution(c: Any, ends: float, alpha: float, z: float, shift: float, x: float, count: int) -> complex:
    """The distribution function (real part) and ``x`` times the density (imaginary) of the integral less ``shift``."""
    a_squared = (0.5 * c.kappa * c.h) ** 2
    coth_0, log_sinh_0 = _hyperbolic(complex(a_squared))
    probability = density = 0.0
    for k in range(count + _EULER_ORDER):
        node = complex(0.5 * _DAMPING, math.pi * k)
        coth, log_sinh = _hyperbolic(a_squared + 0.5 * c.unit / x * node)
        exponent = 2.0 * c.h / c.unit * ends * (coth_0 - coth) + alpha * (log_sinh_0 - log_sinh) + shift / x * node
        if z > 0.0:
            exponent += bessel_transform(c.half_delta, z, 2.0 * (log_sinh_0 - log_sinh))
        weight = 0.5 if k == 0 else 1.0 if k < count else _TAPER[k - count]
        term = cmath.exp(exponent) * (-weight if k & 1 else weight)
        probability += (term / node).real
        density += term.real
    return complex(probability, density) * math.exp(0.5 * _DAMPING)


@kernel
def _quantile(c: Any, ends: float, alpha: float, z: float, mean: float, deviation: float, normal: float) -> float:
    """The integral whose probability is that of ``normal``: Newton's method on the normal score against the log.

    The inversion starts a little below the mean, which bounds the number of terms, however narrow the distribution.
    """
    level = min(max(normal_cdf(normal), _RESOLUTION), 1.0 - _RESOLUTION)
    score = inverse_normal(level)
    shift = max(mean - _LEFT_DEVIATIONS * deviation, 0.0)
    log_deviation = math.sqrt(math.log1p((deviation / (mean - shift)) ** 2))
    y = math.log(mean - shift) + log_deviation * (score - 0.5 * log_deviation)
    low, high = -math.inf, math.log(mean - shift + deviation / math.sqrt(1.0 - level))  # Chebyshev's bound.
    for _ in range(_MOST_ITERATIONS):
        x = math.exp(y)
        count = _FEWEST_TERMS + int(min(_TERMS_A_DEVIATION * x / deviation, _MOST_ADDED_TERMS))
        both = _distribution(c, ends, alpha, z, shift, x, count)
        probability, density = both.real, both.imag
        if probability > level:
            high = y
        else:
            low = y
        if 0.1 * _RESOLUTION < probability < 1.0 - 0.1 * _RESOLUTION and density > 0.0:
            reached = inverse_normal(probability)
            y += (score - reached) * math.exp(-0.5 * reached * reached) / (math.sqrt(2.0 * math.pi) * density)
            if abs(score - reached) < _LAST_NEWTON_ERROR:
                break
        if not low < y < high:
            y = max(0.5 * (low + high), high - _LONGEST_FALL)
    return shift + math.exp(y)


@kernel
def _step(c: Any, draws: Draws, tile: Tile) -> None:
    following, alpha, z, mean, square = lanes(), lanes(), lanes(), lanes(), lanes()
    normal, integrated = lanes(), lanes()
    next_variance(c, draws, tile.variance, following, alpha)
    conditioned = c.conditioned > 0
    if conditioned:
        tail_moments(c, tile.variance, following, alpha, mean, square)
    else:
        moments_given_ends(c, tile.variance, following, z, mean, square)
    inverse_gaussians(draws, TRANSITION_SLOTS, mean, square, integrated)
    normals(draws, TRANSITION_SLOTS, normal)
    for i in range(TILE):
        deviation = math.sqrt(square[i])
        if deviation > _NARROW * mean[i] and mean[i] > _NEGLIGIBLE_MEAN:
            known, argument = (alpha[i], 0.0) if conditioned else (c.half_delta, z[i])
            ends = tile.variance[i] + following[i]
            integrated[i] = _quantile(c, ends, known, argument, mean[i], deviation, normal[i])
    finish_step(c, tile, following, integrated)


@kernel
def _advance(coefficients: Any, draws: Draws, span: StepRange) -> None:
    sweep(_step, coefficients, draws, span)
