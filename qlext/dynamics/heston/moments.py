"""The mean squared returns of the Heston model, in closed form."""

import math

import numpy as np

from qlext.dynamics.heston.parameters import HestonParameters, decayed_time, log_spot_moment, mean_variance
from qlext.dynamics.heston.polynomials import step_moments
from qlext.dynamics.heston.transform import riccati
from qlext.sampling.jit import Array


def squared_log_returns(p: HestonParameters, starts: Array, h: Array, drifts: Array) -> Array:
    """``E[(drift + dY)**2]``, where ``log(S / F)`` moves by dY over each step."""
    distinct, where = np.unique(h, return_inverse=True)
    given = step_moments([(p, distinct)], np.ones(len(distinct) + 1, bool))
    assert given.log_return is not None and given.log_return_squared is not None
    mean, (scale, level) = mean_variance(p, starts), _law_of_variance(p, starts)
    powers = np.column_stack([np.ones(len(h)), mean, mean**2 + scale * (mean + level)])
    coefficients = 2 * drifts[:, None] * given.log_return[where] + given.log_return_squared[where]
    return drifts**2 + (coefficients * powers).sum(axis=1)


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
