"""Rough hedge ratios of a knock-out option under stochastic-local volatility, by finite differences.

With x the log of the spot and mu the growth rate of the forward, the option's discounted value U(t, x, V) solves

    dU/dt + (mu - L**2 V / 2) dU/dx + L**2 V / 2 d2U/dx2 + kappa (theta - V) dU/dV + sigma**2 V / 2 d2U/dV2
          + rho sigma L V d2U/dxdV = 0.

It is solved backwards by the scheme of Douglas, fully implicit in x and in V. An error in the ratios costs variance and
never moves a price, so the mesh is coarse.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qlext.dynamics.heston.parameters import HestonParameters, decayed_time
from qlext.dynamics.slv.leverage import Leverage
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import Market
from qlext.sampling.jit import Array

#: This mesh takes some 20 ms, and the variance that it leaves is mostly that of hedging in discrete steps.
_SPOT_CELLS, _VARIANCE_CELLS, _STEPS = 128, 16, 40
_SPOT_REACH = 4.0  # The standard deviations from the forward at which the mesh ends, if no barrier ends it sooner.
_VARIANCE_REACH = 5.0  # Past twice its usual level, V falls off exponentially; the mesh spans so many of those scales.
#: The last axis of the ratios: dU/dx and dU/dV.
DELTA, VEGA = range(2)


@dataclass(frozen=True, eq=False)
class HedgeRatios:
    """The ratios by step between ``times``, by cell of the square root of V, and by cell of the log of the spot."""

    #: The logs of the barriers, which may be infinite.
    barriers: tuple[float, float]
    #: The cells are equal, between these logs of the spot and up to this square root of V.
    ends: tuple[float, float]
    highest_volatility: float
    times: Array
    values: Array


def hedge_ratios(
    payoff: Callable[[Array], Array],
    expiry: float,
    barriers: tuple[float, float],
    rebate: float,
    p: HestonParameters,
    leverage: Leverage,
    market: Market,
) -> HedgeRatios:
    """The ratios on steps that shorten towards expiry. Today's spot must be between the barriers."""
    grid = Grid.through(expiry * (1 - np.linspace(1, 0, _STEPS + 1) ** 2)).with_nodes(leverage.breaks)
    log_forwards, discounts = market.log_forward(grid.times), market.discount(grid.times)
    reach = _SPOT_REACH * float(leverage.deviations(np.array(expiry)))
    ends = max(barriers[0], log_forwards.min() - reach), min(barriers[1], log_forwards.max() + reach)
    tail = 0.5 * p.sigma**2 * float(decayed_time(p, np.array(expiry)))
    highest_volatility = math.sqrt(2 * max(p.v0, p.theta) + _VARIANCE_REACH * tail)
    x, v = np.linspace(*ends, _SPOT_CELLS + 1), np.linspace(0, highest_volatility, _VARIANCE_CELLS + 1) ** 2
    leverages = leverage.on(grid).at(np.arange(len(grid.steps)), x)

    variance_rates = _rates(v, p.kappa * (p.theta - v), p.sigma**2 * v)
    variance_generator = np.diag(variance_rates[0][1:], -1) + np.diag(variance_rates[1][:-1], 1)
    variance_generator -= np.diag(variance_generator.sum(axis=1))
    identity, slopes_in_v = np.eye(len(v)), np.gradient(np.eye(len(v)), v, axis=0)
    knocked_out = np.flatnonzero(np.equal(ends, barriers)) * _SPOT_CELLS
    value = np.tile(discounts[-1] * payoff(np.exp(x)), (len(v), 1))
    ratios = np.empty((len(grid.steps), _VARIANCE_CELLS, _SPOT_CELLS, 2))
    for k, h in reversed(list(enumerate(grid.steps))):
        value[:, knocked_out] = rebate * discounts[k]
        variances, by_variance = np.outer(v, leverages[k] ** 2), h * variance_generator @ value
        below, above = _rates(x, (log_forwards[k + 1] - log_forwards[k]) / h - 0.5 * variances, variances)
        below[:, -1] = above[:, 0] = 0.0  # Both ends keep the values that they are given.
        cross = slopes_in_v @ (value[:, 2:] - value[:, :-2]) / (x[2] - x[0])
        value[:, 1:-1] += h * p.rho * p.sigma * np.outer(v, leverages[k, 1:-1]) * cross
        value = _implicit_step(h * below, h * above, value + by_variance)
        value = np.linalg.solve(identity - h * variance_generator, value - by_variance)
        ratios[k, :, :, DELTA] = np.diff(value[1:] + value[:-1], axis=1) / (2 * (x[1] - x[0]))
        ratios[k, :, :, VEGA] = np.diff(value[:, 1:] + value[:, :-1], axis=0) / (2 * np.diff(v)[:, None])
    return HedgeRatios(barriers, ends, highest_volatility, grid.times, np.nan_to_num(ratios, posinf=0.0, neginf=0.0))


def _rates(nodes: Array, drifts: Array, variances: Array) -> tuple[Array, Array]:
    """The rates of moves to the node below and the node above that match a diffusion; upwind if they cannot."""
    gaps = np.diff(nodes)
    down, up = np.append(gaps[0], gaps), np.append(gaps, gaps[-1])
    variances = np.maximum(variances, np.maximum(drifts * up, -drifts * down))
    below, above = (variances - drifts * up) / (down * (down + up)), (variances + drifts * down) / (up * (down + up))
    below[..., 0] = above[..., -1] = 0.0
    return below, above


def _implicit_step(below: Array, above: Array, values: Array) -> Array:
    """One step along each row. The rows make one tridiagonal system, since no move leaves a row."""
    from scipy.linalg.lapack import dgtsv

    below, above = below.ravel(), above.ravel()
    return dgtsv(-below[1:], 1 + below + above, -above[:-1], values.ravel())[3].reshape(values.shape)
