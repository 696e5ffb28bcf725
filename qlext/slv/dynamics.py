"""Paths of the Heston stochastic-local volatility model.

The variance does not depend on the spot, so any Heston scheme can advance it. That gives, for each step, the increment
M of the martingale that drives the spot and its quadratic variation I. The leverage L then acts on those alone:
``dx = L dM - L**2 dI / 2``.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qlext.errors import Error
from qlext.montecarlo.dynamics import SEGMENT_NODES, Dynamics, Shocks, Walker
from qlext.montecarlo.grid import Grid
from qlext.payoffs.base import Segment
from qlext.payoffs.market import Market
from qlext.sampling.draws import Draws, at, normals
from qlext.sampling.jit import TILE, Array, index_lanes, kernel, lanes, lanewise
from qlext.sampling.maths import larger, smaller
from qlext.schemes.base import INTEGRATED, STATE_ROWS, VARIANCE, Leg, Scheme, Tile, per_step, record_tile
from qlext.schemes.parameters import HestonParameters, decayed_time
from qlext.slv.leverage import WIDTH_IN_DEVIATIONS, Leverage, locate

_LARGEST_CURVATURE = 0.05


@dataclass(frozen=True, eq=False)
class SLVDynamics(Dynamics):
    """The model. ``parameters`` have the mixing factor in their sigma. The leverage stays put if the spot moves."""

    parameters: HestonParameters
    scheme: Scheme
    leverage: Leverage

    @property
    def volatility(self) -> float:
        return math.sqrt(self.parameters.v0)

    def with_volatility(self, volatility: float) -> Dynamics:
        return replace(self, parameters=replace(self.parameters, v0=volatility**2))

    def deviation(self, time: float) -> float:
        return float(np.interp(time, self.leverage.times, self.leverage.widths)) / WIDTH_IN_DEVIATIONS

    def walker(self, grid: Grid, market: Market, spots: bool, conditional: bool) -> Walker:
        return SLVWalker(self.parameters, self.scheme, self.leverage.on(grid), market)


class SLVWalker(Walker):
    """Takes the steps of the leverage's grid."""

    def __init__(self, p: HestonParameters, scheme: Scheme, leverage: Leverage, market: Market) -> None:
        super().__init__(leverage.grid)
        self._v0, self._leverage = p.v0, leverage
        self.noise_steps = h = self.grid.steps
        self.cost = 1.0
        if len(h):
            self.stepper = scheme._stepper(p, h, np.diff(market.log_forward(self.grid.times)))
            if not self.stepper.conditional:
                raise Error("under stochastic-local volatility the scheme steps the variance alone; use logSpot=True")
            self.slots, self.leading, self.cost = self.stepper.slots, self.stepper.leading, self.stepper.cost + 2
            decayed = decayed_time(p, h)
            self.coefficients = per_step(
                offset=market.log_forward(leverage.times) - leverage.log_forwards,
                scale=1 / leverage.widths,
                by_variance=decayed,
                inflow=np.maximum(p.theta * (h - decayed), 1e-30),
                skew=p.rho * p.sigma * h,
                frozen=leverage.frozen,
            )

    def walk(self, shocks: Shocks, size: int) -> Iterator[Segment]:
        state, steps = np.zeros((STATE_ROWS, size)), np.empty((STATE_ROWS, SEGMENT_NODES + 1, size))
        state[VARIANCE] = self._v0
        spot = np.zeros((2, size))  # The log of the spot, and its quadratic variation.
        seen, no_noise, node = np.zeros(steps.shape), np.zeros(steps.shape[1:]), 0
        seen[VARIANCE, 0] = self._v0
        every_node, observed = np.ones(len(self.grid.times), bool), self.grid.observed
        for start, stop in self.legs(size, np.arange(len(every_node))):
            steps[:, 0] = state
            self.stepper.advance(self.stepper.coefficients, shocks.variance, Leg(start, stop, every_node, state, steps))
            _lever(self.coefficients, self._leverage.values, shocks.spot, Leg(start, stop, observed, spot, seen), steps)
            if count := int(np.count_nonzero(observed[start + 1 : stop + 1])):
                variance, integrated, log_spot, quadratic = seen[:, : count + 1]
                noise = no_noise[: count + 1]
                yield Segment(node, variance, integrated, quadratic, log_spot, log_spot, noise, shocks.payoff)
                node += count
                seen[:, 0] = seen[:, count]


@lanewise
def _look_up(table: Array, d: Array) -> None:
    """Replace each offset with the leverage there."""
    cell, low, high = index_lanes(), lanes(), lanes()
    locate(d, len(table) - 1, cell)
    for i in range(TILE):
        low[i], high[i] = table[cell[i]], table[cell[i] + np.uint64(1)]
    for i in range(TILE):
        d[i] = low[i] + d[i] * (high[i] - low[i])


@kernel
def lever(c: Any, table: Array, draws: Draws, step: Tile, log_spot: Array) -> None:
    """Move a tile of spots. ``step`` has the variance at the start, and what the step added to the other three rows.

    Its integrated variance is left as the spot's own. The second-order step reads the leverage at two points that
    stand for the step's whole path. Their mean gives the variance, and their slope Milstein's term. The drift then
    makes the spot a martingale to third order in the step.
    """
    m, dq, level, above, below, spread = lanes(), lanes(), lanes(), lanes(), lanes(), lanes()
    offset, scale, by_variance, inflow, skew = c.offset, c.scale, c.by_variance, c.inflow, c.skew
    normals(draws, 0, m)
    for i in range(TILE):
        dq[i] = step.integrated[i]
        m[i] = step.mean[i] + 0.5 * dq[i] + math.sqrt(step.noise[i]) * m[i]
        level[i] = (log_spot[i] + offset) * scale
    _look_up(table, level)
    if c.frozen > 0:
        for i in range(TILE):
            dq[i] *= level[i] * level[i]
            m[i] = level[i] * m[i] - 0.5 * dq[i]
    else:
        for i in range(TILE):
            spread[i] = math.sqrt(0.5 * (by_variance * larger(step.variance[i], 0.0) + inflow))
            reach = level[i] * spread[i]
            centre = log_spot[i] + offset - 0.5 * reach * reach
            above[i], below[i] = (centre + reach) * scale, (centre - reach) * scale
        _look_up(table, above)
        _look_up(table, below)
        for i in range(TILE):
            # On a rough surface Milstein's term must stay a correction, or the spot would have no mean.
            b, inverse = 0.5 * (above[i] + below[i]), 1.0 / spread[i]
            most = smaller(0.5 * _LARGEST_CURVATURE * inverse, 0.5 * b)
            bend = smaller(larger(0.25 * (above[i] - below[i]), -most), most) * inverse
            milstein = smaller(bend * (m[i] * m[i] - dq[i]), b * (abs(m[i]) + spread[i]))
            second = bend * dq[i] * (b * skew + bend * dq[i])
            move = b * m[i] + milstein - b * b * dq[i] * (0.5 + bend * dq[i]) - second
            dq[i], m[i] = larger((b + bend * m[i]) ** 2 * dq[i] + second, 0.0), move
    for i in range(TILE):
        log_spot[i] += m[i]
        step.integrated[i] = dq[i]


@kernel
def _lever(coefficients: Any, tables: Array, draws: Draws, leg: Leg, steps: Array) -> None:
    """Move the spots along the variance's ``steps``. Record V, its integral, the log spot and its variation."""
    changes = (lanes(), lanes(), lanes(), lanes())
    for column in range(0, steps.shape[2], TILE):
        log_spot, quadratic, row = leg.state[0, column:], leg.state[1, column:], 0
        for k in range(leg.start, leg.stop):
            for field in range(INTEGRATED, STATE_ROWS):
                old, new, out = (
                    steps[field, k - leg.start, column:],
                    steps[field, k - leg.start + 1, column:],
                    changes[field],
                )
                for i in range(TILE):
                    out[i] = new[i] - old[i]
            step = Tile(steps[VARIANCE, k - leg.start, column:], changes[1], changes[2], changes[3])
            lever(coefficients[k], tables[k], at(draws, k, column), step, log_spot)
            for i in range(TILE):
                quadratic[i] += step.integrated[i]
            if leg.observed[k + 1]:
                row += 1
                after = k - leg.start + 1
                seen = Tile(steps[VARIANCE, after, column:], steps[INTEGRATED, after, column:], log_spot, quadratic)
                record_tile(seen, leg.record, row, column)
