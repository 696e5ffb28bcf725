"""Means that the Heston model gives in closed form, for use as controls."""

import cmath
import math

import numpy as np

from qlext.sampling.jit import Array, kernel, lanewise
from qlext.schemes.parameters import HestonParameters, decayed_time, log_spot_moment, mean_variance

_Constants = tuple[float, float, float, float]


@lanewise
def _log1p(w: complex) -> complex:
    return w * (1.0 - w * (0.5 - w / 3.0)) if abs(w) < 1e-4 else cmath.log(1.0 + w)


@kernel
def _riccati(constants: _Constants, z: complex, b: complex, h: float) -> tuple[complex, complex]:
    """A and B such that ``E[exp(z dY + b V')] = exp(A + B V)``, over a step in which ``log(S / F)`` moves by dY."""
    kappa, theta, sigma, rho = constants
    damping, source = kappa - rho * sigma * z, z * (z - 1.0)
    root = cmath.sqrt(damping * damping - sigma * sigma * source) + 1e-300
    stable = abs(damping + root) >= abs(damping - root)
    limit = source / (damping + root) if stable else (damping - root) / (sigma * sigma)
    x = root * h
    decayed = h * (1.0 - x * (0.5 - x / 6.0)) if abs(x) < 1e-4 else (1.0 - cmath.exp(-x)) / root
    bend = -0.5 * sigma * sigma * (b - limit) * decayed
    a = kappa * theta * (limit * h - 2.0 / (sigma * sigma) * _log1p(bend))
    return a, limit + (b - limit) * (1.0 - root * decayed) / (1.0 + bend)


@kernel
def _log_transform(constants: _Constants, v0: float, z: complex, loadings: Array, h: Array) -> complex:
    total = b = 0j
    for k in range(len(h) - 1, -1, -1):
        a, b = _riccati(constants, z * loadings[k], b, h[k])
        total += a
    return total + b * v0


class GeometricAverage:
    """The law of ``G = exp(sum of weights * log(S / F))``, for weights on ``times`` that add up to at most one.

    Kim, Kim, Kim and Wee (2016), "A recursive method for discretely monitored geometric Asian option prices",
    Bulletin of the Korean Mathematical Society 53.
    """

    def __init__(self, p: HestonParameters, times: Array, weights: Array) -> None:
        self._model = (p.kappa, p.theta, p.sigma, p.rho), p.v0
        self._steps = np.cumsum(weights[::-1])[-2::-1].copy(), np.diff(times)
        self.mean = self._transform(1.0).real
        #: The standard deviation of the log of the lognormal that has the same means of G and of its root.
        self.deviation = math.sqrt(max(4 * math.log(self.mean) - 8 * math.log(self._transform(0.5).real), 0.0))

    def _transform(self, z: complex) -> complex:
        return cmath.exp(_log_transform(*self._model, complex(z), *self._steps))

    def blurred_put(self, strike: float, blur: float) -> float | None:
        """The mean of a put on G times a unit-mean lognormal, whose log has standard deviation ``blur``.

        The blur cuts off the slow tail of the transform. The result is None if the quadrature is in doubt.
        """
        from scipy.integrate import quad

        log_strike, total = math.log(strike), math.hypot(self.deviation, blur)

        def excess(u: float) -> float:  # Lewis's integrand, less that of the lognormal.
            square, z = u * u + 0.25, complex(0.5, u)
            lognormal = cmath.exp(z * math.log(self.mean) - 0.5 * square * total**2)
            gap = self._transform(z) * math.exp(-0.5 * square * blur**2) - lognormal
            return (gap * cmath.exp(-1j * u * log_strike)).real / square

        breaks = np.geomspace(1 / total, 6.5 / blur, 6)
        tolerance = 1e-8 * total
        integral, error, *_ = quad(
            excess, 0.0, breaks[-1], points=breaks[:-1], epsabs=tolerance, epsrel=0.0, limit=60, full_output=1
        )
        if not error <= 10 * tolerance:
            return None
        d = (log_strike - math.log(self.mean)) / total
        black = strike * math.erfc(-(d + total / 2) / 2**0.5) - self.mean * math.erfc(-(d - total / 2) / 2**0.5)
        return 0.5 * black - math.sqrt(strike) / math.pi * integral


def squared_log_returns(p: HestonParameters, starts: Array, h: Array, drifts: Array) -> Array:
    """``E[(drift + dY)**2]``, where ``log(S / F)`` moves by dY over each step.

    Broadie and Jain (2008), "The effect of jumps and discrete sampling on volatility and variance swaps",
    International Journal of Theoretical and Applied Finance 11.
    """
    # With D(s) = decayed_time(h - s), these are the integrals over the step of D, D**2, and both times exp(-kappa s).
    x = p.kappa * h
    y = np.maximum(x, 0.01)
    e, d = np.exp(-y), -np.expm1(-y) / y
    closed = [(1 - d) / y, (1 - 2 * d + d * (1 + e) / 2) / y**2, (d - e) / y, (d * (1 + e) - 2 * e) / y**2]
    series = [
        1 / 2 - x / 6 + x**2 / 24,
        1 / 3 - x / 4 + 7 * x**2 / 60,
        1 / 2 - x / 3 + x**2 / 8,
        1 / 3 - x / 3 + 11 * x**2 / 60,
    ]
    flat, flat_square, decaying, decaying_square = np.where(x < 0.01, series, closed)

    excess, decayed = mean_variance(p, starts) - p.theta, decayed_time(p, h)
    scale, level = _law_of_variance(p, starts)
    integral = p.theta * h + excess * decayed
    covariance = p.rho * p.sigma * h**2 * (p.theta * flat + excess * decaying)
    spread = p.sigma**2 * h**3 * (p.theta * flat_square + excess * decaying_square)
    spread += decayed**2 * scale * (excess + p.theta + level)
    return (drifts - integral / 2) ** 2 + spread / 4 + integral - covariance


def squared_simple_returns(p: HestonParameters, starts: Array, h: Array, drifts: Array) -> Array:
    """``E[(exp(drift + dY) - 1)**2]``; infinite where the second moment has exploded."""
    distinct, where = np.unique(h, return_inverse=True)
    constants = p.kappa, p.theta, p.sigma, p.rho
    a, b = np.array([_riccati(constants, 2 + 0j, 0j, step) for step in distinct]).real[where].T
    scale, level = _law_of_variance(p, starts)
    if not math.isfinite(log_spot_moment(p, 2.0, h.max())) or (scale * b >= 1).any():
        return np.full(len(h), math.inf)
    log_moment = a + level * b / (1 - scale * b) - 2 * p.kappa * p.theta / p.sigma**2 * np.log1p(-scale * b)
    return np.expm1(2 * drifts + log_moment) - 2 * np.expm1(drifts)


def _law_of_variance(p: HestonParameters, t: Array) -> tuple[Array, Array]:
    """The scale of the gamma mixture that V(t) is, and what remains of v0 in its mean."""
    return 0.5 * p.sigma**2 * decayed_time(p, t), p.v0 * np.exp(-p.kappa * t)
