"""A payoff that jumps at a date close to today, with that jump integrated out, for its Greeks.

The worst of the assets is under a level at that date if the first step of the paths' `Factor` is under some threshold,
which it is with a probability p. So each path is valued twice, with that step drawn from either side of the threshold,
and the two values are weighed by p and 1 - p. Both paths, and p, move smoothly with today's spots.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qlext.montecarlo.paths import Segment
from qlext.montecarlo.payoff import Context, PathPricer, Payoff, Traits
from qlext.payoffs.preintegration.thresholds import NO_SLOPE, factor_of
from qlext.sampling.jit import Array, kernel
from qlext.sampling.maths import inside_unit, inverse_normal, normal_cdf


@dataclass(frozen=True, eq=False)
class SplitAtFirstDate(Payoff):
    """The price of ``terms``, which must not integrate over the step to the first observed node themselves."""

    terms: Payoff
    #: For each asset, the log of the spot at which it jumps.
    log_levels: Array

    @property
    def traits(self) -> Traits:
        return Traits(multi_asset=True, uses_factor=True, monitors=self.terms.traits.monitors)

    @property
    def fixings(self) -> Array:
        return self.terms.fixings

    def pricer(self, context: Context) -> PathPricer:
        return _Pricer(self, context)


class _Pricer(PathPricer):
    """Its state has p; then for each side, what is added to each asset's log spots, and the other pricer's state."""

    def __init__(self, split: SplitAtFirstDate, context: Context) -> None:
        self._pricer = pricer = split.terms.pricer(context)
        self._levels = split.log_levels - [market.log_forward(context.times[1]) for market in context.markets]
        self.rows = 1 + 2 * (len(self._levels) + pricer.rows)
        self.cost_by_node, self.cost_by_path = 2 * pricer.cost_by_node, 2 * pricer.cost_by_path

    def _sides(self, state: Array) -> list[list[Array]]:
        return [np.split(side, [len(self._levels)]) for side in np.split(state[1:], 2)]

    def start(self, size: int) -> Array:
        state = super().start(size)
        for _, own in self._sides(state):
            own[:] = self._pricer.start(size)
        return state

    def observe(self, state: Array, segments: Sequence[Segment]) -> None:
        sides, opening = self._sides(state), int(segments[0].first == 0)
        if opening:
            factors = list(map(factor_of, segments))
            deviation = np.sqrt(factors[0].variance[1] + NO_SLOPE)
            slopes = np.array([factor.covariance[1] + NO_SLOPE for factor in factors]) / deviation
            distances = self._levels[:, None] - [segment.log_spot[1] for segment in segments]
            moves = np.empty((2, state.shape[1]))
            _draw_sides(factors[0].level[1] / deviation, (distances / slopes).max(axis=0), state[0], moves)
            for (added, _), move in zip(sides, moves, strict=True):
                added[:] = slopes * move
        for added, own in sides:
            moved = [segment._replace(log_spot=segment.log_spot.copy()) for segment in segments]
            for segment, shift in zip(moved, added, strict=True):
                segment.log_spot[opening:] += shift
            self._pricer.observe(own, moved)

    def finish(self, state: Array) -> Array:
        under, over = (self._pricer.finish(own)[:1] for _, own in self._sides(state))
        return over + state[0] * (under - over)


@kernel
def _draw_sides(normals: Array, to_threshold: Array, probabilities: Array, moves: Array) -> None:
    """Write the probability of being under the threshold, and how far each normal moves to be under it and over it."""
    for i in range(len(normals)):
        p, u = normal_cdf(normals[i] + to_threshold[i]), normal_cdf(normals[i])
        probabilities[i] = p
        moves[0, i] = inverse_normal(inside_unit(p * u)) - normals[i]
        moves[1, i] = -inverse_normal(inside_unit((1.0 - p) * (1.0 - u))) - normals[i]
