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

from qlext.montecarlo.dynamics import SEGMENT_NODES, Dynamics, Shocks, Walker
from qlext.montecarlo.grid import Grid
from qlext.payoffs.base import Segment
from qlext.payoffs.market import Market
from qlext.sampling.draws import Draws, at, normals
from qlext.sampling.jit import TILE, Array, kernel, lanes, lanewise
from qlext.sampling.maths import larger, smaller
from qlext.schemes.base import INTEGRATED, MEAN, NOISE, STATE_ROWS, VARIANCE, Leg, Scheme, per_step
from qlext.schemes.parameters import HestonParameters, decayed_time
from qlext.slv.leverage import WIDTH_IN_DEVIATIONS, Leverage, position

#: The rows of a state after a Heston scheme's.
LOG_SPOT, QUADRATIC = STATE_ROWS, STATE_ROWS + 1
SLV_ROWS = STATE_ROWS + 2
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
        self._every_node, self.cost = np.ones(len(h) + 1, bool), 1.0
        if len(h):
            self._stepper = scheme._stepper(p, h, np.diff(market.log_forward(self.grid.times)))
            self.slots, self.leading, self.cost = self._stepper.slots, self._stepper.leading, self._stepper.cost + 2
            decayed = decayed_time(p, h)
            self._coefficients = per_step(
                offset=market.log_forward(leverage.times) - leverage.log_forwards,
                scale=1 / leverage.widths,
                by_variance=decayed,
                inflow=np.maximum(p.theta * (h - decayed), 1e-30),
                skew=p.rho * p.sigma * h,
                frozen=leverage.frozen,
            )

    def start(self, size: int) -> Array:
        """The state at time zero."""
        state = np.zeros((SLV_ROWS, size))
        state[VARIANCE] = self._v0
        return state

    def advance(self, shocks: Shocks, start: int, stop: int, state: Array, record: Array) -> None:
        """Take the steps from ``start`` to ``stop``, and leave every node in ``record``, from row 0 on."""
        record[:, 0] = state
        leg = Leg(start, stop, self._every_node, state[:STATE_ROWS], record[:STATE_ROWS])
        self._stepper.advance(self._stepper.coefficients, shocks.variance, leg)
        _lever(self._coefficients, self._leverage.values, shocks.spot, start, stop, record)
        state[STATE_ROWS:] = record[STATE_ROWS:, stop - start]

    def walk(self, shocks: Shocks, size: int) -> Iterator[Segment]:
        fields = np.array([VARIANCE, INTEGRATED, QUADRATIC, LOG_SPOT])
        state, record = self.start(size), np.empty((SLV_ROWS, SEGMENT_NODES + 1, size))
        last_seen, no_noise, node = state[fields], np.zeros(record.shape[1:]), 0
        for start, stop in self.legs(size, np.arange(len(self._every_node))):
            self.advance(shocks, start, stop, state, record)
            rows = np.append(0, 1 + np.flatnonzero(self.grid.observed[start + 1 : stop + 1]))
            if len(rows) == 1:
                continue
            if len(rows) > stop - start and self.grid.observed[start]:
                seen: Any = [record[field, : len(rows)] for field in fields]
            else:
                seen = np.ascontiguousarray(record[fields[:, None], rows])
                seen[:, 0] = last_seen
            yield Segment(node, seen[0], seen[1], seen[2], seen[3], seen[3], no_noise[: len(rows)], shocks.payoff)
            last_seen, node = record[fields, rows[-1]], node + len(rows) - 1


@lanewise
def _look_up(table: Array, d: Array) -> None:
    """Replace each offset with the leverage there."""
    cells = len(table) - 1.0
    for i in range(TILE):
        d[i] = position(d[i], cells)
    for i in range(TILE):
        cell = np.uint64(np.int64(d[i]))
        d[i] = table[cell] + (d[i] - np.int64(cell)) * (table[cell + np.uint64(1)] - table[cell])


@kernel
def _lever(coefficients: Any, tables: Array, draws: Draws, start: int, stop: int, record: Array) -> None:
    """Fill the last two rows of the state.

    The second-order step reads the leverage at two points that stand for the step's whole path. Their mean gives the
    variance, and their slope Milstein's term. The drift then makes the spot a martingale to third order in the step.
    """
    m, dq, level, above, below, spread = lanes(), lanes(), lanes(), lanes(), lanes(), lanes()
    for column in range(0, record.shape[2], TILE):
        for k in range(start, stop):
            c, table, row = coefficients[k], tables[k], k - start
            offset, scale, by_variance, inflow, skew = c.offset, c.scale, c.by_variance, c.inflow, c.skew
            x, v = record[LOG_SPOT, row, column:], record[VARIANCE, row, column:]
            i0, i1 = record[INTEGRATED, row, column:], record[INTEGRATED, row + 1, column:]
            m0, m1 = record[MEAN, row, column:], record[MEAN, row + 1, column:]
            n0, n1 = record[NOISE, row, column:], record[NOISE, row + 1, column:]
            normals(at(draws, k, column), 0, m)
            for i in range(TILE):
                dq[i] = i1[i] - i0[i]
                m[i] = m1[i] - m0[i] + 0.5 * dq[i] + math.sqrt(n1[i] - n0[i]) * m[i]
                level[i] = (x[i] + offset) * scale
            _look_up(table, level)
            if c.frozen > 0:
                for i in range(TILE):
                    dq[i] *= level[i] * level[i]
                    m[i] = level[i] * m[i] - 0.5 * dq[i]
            else:
                for i in range(TILE):
                    spread[i] = math.sqrt(0.5 * (by_variance * larger(v[i], 0.0) + inflow))
                    reach = level[i] * spread[i]
                    centre = x[i] + offset - 0.5 * reach * reach
                    above[i], below[i] = (centre + reach) * scale, (centre - reach) * scale
                _look_up(table, above)
                _look_up(table, below)
                for i in range(TILE):
                    b, slope = 0.5 * (above[i] + below[i]), 0.25 * (above[i] - below[i])
                    # On a rough surface Milstein's term must stay a correction, or the spot would have no mean.
                    most = smaller(0.5 * _LARGEST_CURVATURE / spread[i], 0.5 * b)
                    bend = smaller(larger(slope, -most), most) / spread[i]
                    milstein = smaller(bend * (m[i] * m[i] - dq[i]), b * (abs(m[i]) + spread[i]))
                    second = bend * dq[i] * (b * skew + bend * dq[i])
                    move = b * m[i] + milstein - b * b * dq[i] * (0.5 + bend * dq[i]) - second
                    dq[i], m[i] = larger((b + bend * m[i]) ** 2 * dq[i] + second, 0.0), move
            following = record[LOG_SPOT, row + 1, column:]
            q0, q1 = record[QUADRATIC, row, column:], record[QUADRATIC, row + 1, column:]
            for i in range(TILE):
                m[i] += x[i]
                dq[i] += q0[i]
            for i in range(TILE):
                following[i] = m[i]
            for i in range(TILE):
                q1[i] = dq[i]
