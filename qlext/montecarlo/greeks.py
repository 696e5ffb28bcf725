"""Sensitivities, on the random numbers of the price."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from qlext.errors import Error
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.simulation import Job, Simulation

GREEKS = ("delta", "gamma", "vega", "theta", "rho", "dividendRho")

# Bumps, as shares of a natural scale. Their bias is of the order of their square, over six.
_SPOT_BUMP, _FIRST_FIXING_BUMP, _RATE_BUMP, _VOLATILITY_BUMP, _TIME_BUMP = 0.05, 0.25, 0.02, 0.03, 0.02
_SMALLEST_DEVIATION = 1e-4


def greek_job(simulation: Simulation, name: str) -> tuple[Job, tuple[str, ...]]:
    """A job for the one payoff of ``simulation``, and the names of its values, among which is ``name``."""
    maturity = simulation.grid.maturity
    deviation = min(max(simulation.dynamics.deviation(maturity), _SMALLEST_DEVIATION), 1.0)
    if name in ("delta", "gamma"):
        return _by_spot(simulation, deviation), ("delta", "gamma")
    if name == "vega":
        return _by_volatility(simulation, deviation), (name,)
    if name == "theta":
        return _by_time(simulation), (name,)
    bump, market = _RATE_BUMP * deviation / max(maturity, 0.01), simulation.markets[0]
    shifted = {"rho": lambda x: market.shifted(rate=x), "dividendRho": lambda x: market.shifted(dividend=x)}[name]
    job = _differences(lambda x: replace(simulation, markets=(shifted(x),)), [-bump, bump], [1])
    return replace(job, combines_controls=False), (name,)


def _differences(bumped: Callable[[float], Simulation], bumps: Sequence[float], orders: Sequence[int]) -> Job:
    """Derivatives at zero of the polynomial through the bumped simulations."""
    unit = max(map(abs, bumps))
    coefficients = np.linalg.inv(np.vander(np.divide(bumps, unit), increasing=True))
    weights = [(math.factorial(k) / unit**k * coefficients[k]).tolist() for k in orders]
    return Job([bumped(x) for x in bumps], weights)


def _by_spot(simulation: Simulation, deviation: float) -> Job:
    (payoff,), (market,) = simulation.payoffs, simulation.markets
    derivatives = tuple(filter(None, map(payoff.spot_derivative, (1, 2))))
    if derivatives and simulation.dynamics.homogeneous:
        pathwise = replace(simulation, payoffs=derivatives, estimator=replace(simulation.estimator, conditional=True))
        if pathwise.generator.smooths:
            return Job([pathwise])

    first = payoff.fixings[payoff.fixings > 0].min(initial=simulation.grid.maturity)
    nearest = max(simulation.dynamics.deviation(first), _SMALLEST_DEVIATION)
    low, high = payoff.spot_range()
    if not low <= market.spot <= high:
        low, high = (0.0, low) if market.spot < low else (high, math.inf)
    bump = min(market.spot * min(_SPOT_BUMP * deviation, _FIRST_FIXING_BUMP * nearest), (high - low) / 5)
    stencil = (0, 1, 2, 3) if market.spot - bump < low else (0, -1, -2, -3) if market.spot + bump > high else (-1, 0, 1)

    def bumped(x: float) -> Simulation:
        return replace(simulation, markets=(replace(market, spot=market.spot + x),))

    return _differences(bumped, [k * bump for k in stencil], [1, 2])


def _by_volatility(simulation: Simulation, deviation: float) -> Job:
    dynamics = simulation.dynamics
    typical = deviation / math.sqrt(simulation.grid.maturity or 1.0)
    bump = _VOLATILITY_BUMP * max(dynamics.volatility, typical)

    def bumped(x: float) -> Simulation:
        return replace(simulation, dynamics=dynamics.with_volatility(abs(dynamics.volatility + x)))

    return _differences(bumped, [-bump, bump], [1])


def _by_time(simulation: Simulation) -> Job:
    (payoff,), grid = simulation.payoffs, simulation.grid
    if payoff.rescheduled(grid.maturity) is None or not simulation.dynamics.stationary or grid.maturity == 0:
        raise Error(
            "theta not provided: it is given for vanillas under a model with constant parameters, before expiry"
        )

    def aged(dt: float) -> Simulation:
        times = grid.times * (1 - dt / grid.maturity)
        return replace(
            simulation,
            grid=Grid(times, grid.observed),
            markets=(simulation.markets[0].aged(dt, grid.maturity),),
            payoffs=tuple(filter(None, [payoff.rescheduled(times[-1])])),
        )

    return _differences(aged, [-_TIME_BUMP * grid.maturity, _TIME_BUMP * grid.maturity], [1])
