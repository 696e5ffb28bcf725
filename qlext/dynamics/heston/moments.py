"""The mean squared returns of the Heston model, in closed form."""

import math

import numpy as np

from qlext.dynamics.heston.parameters import HestonParameters, decayed_time, log_spot_moment, mean_variance
from qlext.dynamics.heston.transform import riccati
from qlext.sampling.jit import Array

_SERIES_RADIUS = 0.01  # Under this kappa h the closed forms cancel, and three terms of their series do better.


def squared_log_returns(p: HestonParameters, starts: Array, h: Array, drifts: Array) -> Array:
    """``E[(drift + dY)**2]``, where ``log(S / F)`` moves by dY over each step.

    Broadie and Jain (2008), "The effect of jumps and discrete sampling on volatility and variance swaps",
    International Journal of Theoretical and Applied Finance 11.
    """
    # With D(s) = decayed_time(h - s), these are the integrals over the step of D, D**2, and both times exp(-kappa s).
    x = p.kappa * h
    y = np.maximum(x, _SERIES_RADIUS)
    e, d = np.exp(-y), -np.expm1(-y) / y
    closed = [(1 - d) / y, (1 - 2 * d + d * (1 + e) / 2) / y**2, (d - e) / y, (d * (1 + e) - 2 * e) / y**2]
    series = [
        1 / 2 - x / 6 + x**2 / 24,
        1 / 3 - x / 4 + 7 * x**2 / 60,
        1 / 2 - x / 3 + x**2 / 8,
        1 / 3 - x / 3 + 11 * x**2 / 60,
    ]
    flat, flat_square, decaying, decaying_square = np.where(x < _SERIES_RADIUS, series, closed)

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
    a, b = np.array([riccati(p.kappa, p.theta, p.sigma, p.rho, step, 2 + 0j, 0j) for step in distinct]).real[where].T
    scale, level = _law_of_variance(p, starts)
    if not math.isfinite(log_spot_moment(p, 2.0, h.max())) or (scale * b >= 1).any():
        return np.full(len(h), math.inf)
    log_moment = a + level * b / (1 - scale * b) - 2 * p.kappa * p.theta / p.sigma**2 * np.log1p(-scale * b)
    return np.expm1(2 * drifts + log_moment) - 2 * np.expm1(drifts)


def _law_of_variance(p: HestonParameters, t: Array) -> tuple[Array, Array]:
    """The scale of the gamma mixture that V(t) is, and what remains of v0 in its mean."""
    return 0.5 * p.sigma**2 * decayed_time(p, t), p.v0 * np.exp(-p.kappa * t)
