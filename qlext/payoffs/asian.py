"""Options on an average of the spot."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import ClassVar, NamedTuple

import numpy as np

from qlext.payoffs.base import PathPricer, Payoff, Scene, Segment
from qlext.payoffs.known_means import GeometricAverage
from qlext.payoffs.striked import Black, Striked
from qlext.sampling.jit import Array, kernel
from qlext.sampling.maths import exp
from qlext.schemes.parameters import HestonParameters

_BLUR = 0.04  # Of the geometric control's kink, in standard deviations.
_FARTHEST_CONTROL = 6.0


class Average(NamedTuple):
    """An average of the spot, of which a part may be past."""

    geometric: bool
    #: The fixings to come; or, if ``continuous``, the start and the end of the averaging.
    times: Array
    continuous: bool = False
    #: How many fixings are past, and the sum of them or, for a geometric average, of their logs.
    past_count: int = 0
    past_sum: float = 0.0

    def weights(self, scene: Scene) -> tuple[Array, float]:
        """The weight of each node in the average, and the past fixings' part of it."""
        nodes = scene.nodes(self.times)
        if self.continuous and nodes[0] < nodes[-1]:
            halves = np.diff(np.clip(scene.times, *self.times)) / (2 * (self.times[1] - self.times[0]))
            return np.pad(halves, (0, 1)) + np.pad(halves, (1, 0)), 0.0
        count = len(self.times) + self.past_count
        return np.bincount(nodes, minlength=len(scene.times)) / count, self.past_sum / count


@dataclass(frozen=True, eq=False)
class _Asian(Payoff):
    payoff: Striked
    expiry: float
    average: Average

    @property
    def continuous(self) -> bool:  # type: ignore[override]
        return self.average.continuous

    @property
    def fixings(self) -> Array:
        return self.average.times


class GeometricAsian(_Asian):
    """An option on the geometric average, which is lognormal given the variance path."""

    spots: ClassVar[bool] = False

    def pricer(self, scene: Scene) -> PathPricer:
        return _GeometricPricer(self, scene)


class ArithmeticAsian(_Asian):
    """An option on the arithmetic average. Its controls are that average, the geometric one, and a put on it."""

    def pricer(self, scene: Scene) -> PathPricer:
        return _ArithmeticPricer(self, scene)


@dataclass(frozen=True, eq=False)
class AverageStrikeAsian(Payoff):
    """Pays ``max(sign * (S - A), 0)``, with the spot S at expiry and the average A. Its controls are S and A."""

    sign: float
    expiry: float
    average: Average

    @property
    def continuous(self) -> bool:  # type: ignore[override]
        return self.average.continuous

    @property
    def fixings(self) -> Array:
        return np.union1d(self.average.times, [self.expiry])

    def pricer(self, scene: Scene) -> PathPricer:
        return _AverageStrikePricer(self, scene)


class _AverageStrikePricer(PathPricer):
    rows = 3
    cost_by_path = 2.0

    def __init__(self, terms: AverageStrikeAsian, scene: Scene) -> None:
        self._terms, self._scene, self._expiry = terms, scene, scene.nodes([terms.expiry])
        self._weights, past = terms.average.weights(scene)
        log_forwards = scene.market.log_forward(scene.times)
        self._forward, self._amounts = math.exp(log_forwards[self._expiry[0]]), self._weights * np.exp(log_forwards)
        self._known = past + (self._weights @ log_forwards if terms.average.geometric else self._amounts.sum())
        if not scene.parity or (terms.sign < 0 and terms.average.geometric):
            self.exposure = terms.expiry

    def observe(self, state: Array, segment: Segment) -> None:
        _add_gains(self._amounts[segment.span], segment.log_spot[1:], state[0])
        if self._terms.average.geometric:
            _add_rows(self._weights[segment.span], segment.log_spot[1:], state[1])
        for _, row in segment.rows_at(self._expiry):
            state[2] = np.expm1(segment.log_spot[row])

    def finish(self, state: Array) -> Array:
        terms, scene, (average_gain, log_geometric, spot_gain) = self._terms, self._scene, state
        average = np.exp(self._known + log_geometric) if terms.average.geometric else self._known + average_gain
        value = np.maximum(terms.sign * (self._forward * (1.0 + spot_gain) - average), 0.0)
        if scene.parity:  # What is left is the lesser of the spot and the average.
            value -= self._forward * spot_gain if terms.sign > 0 else average_gain
        controls = [spot_gain, average_gain / self._forward] if scene.spot_controls else []
        return np.array([scene.market.discount(terms.expiry) * value, *controls])


class _GeometricPricer(PathPricer):
    rows = 3

    def __init__(self, terms: _Asian, scene: Scene) -> None:
        self._weights, past = terms.average.weights(scene)
        remaining = np.cumsum(self._weights[::-1])[::-1]
        self._noise_weights = -np.diff(remaining**2, append=0.0)
        self._controlled = scene.spot_controls
        mean = None
        if scene.parity and scene.heston is not None:
            mean = GeometricAverage(scene.heston, scene.times, self._weights).mean
        elif terms.payoff.unbounded:
            self.exposure = float(self._weights @ scene.times)
        log_forward = past + float(self._weights @ scene.market.log_forward(scene.times))
        self._black = Black([terms.payoff], log_forward, float(scene.market.discount(terms.expiry)), parity=mean)

    def observe(self, state: Array, segment: Segment) -> None:
        weights = self._weights[segment.span]
        _add_rows(weights, segment.mean[1:], state[0])
        _add_rows(self._noise_weights[segment.span], segment.noise[1:], state[1])
        if self._controlled:
            _add_gains(weights, segment.mean[1:] + 0.5 * segment.noise[1:], state[2])

    def finish(self, state: Array) -> Array:
        samples = self._black(state[0], state[1])
        samples[1] = state[2]
        return samples[: 1 + self._controlled]


class _ArithmeticPricer(PathPricer):
    rows = 2
    cost_by_path = 3.0

    def __init__(self, terms: _Asian, scene: Scene) -> None:
        weights, past = terms.average.weights(scene)
        self._payoff, self._scene = terms.payoff, scene
        self._discount = float(scene.market.discount(terms.expiry))
        self._amounts = weights * np.exp(scene.market.log_forward(scene.times))
        self._mean = past + self._amounts.sum()
        self._shares = self._amounts / (self._amounts.sum() or 1.0)
        self._geometric = None
        if scene.controlled and scene.heston is not None and self._shares[1:].any():
            moneyness = (terms.payoff.strike - past) / self._amounts.sum()
            self._geometric = _geometric_control(scene.heston, tuple(scene.times), tuple(self._shares), moneyness)
        if terms.payoff.unbounded and not scene.parity:
            self.exposure = terms.fixings.max(initial=0.0)

    def observe(self, state: Array, segment: Segment) -> None:
        _add_gains(self._amounts[segment.span], segment.log_spot[1:], state[0])
        if self._geometric:
            _add_rows(self._shares[segment.span], segment.log_spot[1:], state[1])

    def finish(self, state: Array) -> Array:
        gain, log_geometric = state
        value = self._payoff(self._mean + gain)
        if self._scene.parity and self._payoff.unbounded:
            value -= self._payoff.units * gain
        samples = [self._discount * value]
        if self._scene.spot_controls:
            samples.append(gain / self._mean)
        if self._geometric:
            black, noise, put_mean, mean = self._geometric
            put, growth = black(log_geometric - 0.5 * noise, np.full(len(gain), noise))
            samples.append(put - put_mean)
            if self._scene.spot_controls:
                samples.append(growth + (1.0 - mean))
        return np.array(samples)


@lru_cache(maxsize=4)  # A pilot and the run that follows it ask for the same one.
def _geometric_control(
    p: HestonParameters, times: tuple[float, ...], shares: tuple[float, ...], moneyness: float
) -> tuple[Black, float, float, float] | None:
    """A blurred put on the geometric average, the blur's variance, the put's mean and the average's; if worthwhile."""
    law = GeometricAverage(p, np.array(times), np.array(shares))
    if moneyness <= 0 or law.deviation < 1e-5 or abs(math.log(moneyness)) > _FARTHEST_CONTROL * law.deviation:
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
