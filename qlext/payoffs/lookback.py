"""Continuously monitored lookback options."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qlext.montecarlo.dynamics import Dynamics
from qlext.montecarlo.market import Market
from qlext.montecarlo.paths import Pieces, Segment
from qlext.montecarlo.payoff import Context, Edged, ExpiringPayoff, PathPricer, Payoff, Prepared, Traits
from qlext.payoffs.controls.claims import Claim
from qlext.payoffs.controls.static_hedge import FEWEST_STEPS, HedgeFit, Level, LevelValues, can_hedge, on_level
from qlext.payoffs.monitoring.bridge import NO_JUMPS, maximum, skews
from qlext.sampling.draws import Draws, at, uniforms
from qlext.sampling.jit import TILE, Array, kernel, lanes, select
from qlext.sampling.maths import exp, larger
from qlext.sampling.tables import per_step

# The rows of a state: the log of the extreme times the direction, and that of the spot at expiry over its forward.
# With a hedge, also the extreme itself and the sum of the hedge's errors as it moved.
_PEAK, _LOG_SPOT, _EXTREME, _ERRORS = range(4)
_NO_HEDGE: Array = np.empty((0, 0))


@dataclass(frozen=True, eq=False)
class Lookback(ExpiringPayoff, Prepared, Edged):
    """An option on the spot's extreme, which is drawn from the bridge over each step."""

    sign: float
    expiry: float
    #: The extreme so far.
    extreme: float
    #: None if the extreme is the strike.
    strike: float | None
    hedge: Claim | None = None

    traits = Traits(never_negative=True, monitors=True)

    @property
    def direction(self) -> float:
        """1 if the extreme is the maximum, and -1 if it is the minimum."""
        return -self.sign if self.strike is None else self.sign

    @property
    def threshold(self) -> float:
        """The level past which the spot changes the payment: the extreme so far, or the strike if that is further."""
        return self.direction * max(
            self.direction * level for level in (self.extreme, self.strike) if level is not None
        )

    def peak(self, spot: float) -> float:
        """The direction times the log of the further of today's spot and the threshold."""
        return max(self.direction * math.log(max(level, 1e-300)) for level in (self.threshold, spot))

    def spot_range(self, context: Context, asset: int) -> tuple[float, float]:
        return (0.0, self.threshold) if self.direction > 0 else (self.threshold, math.inf)

    def prepared(self, dynamics: Dynamics, markets: Sequence[Market], controlled: bool) -> Payoff:
        market = markets[0]
        if not (controlled and can_hedge(dynamics, market, self.expiry)):
            return self
        start = math.log(market.spot) - self.direction * self.peak(market.spot)
        fit = HedgeFit(dynamics, market, self.expiry, start, [Level(0.0, self.direction)])
        # The extreme moves by about a standard deviation in all, which is the weight of an error as it moves.
        factors = (1 - fit.window.powers) * dynamics.deviation(self.expiry)
        return replace(self, hedge=fit.claim(np.ones(len(fit.live)), 0 * factors, np.zeros(len(fit.times)), factors))

    def pricer(self, context: Context) -> PathPricer:
        return _Pricer(self, context)


class _Pricer(PathPricer):
    rows = 4
    cost_by_node = 1.5

    def __init__(self, terms: Lookback, context: Context) -> None:
        self._terms, self._context, market = terms, context, context.market
        self._expiry, self._peak = context.nodes(terms.fixings), terms.peak(market.spot)
        nodes = context.times[: self._expiry[0] + 1]
        self._steps = per_step(log_forward=market.log_forward(nodes), skew=skews(context)[: len(nodes)])
        self._hedge, self._errors = terms.hedge if len(nodes) > FEWEST_STEPS else None, _NO_HEDGE
        if self._hedge is not None:
            window, log_extreme = self._hedge.window, terms.direction * self._peak
            values = LevelValues(window, context.dynamics, market, nodes)
            self._known = math.exp(log_extreme) * values.today(self._hedge, math.log(market.spot) - log_extreme)
            self._errors = values.polynomials(self._hedge.coefficients * (1 - window.powers), 0.0)
            self.cost_by_node, self.cost_by_path, self.hedged = 2.5, 5.0, True
        # The hedge leaves nothing that moves with the spot at expiry, so its known mean then stands for it.
        self._by_forward = self._hedge is not None or (context.parity and terms.sign > 0)
        if terms.direction > 0 or (terms.strike is None and not self._by_forward):
            self.tail_time = terms.expiry

    def start(self, size: int) -> Array:
        state = super().start(size)
        state[_PEAK], state[_EXTREME] = self._peak, math.exp(self._terms.direction * self._peak)
        return state

    def observe(self, state: Array, segments: Sequence[Segment]) -> None:
        (segment,) = segments
        nodes, direction, jumped = slice(segment.first, segment.span.stop), self._terms.direction, NO_JUMPS
        steps, draws = self._steps[nodes], segment.draws._replace(step=segment.first)
        if segment.pieces is not None:
            jumped = np.full(segment.log_spot.shape, -np.inf)
            _extremes_of_pieces(steps, direction, segment.pieces, jumped)
        paths = segment.log_spot, segment.quadratic_variation, segment.variance
        _extend(steps, self._errors[nodes], direction, *paths, jumped, draws, state)
        for _, row in segment.rows_at(self._expiry):
            state[_LOG_SPOT] = segment.log_spot[row]

    def finish(self, state: Array) -> Array:
        terms, context, log_forward = self._terms, self._context, self._steps["log_forward"][-1]
        log_extreme, gain = terms.direction * state[_PEAK], np.expm1(state[_LOG_SPOT])
        extreme = np.exp(log_extreme)
        if self._hedge is not None:
            unhedged = 1.0 - self._hedge(log_forward + state[_LOG_SPOT] - log_extreme)
            extreme = self._known + state[_ERRORS] + extreme * unhedged
        other = (
            math.exp(log_forward) * (1.0 if self._by_forward else 1.0 + gain) if terms.strike is None else terms.strike
        )
        value = context.market.discount(terms.expiry) * terms.direction * (extreme - other)
        return np.array([value, gain][: 1 + context.spot_controls])


@kernel
def _extend(
    steps: Any,
    errors: Array,
    direction: float,
    log_spot: Array,
    variation: Array,
    variances: Array,
    jumped: Array,
    draws: Draws,
    state: Array,
) -> None:
    """Carry the state over a segment. ``jumped`` has the peaks of steps with jumps, and minus infinity elsewhere."""
    u, peak, distances, error, reached = lanes(), lanes(), lanes(), lanes(), lanes()
    for column in range(0, state.shape[1], TILE):
        highest, extreme, total = state[_PEAK, column:], state[_EXTREME, column:], state[_ERRORS, column:]
        for k in range(1, len(steps)):
            uniforms(at(draws, draws.step + k, column), 0, u)
            first, last, skew = steps[k - 1].log_forward, steps[k].log_forward, direction * steps[k].skew
            before, after = log_spot[k - 1, column:], log_spot[k, column:]
            earlier, later = variation[k - 1, column:], variation[k, column:]
            for i in range(TILE):
                start, end = direction * (first + before[i]), direction * (last + after[i])
                peak[i] = larger(maximum(start, end, later[i] - earlier[i], skew, u[i]), highest[i])
                distances[i] = 0.5 * direction * (highest[i] + peak[i] - start - end)
            if len(jumped):
                given = jumped[k, column:]
                for i in range(TILE):
                    peak[i] = select(given[i] > -math.inf, larger(given[i], highest[i]), peak[i])
            if len(errors):
                on_level(errors[k], variances[k - 1, column:], variances[k, column:], distances, error)
                for i in range(TILE):
                    reached[i] = exp(direction * peak[i])
                for i in range(TILE):
                    total[i] += error[i] * (reached[i] - extreme[i])
                    extreme[i] = reached[i]
            for i in range(TILE):
                highest[i] = peak[i]


@kernel
def _extremes_of_pieces(steps: Any, direction: float, pieces: Pieces, out: Array) -> None:
    for j in range(len(pieces.rows)):
        row, path, opening, closing = pieces.rows[j], pieces.paths[j], pieces.shares[0, j], pieces.shares[1, j]
        if row < len(steps):
            first, carry = steps[row - 1].log_forward, steps[row].log_forward - steps[row - 1].log_forward
            start = direction * (first + opening * carry + pieces.log_spots[0, j])
            end = direction * (first + closing * carry + pieces.log_spots[1, j])
            skew = direction * steps[row].skew * (closing - opening)
            out[row, path] = max(out[row, path], maximum(start, end, pieces.variances[j], skew, pieces.uniforms[j]))
