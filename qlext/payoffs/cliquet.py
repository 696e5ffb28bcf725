"""Forward-start options, alone or in a strip."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qlext.montecarlo.paths import Segment
from qlext.montecarlo.payoff import Context, PathPricer, ScheduledPayoff, Traits
from qlext.payoffs.striked import Black, Striked
from qlext.sampling.jit import Array

_VALUE, _AT_ENDS, _AT_RESETS, _GROWTH, _LOG_MEAN, _LOG_VARIANCE = range(6)


@dataclass(frozen=True, eq=False)
class Cliquet(ScheduledPayoff):
    """At each of ``times`` but the first, pays an option struck at ``moneyness`` times the spot at the one before."""

    times: Array
    sign: float
    moneyness: float

    traits = Traits(spots=False, never_negative=True)

    def pricer(self, context: Context) -> PathPricer:
        return _Pricer(self, context)


class _Pricer(PathPricer):
    """Given the variance path, the periods' returns are independent lognormals."""

    rows = 6
    cost_by_node = 2.5

    def __init__(self, terms: Cliquet, context: Context) -> None:
        log_forwards = context.market.log_forward(terms.times)
        self._scales = context.market.discount(terms.times[1:]) * np.exp(log_forwards[:-1])
        growths = np.diff(log_forwards)
        by_parity = context.parity and terms.sign > 0
        option = Striked.plain(-1.0 if by_parity else terms.sign, terms.moneyness)
        self._options = [Black([option], *period) for period in zip(growths, self._scales, strict=True)]
        self._known = self._scales @ (np.exp(growths) - terms.moneyness) if by_parity else 0.0
        self._nodes = context.nodes(terms.times)
        self._outputs = 3 if context.spot_controls else 1
        self.tail_time = terms.times[-1 if option.unbounded else -2]

    def start(self, size: int) -> Array:
        state = super().start(size)
        state[_VALUE], state[_GROWTH] = self._known, 1.0
        for position in range(np.count_nonzero(self._nodes == 0)):
            self._fix(state, position, state[_LOG_MEAN], state[_LOG_VARIANCE])
        return state

    def observe(self, state: Array, segments: Sequence[Segment]) -> None:
        (segment,) = segments
        for position, row in segment.rows_at(self._nodes):
            self._fix(state, position, segment.log_mean[row], segment.log_variance[row])

    def _fix(self, state: Array, position: int, mean: Array, variance: Array) -> None:
        option, gain = self._options[max(position - 1, 0)](mean - state[_LOG_MEAN], variance - state[_LOG_VARIANCE])
        growth = state[_GROWTH] * (1.0 + gain)
        if position > 0:
            state[_VALUE] += state[_GROWTH] * option
            state[_AT_ENDS] += self._scales[position - 1] * (growth - 1.0)
            state[_AT_RESETS] += self._scales[position - 1] * (state[_GROWTH] - 1.0)
        state[_GROWTH], state[_LOG_MEAN], state[_LOG_VARIANCE] = growth, mean, variance

    def finish(self, state: Array) -> Array:
        return state[: self._outputs]
