"""Options on an average of the spot."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qlext.montecarlo.dynamics import Affine, Dynamics
from qlext.montecarlo.paths import Segment
from qlext.montecarlo.payoff import Context, PathPricer, Payoff, Traits
from qlext.payoffs.controls.geometric_average import GeometricAverage
from qlext.payoffs.striked import Black, Striked
from qlext.sampling.jit import Array, kernel
from qlext.sampling.maths import exp

_BLUR = 0.04  # Of the geometric control's kink, in standard deviations.
_FARTHEST_CONTROL = 6.0  # Standard deviations from the money, past which the put follows nothing.
_NARROWEST_CONTROL = 1e-5  # Under this standard deviation, its mean is lost in rounding.


class Average(NamedTuple):
    """An average of the spot, of which a part may be past."""

    geometric: bool
    #: The fixings to come; or, if ``continuous``, the start and the end of the averaging.
    times: Array
    continuous: bool = False
    #: How many fixings are past, and the sum of them or, for a geometric average, of their logs.
    past_count: int = 0
    past_sum: float = 0.0

    def weights(self, context: Context) -> tuple[Array, float]:
        """The weight of each node in the average, and the past fixings' part of it."""
        nodes = context.nodes(self.times)
        if self.continuous and nodes[0] < nodes[-1]:
            halves = np.diff(np.clip(context.times, *self.times)) / (2 * (self.times[1] - self.times[0]))
            return np.pad(halves, (0, 1)) + np.pad(halves, (1, 0)), 0.0
        count = len(self.times) + self.past_count
        return np.bincount(nodes, minlength=len(context.times)) / count, self.past_sum / count


@dataclass(frozen=True, eq=False)
class _Asian(Payoff):
    payoff: Striked
    expiry: float
    average: Average

    @property
    def traits(self) -> Traits:
        return Traits(never_negative=True, monitors=self.average.continuous)

    @property
    def fixings(self) -> Array:
        return self.average.times


class GeometricAsian(_Asian):
    """An option on the geometric average, which is lognormal given the variance path."""

    @property
    def traits(self) -> Traits:
        return super().traits._replace(spots=False)

    def pricer(self, context: Context) -> PathPricer:
        return _GeometricPricer(self, context)


class ArithmeticAsian(_Asian):
    """An option on the arithmetic average. Its controls are that average, the geometric one, and a put on it."""

    def pricer(self, context: Context) -> PathPricer:
        return _ArithmeticPricer(self, context)


class AverageStrikeAsian(_Asian):
    """An option on ``S - A``, struck at zero, with the spot S at expiry and the average A. Its controls are S and A."""

    @property
    def fixings(self) -> Array:
        return np.union1d(self.average.times, [self.expiry])

    def pricer(self, context: Context) -> PathPricer:
        return _AverageStrikePricer(self, context)


class _AverageStrikePricer(PathPricer):
    rows = 3
    cost_by_path = 2.0

    def __init__(self, terms: AverageStrikeAsian, context: Context) -> None:
        self._terms, self._context, self._expiry = terms, context, context.nodes([terms.expiry])
        self._weights, past = terms.average.weights(context)
        log_forwards = context.market.log_forward(context.times)
        self._forward, self._amounts = math.exp(log_forwards[self._expiry[0]]), self._weights * np.exp(log_forwards)
        self._known = past + (self._weights @ log_forwards if terms.average.geometric else self._amounts.sum())
        if not context.parity or (terms.payoff.sign < 0 and terms.average.geometric):
            self.tail_time = terms.expiry

    def observe(self, state: Array, segments: Sequence[Segment]) -> None:
        (segment,) = segments
        _add_gains(self._amounts[segment.span], segment.log_spot[1:], state[0])
        if self._terms.average.geometric:
            _add_rows(self._weights[segment.span], segment.log_spot[1:], state[1])
        for _, row in segment.rows_at(self._expiry):
            state[2] = np.expm1(segment.log_spot[row])

    def finish(self, state: Array) -> Array:
        terms, context, (average_gain, log_geometric, spot_gain) = self._terms, self._context, state
        average = np.exp(self._known + log_geometric) if terms.average.geometric else self._known + average_gain
        value = np.maximum(terms.payoff.sign * (self._forward * (1.0 + spot_gain) - average), 0.0)
        if context.parity:  # What is left is the lesser of the spot and the average.
            value -= self._forward * spot_gain if terms.payoff.sign > 0 else average_gain
        controls = [spot_gain, average_gain / self._forward] if context.spot_controls else []
        return np.array([context.market.discount(terms.expiry) * value, *controls])


class _GeometricPricer(PathPricer):
    rows = 3

    def __init__(self, terms: _Asian, context: Context) -> None:
        self._weights, past = terms.average.weights(context)
        remaining = np.cumsum(self._weights[::-1])[::-1]
        self._variance_weights = -np.diff(remaining**2, append=0.0)
        self._controlled = context.spot_controls
        mean = None
        if context.parity and (law := Affine.of(context.dynamics).affine_law(context.times)) is not None:
            mean = GeometricAverage(law, self._weights).mean
        elif terms.payoff.unbounded:
            self.tail_time = float(self._weights @ context.times)
        log_forward = past + float(self._weights @ context.market.log_forward(context.times))
        self._black = Black([terms.payoff], log_forward, float(context.market.discount(terms.expiry)), parity=mean)

    def observe(self, state: Array, segments: Sequence[Segment]) -> None:
        (segment,) = segments
        weights = self._weights[segment.span]
        _add_rows(weights, segment.log_mean[1:], state[0])
        _add_rows(self._variance_weights[segment.span], segment.log_variance[1:], state[1])
        if self._controlled:
            _add_gains(weights, segment.log_mean[1:] + 0.5 * segment.log_variance[1:], state[2])

    def finish(self, state: Array) -> Array:
        samples = self._black(state[0], state[1])
        samples[1] = state[2]
        return samples[: 1 + self._controlled]


class _ArithmeticPricer(PathPricer):
    rows = 2
    cost_by_path = 3.0

    def __init__(self, terms: _Asian, context: Context) -> None:
        weights, past = terms.average.weights(context)
        self._payoff, self._context = terms.payoff, context
        self._discount = float(context.market.discount(terms.expiry))
        self._amounts = weights * np.exp(context.market.log_forward(context.times))
        self._mean = past + self._amounts.sum()
        self._shares = self._amounts / (self._amounts.sum() or 1.0)
        self._geometric = None
        if context.controlled and self._shares[1:].any():
            moneyness = (terms.payoff.strike - past) / self._amounts.sum()
            self._geometric = _geometric_control(context.dynamics, context.times, self._shares, moneyness)
        if terms.payoff.unbounded and not context.parity:
            self.tail_time = terms.fixings.max(initial=0.0)

    def observe(self, state: Array, segments: Sequence[Segment]) -> None:
        (segment,) = segments
        _add_gains(self._amounts[segment.span], segment.log_spot[1:], state[0])
        if self._geometric:
            _add_rows(self._shares[segment.span], segment.log_spot[1:], state[1])

    def finish(self, state: Array) -> Array:
        gain, log_geometric = state
        value = self._payoff(self._mean + gain)
        if self._context.parity and self._payoff.unbounded:
            value -= self._payoff.units * gain
        samples = [self._discount * value]
        if self._context.spot_controls:
            samples.append(gain / self._mean)
        if self._geometric:
            black, variance, put_mean, mean = self._geometric
            put, growth = black(log_geometric - 0.5 * variance, np.full(len(gain), variance))
            samples.append(put - put_mean)
            if self._context.spot_controls:
                samples.append(growth + (1.0 - mean))
        return np.array(samples)


def _geometric_control(
    dynamics: Dynamics, times: Array, shares: Array, moneyness: float
) -> tuple[Black, float, float, float] | None:
    """A blurred put on the geometric average, the blur's variance, the put's mean and the average's; if worthwhile."""
    if moneyness <= 0 or (affine := Affine.of(dynamics).affine_law(times)) is None:
        return None
    law = GeometricAverage(affine, shares)
    if law.deviation < _NARROWEST_CONTROL or abs(math.log(moneyness)) > _FARTHEST_CONTROL * law.deviation:
        return None
    strike, blur = moneyness * law.mean, _BLUR * law.deviation
    put = law.blurred_put(strike, blur)
    return None if put is None else (Black([Striked.plain(-1.0, strike)], 0.0, 1.0), blur**2, put, law.mean)


@kernel
def _add_rows(weights: Array, rows: Array, out: Array) -> None:
    for k in range(len(weights)):
        weight, row = weights[k], rows[k]
        for i in range(len(out)):
            out[i] += weight * row[i]


@kernel
def _add_gains(weights: Array, rows: Array, out: Array) -> None:
    for k in range(len(weights)):
        weight, row = weights[k], rows[k]
        if weight != 0.0:
            for i in range(len(out)):
                out[i] += weight * (exp(row[i]) - 1.0)
