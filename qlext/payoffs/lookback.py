"""Continuously monitored lookback options."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qlext.montecarlo.paths import Segment
from qlext.montecarlo.payoff import Context, PathPricer, Payoff
from qlext.payoffs.bridge import excursion_variance, skews
from qlext.sampling.draws import Draws, at, uniforms
from qlext.sampling.jit import TILE, Array, kernel, lanes
from qlext.sampling.maths import larger, log


@dataclass(frozen=True, eq=False)
class Lookback(Payoff):
    """An option on the spot's extreme, which is drawn from the bridge over each step."""

    sign: float
    expiry: float
    #: The extreme so far.
    extreme: float
    #: None if the extreme is the strike.
    strike: float | None

    @property
    def monitors(self) -> bool:
        return True

    @property
    def direction(self) -> float:
        """1 if the extreme is the maximum, and -1 if it is the minimum."""
        return -self.sign if self.strike is None else self.sign

    @property
    def fixings(self) -> Array:
        return np.array([self.expiry])

    def spot_range(self) -> tuple[float, float]:
        level = self.extreme
        if self.strike is not None:
            level = max(level, self.strike) if self.direction > 0 else min(level, self.strike)
        return (0.0, level) if self.direction > 0 else (level, math.inf)

    def pricer(self, context: Context) -> PathPricer:
        return _Pricer(self, context)


class _Pricer(PathPricer):
    rows = 2
    cost_by_node = 1.2

    def __init__(self, terms: Lookback, context: Context) -> None:
        self._terms, self._context = terms, context
        self._expiry = context.nodes(terms.fixings)
        self._steps = np.column_stack([context.market.log_forward(context.times), skews(context)])[
            : self._expiry[0] + 1
        ]
        if terms.direction > 0 or (terms.strike is None and not context.parity):
            self.exposure = terms.expiry

    def start(self, size: int) -> Array:
        state = super().start(size)
        levels = np.log([max(self._terms.extreme, 1e-300), self._context.market.spot])
        state[0] = max(self._terms.direction * levels)
        return state

    def observe(self, state: Array, segments: Sequence[Segment]) -> None:
        (segment,) = segments
        steps, draws = self._steps[segment.first : segment.span.stop], segment.draws._replace(step=segment.first)
        _extend(steps, self._terms.direction, segment.log_spot, segment.quadratic_variation, draws, state[0])
        for _, row in segment.rows_at(self._expiry):
            state[1] = segment.log_spot[row]

    def finish(self, state: Array) -> Array:
        terms, context = self._terms, self._context
        extreme, gain = np.exp(terms.direction * state[0]), np.expm1(state[1])
        if terms.strike is None:
            final = math.exp(self._steps[-1, 0]) * (1.0 if context.parity and terms.sign > 0 else 1.0 + gain)
            value = terms.sign * (final - extreme)
        else:
            value = np.maximum(terms.sign * (extreme - terms.strike), 0.0)
        return np.array([context.market.discount(terms.expiry) * value, gain][: 1 + context.spot_controls])


@kernel
def _extend(steps: Array, direction: float, log_spot: Array, variation: Array, draws: Draws, out: Array) -> None:
    """Raise ``out`` to the maximum of ``direction`` times the log of the spot."""
    u = lanes()
    for column in range(0, len(out), TILE):
        extreme = out[column:]
        for k in range(1, len(steps)):
            uniforms(at(draws, draws.step + k, column), 0, u)
            first, last, skew = steps[k - 1, 0], steps[k, 0], direction * steps[k, 1]
            before, after = log_spot[k - 1, column:], log_spot[k, column:]
            earlier, later = variation[k - 1, column:], variation[k, column:]
            for i in range(TILE):
                a, b = direction * (first + before[i]), direction * (last + after[i])
                variance, level = later[i] - earlier[i], -2.0 * log(u[i])
                # Solve reach**2 = (b - a)**2 + level * excursion_variance(variance, skew, reach).
                half = 0.5 * level * skew
                reach = half + math.sqrt(half * half + (b - a) ** 2 + level * variance)
                reach = math.sqrt((b - a) ** 2 + level * excursion_variance(variance, skew, reach))
                u[i] = 0.5 * (a + b + reach)
            for i in range(TILE):
                extreme[i] = larger(u[i], extreme[i])
