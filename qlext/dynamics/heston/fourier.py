"""The prices of many European options under Heston's model, from one evaluation of each expiry's transform.

With ``k = log(K / F)`` and ``phi(z) = E[(S / F)**z]``, Lewis's formula for the undiscounted out-of-the-money option on
a forward of 1 is

    min(1, exp(k)) - exp(k / 2) / pi x integral from 0 of Re[exp(-i u k) f(u)] du,
    f(u) = phi(1/2 + i u) / (u**2 + 1/4).

Where the Feller condition fails badly, f falls so slowly that ``exp(-i u k)`` turns thousands of times first. So only f
is approximated, by Legendre polynomials on each octave of u, and these are integrated exactly:

    integral from -1 to 1 of P_n(x) exp(-i w x) dx = 2 (-i)**n j_n(w),

with the spherical Bessel functions j. The weights that result do not depend on the model. The last coefficients
measure the error, and the octaves are cut into more panels until that is small.
"""

import numpy as np
from numpy.polynomial import legendre

from qlext.dynamics.heston.parameters import HestonParameters
from qlext.montecarlo.dynamics import Complex
from qlext.sampling.jit import Array

_DEGREES = np.arange(16)
_NODES, _GAUSS_WEIGHTS = legendre.leggauss(len(_DEGREES))
#: From the values at the nodes to the coefficients, with a row for each degree.
_TO_COEFFICIENTS = (legendre.legvander(_NODES, _DEGREES[-1]) * _GAUSS_WEIGHTS[:, None] * (_DEGREES + 0.5)).T
#: The first panel is as long as the poles of f are far from it. As ``|phi| <= 1``, nothing is left past the last.
_OCTAVES = np.append(0.0, 2.0 ** np.arange(-1, 48))
_NEGLIGIBLE_TAIL = 1e-14
_TOLERANCE = 1e-8  # Of the last two coefficients. Their polynomials integrate to far less.
_PANELS_AN_OCTAVE = (1, 2, 4, 8, 16, 32)  # The last is enough for a correlation of 0.999.


class FourierPrices:
    """Those of a fixed set of options, for any parameters."""

    def __init__(self, expiries: Array, log_moneyness: Array) -> None:
        times, self._expiry = np.unique(expiries, return_inverse=True)
        self._times, self._log_moneyness = times[:, None], log_moneyness
        #: For each number of panels an octave, the weights of as many panels as have been needed.
        self._weights = {parts: np.empty((len(expiries), 0), complex) for parts in _PANELS_AN_OCTAVE}

    def __call__(self, p: HestonParameters) -> Array:
        """Undiscounted, out of the money, and on a forward of 1."""
        tails = abs(_integrand(p, self._times, _OCTAVES[1:])) * _OCTAVES[1:]
        octaves = 1 + np.count_nonzero(tails > _NEGLIGIBLE_TAIL, axis=1)
        for parts in _PANELS_AN_OCTAVE:
            edges = np.interp(np.arange(octaves.max() * parts + 1) / parts, np.arange(len(_OCTAVES)), _OCTAVES)
            radii = np.diff(edges) / 2
            centres = edges[:-1] + radii
            rows, panels = np.nonzero(np.arange(len(radii)) < parts * octaves[:, None])
            values = np.zeros((len(octaves), len(radii), len(_NODES)), complex)
            values[rows, panels] = _integrand(p, self._times[rows], (centres + np.outer(_NODES, radii)).T[panels])
            if (abs(np.einsum("epn,dn->edp", values, _TO_COEFFICIENTS[-2:])) * radii).sum((1, 2)).max() < _TOLERANCE:
                break
        by_expiry, k = values.reshape(len(values), -1), self._log_moneyness
        if (known := self._weights[parts].shape[1] // len(_NODES)) < len(radii):
            self._weights[parts] = np.hstack([self._weights[parts], _weights(k, centres[known:], radii[known:])])
        integrals = np.einsum("on,on->o", self._weights[parts][:, : values[0].size], by_expiry[self._expiry]).real
        return np.exp(np.minimum(k, 0.0)) - np.exp(k / 2) / np.pi * integrals


def _weights(k: Array, centres: Array, radii: Array) -> Complex:
    """A row for each option, and a column for each node of each panel."""
    from scipy.special import spherical_jn

    moments = 2 * spherical_jn(_DEGREES, np.outer(abs(k), radii)[..., None])
    moments = moments * np.where(k > 0, -1j, 1j)[:, None, None] ** _DEGREES
    moments *= (radii * np.exp(-1j * np.outer(k, centres)))[..., None]
    return np.einsum("opd,dn->opn", moments, _TO_COEFFICIENTS).reshape(len(k), -1)


def _integrand(p: HestonParameters, times: Array, u: Array) -> Complex:
    """That is f. It is `transform.riccati` in NumPy, since loading a kernel takes longer than a whole calibration."""
    square, damping = u * u + 0.25, p.kappa - p.rho * p.sigma * (0.5 + 1j * u)
    root = np.sqrt(damping * damping + p.sigma**2 * square)
    limit, decayed = -square / (damping + root), -np.expm1(-root * times) / root
    bend = 0.5 * p.sigma**2 * limit * decayed
    # NumPy's complex log1p loses the digits of a small argument.
    x, y = bend.real, bend.imag
    log1p = 0.5 * np.log1p(x * (2 + x) + y * y) + 1j * np.arctan2(y, 1 + x)
    a = p.kappa * p.theta * (limit * times - 2 / p.sigma**2 * log1p)
    return np.asarray(np.exp(a - 0.5 * p.v0 * square * decayed / (1 + bend)) / square, complex)
