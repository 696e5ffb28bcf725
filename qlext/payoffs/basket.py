"""European options on several assets: baskets, and the Himalaya and Everest options as QuantLib defines them."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from qlext.montecarlo.payoff import Context, ExpiringPayoff, PathPricer, ScheduledPayoff, Traits
from qlext.payoffs.monitoring.fixings import FixingsPricer
from qlext.payoffs.striked import Striked
from qlext.sampling.jit import Array


class Basket(NamedTuple):
    """The least of the spots, the greatest, or their sum with ``weights``, which a spread has of both signs."""

    kind: Literal["min", "max", "sum"]
    weights: tuple[float, ...] = ()

    def __call__(self, spots: Array) -> Array:
        """Its level, from a row for each asset."""
        if self.kind == "sum":
            return (np.array(self.weights)[:, None] * spots).sum(axis=0)
        return spots.min(axis=0) if self.kind == "min" else spots.max(axis=0)


@dataclass(frozen=True, eq=False)
class BasketOption(ExpiringPayoff):
    """A payoff of a basket's level at expiry."""

    basket: Basket
    payoff: Striked
    expiry: float

    @property
    def traits(self) -> Traits:
        return Traits(multi_asset=True, never_negative=self.payoff.never_negative, discontinuous=self.payoff.jump != 0)

    def pricer(self, context: Context) -> PathPricer:
        return _BasketPricer(self, context)


class _BasketPricer(FixingsPricer):
    """The spots have known means. A call on their sum is bounded by put-call parity if their tails are heavy."""

    def __init__(self, terms: BasketOption, context: Context) -> None:
        super().__init__(terms.fixings, context)
        self._terms, self._discount = terms, context.market.discount(terms.expiry)
        basket, payoff = terms.basket, terms.payoff
        is_long = min(basket.weights, default=0.0) >= 0
        self._parity = context.parity and payoff.unbounded and basket.kind == "sum" and is_long
        if payoff.units != 0 and (payoff.unbounded or not is_long) and not self._parity:
            self.tail_time = terms.expiry
        self.cost_by_path = 1.0 + len(context.markets)

    def finish(self, state: Array) -> Array:
        terms, growth = self._terms, self.growth(state)
        level = terms.basket((growth * self.forwards)[:, 0])
        value = terms.payoff(level)
        if self._parity:
            value -= terms.payoff.units * (level - terms.basket(self.forwards[:, 0]))
        return np.array([self._discount * value, *self.controls(growth)])


@dataclass(frozen=True, eq=False)
class Himalaya(ScheduledPayoff):
    """At each fixing after today, the asset that has gained most since today is taken out at its spot. At the last it
    pays a call on the average of those spots."""

    times: Array
    strike: float

    traits = Traits(multi_asset=True, never_negative=True, discontinuous=True)

    def pricer(self, context: Context) -> PathPricer:
        return _HimalayaPricer(self, context)


class _HimalayaPricer(FixingsPricer):
    def __init__(self, terms: Himalaya, context: Context) -> None:
        times = terms.times[terms.times > 0][: len(context.markets)]
        super().__init__(times, context)
        self._strike, self._discount = terms.strike, context.market.discount(terms.times[-1])
        self._spots = np.array([market.spot for market in context.markets])
        self.tail_time, self.cost_by_node = times[-1], 2.0 * len(context.markets)

    def finish(self, state: Array) -> Array:
        growth = self.growth(state)
        gains, paths = growth * (self.forwards / self._spots[:, None, None]), np.arange(state.shape[1])
        total = np.zeros(len(paths))
        for fixing in range(gains.shape[1]):
            best = len(gains) - 1 - gains[::-1, fixing].argmax(axis=0)  # Of equals, QuantLib takes the last.
            total += gains[best, fixing, paths] * self._spots[best]
            gains[best, :, paths] = -np.inf
        value = np.maximum(total / gains.shape[1] - self._strike, 0.0)
        return np.array([self._discount * value, *self.controls(growth)])


@dataclass(frozen=True, eq=False)
class Everest(ExpiringPayoff):
    """Pays ``notional * (1 + the least return from today + guarantee)``."""

    notional: float
    guarantee: float
    expiry: float

    traits = Traits(multi_asset=True)

    def pricer(self, context: Context) -> PathPricer:
        return _EverestPricer(self, context)


class _EverestPricer(FixingsPricer):
    def __init__(self, terms: Everest, context: Context) -> None:
        super().__init__(terms.fixings, context)
        self._terms, self._discount = terms, context.market.discount(terms.expiry)
        self._carry = self.forwards[:, 0] / [[market.spot] for market in context.markets]
        self.cost_by_path = 1.0 + len(context.markets)

    def finish(self, state: Array) -> Array:
        growth = self.growth(state)
        value = self._terms.notional * ((growth[:, 0] * self._carry).min(axis=0) + self._terms.guarantee)
        return np.array([self._discount * value, *self.controls(growth)])
