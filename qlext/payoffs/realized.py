"""Payoffs of realised variance."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qlext.errors import Error
from qlext.montecarlo.dividends import LOG_OF_ZERO
from qlext.montecarlo.dynamics import Dynamics, MeanVariance
from qlext.montecarlo.market import Market
from qlext.montecarlo.paths import Segment
from qlext.montecarlo.payoff import Context, PathPricer, Payoff, ScheduledPayoff, Traits
from qlext.payoffs.custom import UserFunction
from qlext.payoffs.striked import Striked
from qlext.sampling.jit import Array, kernel, select
from qlext.sampling.maths import exp

_SKIPPED, _OPENING, _RETURN = range(3)


class Swap(NamedTuple):
    """Pays ``notional`` times the excess over ``strike`` of the capped variance, or of the capped volatility."""

    notional: float
    strike: float
    cap: float = math.inf
    volatility: bool = False

    @property
    def linear(self) -> bool:
        """Whether it is linear in the variance."""
        return self.cap == math.inf and not self.volatility

    def __call__(self, variance: Array) -> Array:
        return self.notional * (np.minimum(np.sqrt(variance) if self.volatility else variance, self.cap) - self.strike)


@dataclass(frozen=True, eq=False)
class RealizedVariance(ScheduledPayoff):
    """Pays a function of ``scale`` times the sum of the squared returns."""

    function: Swap | Striked | UserFunction
    scale: float
    simple: bool
    #: The closes so far, and the times of those to come.
    past: Array
    times: Array
    payment: float

    @property
    def traits(self) -> Traits:
        return Traits(
            accrues=True,
            never_negative=isinstance(self.function, Striked) and self.function.never_negative,
            discontinuous=isinstance(self.function, UserFunction),
        )

    def pricer(self, context: Context) -> PathPricer:
        return _RealizedPricer(self, context)

    def settled(self, spot: float) -> tuple[float, float | None]:
        """The sum of the squared returns that are known, and the close from which the next one runs, if any."""
        closes = np.concatenate([self.past, np.full(np.sum(self.times == 0), spot)])
        returns = np.diff(closes) / closes[:-1] if self.simple else np.diff(np.log(closes))
        return float(np.sum(returns**2)), float(closes[-1]) if len(closes) else None

    def mean(self, dynamics: Dynamics, market: Market) -> float | None:
        """The mean of the realised variance, if the model has it; infinite if a second moment has exploded."""
        total, close = self.settled(market.spot)
        times = self.times[self.times > 0]
        levels = market.log_forward(times)
        if close is not None:
            times, levels = np.append(0.0, times), np.append(math.log(close), levels)
        if len(times) > 1:
            if (squares := MeanVariance.of(dynamics).mean_squared_returns(times, np.diff(levels), self.simple)) is None:
                return None
            total += squares.sum()
        return self.scale * total


class _RealizedPricer(PathPricer):
    rows = 3

    def __init__(self, terms: RealizedVariance, context: Context) -> None:
        self._terms = terms
        self._total, close = terms.settled(context.market.spot)
        self._level = math.log(close or 1.0)
        nodes = context.nodes(terms.times)
        self._roles = np.zeros(len(context.times))
        self._roles[nodes] = _RETURN
        if close is None:
            self._roles[nodes[0]] = _OPENING
        self._log_forwards = context.market.log_forward(context.times)
        self._discount = float(context.market.discount(terms.payment))
        # For a plain swap, the known mean would be the answer itself and not a control.
        self._controlled = context.controlled and not (isinstance(terms.function, Swap) and terms.function.linear)
        if terms.simple and len(terms.times):  # Even a bounded payoff has the unbounded variance as its control.
            self.tail_time = float(np.diff(terms.times, prepend=terms.times[0] * (close is None)).max())
            self.power = 2.0
        mean = terms.mean(context.dynamics, context.market) if self._controlled else None
        self._mean = math.inf if mean is None else mean

    def start(self, size: int) -> Array:
        state = super().start(size)
        state[0], state[1] = self._total, self._level
        return state

    def observe(self, state: Array, segments: Sequence[Segment]) -> None:
        (segment,) = segments
        span = segment.span
        _add_squares(self._roles[span], self._log_forwards[span], self._terms.simple, segment.log_spot[1:], state)
        if segment.innovation is not None:
            state[2] = segment.innovation

    def finish(self, state: Array) -> Array:
        function, variance = self._terms.function, self._terms.scale * state[0]
        if not (self._terms.simple or (isinstance(function, Swap) and function.cap < math.inf)):
            variance[state[1] < 0.5 * LOG_OF_ZERO] = math.inf
        if not np.isfinite(variance).all():
            raise Error("a path's spot reached zero or overflowed, so its realised variance is infinite")
        value = function(len(variance), variance.copy()) if isinstance(function, UserFunction) else function(variance)
        control = variance - self._mean if math.isfinite(self._mean) else state[2]
        return np.array([self._discount * value, control][: 1 + self._controlled])


@kernel
def _add_squares(roles: Array, log_forwards: Array, simple: bool, log_spot: Array, state: Array) -> None:
    total, last = state[0], state[1]
    for k in range(len(roles)):
        if roles[k] == _SKIPPED:
            continue
        row, log_forward, counted = log_spot[k], log_forwards[k], roles[k] == _RETURN
        for i in range(len(total)):
            level = log_forward + row[i]
            change = exp(level - last[i]) - 1.0 if simple else level - last[i]
            total[i] += select(counted, change * change, 0.0)
            last[i] = level


@dataclass(frozen=True, eq=False)
class ContinuousVarianceSwap(Payoff):
    """A swap on the quadratic variation of the log of the spot, per year."""

    function: Swap
    opening: float
    payment: float

    traits = Traits(accrues=True, spots=False)

    @property
    def fixings(self) -> Array:
        return np.array([self.opening, self.payment])

    def pricer(self, context: Context) -> PathPricer:
        return _ContinuousPricer(self, context)


class _ContinuousPricer(PathPricer):
    rows = 2

    def __init__(self, terms: ContinuousVarianceSwap, context: Context) -> None:
        self._terms, self._nodes = terms, context.nodes(terms.fixings)
        self._discount = context.market.discount(terms.payment)

    def observe(self, state: Array, segments: Sequence[Segment]) -> None:
        (segment,) = segments
        for position, row in segment.rows_at(self._nodes):
            state[position] = segment.quadratic_variation[row]

    def finish(self, state: Array) -> Array:
        terms = self._terms
        return self._discount * terms.function((state[1:] - state[:1]) / (terms.payment - terms.opening))
