"""The Bessel distribution: ``P(k)`` proportional to ``(z/2)**(2k) / (k! Gamma(k + a))``, where ``a = nu + 1 > 0``.

Its normaliser is the Bessel function ``I_nu(z)``, which overflows for short steps and underflows for small variances.
Nothing here evaluates it: all works on ratios of terms, or on Debye's expansion (DLMF 10.41) in ``1 / hypot(z, nu)``.
"""

import cmath
import math

import numpy as np

from qlext.sampling.jit import TILE, Array, kernel, lanes, lanewise
from qlext.sampling.maths import inverse_normal

_RECURRENCE = 12  # The order is raised by this, so that Debye's expansion holds even at a small z.
_DEBYE_RADIUS = 100.0  # Past this hypot(z, nu), the transform is Debye's expansion in place of a long series.
_CORRECTED_RADIUS = 10.0  # Within it, where the transform is negligible, that expansion's second term would blow up.
_NORMAL_VARIANCE = 2500.0  # Past it, the law is so nearly normal that a correction for its skew is enough.
_NEGLIGIBLE = 1e-16  # A term this small against the largest leaves the sum as it is.
_SERIES_DEVIATIONS, _SERIES_MARGIN = 7.0, 6  # The series runs so many deviations past its mode, and then so many terms.


@kernel
def bessel_moments(a: float, z: Array, mean: Array, variance: Array) -> None:
    """Means and variances for a tile: Debye's expansion at a higher order, then the recurrence back down."""
    nu = a + _RECURRENCE - 1.0
    for i in range(TILE):
        inverse = 1.0 / math.sqrt(z[i] * z[i] + nu * nu)
        s, p = z[i] * z[i] * inverse * inverse, nu * nu * inverse * inverse
        mean[i] = s * (0.5 / (inverse * (1.0 + nu * inverse)) - 0.25 + inverse * (5.0 * p - 1.0) / 16.0)
        variance[i] = s * (0.25 / inverse - 0.25 * p + inverse * (1.0 + p * (25.0 * p - 18.0)) / 32.0)
    for k in range(_RECURRENCE - 1, -1, -1):
        for i in range(TILE):
            inverse = 1.0 / (a + k + mean[i])
            mean[i] = 0.25 * z[i] * z[i] * inverse
            variance[i] = mean[i] * (1.0 - variance[i] * inverse)


@lanewise
def _terms(a: float, z: float) -> tuple[float, float, float, float]:
    """The first and last ``k`` that matter, the term at the first, and the sum of the terms."""
    y = 0.25 * z * z
    mode = np.floor(0.5 * (math.sqrt(z * z + (a - 1.0) ** 2) - (a - 1.0)))
    total, term, last = 1.0, 1.0, mode
    while term > _NEGLIGIBLE:
        term *= y / ((last + 1.0) * (last + a))
        total += term
        last += 1.0
    term, first = 1.0, mode
    while term > _NEGLIGIBLE and first > 0.0 and y > 0.0:
        term *= first * (first - 1.0 + a) / y
        total += term
        first -= 1.0
    return first if y > 0.0 else 0.0, last, term, total


@kernel
def bessel_quantiles(a: float, z: Array, level: Array, out: Array) -> None:
    """Quantiles for a tile, by summation; for a large variance, by Cornish and Fisher's expansion."""
    mean, variance = lanes(), lanes()
    bessel_moments(a, z, mean, variance)
    for i in range(TILE):
        if variance[i] > _NORMAL_VARIANCE:
            w = inverse_normal(level[i])
            skew = 1.0 - 0.5 * z[i] * z[i] / (z[i] * z[i] + (a - 1.0) ** 2)  # Third cumulant over variance.
            out[i] = np.floor(mean[i] + math.sqrt(variance[i] - 1 / 12) * w + skew * (w * w - 1.0) / 6.0 + 0.5)
            continue
        k, last, term, total = _terms(a, z[i])
        remaining = level[i] * total - term
        while remaining > 0.0 and k < last:
            term *= 0.25 * z[i] * z[i] / ((k + 1.0) * (k + a))
            remaining -= term
            k += 1.0
        out[i] = k


@kernel
def _debye(nu: float, square: complex) -> complex:
    """The log of the sum of the terms at ``z**2 = square``, up to a constant."""
    radius = cmath.sqrt(square + nu * nu)
    result = radius - nu * cmath.log(nu + radius) - 0.5 * cmath.log(radius)
    if abs(radius) > _CORRECTED_RADIUS:
        result += (3.0 - 5.0 * nu * nu / (radius * radius)) / (24.0 * radius)
    return result


@kernel
def _series(a: float, y: complex, count: int) -> complex:
    total = 1.0 + 0j
    for k in range(count, 0, -1):
        total = 1.0 + total * (y * (1.0 / (k * (k - 1.0 + a))))
    return total


@kernel
def bessel_transform(a: float, z: float, exponent: complex) -> complex:
    """A logarithm of ``E[exp(exponent k)]``, for an exponent whose real part is not positive."""
    factor = cmath.exp(exponent)
    if z * z + (a - 1.0) ** 2 > _DEBYE_RADIUS**2:
        return _debye(a - 1.0, z * z * factor) - _debye(a - 1.0, z * z + 0j)
    count = int(0.5 * (z + _SERIES_DEVIATIONS * math.sqrt(z))) + _SERIES_MARGIN
    return cmath.log(_series(a, 0.25 * z * z * factor, count) / _series(a, 0.25 * z * z + 0j, count).real)
