"""Single and double barrier options."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qlext.montecarlo.paths import Pieces, Segment
from qlext.montecarlo.payoff import Context, PathPricer, Payoff
from qlext.payoffs.bridge import IMAGES, LONGEST_STEP, NO_JUMPS, reflections, skews, touch_probability
from qlext.payoffs.striked import Striked
from qlext.sampling.jit import TILE, Array, kernel, lanes, select
from qlext.sampling.maths import exp, larger, smaller
from qlext.sampling.tables import per_step

_ALIVE, _REBATE, _STOPPED, _LOG_SPOT = range(4)
_NEGLIGIBLE_IMAGES = 10.0  # Past this many variances, the first pair of reflections adds under 1e-8.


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
        self._levels = per_step(
            watched=watched,
            low=low - log_forwards,
            high=math.log(terms.high) - log_forwards,
            discount=discounts,
            skew=skews(context, terms.low if terms.high == math.inf else terms.high if terms.low == 0 else None),
        )
        self._unbounded = terms.payoff.unbounded and (terms.knock_in or terms.high == math.inf)
        if self._unbounded and not context.parity:
            self.exposure = terms.expiry

    def observe(self, state: Array, segments: Sequence[Segment]) -> None:
        (segment,) = segments
        levels = self._levels[segment.first : segment.span.stop]
        jumped = NO_JUMPS
        if segment.pieces is not None and self._terms.monitors:
            jumped = np.full(segment.log_spot.shape, -1.0)
            _survive_pieces(levels, segment.pieces, jumped)
        _watch(levels, self._terms.monitors, segment.log_spot, segment.quadratic_variation, jumped, state)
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
def _watch(levels: Any, continuous: bool, log_spot: Array, variation: Array, jumped: Array, state: Array) -> None:
    """Carry the state over a segment. ``jumped`` has the survival of steps with jumps, and is negative elsewhere."""
    survival, variance, hit = lanes(), lanes(), lanes()
    for column in range(0, state.shape[1], TILE):
        alive, rebate, stopped = state[_ALIVE, column:], state[_REBATE, column:], state[_STOPPED, column:]
        for k in range(1, len(levels)):
            if levels[k].watched == 0.0:
                continue
            low, high, discount = levels[k].low, levels[k].high, levels[k].discount
            before, after = log_spot[k - 1, column:], log_spot[k, column:]
            for i in range(TILE):
                survival[i] = select((after[i] > low) & (after[i] < high), 1.0, 0.0)
            if continuous:
                earlier, later = variation[k - 1, column:], variation[k, column:]
                for i in range(TILE):
                    variance[i] = later[i] - earlier[i]
                _bridge(levels[k - 1], levels[k], before, after, variance, survival)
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
def _bridge(start: Any, end: Any, before: Array, after: Array, variance: Array, survival: Array) -> None:
    """Take from ``survival`` the probability of touching a barrier within the step."""
    skew, width = end.skew, end.high - end.low
    for first, last in ((start.low, end.low), (start.high, end.high)):
        if math.isfinite(last):
            for i in range(TILE):
                survival[i] -= touch_probability(first - before[i], last - after[i], variance[i], skew)
    both = 0
    if math.isfinite(width):
        for i in range(TILE):
            both += width * (width - abs(after[i] - before[i])) < _NEGLIGIBLE_IMAGES * variance[i]
    for image in range(1, IMAGES + 1 if both > 0 else 0):
        first, last = start.low, end.low
        for i in range(TILE):
            a, b = smaller(larger(before[i] - first, 0.0), width), smaller(larger(after[i] - last, 0.0), width)
            inside = (b > 0.0) & (b < width) & (variance[i] < LONGEST_STEP * width * width)
            survival[i] = select(inside, survival[i] + reflections(a, b, width, variance[i], image), -1.0)
    for i in range(TILE):
        survival[i] = smaller(larger(survival[i], 0.0), 1.0)


@kernel
def _survive_pieces(levels: Any, pieces: Pieces, out: Array) -> None:
    """Put in ``out`` the probability that all the pieces of a step survive. A jump past a barrier hits it."""
    for j in range(len(pieces.rows)):
        row, path, variance = pieces.rows[j], pieces.paths[j], pieces.variances[j]
        start, end = levels[row - 1], levels[row]
        width, skew = end.high - end.low, end.skew * (pieces.shares[1, j] - pieces.shares[0, j])
        # Measure the spot against the barriers as they stand at the end of the step.
        drift = end.low - start.low if math.isfinite(end.low) else end.high - start.high
        a = pieces.log_spots[0, j] + drift * (1.0 - pieces.shares[0, j])
        b = pieces.log_spots[1, j] + drift * (1.0 - pieces.shares[1, j])
        survival = 0.0
        if end.low < min(a, b) and max(a, b) < end.high and variance < LONGEST_STEP * width * width:
            survival = 1.0
            for level in (end.low, end.high):
                survival -= touch_probability(level - a, level - b, variance, skew) if math.isfinite(level) else 0.0
            for image in range(1, IMAGES + 1 if math.isfinite(width) else 0):
                survival += reflections(a - end.low, b - end.low, width, variance, image)
        out[row, path] = abs(out[row, path]) * min(max(survival, 0.0), 1.0)
