"""Curves whose forward rates step, and finite differences that have a node on every day."""

from typing import NamedTuple

import QuantLib as ql
from markets import DAYS, TODAY, black_scholes, flat, npv


def stepped(rates):
    """Flat; or from pairs of a last day and the forward rate until then. The last rate goes on."""
    if not isinstance(rates, list):
        return flat(rates)
    days, values = zip((0, rates[0][1]), *rates, (20_000, rates[-1][1]), strict=True)
    return ql.YieldTermStructureHandle(ql.ForwardCurve([TODAY + int(day) for day in days], values, DAYS))


def constant(volatility):
    """Heston's parameters in the Black-Scholes limit."""
    return volatility**2, 1.0, volatility**2, 1e-4, 0.0


class Solved(NamedTuple):
    """The errors are the changes from a coarser grid."""

    value: float
    delta: float
    gamma: float
    value_error: float
    delta_error: float


def days_of(option):
    return option.exercise().lastDate() - TODAY


def _extrapolated(option, engines):
    coarse, fine = ((npv(option, engine), option.delta(), option.gamma()) for engine in engines)
    changes = [b - a for a, b in zip(coarse, fine, strict=True)]
    share = option.exercise().type() == ql.Exercise.American  # Its error is of the first order in the time step.
    return Solved(fine[0] + share * changes[0], fine[1] + share * changes[1], fine[2], abs(changes[0]), abs(changes[1]))


def on_a_line(option, process, dividends=(), steps=1500):
    """In the Black-Scholes limit of ``process``, or under a Black-Scholes process."""
    market = (
        black_scholes(process, ql.HestonModel(process).v0() ** 0.5) if type(process) is ql.HestonProcess else process
    )
    steps = days_of(option) * -(-steps // days_of(option))
    grids = (steps, 900), (2 * steps, 1200)
    return _extrapolated(option, (ql.FdBlackScholesVanillaEngine(market, list(dividends), *grid, 2) for grid in grids))


def on_a_plane(option, process, dividends=()):
    model, steps = ql.HestonModel(process), days_of(option) * -(-120 // days_of(option))
    grids = (steps, 200, 24), (2 * steps, 280, 32)
    return _extrapolated(option, (ql.FdHestonVanillaEngine(model, list(dividends), *grid, 2) for grid in grids))
