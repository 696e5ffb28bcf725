"""Continuously monitored lookback options."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qlext.montecarlo.paths import Pieces, Segment
from qlext.montecarlo.payoff import Context, PathPricer, Payoff
from qlext.payoffs.bridge import NO_JUMPS, maximum, skews
from qlext.sampling.draws import Draws, at, uniforms
from qlext.sampling.jit import TILE, Array, kernel, lanes, select
from qlext.sampling.maths import larger
from qlext.sampling.tables import per_step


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
        steps = per_step(log_forward=context.market.log_forward(context.times), skew=skews(context))
        self._steps = steps[: self._expiry[0] + 1]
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
        direction, jumped = self._terms.direction, NO_JUMPS
        if segment.pieces is not None:
            jumped = np.full(segment.log_spot.shape, -np.inf)
            _extremes_of_pieces(steps, direction, segment.pieces, jumped)
        _extend(steps, direction, segment.log_spot, segment.quadratic_variation, jumped, draws, state[0])
        for _, row in segment.rows_at(self._expiry):
            state[1] = segment.log_spot[row]

    def finish(self, state: Array) -> Array:
        terms, context = self._terms, self._context
        extreme, gain = np.exp(terms.direction * state[0]), np.expm1(state[1])
        if terms.strike is None:
            final = math.exp(self._steps["log_forward"][-1]) * (
                1.0 if context.parity and terms.sign > 0 else 1.0 + gain
            )
            value = terms.sign * (final - extreme)
        else:
            value = np.maximum(terms.sign * (extreme - terms.strike), 0.0)
        return np.array([context.market.discount(terms.expiry) * value, gain][: 1 + context.spot_controls])


@kernel
def _extend(
    steps: Any, direction: float, log_spot: Array, variation: Array, jumped: Array, draws: Draws, out: Array
) -> None:
    """Raise ``out`` to the maximum of ``direction`` times the log of the spot. ``jumped`` has that of the steps with
    jumps, and minus infinity elsewhere."""
    u, peak = lanes(), lanes()
    for column in range(0, len(out), TILE):
        extreme = out[column:]
        for k in range(1, len(steps)):
            uniforms(at(draws, draws.step + k, column), 0, u)
            first, last, skew = steps[k - 1].log_forward, steps[k].log_forward, direction * steps[k].skew
            before, after = log_spot[k - 1, column:], log_spot[k, column:]
            earlier, later = variation[k - 1, column:], variation[k, column:]
            for i in range(TILE):
                start, end = direction * (first + before[i]), direction * (last + after[i])
                peak[i] = maximum(start, end, later[i] - earlier[i], skew, u[i])
            if len(jumped):
                given = jumped[k, column:]
                for i in range(TILE):
                    peak[i] = select(given[i] > -math.inf, given[i], peak[i])
            for i in range(TILE):
                extreme[i] = larger(peak[i], extreme[i])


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
