"""The exact law of the next variance, and the moments of the integrated variance given both ends of a step.

The next variance is ``scale * Gamma(shape + count)``, where ``count`` is Poisson. Given both ends and the count, the
integral is a sum over k of gamma variates (Glasserman and Kim 2011; Choi and Kwok 2024). Its cumulants are linear in
``ends = V + V'`` and in ``order = shape + 2 count``.
"""

import math
from typing import Any

import numpy as np

from qlext.dynamics.heston.parameters import HestonParameters, decayed_time
from qlext.dynamics.heston.schemes.base import identity_coefficients
from qlext.sampling.draws import Draws
from qlext.sampling.jit import TILE, Array, lanes, lanewise, template
from qlext.sampling.variates import GAMMA_SLOTS, gammas, poissons

#: The slots that ``next_variance`` takes; as many go to each term of the series.
TRANSITION_SLOTS = 1 + GAMMA_SLOTS
MAX_TERMS = 1000
_SERIES_LENGTH = 22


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
    c1, c2 = 1 / np.tanh(b), np.sinh(np.minimum(b, 300.0)) ** -2.0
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
        "shape": 2 * p.kappa * p.theta / p.sigma**2,
        "scale": scale,
        "rate": np.exp(-p.kappa * h) / scale,
        "unit": unit,
        "terms": terms,
        "mean_by_ends": m_x * h,
        "mean_by_order": m_z * unit,
        "variance_by_ends": v_x * h * unit,
        "variance_by_order": v_z * unit**2,
    }


@template
def _poisson_gamma(draws: Draws, slot: int, rate: Array, shape: Array, count: Array, out: Array) -> None:
    """``Gamma(shape + count)`` with ``count`` Poisson of the given rate, which is overwritten."""
    poissons(draws, slot, rate, count)
    for i in range(TILE):
        rate[i] = shape[i] + count[i]
    gammas(draws, slot + 1, rate, out)


@template
def next_variance(c: Any, draws: Draws, variance: Array, following: Array, order: Array) -> None:
    """Draw the next variance exactly, and give the ``order`` that goes with it."""
    rate, shapes = lanes(), lanes()
    per_variance, shape, scale = c.rate, c.shape, c.scale
    for i in range(TILE):
        rate[i], shapes[i] = per_variance * variance[i], shape
    _poisson_gamma(draws, 0, rate, shapes, order, following)
    for i in range(TILE):
        following[i] *= scale
        order[i] = shape + 2.0 * order[i]


@lanewise
def bessel_argument(c: Any, variance: Array, following: Array, out: Array) -> None:
    """The ``z`` of the Bessel law that the Poisson count has, given both ends."""
    factor = 4.0 * c.rate / c.scale
    for i in range(TILE):
        out[i] = math.sqrt(factor * variance[i] * following[i])


@lanewise
def tail_moments(c: Any, variance: Array, following: Array, order: Array, mean: Array, spread: Array) -> None:
    """The mean and the variance of the terms that are not drawn one by one."""
    m_x, m_z, v_x, v_z = c.mean_by_ends, c.mean_by_order, c.variance_by_ends, c.variance_by_order
    for i in range(TILE):
        ends = variance[i] + following[i]
        mean[i], spread[i] = m_x * ends + m_z * order[i], v_x * ends + v_z * order[i]


@template
def add_terms(c: Any, draws: Draws, slot: int, variance: Array, following: Array, order: Array, out: Array) -> None:
    """Add the first terms of the series to ``out``. Each takes ``TRANSITION_SLOTS`` slots, from ``slot`` on."""
    rate, count, term = lanes(), lanes(), lanes()
    for k in range(int(c.terms)):
        square = (math.pi * (k + 1)) ** 2
        denominator = (0.5 * c.kappa * c.h) ** 2 + square
        intensity, weight = 4.0 * c.h * square / (c.unit * denominator), 0.5 * c.unit / denominator
        for i in range(TILE):
            rate[i] = intensity * (variance[i] + following[i])
        _poisson_gamma(draws, slot + TRANSITION_SLOTS * k, rate, order, count, term)
        for i in range(TILE):
            out[i] += weight * term[i]
