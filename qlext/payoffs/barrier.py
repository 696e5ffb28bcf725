"""Single and double barrier options."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from qlext.montecarlo.dynamics import Dynamics
from qlext.montecarlo.market import Market
from qlext.montecarlo.paths import Segment
from qlext.montecarlo.payoff import Context, Edged, PathPricer, Payoff, Preintegrable, Prepared, Traits
from qlext.payoffs.controls.claims import Claim
from qlext.payoffs.controls.static_hedge import FEWEST_STEPS, HedgeFit, Level, LevelValues, can_hedge, on_level
from qlext.payoffs.monitoring.bridge import NO_JUMPS
from qlext.payoffs.monitoring.corridor import corridor, survival_of_jumps, survive
from qlext.payoffs.preintegration.discrete_barrier import PreintegratedBarrier, ends_of_runs
from qlext.payoffs.striked import Striked
from qlext.sampling.jit import TILE, Array, kernel, lanes, select
from qlext.sampling.maths import exp

# The rows of a state: the probability of no hit, what the hits brought, and the spot at expiry and at the hit.
_ALIVE, _AT_HITS, _LOG_SPOT, _STOPPED = range(4)


class _Hedge(NamedTuple):
    #: It follows the contract until a barrier is hit.
    claim: Claim
    #: For a knock-in, it follows the option from then on.
    vanilla: Claim | None


@dataclass(frozen=True, eq=False)
class Barrier(Payoff, Prepared, Preintegrable, Edged):
    """An option that is knocked in or out at ``low`` or ``high``, of which one may be zero or infinite.

    A knock-out pays its rebate when it is hit, and a knock-in at expiry. Under continuous monitoring each path
    carries the probability that the bridges between its nodes have all survived.
    """

    payoff: Striked
    expiry: float
    low: float
    high: float
    knock_in: bool
    rebate: float
    #: The times of discrete monitoring; None if it is continuous.
    monitoring: Array | None = None
    hedge: _Hedge | None = None

    @property
    def levels(self) -> list[Level]:
        """The finite ones, the lower first."""
        return [
            Level(math.log(level), side) for level, side in ((self.low, -1.0), (self.high, 1.0)) if 0 < level < math.inf
        ]

    @property
    def traits(self) -> Traits:
        return Traits(
            monitors=self.monitoring is None,
            never_negative=self.payoff.never_negative and self.rebate >= 0,
            discontinuous=True,
        )

    @property
    def fixings(self) -> Array:
        return np.union1d([] if self.monitoring is None else self.monitoring, [self.expiry])

    def spot_range(self, context: Context, asset: int) -> tuple[float, float]:
        return (
            (self.low, self.high)
            if self.traits.monitors or self.fixings[0] == 0
            else super().spot_range(context, asset)
        )

    def spot_features(self, context: Context, asset: int) -> tuple[Array, Array] | None:
        if self.monitoring is None:
            return None
        times = self.monitoring[self.monitoring > 0]
        levels = np.log([level for level in (self.low, self.high) if 0 < level < math.inf])
        return times, abs(context.market.log_forward(times)[:, None] - levels).min(axis=1)

    def preintegrated(self, context: Context) -> Payoff:
        hit = context.market.spot in (self.low, self.high) and self.fixings[0] == 0
        if hit or (self.payoff.unbounded and not context.light_tailed) or not (jumps := self.spot_features(context, 0)):
            return self
        times, distances = jumps
        terms = self.payoff, self.expiry, self.low, self.high, self.knock_in, self.rebate
        return PreintegratedBarrier(*terms, times, ends_of_runs(context, times, distances, self.expiry))

    def prepared(self, dynamics: Dynamics, markets: Sequence[Market], controlled: bool) -> Payoff:
        market = markets[0]
        if not (
            controlled
            and self.traits.monitors
            and self.low < market.spot < self.high
            and can_hedge(dynamics, market, self.expiry)
        ):
            return self
        fit = HedgeFit(dynamics, market, self.expiry, math.log(market.spot), self.levels)
        nothing = np.zeros(fit.window.terms, complex)
        if self.knock_in:
            vanilla = Claim.like(self.payoff, fit.window)
            at_hits = (fit.terms * vanilla.coefficients).sum(axis=1).real
            return replace(
                self, hedge=_Hedge(fit.claim(np.full(len(fit.live), self.rebate), nothing, at_hits), vanilla)
            )
        payoff, linear = fit.window.bounded_part(self.payoff)
        if self.high < math.inf:
            payoff, linear = self.payoff(np.exp(np.minimum(fit.window.points, math.log(self.high)))), nothing
        rebates = self.rebate * market.discount(fit.times) / market.discount(self.expiry)
        return replace(self, hedge=_Hedge(fit.claim(payoff, linear, rebates), None))

    def pricer(self, context: Context) -> PathPricer:
        if self.hedge is not None and context.nodes([self.expiry])[0] >= FEWEST_STEPS:
            return _HedgedPricer(self, self.hedge, context)
        return _Pricer(self, context)


class _Pricer(PathPricer):
    """The spot stopped at the barrier is a martingale: it serves as a control, or bounds a call."""

    rows = 4
    cost_by_node = 1.2

    def __init__(self, terms: Barrier, context: Context) -> None:
        self._terms, self._context = terms, context
        self._expiry = context.nodes([terms.expiry])
        log_forwards, discounts = context.market.log_forward(context.times), context.market.discount(context.times)
        self._forward, self._discount = math.exp(log_forwards[self._expiry[0]]), discounts[self._expiry[0]]
        watched = context.times <= terms.expiry
        if terms.monitoring is None:
            discounts[1:] = np.sqrt(discounts[1:] * discounts[:-1])
        else:
            watched = np.isin(context.times, terms.monitoring)
        self._levels = corridor(context, terms.low, terms.high, watched=watched, discount=discounts)
        self._unbounded = terms.payoff.unbounded and (terms.knock_in or terms.high == math.inf)
        if self._unbounded and not context.parity:
            self.tail_time = terms.expiry

    def observe(self, state: Array, segments: Sequence[Segment]) -> None:
        (segment,) = segments
        levels = self._levels[segment.first : segment.span.stop]
        jumped = survival_of_jumps(levels, segment) if self._terms.traits.monitors else NO_JUMPS
        _watch(levels, self._terms.traits.monitors, segment.log_spot, segment.quadratic_variation, jumped, state)
        for _, row in segment.rows_at(self._expiry):
            state[_LOG_SPOT] = segment.log_spot[row]

    def start(self, size: int) -> Array:
        state = super().start(size)
        terms, spot = self._terms, self._context.market.spot
        if spot in (terms.low, terms.high) and (terms.traits.monitors or terms.fixings[0] == 0):
            state[_STOPPED], state[_AT_HITS] = 1.0, self._context.market.discount(0.0)
        else:
            state[_ALIVE] = 1.0
        return state

    def finish(self, state: Array) -> Array:
        terms, alive, growth = self._terms, state[_ALIVE], np.exp(state[_LOG_SPOT])
        option = terms.payoff(self._forward * growth)
        stopped = state[_STOPPED] + alive * growth
        if terms.knock_in:
            value, hedge = (1.0 - alive) * option + alive * terms.rebate, growth - stopped
        else:
            value, hedge = alive * option + state[_AT_HITS] * (terms.rebate / self._discount), stopped - 1.0
        if self._context.parity and self._unbounded:
            value -= terms.payoff.units * self._forward * hedge
        controls = [stopped - 1.0, growth - 1.0] if self._context.spot_controls else []
        return np.array([self._discount * value, *controls])


class _HedgedPricer(PathPricer):
    """It samples the errors of the static hedge: at expiry, and when a barrier is hit. They are bounded."""

    hedged = True
    rows = 3
    cost_by_node, cost_by_path = 1.5, 5.0

    def __init__(self, terms: Barrier, hedge: _Hedge, context: Context) -> None:
        market, self._terms, self._hedge = context.market, terms, hedge
        self._expiry = context.nodes([terms.expiry])
        nodes = context.times[: self._expiry[0] + 1]
        self._log_forward, self._discount = market.log_forward(terms.expiry), market.discount(terms.expiry)
        self._levels = corridor(context, terms.low, terms.high)[: len(nodes)]
        values = LevelValues(hedge.claim.window, context.dynamics, market, nodes)
        self._known = values.today(hedge.claim, math.log(market.spot))
        # What a hit brings, less the hedge that it ends.
        brought, rebates = (
            -hedge.claim.coefficients,
            terms.rebate * market.discount(values.times[1:-1]) / self._discount,
        )
        if hedge.vanilla is not None:
            brought, rebates = brought + hedge.vanilla.coefficients, 0.0 * rebates
        self._errors = np.array([values.polynomials(brought, each.log_level, rebates) for each in terms.levels])

    def start(self, size: int) -> Array:
        state = super().start(size)
        state[_ALIVE] = 1.0
        return state

    def observe(self, state: Array, segments: Sequence[Segment]) -> None:
        (segment,) = segments
        nodes = slice(segment.first, segment.span.stop)
        paths = segment.log_spot, segment.quadratic_variation, segment.variance
        _watch_hedge(self._levels[nodes], self._errors, segment.first, *paths, state)
        for _, row in segment.rows_at(self._expiry):
            state[_LOG_SPOT] = segment.log_spot[row]

    def finish(self, state: Array) -> Array:
        terms, hedge, alive, log_spots = self._terms, self._hedge, state[_ALIVE], state[_LOG_SPOT] + self._log_forward
        option = terms.payoff(np.exp(log_spots))
        if hedge.vanilla is None:
            at_expiry = alive * (option - hedge.claim(log_spots))
        else:
            at_expiry = alive * (terms.rebate - hedge.claim(log_spots))
            at_expiry += (1.0 - alive) * (option - hedge.vanilla(log_spots))
        return self._discount * (self._known + state[_AT_HITS] + at_expiry)[None]


@kernel
def _watch(levels: Any, continuous: bool, log_spot: Array, variation: Array, jumped: Array, state: Array) -> None:
    survival, variance, upper, hit = lanes(), lanes(), lanes(), lanes()
    for column in range(0, state.shape[1], TILE):
        alive, rebate, stopped = state[_ALIVE, column:], state[_AT_HITS, column:], state[_STOPPED, column:]
        for k in range(1, len(levels)):
            if levels[k].watched == 0.0:
                continue
            low, high, discount = levels[k].low, levels[k].high, levels[k].discount
            before, after = log_spot[k - 1, column:], log_spot[k, column:]
            if continuous:
                earlier, later = variation[k - 1, column:], variation[k, column:]
                for i in range(TILE):
                    variance[i] = later[i] - earlier[i]
                survive(levels[k - 1], levels[k], before, after, variance, survival, upper)
            else:
                for i in range(TILE):
                    survival[i] = select((after[i] > low) & (after[i] < high), 1.0, 0.0)
            if len(jumped):
                given = jumped[k, column:]
                for i in range(TILE):
                    survival[i] = select(given[i] < 0.0, survival[i], given[i])
            for i in range(TILE):
                hit[i] = alive[i] * (1.0 - survival[i])
                alive[i] *= survival[i]
            for i in range(TILE):
                rebate[i] += hit[i] * discount
                stopped[i] += hit[i] * exp(after[i])


@kernel
def _watch_hedge(
    levels: Any, errors: Array, first: int, log_spot: Array, variation: Array, variances: Array, state: Array
) -> None:
    """``errors`` has the polynomials of the hedge's error at each finite level, the lower first."""
    survival, variance, upper, distances, error, share = lanes(), lanes(), lanes(), lanes(), lanes(), lanes()
    for column in range(0, state.shape[1], TILE):
        alive, total = state[_ALIVE, column:], state[_AT_HITS, column:]
        for k in range(1, len(levels)):
            start, end = levels[k - 1], levels[k]
            before, after = log_spot[k - 1, column:], log_spot[k, column:]
            earlier, later = variation[k - 1, column:], variation[k, column:]
            for i in range(TILE):
                variance[i] = later[i] - earlier[i]
            survive(start, end, before, after, variance, survival, upper)
            for side in range(len(errors)):
                is_low = side == 0 and math.isfinite(end.low)
                level = 0.5 * (start.low + end.low if is_low else start.high + end.high)
                for i in range(TILE):
                    distances[i] = level - 0.5 * (before[i] + after[i])
                    share[i] = select(len(errors) == 1, 1.0, select(is_low, 1.0 - upper[i], upper[i]))
                on_level(errors[side, first + k], variances[k - 1, column:], variances[k, column:], distances, error)
                for i in range(TILE):
                    total[i] += alive[i] * (1.0 - survival[i]) * share[i] * error[i]
            for i in range(TILE):
                alive[i] *= survival[i]
