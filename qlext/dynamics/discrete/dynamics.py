"""Merener and Vicchi's discrete-time models, with one step an observation.

Both shocks arrive as for every model: B drives the variance, and C is the rest of the spot's. The paper's pair is
``Z = rho B + sqrt(1 - rho**2) C`` and ``W = sqrt(1 - rho**2) B - rho C``, and the same formulas turn it back.

Merener and Vicchi (2015), "Efficient Monte Carlo for discrete variance contracts", J. of Computational Finance 18.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qlext.dynamics.heston.parameters import HestonParameters, named
from qlext.dynamics.heston.schemes.euler import Euler
from qlext.errors import Error
from qlext.montecarlo.dynamics import Ageing, Bumpable, Dynamics, Parameter
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import Market
from qlext.montecarlo.paths import SEGMENT_NODES, Driver, Needs, PathGenerator, Segment, Shocks, State
from qlext.sampling.draws import Draws, at, normals
from qlext.sampling.jit import TILE, Array, kernel, lanes, lanewise, select
from qlext.sampling.maths import exp, larger, log, mills
from qlext.sampling.tables import per_step

#: The rows of a state. The second and the last two are totals since time zero.
VARIANCE, INTEGRATED, LOG_SPOT, QUADRATIC, INNOVATION = range(5)
_BETA_SCALE = 0.1  # The variance goes as the spot to the power of twice beta, and the log of a spot is about 5.


class DiscreteModel(Bumpable, Ageing):
    """A model of the paper's class (3)."""

    rho: float

    def aged(self, dt: float) -> Dynamics:
        return self


class DiscretePathGenerator(PathGenerator):
    """Takes one step at a time, and records the state at the observed nodes."""

    def __init__(self, grid: Grid, v0: float, cost: float) -> None:
        super().__init__(grid)
        self._v0, self.cost, self.drivers = v0, cost, (Driver(grid.steps), Driver(grid.steps))

    def _advancer(self, shocks: Shocks, state: Array) -> Any:
        """A function of (start, stop, record) that advances ``state``, and writes observed nodes to rows 1, 2, ..."""
        raise NotImplementedError

    def segments(self, shocks: Shocks, size: int, start: State | None = None) -> Iterator[Sequence[Segment]]:
        if start is not None:
            raise Error("a discrete-time model may depend on its history, so it cannot start from a later state")
        state = np.zeros((INNOVATION + 1, size))
        state[VARIANCE] = self._v0
        advance, nodes = self._advancer(shocks, state), np.flatnonzero(self.grid.observed)
        record = np.empty((INNOVATION, min(len(nodes), SEGMENT_NODES + 1), size))
        record[:, 0] = state[:INNOVATION]
        zeros, node = np.broadcast_to(0.0, record.shape[1:]), 0
        for first, stop in self.step_ranges(size, nodes, SEGMENT_NODES):
            advance(first, stop, record)
            if count := int(np.count_nonzero(self.grid.observed[first + 1 : stop + 1])):
                variance, integrated, log_spot, quadratic = record[:, : count + 1]
                law = log_spot, zeros[: count + 1]
                yield (
                    Segment(node, variance, integrated, quadratic, log_spot, *law, shocks.payoff, state[INNOVATION]),
                )
                node += count
                record[:, 0] = record[:, count]


@dataclass(frozen=True)
class EulerModel(DiscreteModel):
    """``dS = S**beta sqrt(V) dZ``, with a square-root or a lognormal variance.

    The first has ``dV = (inflow + growth V) dt + sigma sqrt(V) dB``. The second has ``dV = growth V dt + sigma V dB``,
    and is stepped in its logarithm, which is exact.
    """

    v0: float
    inflow: float
    growth: float
    sigma: float
    rho: float
    lognormal: bool
    beta: float = 1.0
    laplace: bool = False
    scheme: Euler = Euler()  # noqa: RUF009 (it is frozen)
    #: Whether a user knows it as SABR, whose variance is the square of a driftless volatility.
    sabr: bool = False

    @property
    def volatility(self) -> float:
        return math.sqrt(self.v0)

    def with_volatility(self, volatility: float) -> Dynamics:
        return replace(self, v0=volatility**2)

    def named_parameters(self, horizon: float) -> dict[str, Parameter]:
        if not self.lognormal:
            return named(self._heston(), horizon)
        horizon = max(horizon, 1e-9)
        rho, spread = Parameter(self.rho, 1.0, -1.0, 1.0), max(self.sigma, 0.25 / math.sqrt(horizon))
        if self.sabr:
            alpha, nu = Parameter(self.volatility, self.volatility, 0.0), Parameter(self.sigma / 2, spread / 2, 0.0)
            return {"alpha": alpha, "beta": Parameter(self.beta, _BETA_SCALE, 0.0, 1.0), "nu": nu, "rho": rho}
        v0, mu = Parameter(self.v0, self.v0, 0.0), Parameter(self.growth, 1 / horizon)
        return {"v0": v0, "mu": mu, "sigma": Parameter(self.sigma, spread, 0.0), "rho": rho}

    def with_parameters(self, values: Mapping[str, float]) -> Dynamics:
        if not self.lognormal:
            p = replace(self._heston(), **values)
            return replace(self, v0=p.v0, inflow=p.kappa * p.theta, growth=-p.kappa, sigma=p.sigma, rho=p.rho)
        x = {name: parameter.value for name, parameter in self.named_parameters(1.0).items()} | dict(values)
        if self.sabr:
            return replace(
                self, v0=x["alpha"] ** 2, growth=x["nu"] ** 2, sigma=2 * x["nu"], rho=x["rho"], beta=x["beta"]
            )
        return replace(self, v0=x["v0"], growth=x["mu"], sigma=x["sigma"], rho=x["rho"])

    def _heston(self) -> HestonParameters:
        return HestonParameters(self.v0, -self.growth, -self.inflow / self.growth, self.sigma, self.rho)

    def deviation(self, time: float) -> float:
        return math.sqrt(max(self.v0, self.inflow * time) * time) if self.beta == 1 else 0.2 * math.sqrt(time)

    def path_generator(self, grid: Grid, markets: Sequence[Market], needs: Needs) -> PathGenerator:
        return _EulerPathGenerator(self, grid, markets[0])


class _EulerPathGenerator(DiscretePathGenerator):
    def __init__(self, model: EulerModel, grid: Grid, market: Market) -> None:
        super().__init__(grid, model.v0, 1.5)
        h, log_forwards = grid.steps, market.log_forward(grid.times)
        counted = grid.observed[1:] & grid.observed[:-1]
        # What a unit of variance at the end of each step adds to the mean of the realised variance.
        kept = np.exp(model.growth * h) if model.lognormal else 1 + model.growth * h
        memory = np.zeros(len(h))
        for k in range(len(h) - 2, -1, -1):
            memory[k] = counted[k + 1] * h[k + 1] + kept[k + 1] * memory[k + 1]
        self._coefficients = per_step(
            h=h,
            log_forward=log_forwards[:-1],
            carry=np.diff(log_forwards),
            counted=counted,
            memory=memory * market.spot ** (2 * model.beta - 2),
            **{
                name: getattr(model, name)
                for name in ("inflow", "growth", "sigma", "rho", "lognormal", "beta", "laplace")
            },
            reflect=model.scheme.boundary == "reflection",
            level=not model.scheme.logSpot,
        )

    def _advancer(self, shocks: Shocks, state: Array) -> Any:
        fixed = self._coefficients, self.grid.observed, shocks.drivers[0], shocks.drivers[1], state
        return lambda start, stop, record: _advance(*fixed, start, stop, record)


@lanewise
def laplace(z: float) -> float:
    """The Laplace variate of unit variance that has the probability of the normal ``z``."""
    return math.copysign((0.5 * z * z - log(2.0 * mills(z))) / math.sqrt(2.0), z)


@kernel
def _step(c: Any, b: Array, z: Array, state: Array, column: int) -> None:
    """Take a step with the shocks B and, in ``z``, C. Both are overwritten."""
    h, carry, sigma, rho, rest = c.h, c.carry, c.sigma, c.rho, math.sqrt(1.0 - c.rho**2)
    variance, integrated = state[VARIANCE, column:], state[INTEGRATED, column:]
    log_spot, quadratic, innovation = state[LOG_SPOT, column:], state[QUADRATIC, column:], state[INNOVATION, column:]
    local, shock = lanes(), lanes()
    for i in range(TILE):
        z[i] = rho * b[i] + rest * z[i]
    if c.laplace > 0:
        for i in range(TILE):
            heavy = laplace(z[i])
            b[i], z[i] = b[i] + rho * (heavy - z[i]), heavy

    for i in range(TILE):
        local[i] = larger(variance[i], 0.0) * h
        integrated[i] += local[i]
    if c.lognormal > 0:
        drift, spread = (c.growth - 0.5 * sigma * sigma) * h, sigma * math.sqrt(h)
        for i in range(TILE):
            shock[i] = spread * variance[i] * b[i]
            variance[i] *= exp(drift + spread * b[i])
    else:
        inflow, growth, reflect = c.inflow * h, c.growth, c.reflect > 0
        for i in range(TILE):
            shock[i] = sigma * math.sqrt(local[i]) * b[i]
            following = variance[i] + inflow + growth * local[i] + shock[i]
            variance[i] = select(reflect, abs(following), following)

    if c.beta != 1.0:
        power, log_forward = 2.0 * (c.beta - 1.0), c.log_forward
        for i in range(TILE):
            local[i] *= exp(power * (log_forward + log_spot[i]))
    counted, memory = c.counted, c.memory
    for i in range(TILE):
        quadratic[i] += local[i]
        innovation[i] += counted * local[i] * (z[i] * z[i] - 1.0) + memory * shock[i]
    if c.level > 0:
        for i in range(TILE):
            growth = 1.0 + carry + math.sqrt(local[i]) * z[i]
            log_spot[i] += select(growth > 0.0, log(growth) - carry, -math.inf)
    else:
        for i in range(TILE):
            log_spot[i] += math.sqrt(local[i]) * z[i] - 0.5 * local[i]


@kernel
def _advance(
    coefficients: Any, observed: Any, variance: Draws, spot: Draws, state: Array, start: int, stop: int, record: Array
) -> None:
    b, z = lanes(), lanes()
    for column in range(0, state.shape[1], TILE):
        row = 0
        for k in range(start, stop):
            normals(at(variance, k, column), 0, b)
            normals(at(spot, k, column), 0, z)
            _step(coefficients[k], b, z, state, column)
            if observed[k + 1]:
                row += 1
                for field in range(INNOVATION):
                    out, source = record[field, row, column:], state[field, column:]
                    for i in range(TILE):
                        out[i] = source[i]
