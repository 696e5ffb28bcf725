"""Paths of the Heston model, by any scheme."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from qlext.montecarlo.dynamics import SEGMENT_NODES, Dynamics, Shocks, Walker
from qlext.montecarlo.grid import Grid
from qlext.payoffs.base import Segment
from qlext.payoffs.market import Market
from qlext.sampling.draws import Draws, at, normals
from qlext.sampling.jit import TILE, Array, kernel, lanes
from qlext.schemes.base import STATE_ROWS, VARIANCE, Leg, Scheme
from qlext.schemes.parameters import HestonParameters, log_spot_moment, mean_integrated_variance


@dataclass(frozen=True)
class HestonDynamics(Dynamics):
    """The Heston model."""

    parameters: HestonParameters
    scheme: Scheme

    @property
    def heston(self) -> HestonParameters | None:
        return self.parameters

    @property
    def volatility(self) -> float:
        return math.sqrt(self.parameters.v0)

    def with_volatility(self, volatility: float) -> Dynamics:
        return replace(self, parameters=replace(self.parameters, v0=volatility**2))

    def walker(self, grid: Grid, market: Market, spots: bool, conditional: bool) -> Walker:
        return HestonWalker(self, grid, market, spots, conditional)

    def deviation(self, time: float) -> float:
        return math.sqrt(mean_integrated_variance(self.parameters, time))

    def log_moment(self, power: float, time: float, conditional: bool) -> float:
        return log_spot_moment(self.parameters, power, time, conditional)


class HestonWalker(Walker):
    """The scheme advances the variance. The spot's own noise is drawn once for each observed node, if at all."""

    def __init__(self, dynamics: HestonDynamics, grid: Grid, market: Market, spots: bool, conditional: bool) -> None:
        super().__init__(grid)
        self._v0, self._conditional = dynamics.parameters.v0, conditional
        self._nodes = np.flatnonzero(grid.observed)
        self.noise_steps = np.diff(grid.times[grid.observed]) if spots or not conditional else np.empty(0)
        self.cost = 1.0
        if len(grid.steps):
            carry = np.diff(market.log_forward(grid.times))
            self._stepper = dynamics.scheme._stepper(dynamics.parameters, grid.steps, carry)
            self.slots, self.leading = self._stepper.slots, self._stepper.leading
            self.leaves_noise = conditional and self._stepper.conditional
            self.cost = self._stepper.cost + 0.6 * len(self.noise_steps) / len(grid.steps)

    def walk(self, shocks: Shocks, size: int) -> Iterator[Segment]:
        state = np.zeros((STATE_ROWS, size))
        state[VARIANCE] = self._v0
        record = np.empty((STATE_ROWS + 1, min(len(self._nodes), SEGMENT_NODES + 1), size))
        record[:STATE_ROWS, 0], record[STATE_ROWS, 0] = state, 0.0
        no_noise = np.empty(0) if self._conditional else np.zeros(record.shape[1:])
        node = 0
        for start, stop in self.legs(size, self._nodes):
            leg = Leg(start, stop, self.grid.observed, state, record[:STATE_ROWS])
            self._stepper.advance(self._stepper.coefficients, shocks.variance, leg)
            if count := int(np.count_nonzero(self.grid.observed[start + 1 : stop + 1])):
                variance, integrated, mean, noise, log_spot = record[:, : count + 1]
                if len(self.noise_steps):
                    _add_noise(shocks.spot, node, mean, noise, log_spot)
                if not self._conditional:
                    mean, noise = log_spot, no_noise[: count + 1]
                yield Segment(node, variance, integrated, integrated, log_spot, mean, noise, shocks.payoff)
                node += count
                if stop < len(self.grid.steps):
                    record[:, 0] = record[:, count]


@kernel
def _add_noise(draws: Draws, node: int, mean: Array, noise: Array, log_spot: Array) -> None:
    z = lanes()
    for column in range(0, mean.shape[1], TILE):
        for k in range(1, len(mean)):
            normals(at(draws, node + k - 1, column), 0, z)
            m0, m1, n0, n1 = mean[k - 1, column:], mean[k, column:], noise[k - 1, column:], noise[k, column:]
            before, after = log_spot[k - 1, column:], log_spot[k, column:]
            for i in range(TILE):
                z[i] = before[i] + (m1[i] - m0[i]) + math.sqrt(n1[i] - n0[i]) * z[i]
            for i in range(TILE):
                after[i] = z[i]
