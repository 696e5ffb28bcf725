"""Repricing vanillas, to see how well a calibrated model fits."""

import numpy as np

from qlext.dynamics.slv.dividends import drop_times, shares_by_step
from qlext.dynamics.slv.dynamics import SLVDynamics
from qlext.dynamics.slv.leverage import Leverage
from qlext.dynamics.slv.steps import with_parts
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import Market
from qlext.montecarlo.run import Run, Workers
from qlext.montecarlo.samplers import MAX_SAMPLES
from qlext.montecarlo.simulation import Estimator, Job, Simulation
from qlext.payoffs.striked import Striked
from qlext.payoffs.vanilla import Vanillas
from qlext.pde.dupire import black
from qlext.pde.dupire.equation import ForwardEquation
from qlext.sampling.jit import Array

#: Expiries within this share of the steps take so many times the samples. They are cheap, and have the farthest wings.
_SHORT, _MORE_SAMPLES = 1 / 8, 4
_ROWS_A_CORNER = 3  # The forward equation takes at least three steps from corner to corner.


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
    log_forwards = market.centred().log_forward(times)
    log_moneyness = np.log(strikes) - log_forwards
    options = np.array([np.where(log_moneyness >= 0, 1.0, -1.0), strikes]).T

    def grid_to(expiries: Array) -> Grid:
        fixings = Grid.through(np.append(expiries, market.dividends.nodes(expiries.max())))
        return fixings.with_nodes(dynamics.own_times)

    steps, runs = grid_to(times).times.searchsorted(times), []
    short = steps <= _SHORT * steps.max()
    for expiries, count in (times[short], min(_MORE_SAMPLES * samples, MAX_SAMPLES)), (times[~short], samples):
        payoffs = tuple(
            Vanillas(expiry, tuple(Striked.plain(*option) for option in options[times == expiry]))
            for expiry in np.unique(expiries)
        )
        if payoffs:
            grid = grid_to(expiries)
            simulation = Simulation(with_parts(dynamics, grid), grid, (market,), payoffs, estimator)
            runs.append(Run(Job([simulation]), workers, count))
    values, errors = np.hstack([(run.values, run.errors) for run in runs])
    unit = market.discount(times) * np.exp(log_forwards)
    deviations = black.implied_deviation(log_moneyness, values / unit)
    with np.errstate(divide="ignore", invalid="ignore"):
        errors = errors / unit / black.vega(log_moneyness, deviations)
    # An option that no path reached has no implied volatility.
    scale = np.where(values > 0, 1 / np.sqrt(times), np.nan)
    return deviations * scale, errors * scale


def local_volatilities(local_vol: Leverage, market: Market, times: Array, strikes: Array) -> Array:
    """The implied volatilities of the same options under the local volatility alone, by Dupire's forward equation."""
    drops, log_mean = drop_times(market), market.centred().log_forward
    log_moneyness = np.log(strikes) - log_mean(times)
    # Every few nodes of the table are corners, so that the equation's steps are short wherever the table's are.
    corners = Grid.through(times).with_nodes(drops).with_nodes(local_vol.breaks)
    corners = corners.with_nodes(local_vol.grid.times[::_ROWS_A_CORNER])
    equation = ForwardEquation(times, log_moneyness, local_vol.deviations(times), corners.times)
    log_spots = log_mean(equation.midpoints)[:, None] + equation.log_moneyness
    variance = local_vol.on(Grid.through(equation.times)).at(np.arange(len(log_spots)), log_spots) ** 2
    prices = equation.prices(variance, shares_by_step(market, equation.times))
    return black.implied_deviation(log_moneyness, prices) / np.sqrt(times)
