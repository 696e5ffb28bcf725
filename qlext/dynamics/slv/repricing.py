"""Repricing vanillas, to see how well a calibrated model fits."""

import numpy as np

from qlext.dynamics.slv.dynamics import SLVDynamics
from qlext.dynamics.slv.surfaces import Surface
from qlext.localvol import black
from qlext.localvol.dupire import ForwardEquation
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import Market
from qlext.montecarlo.run import Run, Workers
from qlext.montecarlo.simulation import Estimator, Job, Simulation
from qlext.payoffs.striked import Striked
from qlext.payoffs.vanilla import Vanillas
from qlext.sampling.jit import Array


def simulated_volatilities(
    dynamics: SLVDynamics,
    market: Market,
    times: Array,
    strikes: Array,
    estimator: Estimator,
    samples: int,
    workers: Workers,
) -> tuple[Array, Array]:
    """The implied volatilities of options sorted by expiry, and their standard errors."""
    log_forwards = market.log_forward(times)
    log_moneyness = np.log(strikes) - log_forwards
    options = np.array([np.where(log_moneyness >= 0, 1.0, -1.0), strikes]).T
    payoffs = tuple(
        Vanillas(expiry, tuple(Striked.plain(*option) for option in options[times == expiry]))
        for expiry in np.unique(times)
    )
    grid = Grid.through(times).with_nodes(dynamics.leverage.grid.times)
    run = Run(Job([Simulation(dynamics, grid, (market,), payoffs, estimator)]), workers, samples)
    unit = market.discount(times) * np.exp(log_forwards)
    deviations = black.implied_deviation(log_moneyness, run.values / unit)
    with np.errstate(divide="ignore", invalid="ignore"):
        errors = run.errors / unit / black.vega(log_moneyness, deviations)
    # An option that no path reached has no implied volatility.
    scale = np.where(run.values > 0, 1 / np.sqrt(times), np.nan)
    return deviations * scale, errors * scale


def local_volatilities(local_vol: Surface, market: Market, times: Array, strikes: Array, deviations: Array) -> Array:
    """The implied volatilities of the same options under the local volatility alone, by Dupire's forward equation."""
    log_moneyness = np.log(strikes) - market.log_forward(times)
    equation = ForwardEquation(times, log_moneyness, deviations, np.linspace(0, times.max(), 65))
    spots = np.exp(market.log_forward(equation.midpoints)[:, None] + equation.log_moneyness)
    variance = np.array([local_vol(t, row) for t, row in zip(equation.midpoints.tolist(), spots, strict=True)]) ** 2
    return black.implied_deviation(log_moneyness, equation.prices(variance)) / np.sqrt(times)
