"""Paths of the Heston stochastic-local volatility model.

The variance does not depend on the spot, so any Heston scheme can advance it. That gives, for each step, the increment
M of the martingale that drives the spot and its quadratic variation I. The leverage L then acts on those alone:
``dx = L dM - L**2 dI / 2``.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qlext.dynamics.heston.parameters import HestonParameters, decayed_time
from qlext.dynamics.heston.schemes.base import (
    INTEGRATED,
    STATE_ROWS,
    VARIANCE,
    Scheme,
    StepRange,
    Tile,
    record_tile,
)
from qlext.dynamics.slv.leverage import Leverage, locate
from qlext.errors import Error
from qlext.montecarlo.dynamics import Dynamics
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import Market
from qlext.montecarlo.paths import SEGMENT_NODES, Driver, Needs, PathGenerator, Segment, Shocks, State
from qlext.sampling.draws import Draws, at, normals
from qlext.sampling.jit import TILE, Array, index_lanes, kernel, lanes, lanewise
from qlext.sampling.maths import larger, smaller
from qlext.sampling.tables import per_step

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
        return float(self.leverage.deviations(np.array(time)))

    def path_generator(self, grid: Grid, markets: Sequence[Market], needs: Needs) -> PathGenerator:
        return SLVPathGenerator(self.parameters, self.scheme, self.leverage.on(grid), markets[0])


class SLVPathGenerator(PathGenerator):
    """Takes the steps of the leverage's grid."""

    def __init__(self, p: HestonParameters, scheme: Scheme, leverage: Leverage, market: Market) -> None:
        super().__init__(leverage.grid)
        self._v0, self._leverage = p.v0, leverage
        h = self.grid.steps
        self.drivers, self.cost = (Driver(h), Driver(h)), 1.0
        if len(h):
            self.stepper = scheme._stepper(p, h, np.diff(market.log_forward(self.grid.times)))
            if not self.stepper.conditional:
                raise Error("under stochastic-local volatility the scheme steps the variance alone; use logSpot=True")
            self.drivers = Driver(h, self.stepper.slots, self.stepper.leading), Driver(h)
            self.cost = self.stepper.cost + 2
            decayed = decayed_time(p, h)
            self.coefficients = per_step(
                offset=market.log_forward(leverage.times) - leverage.log_forwards,
                scale=1 / leverage.widths,
                by_variance=decayed,
                inflow=np.maximum(p.theta * (h - decayed), 1e-30),
                skew=p.rho * p.sigma * h,
                frozen=leverage.frozen,
            )

    def segments(self, shocks: Shocks, size: int, start: State | None = None) -> Iterator[Sequence[Segment]]:
        state, steps = np.zeros((STATE_ROWS, size)), np.empty((STATE_ROWS, SEGMENT_NODES + 1, size))
        spot, node = np.zeros((2, size)), 0  # The log of the spot, and its quadratic variation.
        state[VARIANCE] = self._v0
        if start is not None:
            node, spot[0], state[VARIANCE] = start.node, start.log_spots[0], start.variances[0]
        seen, zeros = np.zeros(steps.shape), np.zeros(steps.shape[1:])
        seen[:, 0] = *state[:2], *spot
        variance_draws, spot_draws = shocks.drivers
        every_node, observed = np.ones(len(self.grid.times), bool), self.grid.observed
        for first, stop in self.step_ranges(size, np.arange(len(every_node)), node):
            steps[:, 0] = state
            self.stepper.advance(
                self.stepper.coefficients, variance_draws, StepRange(first, stop, every_node, state, steps)
            )
            _lever(
                self.coefficients,
                self._leverage.values,
                spot_draws,
                StepRange(first, stop, observed, spot, seen),
                steps,
            )
            if count := int(np.count_nonzero(observed[first + 1 : stop + 1])):
                variance, integrated, log_spot, quadratic = seen[:, : count + 1]
                law = log_spot, zeros[: count + 1]
                yield (Segment(node, variance, integrated, quadratic, log_spot, *law, shocks.payoff),)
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
        m[i] = step.log_mean[i] + 0.5 * dq[i] + math.sqrt(step.log_variance[i]) * m[i]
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
def _lever(coefficients: Any, tables: Array, draws: Draws, span: StepRange, steps: Array) -> None:
    """Move the spots along the variance's ``steps``. Record V, its integral, the log spot and its variation."""
    changes = (lanes(), lanes(), lanes(), lanes())
    for column in range(0, steps.shape[2], TILE):
        log_spot, quadratic, row = span.state[0, column:], span.state[1, column:], 0
        for k in range(span.start, span.stop):
            for field in range(INTEGRATED, STATE_ROWS):
                old, new, out = (
                    steps[field, k - span.start, column:],
                    steps[field, k - span.start + 1, column:],
                    changes[field],
                )
                for i in range(TILE):
                    out[i] = new[i] - old[i]
            step = Tile(steps[VARIANCE, k - span.start, column:], changes[1], changes[2], changes[3])
            lever(coefficients[k], tables[k], at(draws, k, column), step, log_spot)
            for i in range(TILE):
                quadratic[i] += step.integrated[i]
            if span.observed[k + 1]:
                row += 1
                after = k - span.start + 1
                seen = Tile(steps[VARIANCE, after, column:], steps[INTEGRATED, after, column:], log_spot, quadratic)
                record_tile(seen, span.record, row, column)
