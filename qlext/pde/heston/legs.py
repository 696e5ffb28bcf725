"""A contract as the backward equation sees it: a sum of *legs*, each of which is solved on a mesh of its own.

A leg's state, beside the spot and the variance, is a short vector s: one while it is alive, and for a note with memory
the coupons that it has missed. Its value is linear in s, so it has a *layer* U(t, S, V) for each entry. At an *event*
the leg pays ``paid(S) . s``, and s becomes ``s kept(S)``. So going backwards,

    U(before) = paid(S) + kept(S) U(after).

A knock-in is two legs: the contract as if it had been knocked in, and a knock-out that pays the difference.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from qlext.montecarlo.market import TODAY, Market
from qlext.montecarlo.payoff import Payoff
from qlext.payoffs.american import EarlyVanilla
from qlext.payoffs.autocallable import AutocallableNote, reaches
from qlext.payoffs.barrier import Barrier
from qlext.payoffs.vanilla import Vanillas
from qlext.sampling.jit import Array

#: The figures of a solution, in order. Vega is by the square root of today's variance.
FIGURES = ("value", "delta", "gamma", "vega", "theta")
#: Of the spot, to differentiate what is paid today. That is linear on each side of a level.
NUDGE = 1e-7

#: From some spots to ``kept``, by layer before, layer after and spot; and ``paid``, by value, layer and spot. The first
#: value is the price, and is discounted to time zero. Any others are what the payoff reports.
Action = Callable[[Array], tuple[Array, Array]]


class Event(NamedTuple):
    """What happens at one time."""

    time: float
    action: Action
    #: The spots at which it has a kink or a jump.
    levels: Sequence[float]
    #: The time of its payment.
    payment: float = 0.0
    #: If it is past, the spot that it saw.
    fixing: float | None = None


class Right(NamedTuple):
    """A right to stop at some times, or between two if it is American."""

    times: Array
    american: bool
    #: What stopping pays at some spots, and the discount factors of that at some times.
    pays: Callable[[Array], Array]
    discount: Callable[[Array], Array]


@dataclass(frozen=True)
class Leg:
    """It ends with its last event, or with the ``rebate`` as soon as the spot is not between ``low`` and ``high``."""

    events: Sequence[Event]
    layers: int = 1
    low: float = 0.0
    high: float = math.inf
    rebate: float = 0.0
    right: Right | None = None


class Opening(NamedTuple):
    """What follows from the events that are past or today's."""

    #: Zero if the leg has ended.
    state: Array
    #: What they pay, and the `FIGURES` of the first value.
    values: Array
    figures: Array


def opening(leg: Leg, market: Market) -> Opening:
    """Today's fixing is the spot itself, so its events are not averaged over a cell."""
    state, values, figures = np.eye(leg.layers)[0], np.zeros(1), np.zeros(len(FIGURES))
    rate, (dropped, share) = market.short_rates()[0], market.after_todays_drop()
    watches = leg.low > 0 or leg.high < math.inf
    hit = watches and not ((leg.low < dropped or leg.low == 0) and leg.low < market.spot < leg.high)
    for event in (each for each in leg.events if each.time <= TODAY and (each.fixing is not None or not hit)):
        spot, slope = (dropped, share) if event.time > 0 else (market.spot, 1.0)
        spot, slope = (spot, slope) if event.fixing is None else (event.fixing, 0.0)
        nudge = NUDGE * max(spot, NUDGE)
        kept, paid = event.action(np.array([spot, spot + nudge, spot + 2 * nudge]))
        amounts, nudged, further = np.einsum("vls,l->sv", paid, state)
        delta = slope * (further[0] - nudged[0]) / nudge
        figures += amounts[0], delta, 0.0, 0.0, rate * amounts[0] * (event.payment > TODAY)
        state, values = state @ kept[..., 0], values + amounts
    if hit:
        figures[0] += state[0] * leg.rebate * market.discount(0.0)
    return Opening(state * (not hit), values, figures)


def legs_of(payoff: Payoff, market: Market, reports: bool = False) -> list[Leg] | None:
    """None if the payoff has more state than that. Without ``reports``, the legs give the price alone."""
    if isinstance(payoff, AutocallableNote):
        return _Note(payoff, market, reports).legs()
    if isinstance(payoff, Barrier):
        return _barrier(payoff, market)
    if isinstance(payoff, Vanillas) and payoff.width == 1:
        return [Leg([_expiry(payoff.expiry, payoff.payoffs[0].__call__, payoff.payoffs[0].strike, market)])]
    if isinstance(payoff, EarlyVanilla):
        right = Right(
            *payoff.exercise[:2], lambda s: payoff.exercise_value(s[None]), partial(_discounts, payoff, market)
        )
        return [Leg([_expiry(right.times[-1], right.pays, payoff.strike, market)], right=right)]
    return None


def _discounts(payoff: EarlyVanilla, market: Market, times: Array) -> Array:
    return market.discount(np.full(len(times), payoff.exercise.times[-1]) if payoff.exercise.pays_at_expiry else times)


def _expiry(time: float, pays: Callable[..., Array], strike: float, market: Market) -> Event:
    discount = market.discount(time)
    return Event(time, lambda s: (np.zeros((1, 1, len(s))), discount * pays(s)[None, None]), [strike], time)


def _watch(alive: Callable[[Array], Any], rebate: float, values: int = 1) -> Action:
    """The leg goes on where it is ``alive``, and else pays the rebate, which is discounted."""
    return lambda s: (1.0 * alive(s)[None, None], np.eye(values, 1)[..., None] * rebate * ~alive(s))


def _barrier(terms: Barrier, market: Market) -> list[Leg]:
    def pays(spots: Array) -> Array:
        return terms.rebate - terms.payoff(spots) if terms.knock_in else terms.payoff(spots)

    def inside(spots: Array) -> Any:
        return (terms.low < spots) & (spots < terms.high)

    rebate, levels = 0.0 if terms.knock_in else terms.rebate, (terms.low, terms.high)
    expiry = _expiry(terms.expiry, pays, terms.payoff.strike, market)
    if terms.monitoring is None:
        knock_out = Leg([expiry], 1, *levels, rebate)
    else:
        watches = [Event(t, _watch(inside, rebate * float(market.discount(t))), levels, t) for t in terms.monitoring]
        knock_out = Leg([*watches, expiry])
    vanilla = Leg([_expiry(terms.expiry, terms.payoff.__call__, terms.payoff.strike, market)])
    return [vanilla, knock_out] if terms.knock_in else [knock_out]


class _Note:
    """The layers are for being alive and for the missed coupons; and, for the annuity, for the number of those."""

    def __init__(self, terms: AutocallableNote, market: Market, reports: bool) -> None:
        self._terms, self._initial = terms, float(terms.initial_levels[0])
        self._discounts, self._last = terms.payments.discounts(market), len(terms.days) - 1
        self._values = terms.width if reports else 1
        self._layers = 1 + terms.memory * (1 + reports)

    def legs(self) -> list[Leg]:
        terms, level = self._terms, self._terms.knock_in_level * self._initial
        watched = terms.knock_in_times
        if watched is not None and np.isin(watched, terms.times[-1:]).all():  # The last date alone can tell.
            under = math.inf if terms.knocked_in else terms.knock_in_level * len(watched)
            return [Leg(self._events(partial(self._date, under), under * self._initial), self._layers)]
        knocked_in = Leg(self._events(partial(self._date, math.inf), math.inf), self._layers)
        events = self._events(self._spared, math.inf)
        if watched is None:
            return [knocked_in, Leg(events, low=level * (1 - 1e-12))]
        watch = _watch(lambda spots: reaches(spots, level), 0.0, self._values)
        watches = [Event(time, watch, [level]) for time in watched]
        return [knocked_in, Leg(sorted([*watches, *events], key=lambda event: (event.time, event.fixing is None)))]

    def _events(self, action: Callable[[int, Array], tuple[Array, Array]], last_level: float) -> list[Event]:
        terms, known, events = self._terms, len(self._terms.past), []
        payments = np.append(terms.payments.times, 0.0)[terms.payments.positions]
        for k, time in enumerate([0.0] * known + terms.times.tolist()):
            levels = [self._initial * each[k] for each in (terms.call_levels, terms.coupon_levels)]
            levels += [last_level, min(self._initial * terms.strike, last_level)] * (k == self._last)
            fixing = self._initial * terms.past[k] if k < known else None
            events.append(Event(time, partial(action, k), levels, payments[k], fixing))
        return events

    def _date(self, knocked_in_under: float, k: int, spots: Array) -> tuple[Array, Array]:
        terms, performance = self._terms, spots / self._initial
        called, earned = (reaches(performance, each[k]) for each in (terms.call_levels, terms.coupon_levels))
        coupon, unit = (0.0, 0.0) if math.isnan(terms.coupons[k]) else (terms.coupons[k], 1.0)
        missed = np.array([[1.0, coupon, unit], [0.0, 1.0, 0.0], [0.0, 0.0, 1.0]])[..., None] * ~earned
        missed[0, 0] = 1.0
        alive, nothing, matures = np.eye(3, 1), 0.0 * spots, ~called * (k == self._last)
        knocked_in = matures * ~reaches(performance, knocked_in_under)
        coupons, units = np.array([[coupon, 1.0, 0.0], [unit, 0.0, 1.0]])[..., None] * earned
        repaid = alive * (nothing + called + matures - knocked_in * self._loss(performance))
        paid = self._paid(k, coupons + repaid, alive * called, alive * knocked_in, coupons, units)
        return (missed * (~called & ~matures))[: self._layers, : self._layers], paid[:, : self._layers]

    def _spared(self, k: int, spots: Array) -> tuple[Array, Array]:
        """What a note that has not been knocked in pays beyond one that has."""
        performance, nothing = spots / self._initial, np.zeros((1, len(spots)))
        alive = 1.0 * ~reaches(performance, self._terms.call_levels[k])[None]
        matures = alive * (k == self._last)
        paid = self._paid(k, matures * self._loss(performance), nothing, -matures, nothing, nothing)
        return (alive - matures)[None], paid

    def _loss(self, performance: Array) -> Array:
        return np.maximum(1.0 - performance / self._terms.strike, 0.0)

    def _paid(self, k: int, flow: Array, called: Array, knocked_in: Array, coupons: Array, units: Array) -> Array:
        """The values in the order of the payoff's labels, from shares of the notional."""
        terms = self._terms
        discounted = terms.notional * self._discounts[k]
        if self._values == 1:
            return discounted * flow[None]
        days = len(terms.payments.days)
        paid = np.zeros((self._values, *flow.shape))
        paid[0], paid[1 + days + k], paid[-3:] = discounted * flow, called, (knocked_in, coupons, units)
        paid[-2:] *= discounted
        if terms.payments.positions[k] >= 0:
            paid[1 + terms.payments.positions[k]] = terms.notional * flow
        return paid
