"""The leading term of the bias that the quadratic-exponential scheme leaves in the correlations.

Over a step h from the variance V, expand a spot's martingale in its own Brownian motion Y and its variance's W:

    integral of sqrt(V) dY = sqrt(V) dY + sigma / 4 (dW dY - rho h) + sigma sqrt(1 - rho**2) / 2 A + ...

The Levy area A has the variance ``h**2 / 4``, and is uncorrelated with every other asset. The scheme has no A. It
keeps the spot's variance right by putting that much more on the normal C, which is correlated with the others. So the
spot's loading on dY is too high by the share

    (1 - rho**2) sigma**2 h / (32 V).

Taking that share, at a typical V, off each correlation removes much of the bias and changes no asset's own law. It is
in proportion to the step, so what is left of the bias is still measured by halving the steps.

On a real surface V is often under ``sigma**2 h``, where that expansion fails. An asset with a leverage is therefore
corrected path by path. Its C is replaced by ``s C + sqrt(1 - s**2) Z`` for an independent normal Z, where s depends on
the V at the step's start, and makes the covariance of the step with dY the true one, ``E[integral of sqrt(V) dt]``.
"""

import math
from collections.abc import Sequence

import numpy as np

from qlext.dynamics.heston.parameters import HestonParameters, decayed_time, mean_variance
from qlext.dynamics.heston.schemes.base import (
    INTEGRATED,
    LOG_MEAN,
    LOG_VARIANCE,
    STATE_ROWS,
    VARIANCE,
    Scheme,
    StepRange,
)
from qlext.dynamics.heston.steps import Period
from qlext.sampling.draws import Draws
from qlext.sampling.jit import TILE, Array

#: The typical V is its mean plus this times ``sigma**2 (1 - exp(-kappa t)) / kappa``, which measures its spread. A
#: worst-of note depends on the correlations where V is high, and with less than this its bias changes sign.
_TILT = 0.125
_CELLS = 32  # Of the table of s.


def loading_share(periods: Sequence[Period]) -> float:
    """A spot's true loading on its Brownian motion, over that of the scheme, on average over some steps."""
    length = excess = 0.0
    for p, h in periods:
        times = np.cumsum(h) - 0.5 * h
        typical = mean_variance(p, times) + _TILT * p.sigma**2 * decayed_time(p, length + times)
        excess += (1 - p.rho**2) * p.sigma**2 / 32 * float(np.sum(h**2 / typical))
        length += float(h.sum())
    return length / (length + excess) if length else 1.0


def kept_shares(p: HestonParameters, scheme: Scheme, h: float) -> Array:
    """s for equal steps of ``w / (1 + w)`` from 0 to 1, where ``w**2 = V / (sigma**2 h)``. It depends little on h."""
    from scipy.special import roots_hermitenorm

    cells = np.arange(_CELLS)
    starts = p.sigma**2 * h * (cells / (_CELLS - cells)) ** 2
    normals, weights = roots_hermitenorm(TILE)
    state, record = np.zeros((STATE_ROWS, _CELLS * TILE)), np.empty((STATE_ROWS, 2, _CELLS * TILE))
    state[VARIANCE], stepper = starts.repeat(TILE), scheme._stepper(p, np.array([h]), np.zeros(1))
    draws = Draws(0, 0, np.tile(normals, _CELLS).reshape(1, 1, -1))
    stepper.advance(stepper.coefficients, draws, StepRange(0, 1, np.ones(2, bool), state, record))
    after, weights = state.reshape(STATE_ROWS, _CELLS, TILE), weights / weights.sum()
    by_variance = p.rho * ((after[LOG_MEAN] + 0.5 * after[INTEGRATED]) * normals) @ weights
    by_spot = np.sqrt((1 - p.rho**2) * after[LOG_VARIANCE].clip(0.0)) @ weights
    wanted = math.sqrt(h) * _mean_volatility(p, starts, h) - by_variance
    return np.append(np.clip(wanted / np.maximum(by_spot, 1e-300), 0.0, 1.0), 1.0)


def _mean_volatility(p: HestonParameters, starts: Array, h: float) -> Array:
    """The mean of sqrt(V) over a step, by ``sqrt(V) = integral of (1 - exp(-z V)) / (2 sqrt(pi z**3)) dz``."""
    from scipy.special import roots_sh_legendre

    roots, weights = roots_sh_legendre(6)
    times, z = h * roots[:, None, None] ** 2, np.exp(np.arange(-24.0, 24.0))
    decayed, remaining = decayed_time(p, times), np.exp(-p.kappa * times) * starts[:, None]
    z = z / (remaining + p.kappa * p.theta * decayed + 1e-30)
    spread = 0.5 * p.sigma**2 * decayed * z
    exponents = z * (remaining / (1 + spread) + p.kappa * p.theta * decayed * np.log1p(spread) / spread)
    return (roots * weights) @ (-np.expm1(-exponents) / np.sqrt(math.pi * z)).sum(axis=2)
