"""The exact law of the next variance, and the moments of the integrated variance given both ends of a step.

With ``delta = 4 kappa theta / sigma**2`` and ``scale = sigma**2 (1 - exp(-kappa h)) / (2 kappa)``,

    V' = scale Gamma(delta / 2 + mu),    mu = Poisson(V exp(-kappa h) / scale).

Given V, V' and ``alpha = delta / 2 + 2 mu``, the integral of the variance over the step is

    I = sum over k of Gamma(alpha + n_k) / gamma_k,    n_k = Poisson((V + V') lambda_k),
    lambda_k = 16 (k pi)**2 / (sigma**2 h ((kappa h)**2 + (2 k pi)**2)),
    gamma_k = ((kappa h)**2 + (2 k pi)**2) / (2 sigma**2 h**2),

whose mean is ``(V + V') m_X h + alpha m_Z sigma**2 h**2`` and whose variance is
``(V + V') v_X sigma**2 h**3 + alpha v_Z sigma**4 h**4``. The four factors are functions of ``a = kappa h / 2``.

The law of V' is equation (2.3) of Glasserman and Kim (2011), "Gamma expansion of the Heston stochastic volatility
model", Finance and Stochastics 15, and the series is theirs. Conditioning it on mu, and the symbols, are from Choi and
Kwok (2024), "Simulation schemes for the Heston model with Poisson conditioning", European Journal of Operational
Research 314.
"""

import math
from typing import Any

import numpy as np

from qlext.dynamics.heston.parameters import HestonParameters, decayed_time
from qlext.dynamics.heston.schemes.base import identity_coefficients
from qlext.sampling.draws import Draws
from qlext.sampling.jit import TILE, Array, kernel, lanes, lanewise
from qlext.sampling.variates import GAMMA_SLOTS, gammas, poissons

#: The slots that ``next_variance`` takes; as many go to each term of the series.
TRANSITION_SLOTS = 1 + GAMMA_SLOTS
#: The time of a term, against that of a quadratic-exponential step. Measured: a Poisson and a gamma variate.
TERM_COST = 2.5
#: With so many terms a step takes over ten microseconds, and the rest of the series has a billionth of its variance.
MAX_TERMS = 1000
_SERIES_LENGTH = 22  # Up to a = 1, each term of the power series is about a tenth of the last.
_LARGEST_SINH = 300.0  # The square of its hyperbolic sine does not overflow.


def _series_coefficients() -> Array:
    """Rows for powers of ``a**2``, columns for ``p`` = 1, 2, 3, of the sum over k of ``(a**2 + (k pi)**2)**-p``."""
    zeta = [1 / 6]  # zeta(2 n) / pi**(2 n), by Euler's recurrence.
    while len(zeta) < _SERIES_LENGTH + 2:
        zeta.append(sum(x * y for x, y in zip(zeta, reversed(zeta), strict=True)) / (len(zeta) + 1.5))
    return np.array([[(-1) ** j * math.comb(j + p, p) * zeta[j + p] for p in range(3)] for j in range(_SERIES_LENGTH)])


_SERIES = _series_coefficients()


def _moment_factors(a: Array, terms: int) -> Array:
    """Choi and Kwok's ``m_X, m_Z, v_X, v_Z`` at ``a = kappa h / 2``, less their first ``terms`` terms."""
    small = np.minimum(a, 1.0)  # The closed forms cancel catastrophically below one.
    s1, s2, s3 = (np.vander(small**2, _SERIES_LENGTH, increasing=True) @ _SERIES).T
    series = np.array([2 * (s1 - small**2 * s2), s1 / 2, 2 * (s2 - small**2 * s3), s2 / 4])

    b = np.maximum(a, 1.0)
    c1, c2 = 1 / np.tanh(b), np.sinh(np.minimum(b, _LARGEST_SINH)) ** -2.0
    closed = np.array(
        [
            (c1 - b * c2) / (2 * b),
            (b * c1 - 1) / (4 * b**2),
            (c1 + b * c2 - 2 * b**2 * c1 * c2) / (8 * b**3),
            (b * c1 + b**2 * c2 - 2) / (16 * b**4),
        ]
    )
    square = (np.pi * np.arange(1, terms + 1)) ** 2
    r = 1 / (a[:, None] ** 2 + square)
    head = np.array([2 * r**2 @ square, r.sum(1) / 2, 2 * r**3 @ square, (r**2).sum(1) / 4])
    return np.where(a < 1, series, closed) - head


def transition(p: HestonParameters, h: Array, terms: int = 0) -> dict[str, Any]:
    """The coefficients of this module's kernels and of ``finish_step``, for the series past its first ``terms``."""
    distinct, where = np.unique(h, return_inverse=True)
    m_x, m_z, v_x, v_z = _moment_factors(0.5 * p.kappa * distinct, terms)[:, where]
    scale, unit = 0.5 * p.sigma**2 * decayed_time(p, h), p.sigma**2 * h**2
    return {
        **identity_coefficients(p, h),
        "half_delta": 2 * p.kappa * p.theta / p.sigma**2,
        "scale": scale,
        "rate": np.exp(-p.kappa * h) / scale,
        "unit": unit,
        "terms": terms,
        "mean_by_ends": m_x * h,
        "mean_by_alpha": m_z * unit,
        "variance_by_ends": v_x * h * unit,
        "variance_by_alpha": v_z * unit**2,
    }


@lanewise
def next_variance(c: Any, draws: Draws, variance: Array, following: Array, alpha: Array) -> None:
    """Draw the next variance exactly, and give the ``alpha`` that goes with it."""
    rate, mu, shape = lanes(), lanes(), lanes()
    rate_by_variance, half_delta, scale = c.rate, c.half_delta, c.scale
    for i in range(TILE):
        rate[i] = rate_by_variance * variance[i]
    poissons(draws, 0, rate, mu)
    for i in range(TILE):
        shape[i], alpha[i] = half_delta + mu[i], half_delta + 2.0 * mu[i]
    gammas(draws, 1, shape, following)
    for i in range(TILE):
        following[i] *= scale


@lanewise
def bessel_argument(c: Any, variance: Array, following: Array, z: Array) -> None:
    """The ``z`` of the Bessel law that mu has, given both ends."""
    factor = 4.0 * c.rate / c.scale
    for i in range(TILE):
        z[i] = math.sqrt(factor * variance[i] * following[i])


@lanewise
def tail_moments(c: Any, variance: Array, following: Array, alpha: Array, mean: Array, square: Array) -> None:
    """The mean and the squared standard deviation of the terms that are not drawn one by one."""
    m_x, m_z, v_x, v_z = c.mean_by_ends, c.mean_by_alpha, c.variance_by_ends, c.variance_by_alpha
    for i in range(TILE):
        ends = variance[i] + following[i]
        mean[i], square[i] = m_x * ends + m_z * alpha[i], v_x * ends + v_z * alpha[i]


@kernel
def add_terms(c: Any, draws: Draws, slot: int, variance: Array, following: Array, alpha: Array, out: Array) -> None:
    """Add the first terms of the series to ``out``. Each takes ``TRANSITION_SLOTS`` slots, from ``slot`` on."""
    rate, n_k, shape, term = lanes(), lanes(), lanes(), lanes()
    a = 0.5 * c.kappa * c.h
    for k in range(np.int64(c.terms)):
        k_pi = math.pi * (k + 1)
        lambda_k = 4.0 * c.h * (k_pi * k_pi) / (c.unit * (a * a + k_pi * k_pi))
        inverse_gamma_k = 0.5 * c.unit / (a * a + k_pi * k_pi)
        for i in range(TILE):
            rate[i] = lambda_k * (variance[i] + following[i])
        poissons(draws, slot + TRANSITION_SLOTS * k, rate, n_k)
        for i in range(TILE):
            shape[i] = alpha[i] + n_k[i]
        gammas(draws, slot + TRANSITION_SLOTS * k + 1, shape, term)
        for i in range(TILE):
            out[i] += inverse_gamma_k * term[i]
