"""The general discrete-time model, from the user's functions."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qlext.dynamics.discrete.dynamics import (
    INNOVATION,
    INTEGRATED,
    LOG_SPOT,
    QUADRATIC,
    VARIANCE,
    DiscreteModel,
    DiscretePathGenerator,
    laplace,
)
from qlext.dynamics.heston.schemes.euler import Euler
from qlext.montecarlo.dynamics import Dynamics, Parameter
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import Market
from qlext.montecarlo.paths import Needs, PathGenerator, Shocks
from qlext.payoffs.custom import UserFunction
from qlext.sampling.draws import block_normals
from qlext.sampling.jit import Array, kernel


@dataclass(frozen=True)
class GeneralModel(DiscreteModel):
    """Equation (3) of the paper. None stands for a ``diffusion`` or a ``shock`` that changes nothing."""

    #: The variances up to today's, oldest first.
    history: tuple[float, ...]
    expected: UserFunction
    spread: UserFunction
    rho: float
    diffusion: UserFunction | None
    shock: UserFunction | None
    scheme: Euler = Euler(logSpot=False)  # noqa: RUF009 (it is frozen)

    @property
    def volatility(self) -> float:
        return math.sqrt(self.history[-1])

    def named_parameters(self, horizon: float) -> dict[str, Parameter]:
        v0 = self.history[-1]
        return {"v0": Parameter(v0, v0 or 1e-4, 0.0), "rho": Parameter(self.rho, 1.0, -1.0, 1.0)}

    def with_parameters(self, values: Mapping[str, float]) -> Dynamics:
        history = (*self.history[:-1], values.get("v0", self.history[-1]))
        return replace(self, history=history, rho=values.get("rho", self.rho))

    def deviation(self, time: float) -> float:
        return (self.volatility if self.diffusion is None else 0.2) * math.sqrt(time)

    def path_generator(self, grid: Grid, markets: Sequence[Market], needs: Needs) -> PathGenerator:
        return _GeneralPathGenerator(self, grid, markets[0])


class _GeneralPathGenerator(DiscretePathGenerator):
    def __init__(self, model: GeneralModel, grid: Grid, market: Market) -> None:
        super().__init__(grid, model.history[-1], 10.0)
        self._model, self._log_forwards = model, market.log_forward(grid.times)

    def _advancer(self, shocks: Shocks, state: Array) -> Any:
        given = len(self._model.history)
        history = np.empty((given + len(self.grid.steps), state.shape[1]))
        history[:given] = np.array(self._model.history)[:, None]

        def advance(start: int, stop: int, record: Array) -> None:
            row = 0
            for k in range(start, stop):
                so_far = history[: given + k].T
                so_far.flags.writeable = False
                history[given + k] = self._step(k, shocks, so_far, state)
                if self.grid.observed[k + 1]:
                    row += 1
                    record[:, row] = state[:INNOVATION]

        return advance

    def _step(self, k: int, shocks: Shocks, history: Array, state: Array) -> Array:
        model, size, h = self._model, state.shape[1], float(self.grid.steps[k])
        b, c = np.empty((2, size))
        block_normals(shocks.drivers[0], k, 0, b)
        block_normals(shocks.drivers[1], k, 0, c)
        z = model.rho * b + math.sqrt(1 - model.rho**2) * c
        shock = z if model.shock is None else model.shock(size, z.copy())
        variance = np.maximum(state[VARIANCE], 0.0)
        local = variance * h
        state[INTEGRATED] += local
        if model.diffusion is not None:
            spots = np.exp(self._log_forwards[k] + state[LOG_SPOT])
            local *= (model.diffusion(size, spots.copy(), scalar=True) / spots) ** 2
        state[QUADRATIC] += local
        carry, move = self._log_forwards[k + 1] - self._log_forwards[k], np.sqrt(local) * shock
        state[LOG_SPOT] += move - 0.5 * local if model.scheme.logSpot else np.log(1 + carry + move) - carry
        spread = model.spread(size, variance, scalar=True) * math.sqrt(h)
        state[VARIANCE] = model.expected(size, history, h, scalar=True) + spread * (b + model.rho * (shock - z))
        return state[VARIANCE]


def laplace_shocks(z: Array) -> Array:
    """Laplace variates of unit variance, from normal ones."""
    _to_laplace(z)
    return z


@kernel
def _to_laplace(z: Array) -> None:
    for i in range(len(z)):
        z[i] = laplace(z[i])
