"""Single and double barrier options."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qlext.montecarlo.paths import Segment
from qlext.montecarlo.payoff import Context, PathPricer, Payoff
from qlext.payoffs.bridge import excursion_variance, skews
from qlext.payoffs.striked import Striked
from qlext.sampling.jit import TILE, Array, kernel, lanes, select
from qlext.sampling.maths import exp, larger, smaller

_ALIVE, _REBATE, _STOPPED, _LOG_SPOT = range(4)
_IMAGES = 4  # Pairs of reflections; enough for a step whose variance is twice the squared width of the corridor.


@dataclass(frozen=True, eq=False)
class Barrier(Payoff):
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

    @property
    def monitors(self) -> bool:
        return self.monitoring is None

    @property
    def discontinuous(self) -> bool:
        return True

    @property
    def fixings(self) -> Array:
        return np.union1d([] if self.monitoring is None else self.monitoring, [self.expiry])

    def spot_range(self) -> tuple[float, float]:
        return (self.low, self.high) if self.monitors or self.fixings[0] == 0 else super().spot_range()

    def pricer(self, context: Context) -> PathPricer:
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
        low = math.log(terms.low) if terms.low > 0 else -math.inf
        self._levels = np.column_stack(
            [watched, low - log_forwards, math.log(terms.high) - log_forwards, discounts, skews(context)]
        )
        self._unbounded = terms.payoff.unbounded and (terms.knock_in or terms.high == math.inf)
        if self._unbounded and not context.parity:
            self.exposure = terms.expiry

    def observe(self, state: Array, segments: Sequence[Segment]) -> None:
        (segment,) = segments
        levels = self._levels[segment.first : segment.span.stop]
        _watch(levels, self._terms.monitors, segment.log_spot, segment.quadratic_variation, state)
        for _, row in segment.rows_at(self._expiry):
            state[_LOG_SPOT] = segment.log_spot[row]

    def start(self, size: int) -> Array:
        state = super().start(size)
        terms, spot = self._terms, self._context.market.spot
        if spot in (terms.low, terms.high) and (terms.monitors or terms.fixings[0] == 0):
            state[_STOPPED], state[_REBATE] = 1.0, self._context.market.discount(0.0)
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
            value, hedge = alive * option + state[_REBATE] * (terms.rebate / self._discount), stopped - 1.0
        if self._context.parity and self._unbounded:
            value -= terms.payoff.units * self._forward * hedge
        controls = [stopped - 1.0, growth - 1.0] if self._context.spot_controls else []
        return np.array([self._discount * value, *controls])


@kernel
def _watch(levels: Array, continuous: bool, log_spot: Array, variation: Array, state: Array) -> None:
    survival, variance = lanes(), lanes()
    for column in range(0, state.shape[1], TILE):
        alive, rebate, stopped = state[_ALIVE, column:], state[_REBATE, column:], state[_STOPPED, column:]
        for k in range(1, len(levels)):
            if levels[k, 0] == 0.0:
                continue
            low, high, discount = levels[k, 1], levels[k, 2], levels[k, 3]
            before, after = log_spot[k - 1, column:], log_spot[k, column:]
            for i in range(TILE):
                survival[i] = select((after[i] > low) & (after[i] < high), 1.0, 0.0)
            if continuous:
                earlier, later = variation[k - 1, column:], variation[k, column:]
                for i in range(TILE):
                    variance[i] = later[i] - earlier[i]
                _bridge(levels[k - 1], levels[k], before, after, variance, survival)
            for i in range(TILE):
                variance[i] = alive[i] * (1.0 - survival[i])
                alive[i] *= survival[i]
            for i in range(TILE):
                rebate[i] += variance[i] * discount
                stopped[i] += variance[i] * exp(after[i])


@kernel
def _bridge(start: Array, end: Array, before: Array, after: Array, variance: Array, survival: Array) -> None:
    """Take from ``survival`` the probability of touching a barrier within the step, by the method of images."""
    skew = end[4]
    for side in (1, 2):
        first, last = start[side], end[side]
        if math.isfinite(last):
            for i in range(TILE):
                a, b = first - before[i], last - after[i]
                survival[i] -= exp(-2.0 * larger(a * b, 0.0) / excursion_variance(variance[i], skew, a + b))
    width = end[2] - end[1]
    both = 0
    if math.isfinite(width):
        for i in range(TILE):
            both += width * (width - abs(after[i] - before[i])) < 10.0 * variance[i]
    if both > 0:
        for image in range(1, _IMAGES + 1):
            shift = image * width
            for i in range(TILE):
                a = smaller(larger(before[i] - start[1], 0.0), width)
                b = smaller(larger(after[i] - end[1], 0.0), width)
                scale = -2.0 / larger(variance[i], 1e-300)
                added = exp(scale * shift * (shift + b - a)) + exp(scale * shift * (shift + a - b))
                added -= exp(scale * (shift + a) * (shift + b))
                added -= exp(scale * (shift + width - a) * (shift + width - b))
                inside = (b > 0.0) & (b < width) & (variance[i] < 2.0 * width * width)
                survival[i] = select(inside, survival[i] + added, -1.0)
    for i in range(TILE):
        survival[i] = smaller(larger(survival[i], 0.0), 1.0)
