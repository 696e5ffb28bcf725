"""A simulation as it will be once the time dt has passed, with the spots and the variances where they are today.

Only the wait for the contract's first date, at the time t1, gets shorter. So the contract keeps its own clock, and the
model and the curves run slow until then: the contract's time u is the time

    u - dt min(u / t1, 1)

from the new today. Every step before t1 shrinks by the same factor, so each path moves smoothly with dt.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qlext.montecarlo.dynamics import (
    Affine,
    AffineLaw,
    Ageing,
    Correlated,
    Dynamics,
    MeanVariance,
    Polynomial,
    Skewed,
    StepMoments,
)
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import TODAY, Market
from qlext.montecarlo.paths import Needs, PathGenerator
from qlext.montecarlo.simulation import Simulation
from qlext.sampling.jit import Array


def aged(simulation: Simulation, first_date: float, dt: float) -> Simulation:
    """``dt`` may be negative, and is under ``first_date``."""
    dynamics = _Slowed(Ageing.of(simulation.dynamics).aged(dt), first_date, dt)
    markets = tuple(_aged_market(market, first_date, dt) for market in simulation.markets)
    return replace(simulation, dynamics=dynamics, markets=markets)


def _aged_market(market: Market, first_date: float, dt: float) -> Market:
    """The curves on the contract's clock, to first order in ``dt``. Each date keeps its forward rate."""
    times = np.union1d(market.times, [min(first_date, market.times[-1])])
    lasting = np.diff(market.times) > TODAY
    starts, lengths = market.times[:-1][lasting], np.diff(market.times)[lasting]

    def on_times(values: Array) -> Array:
        return np.interp(times, market.times, values)

    def moved(logs: Array) -> Array:
        slopes = np.interp(times, starts, np.diff(logs)[lasting] / lengths)
        return on_times(logs) + dt * (np.maximum(1 - times / first_date, 0.0) * slopes - slopes[0])

    return replace(
        market,
        times=times,
        log_discounts=moved(market.log_discounts),
        log_dividends=moved(market.log_dividends),
        rate_times=on_times(market.rate_times),
        dividend_times=on_times(market.dividend_times),
    )


@dataclass(frozen=True, eq=False)
class _Slowed(Dynamics, Correlated, Affine, Polynomial, MeanVariance, Skewed):
    """A model that is asked in the contract's times."""

    model: Dynamics
    first_date: float
    dt: float

    def __post_init__(self) -> None:
        for name in ("scheme", "homogeneous", "continuous"):
            object.__setattr__(self, name, getattr(self.model, name))

    def _own(self, times: Array) -> Array:
        return times - self.dt * np.minimum(times / self.first_date, 1.0)

    def _own_time(self, time: float) -> float:
        return float(self._own(np.array(time)))

    @property
    def assets(self) -> Sequence[Dynamics]:
        return [replace(self, model=asset) for asset in self.model.assets]

    @property
    def correlation_root(self) -> Array:
        return Correlated.of(self.model).correlation_root

    def path_generator(self, grid: Grid, markets: Sequence[Market], needs: Needs) -> PathGenerator:
        own = [replace(market, times=self._own(market.times)) for market in markets]
        return self.model.path_generator(replace(grid, times=self._own(grid.times)), own, needs)

    def deviation(self, time: float) -> float:
        return self.model.deviation(self._own_time(time))

    @property
    def volatility(self) -> float:
        return self.model.volatility

    def log_moment(self, power: float, time: float, conditional: bool) -> float:
        return self.model.log_moment(power, self._own_time(time), conditional)

    def _pace(self, times: Array) -> Array:
        """The model's time for each unit of the contract's, by which a variance is then counted."""
        return np.where(times < self.first_date, 1 - self.dt / self.first_date, 1.0)

    def variance_slopes(self, times: Array, level: float | None = None) -> Array:
        return self._pace(times) * Skewed.of(self.model).variance_slopes(self._own(times), level)

    def affine_law(self, times: Array) -> AffineLaw | None:
        return Affine.of(self.model).affine_law(self._own(times))

    def step_moments(self, times: Array) -> StepMoments | None:
        return Polynomial.of(self.model).step_moments(self._own(times))

    def mean_squared_returns(self, times: Array, drifts: Array, simple: bool) -> Array | None:
        return MeanVariance.of(self.model).mean_squared_returns(self._own(times), drifts, simple)

    def mean_quadratic_variation(self, times: Array) -> Array | None:
        return MeanVariance.of(self.model).mean_quadratic_variation(self._own(times))
