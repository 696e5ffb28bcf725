"""The transform of the Heston model.

Over a step of length h in which Y moves by dY and the variance goes from V to V', ``E[exp(z dY + b V')]`` is
``exp(A + B V)``, where, from ``A = 0`` and ``B = b``,

    dB/dh = sigma**2 B**2 / 2 - (kappa - rho sigma z) B + z (z - 1) / 2,    dA/dh = kappa theta B.

Duffie, Pan and Singleton (2000), "Transform analysis and asset pricing for affine jump-diffusions", Econometrica 68.
"""

import cmath
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from qlext.dynamics.heston.parameters import HestonParameters, decayed_time, mean_variance
from qlext.montecarlo.dynamics import AffineLaw, Complex
from qlext.sampling.jit import Array, interpreted, kernel

_SERIES_RADIUS = 1e-4  # Within it three terms of a series have every digit, and the closed form cancels.
_FEW_POWERS = 16  # Python solves for so many in 50 microseconds, which spares a first vanilla a second of compiling.


class HestonLaw(AffineLaw):
    """Over the steps of some periods, each of which starts from the mean variance ``v0``, seen at some of the nodes."""

    def __init__(self, periods: Sequence[tuple[HestonParameters, Array]], seen: NDArray[np.bool_]) -> None:
        rows = [np.broadcast_arrays(p.kappa, p.theta, p.sigma, p.rho, h) for p, h in periods]
        self._steps = np.ascontiguousarray(np.hstack(rows).T)
        self._seen, self._intervals = seen, np.cumsum(seen[:-1]) - 1
        means, spreads = [np.array([periods[0][0].v0])], [np.zeros(1)]
        for p, h in periods:
            t = np.cumsum(h)
            decay, decayed = np.exp(-p.kappa * t), decayed_time(p, t)
            means.append(mean_variance(p, t))
            spreads.append(spreads[-1][-1] * decay**2 + 0.5 * p.sigma**2 * decayed * (p.v0 * decay + means[-1]))
        self.mean_variances = np.concatenate(means)[seen]
        self.variance_deviations = np.sqrt(np.concatenate(spreads)[seen])

    def exponents(self, z: Complex, loadings: Array) -> tuple[Complex, Complex]:
        out = np.zeros((2, len(self._seen), len(z)), complex)
        if len(self._steps) == 1 and 0 < len(z) <= _FEW_POWERS:
            step, solve = self._steps[0].tolist(), interpreted(riccati)
            out[:, 0] = np.transpose([solve(*step, power, 0j) for power in (z * loadings[0]).tolist()])
        else:
            _solve_backwards(self._steps, z, loadings[self._intervals], out)
        a, b = out if len(self.mean_variances) == len(self._seen) else out[:, self._seen]
        return a, b


@kernel
def riccati(
    kappa: float, theta: float, sigma: float, rho: float, h: float, z: complex, b: complex
) -> tuple[complex, complex]:
    """A and B for one step, in the form that has no branch cut and stays exact as sigma vanishes."""
    damping, source = kappa - rho * sigma * z, z * (z - 1.0)
    root = cmath.sqrt(damping * damping - sigma * sigma * source) + 1e-300
    stable = abs(damping + root) >= abs(damping - root)
    limit = source / (damping + root) if stable else (damping - root) / (sigma * sigma)
    x = root * h
    decayed = h * (1.0 - x * (0.5 - x / 6.0)) if abs(x) < _SERIES_RADIUS else (1.0 - cmath.exp(-x)) / root
    bend = -0.5 * sigma * sigma * (b - limit) * decayed
    log1p = bend * (1.0 - bend * (0.5 - bend / 3.0)) if abs(bend) < _SERIES_RADIUS else cmath.log(1.0 + bend)
    a = kappa * theta * (limit * h - 2.0 / (sigma * sigma) * log1p)
    return a, limit + (b - limit) * (1.0 - root * decayed) / (1.0 + bend)


@kernel
def _solve_backwards(steps: Array, z: Complex, loadings: Array, out: Complex) -> None:
    for k in range(len(steps) - 1, -1, -1):
        kappa, theta, sigma, rho, h = steps[k, 0], steps[k, 1], steps[k, 2], steps[k, 3], steps[k, 4]
        for j in range(len(z)):
            a, out[1, k, j] = riccati(kappa, theta, sigma, rho, h, z[j] * loadings[k], out[1, k + 1, j])
            out[0, k, j] = out[0, k + 1, j] + a
