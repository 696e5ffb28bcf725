"""The Heston stochastic-local volatility model. With F the forward,

    d(S / F) / (S / F) = L(t, S) sqrt(V) dW,
    dV = kappa (theta - V) dt + eta sigma sqrt(V) dB,        dW dB = rho dt,

where eta is the mixing factor and L the leverage function. Vanillas have the prices of the local volatility sigma_LV if

    L(t, S)**2 = sigma_LV(t, S)**2 / E[V(t) | S(t) = S].

Any Heston scheme steps the variance, and `spot_step` then steps the spot.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qlext.dynamics.heston import polynomials
from qlext.dynamics.heston.parameters import HestonParameters, sharpness
from qlext.dynamics.heston.schemes.base import INTEGRATED, STATE_ROWS, VARIANCE, Scheme, StepRange, Tile, record_tile
from qlext.dynamics.heston.schemes.quadratic_exponential import QuadraticExponential
from qlext.dynamics.slv.leverage import Leverage, LeverageError
from qlext.dynamics.slv.spot_step import loosen, move_in_parts, recorded_step, step_coefficients
from qlext.errors import Error
from qlext.montecarlo.dynamics import Ageing, Bumpable, Dynamics, Polynomial, Skewed, StepMoments
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import Market
from qlext.montecarlo.paths import Driver, Needs, PathGenerator, Segment, Shocks, State, segment_nodes
from qlext.pde.heston.plan import Equation, Solvable
from qlext.sampling.draws import Draws, at
from qlext.sampling.jit import TILE, Array, kernel, lanes

_SPOT_STEP_COST, _PART_COST = 2.0, 1.2  # Measured against a quadratic-exponential step.
_SLOPE_SPAN = 0.03  # In widths. The leverage's slope is taken over about one step's move, which smooths a rough one.
_SKEWED_SHARPNESS = 0.6  # An equity skew makes the density about this sharp, whether it comes from L or from V.


@dataclass(frozen=True, eq=False)
class SLVDynamics(Bumpable, Polynomial, Skewed, Ageing, Solvable):
    """The model. ``parameters`` have the mixing factor in their sigma. The leverage stays put if the spot moves."""

    parameters: HestonParameters
    scheme: Scheme
    leverage: Leverage
    #: If the leverage was calibrated here: E[V | S] at its nodes, and its error.
    conditional_means: Array | None = None
    error: LeverageError | None = None
    #: The nodes that a simulation takes if nothing measures its bias, where those are more than the leverage's.
    finer_times: Array | None = None
    #: The parts in which the spot takes each step; None until they are chosen for a grid.
    parts: int | None = None

    @property
    def own_times(self) -> Array:
        """The nodes that a simulation takes if nothing measures its bias."""
        return self.leverage.grid.times if self.finer_times is None else self.finer_times

    def drawn(self, gain: float = 1.0) -> list["SLVDynamics"]:
        """The model with each draw of its error in its leverage, times ``gain``."""
        assert self.error is not None
        factors = np.exp(np.clip(gain * self.error.at(self.leverage.times), -1.0, 1.0))
        moved = (replace(self.leverage, values=self.leverage.values * each) for each in factors)
        return [SLVDynamics(self.parameters, self.scheme, each, parts=self.parts) for each in moved]

    def equation(self) -> Equation:
        leverage = self.leverage

        def rows(grid: Grid, log_spots: Array) -> Array:
            return leverage.on(grid).at(np.arange(len(grid.steps)), log_spots)

        return Equation([(0.0, self.parameters)], self.deviation, rows, leverage.breaks)

    @property
    def volatility(self) -> float:
        return math.sqrt(self.parameters.v0)

    def with_parameters(self, values: Mapping[str, float]) -> Dynamics:
        return replace(self, parameters=replace(self.parameters, **values))

    def deviation(self, time: float) -> float:
        rows = self.leverage.times[-2:]
        if len(rows) < 2 or time <= rows[1]:
            return float(self.leverage.deviations(np.array(time)))
        before, last = self.leverage.deviations(rows) ** 2  # The variance grows on through the rest of the last step.
        share = (min(time, self.leverage.grid.maturity) - rows[1]) / (rows[1] - rows[0])
        return float(np.sqrt(last + share * max(last - before, 0.0)))

    def resolution(self, time: float) -> float:
        return self.deviation(time) * min(sharpness(self.parameters, time), _SKEWED_SHARPNESS)

    def for_bumps(self, grid: Grid) -> tuple[Bumpable, Grid]:
        return self if self.scheme._bumpable else replace(self, scheme=QuadraticExponential()), grid

    @property
    def steady_time(self) -> float:
        return 0.0

    def aged(self, dt: float) -> Dynamics:
        """Only into the past, where the leverage is that at today's spot."""
        if dt == 0:
            return self
        means = self.conditional_means
        means = None if means is None else np.vstack([means[:1], means])
        return SLVDynamics(self.parameters, self.scheme, self.leverage.delayed(-dt), means, parts=self.parts)

    def variance_slopes(self, times: Array, level: float | None = None) -> Array:
        """The spot's variance L**2 V moves by ``2 L L' V`` through the leverage, and by ``rho sigma L`` through V."""
        leverage, p = self.leverage, self.parameters
        if self.conditional_means is None or leverage.frozen or not level:
            return np.zeros(len(times))
        rows = leverage.grid.times[1:-1].searchsorted(times)
        gaps = _SLOPE_SPAN * leverage.widths[rows]
        log_spots = math.log(level) + np.outer(gaps, [-1.0, 0.0, 1.0])
        below, here, above = leverage.at(rows, log_spots).T
        means = replace(leverage, values=self.conditional_means).at(rows, log_spots)[:, 1]
        return here * ((above - below) / gaps * means + p.rho * p.sigma)

    def step_moments(self, times: Array) -> StepMoments:
        heston = polynomials.step_moments([(self.parameters, np.diff(times))], np.ones(len(times), bool))
        return StepMoments(heston.variance, heston.variance_squared, heston.integrated_variance)

    def path_generator(self, grid: Grid, markets: Sequence[Market], needs: Needs) -> PathGenerator:
        return SLVPathGenerator(self.parameters, self.scheme, self.leverage.on(grid), markets[0], self.parts or 1)


class SLVPathGenerator(PathGenerator):
    """Takes the steps of the leverage's grid. ``kept`` is from `kept_shares`, if there are other assets."""

    def __init__(
        self,
        p: HestonParameters,
        scheme: Scheme,
        leverage: Leverage,
        market: Market,
        parts: int = 1,
        kept: Array | None = None,
    ) -> None:
        super().__init__(leverage.grid)
        self._v0, self.leverage, self._kept = p.v0, leverage, np.empty(0) if kept is None else kept
        h = self.grid.steps
        self.drivers, self.cost = (Driver(h), Driver(h)), 1.0
        if len(h):
            self.stepper = scheme._stepper(p, h, np.diff(market.log_forward(self.grid.times)))
            if not self.stepper.conditional:
                raise Error("under stochastic-local volatility the scheme steps the variance alone; use logSpot=True")
            self.drivers = Driver(h, self.stepper.slots, self.stepper.leading), Driver(h)
            self.cost = self.stepper.cost + _SPOT_STEP_COST + _PART_COST * (parts - 1)
            self.coefficients = step_coefficients(p, leverage, market, parts)

    def segments(self, shocks: Shocks, size: int, start: State | None = None) -> Iterator[Sequence[Segment]]:
        most = min(segment_nodes(size), len(self.grid.steps))
        heston, heston_steps = np.zeros((STATE_ROWS, size)), np.empty((STATE_ROWS, most + 1, size))
        spot, node = np.zeros((2, size)), 0  # The log of the spot, and its quadratic variation.
        heston[VARIANCE] = self._v0
        if start is not None:
            node, spot[0], heston[VARIANCE] = start.node, start.log_spots[0], start.variances[0]
        seen, zeros = np.zeros(heston_steps.shape), np.zeros(heston_steps.shape[1:])
        seen[:, 0] = *heston[:2], *spot
        variance_draws, spot_draws = shocks.drivers
        every_node, observed = np.ones(len(self.grid.times), bool), self.grid.observed
        for first, stop in self.step_ranges(size, np.arange(len(every_node)), most, node):
            heston_steps[:, 0] = heston
            span = StepRange(first, stop, every_node, heston, heston_steps)
            self.stepper.advance(self.stepper.coefficients, variance_draws, span)
            span = StepRange(first, stop, observed, spot, seen)
            _follow(self.coefficients, self.leverage.values, self._kept, spot_draws, span, heston_steps)
            if count := int(np.count_nonzero(observed[first + 1 : stop + 1])):
                variance, integrated, log_spot, quadratic = seen[:, : count + 1]
                law = log_spot, zeros[: count + 1]
                yield (Segment(node, variance, integrated, quadratic, log_spot, *law, shocks.payoff),)
                node += count
                seen[:, 0] = seen[:, count]


@kernel
def _follow(coefficients: Any, table: Array, kept: Array, draws: Draws, span: StepRange, heston: Array) -> None:
    """Move the spots along the steps of ``heston``. Record V, its integral, the log spot and its variation."""
    integrated, martingale = lanes(), lanes()
    for column in range(0, heston.shape[2], TILE):
        log_spot, variation, row = span.state[0, column:], span.state[1, column:], 0
        for k in range(span.start, span.stop):
            before, after = k - span.start, k - span.start + 1
            own = at(draws, k, column)
            recorded_step(own, heston, before, column, integrated, martingale)
            variance = heston[VARIANCE, before, column:]
            if len(kept):
                loosen(coefficients[k], kept, own, heston, before, column, martingale)
            move_in_parts(coefficients[k], table[k], own, variance, integrated, martingale, log_spot, variation)
            if span.observed[k + 1]:
                row += 1
                seen = Tile(heston[VARIANCE, after, column:], heston[INTEGRATED, after, column:], log_spot, variation)
                record_tile(seen, span.record, row, column)
