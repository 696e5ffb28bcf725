"""The Heston model. With F the forward of the spot S, and ``Y = log(S / F)``,

    dY = -V / 2 dt + sqrt(V) (rho dW + sqrt(1 - rho**2) dB),
    dV = kappa (theta - V) dt + sigma sqrt(V) dW,

for independent Brownian motions W and B. Given the path of V, Y is normal. So a scheme advances only V and that
normal's mean and variance, and B is drawn once for each observed node, if at all.

Heston (1993), "A closed-form solution for options with stochastic volatility with applications to bond and currency
options", Review of Financial Studies 6.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from qlext.dynamics.heston import moments, polynomials
from qlext.dynamics.heston.parameters import (
    HestonParameters,
    log_spot_moment,
    mean_integrated_variance,
    named,
    sharpness,
)
from qlext.dynamics.heston.schemes.base import LOG_MEAN, STATE_ROWS, VARIANCE, Scheme, Stepper, StepRange
from qlext.dynamics.heston.schemes.quadratic_exponential import QuadraticExponential
from qlext.dynamics.heston.steps import Period, grid_for_bumps
from qlext.dynamics.heston.transform import HestonLaw
from qlext.montecarlo.dynamics import (
    Affine,
    AffineLaw,
    Ageing,
    Bumpable,
    Dynamics,
    MeanVariance,
    Parameter,
    Polynomial,
    Skewed,
    StepMoments,
)
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import Market
from qlext.montecarlo.paths import Driver, Needs, PathGenerator, Segment, Shocks, State, segment_nodes
from qlext.pde.heston.plan import Equation, Solvable
from qlext.sampling.draws import Draws, at, normals
from qlext.sampling.jit import TILE, Array, kernel, lanes

_WORK_A_SPOT = 0.6
_LARGEST_NORMAL_RHO = 0.999  # Past this, the spot's law given the variance path is too narrow to differentiate.


@dataclass(frozen=True, eq=False)
class HestonDynamics(Bumpable, Affine, Polynomial, MeanVariance, Skewed, Ageing, Solvable):
    """The Heston model, by any scheme."""

    parameters: HestonParameters
    scheme: Scheme = QuadraticExponential()  # noqa: RUF009 (it is frozen)

    homogeneous = True

    @property
    def breaks(self) -> Array:
        """The times at which the parameters change, which must be nodes."""
        return np.empty(0)

    def periods(self, grid: Grid) -> list[Period]:
        """The steps of a grid that holds the breaks, in runs with the same parameters."""
        return [(self.parameters, grid.steps)]

    def path_generator(self, grid: Grid, markets: Sequence[Market], needs: Needs) -> PathGenerator:
        return _PathGenerator(self, grid, markets[0], needs)

    @property
    def volatility(self) -> float:
        return math.sqrt(self.parameters.v0)

    def named_parameters(self, horizon: float) -> dict[str, Parameter]:
        return named(self.parameters, horizon)

    def with_parameters(self, values: Mapping[str, float]) -> "HestonDynamics":
        return replace(self, parameters=replace(self.parameters, **values))

    def for_bumps(self, grid: Grid) -> tuple["HestonDynamics", Grid]:
        if self.scheme._bumpable or not len(grid.steps):
            return self, grid
        return replace(self, scheme=QuadraticExponential()), grid_for_bumps(self.periods, grid, QuadraticExponential())

    def aged(self, dt: float) -> Dynamics:
        return self

    def resolution(self, time: float) -> float:
        return self.deviation(time) * sharpness(self.parameters, time)

    def deviation(self, time: float) -> float:
        return math.sqrt(self.mean_quadratic_variation(np.array([time]))[0])

    def log_moment(self, power: float, time: float, conditional: bool) -> float:
        return log_spot_moment(self.parameters, power, time, conditional)

    def variance_slopes(self, times: Array, level: float | None = None) -> Array:
        return np.full(len(times), self.parameters.rho * self.parameters.sigma)

    def equation(self) -> Equation:
        return Equation([(0.0, self.parameters)], self.deviation)

    def affine_law(self, times: Array) -> AffineLaw:
        grid = Grid.through(times).with_nodes(self.breaks)
        return HestonLaw(self.periods(grid), grid.observed)

    def step_moments(self, times: Array) -> StepMoments:
        grid = Grid.through(times).with_nodes(self.breaks)
        return polynomials.step_moments(self.periods(grid), grid.observed)

    def mean_squared_returns(self, times: Array, drifts: Array, simple: bool) -> Array | None:
        squares = moments.squared_simple_returns if simple else moments.squared_log_returns
        return squares(self.parameters, times[:-1], np.diff(times), drifts)

    def mean_quadratic_variation(self, times: Array) -> Array:
        return mean_integrated_variance(self.parameters, times)


class _PathGenerator(PathGenerator):
    """Its first driver is the scheme's, and its second is B."""

    def __init__(self, dynamics: HestonDynamics, grid: Grid, market: Market, needs: Needs) -> None:
        super().__init__(grid)
        self._v0, self._conditional = dynamics.parameters.v0, needs.conditional
        self._nodes, self._most_nodes = np.flatnonzero(grid.observed), needs.segment_nodes
        spot = Driver(np.diff(grid.times[grid.observed]) if needs.spots or not needs.conditional else np.empty(0))
        self.drivers, self.cost = (Driver(grid.steps), spot), 1.0
        if len(grid.steps):
            periods = dynamics.periods(grid)
            self._stepper = stepper = _stepper(dynamics.scheme, periods, np.diff(market.log_forward(grid.times)))
            self.drivers = Driver(grid.steps, stepper.slots, stepper.leading), spot
            self.cost = stepper.cost + _WORK_A_SPOT * len(spot.steps) / len(grid.steps)
            wide = any(abs(p.rho) <= _LARGEST_NORMAL_RHO for p, _ in periods)
            self.conditionally_normal = needs.conditional and stepper.conditional and wide

    def segments(self, shocks: Shocks, size: int, start: State | None = None) -> Iterator[Sequence[Segment]]:
        (variance_draws, spot_draws), state, node = shocks.drivers, np.zeros((STATE_ROWS, size)), 0
        state[VARIANCE] = self._v0
        if start is not None:
            node, state[LOG_MEAN], state[VARIANCE] = start.node, start.log_spots[0], start.variances[0]
        most = max(self._most_nodes, segment_nodes(size))
        record = np.empty((STATE_ROWS + 1, min(len(self._nodes), most + 1), size))
        record[:STATE_ROWS, 0], record[STATE_ROWS, 0] = state, state[LOG_MEAN]
        zeros = np.empty(0) if self._conditional else np.zeros(record.shape[1:])
        for first, stop in self.step_ranges(size, self._nodes, most, node):
            span = StepRange(first, stop, self.grid.observed, state, record[:STATE_ROWS])
            self._stepper.advance(self._stepper.coefficients, variance_draws, span)
            if count := int(np.count_nonzero(self.grid.observed[first + 1 : stop + 1])):
                variance, integrated, log_mean, log_variance, log_spot = record[:, : count + 1]
                if len(self.drivers[1].steps):
                    _draw_spots(spot_draws, node, log_mean, log_variance, log_spot)
                if not self._conditional:
                    log_mean, log_variance = log_spot, zeros[: count + 1]
                yield (
                    Segment(node, variance, integrated, integrated, log_spot, log_mean, log_variance, shocks.payoff),
                )
                node += count
                if stop < len(self.grid.steps):
                    record[:, 0] = record[:, count]


def _stepper(scheme: Scheme, periods: Sequence[Period], carry: Array) -> Stepper:
    """The scheme, set up for each period in turn."""
    carries = np.split(carry, np.cumsum([len(steps) for _, steps in periods[:-1]], dtype=int))
    steppers = [scheme._stepper(p, steps, part) for (p, steps), part in zip(periods, carries, strict=True)]
    if len(steppers) == 1:
        return steppers[0]
    return replace(steppers[0], coefficients=np.concatenate([each.coefficients for each in steppers]))


@kernel
def _draw_spots(draws: Draws, node: int, log_mean: Array, log_variance: Array, log_spot: Array) -> None:
    z, moved = lanes(), lanes()
    for column in range(0, log_mean.shape[1], TILE):
        for k in range(1, len(log_mean)):
            normals(at(draws, node + k - 1, column), 0, z)
            m0, m1 = log_mean[k - 1, column:], log_mean[k, column:]
            v0, v1 = log_variance[k - 1, column:], log_variance[k, column:]
            before, after = log_spot[k - 1, column:], log_spot[k, column:]
            for i in range(TILE):
                moved[i] = before[i] + (m1[i] - m0[i]) + math.sqrt(v1[i] - v0[i]) * z[i]
            for i in range(TILE):
                after[i] = moved[i]
