"""Finite differences that have a node on every day, for curves whose forward rates step."""

from typing import NamedTuple

import numpy as np
import QuantLib as ql
from markets import TODAY, black_scholes, flat, npv, stepped


def curve(rates):
    """Flat, or `stepped` from a list."""
    return stepped(*((int(day), rate) for day, rate in rates)) if isinstance(rates, list) else flat(rates)


def constant(volatility):
    """Heston's parameters in the Black-Scholes limit."""
    return volatility**2, 1.0, volatility**2, 1e-4, 0.0


class Solved(NamedTuple):
    """Each has an error, which is its range over the grids."""

    value: float
    delta: float
    gamma: float
    value_error: float
    delta_error: float
    gamma_error: float


def days_of(option):
    return option.exercise().lastDate() - TODAY


def _extrapolated(option, engines):
    """The last grid has twice the time steps of the one before. An American's error is of the first order in them."""
    found = [np.array([npv(option, engine), option.delta(), option.gamma()]) for engine in engines]
    best = found[-1] + (option.exercise().type() == ql.Exercise.American) * (found[-1] - found[-2]) * [1, 1, 0]
    return Solved(*best.tolist(), *np.ptp([*found, best], axis=0).tolist())


def on_a_line(option, process, dividends=(), steps=1500):
    """In the Black-Scholes limit of ``process``, or under a Black-Scholes process."""
    market = (
        black_scholes(process, ql.HestonModel(process).v0() ** 0.5) if type(process) is ql.HestonProcess else process
    )
    steps = days_of(option) * -(-steps // days_of(option))
    grids = (steps, 700), (steps, 1400), (2 * steps, 1700)
    return _extrapolated(option, (ql.FdBlackScholesVanillaEngine(market, list(dividends), *grid, 2) for grid in grids))


def on_a_plane(option, process, dividends=()):
    model, steps = ql.HestonModel(process), days_of(option) * -(-120 // days_of(option))
    grids = (steps, 170, 24), (steps, 250, 28), (2 * steps, 300, 32)
    return _extrapolated(option, (ql.FdHestonVanillaEngine(model, list(dividends), *grid, 2) for grid in grids))
