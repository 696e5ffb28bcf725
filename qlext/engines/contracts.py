"""From QuantLib's instruments to plain payoffs, by the conventions of QuantLib's own engines."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from qlext.arguments import checked_dates
from qlext.engines.baskets import basket_of
from qlext.engines.exercises import read_exercise
from qlext.errors import Error, positive, real
from qlext.instruments.base import Contract
from qlext.montecarlo.payoff import Payoff
from qlext.payoffs.american import EarlyVanilla
from qlext.payoffs.american_basket import EarlyBasket
from qlext.payoffs.asian import ArithmeticAsian, Average, AverageStrikeAsian, GeometricAsian
from qlext.payoffs.barrier import Barrier
from qlext.payoffs.basket import BasketOption, Everest, Himalaya
from qlext.payoffs.cliquet import Cliquet
from qlext.payoffs.lookback import Lookback
from qlext.payoffs.realized import ContinuousVarianceSwap, Swap
from qlext.payoffs.striked import Striked
from qlext.payoffs.vanilla import Vanillas
from qlext_adapters.quantlib.curves import Curves, MultiAssetCurves
from qlext_adapters.quantlib.helpers import helper_expiry, helper_is_call
from qlext_adapters.quantlib.identity import original_of
from qlext_adapters.quantlib.terms import Terms, payoff_terms, terms_of

_PLAIN = ("PlainVanillaPayoff",)
_STRIKED = (*_PLAIN, "CashOrNothingPayoff", "AssetOrNothingPayoff")
_EXERCISED_EARLY = ("VanillaOption", "EuropeanOption", "BasketOption")
_ON_SEVERAL_ASSETS = ("BasketOption", "HimalayaOption", "EverestOption")


class Conventions(NamedTuple):
    """The terms of a contract that QuantLib gives to the engine, and not to the instrument."""

    #: The dates at which barriers are watched; None if they are watched continuously.
    monitoring: Sequence[ql.Date] | None = None
    #: Whether an Asian option's average is its strike.
    average_strike: bool = False
    #: The dates on which any asset goes ex dividend.
    ex_dates: Sequence[ql.Date] = ()


def read(
    instrument: Any, curves_from: Callable[[ql.Date | None], Curves], conventions: Conventions
) -> tuple[Payoff, Curves]:
    """The payoff of an instrument that has not expired, or of a calibration helper's terms; and the curves for it.

    ``curves_from(date)`` reads the market with time zero at that date, or for None at the engine's usual one. That is
    the date of the risk-free curve, as in QuantLib, so that prices agree with its engines'. But time starts today for
    a contract that would otherwise lose or gain days that it observes.
    """
    curves = curves_from(None)
    payoff = _payoff_of(instrument, curves, conventions)
    if curves.misplaces_a_date() or (payoff.traits.accrues and curves.reference != curves.today):
        curves = curves_from(curves.today)
        payoff = _payoff_of(instrument, curves, conventions)
    if curves.last_date == curves.today and curves.today in conventions.ex_dates:  # An expiry is always ex dividend.
        curves.pass_todays_drop()
        payoff = _payoff_of(instrument, curves, conventions)
    if len(curves.assets) > 1 and not payoff.traits.multi_asset:
        kind = instrument.kind if isinstance(instrument, Terms) else type(instrument).__name__
        raise Error(
            f"a {kind} is on one asset, but the model has {len(curves.assets)}; price it with that asset's own engine"
        )
    return payoff, curves


def _payoff_of(instrument: Any, curves: Curves, conventions: Conventions) -> Payoff:
    instrument = original_of(instrument)
    if isinstance(instrument, Contract):
        return instrument._payoff(curves)
    if isinstance(instrument, Terms):
        option = Striked.plain(1.0 if helper_is_call(instrument) else -1.0, instrument.arguments["strike"])
        return Vanillas(curves.time(helper_expiry(instrument)), (option,))
    kind, arguments = terms_of(instrument)
    if kind == "VarianceSwap":
        return _variance_swap(instrument, curves)
    if kind not in _READERS:
        raise Error(f"ql.{kind} is not supported; qlext prices ql.{', '.join(_READERS)}, VarianceSwap and its own")
    if kind in _ON_SEVERAL_ASSETS and not isinstance(curves, MultiAssetCurves):
        raise Error(f"ql.{kind} is not supported by an engine for one asset; use qlext.MCMultiAssetEngine")
    if kind == "HimalayaOption":  # Its constructor makes its own exercise.
        arguments = {**arguments, "exercise": ql.EuropeanExercise(arguments["dates"][-1])}
    return _READERS[kind](_Option(kind, arguments, curves, conventions))


class _Option:
    """An option's terms against one reading of the market."""

    def __init__(self, kind: str, arguments: dict[str, Any], curves: Curves, conventions: Conventions) -> None:
        self.kind, self.given, self.curves, self.conventions = kind, arguments, curves, conventions
        self.expiry_date, self.early = read_exercise(arguments["exercise"], curves)
        if self.early is not None and kind not in _EXERCISED_EARLY:
            given = "American" if self.early.american else "Bermudan"
            raise Error(f"only European exercise is supported for a ql.{kind}, not {given} exercise")
        self.expiry = curves.time(self.expiry_date)

    def payoff(self, allowed: Sequence[str]) -> tuple[str, Any]:
        kind, payoff = payoff_terms(self.given["payoff"])
        if kind not in allowed:
            raise Error(f"ql.{kind} is not supported for a ql.{self.kind}; use ql.{' or '.join(allowed)}")
        if payoff.optionType() not in (ql.Option.Call, ql.Option.Put):
            raise Error(f"the option type must be ql.Option.Call or ql.Option.Put, got {payoff.optionType()}")
        return kind, payoff

    def sign(self, allowed: Sequence[str]) -> float:
        return float(self.payoff(allowed)[1].optionType())

    def striked(self, allowed: Sequence[str], lowest_strike: float = 0.0) -> Striked:
        kind, payoff = self.payoff(allowed)
        sign, strike = float(payoff.optionType()), real("the strike", payoff.strike(), lowest_strike)
        if kind == "CashOrNothingPayoff":
            return Striked(sign, strike, 0.0, real("the cash amount", payoff(strike + sign * (1 + abs(strike)))))
        return Striked(sign, strike, 1.0, 0.0) if kind == "AssetOrNothingPayoff" else Striked.plain(sign, strike)

    def times(self, name: str, dates: Sequence[ql.Date]) -> np.ndarray:
        """The times of dates that must lie between today and the expiry."""
        for date in dates:
            if date < self.curves.today:
                raise Error(f"the {name} {date.ISO()} is past, and a ql.{self.kind} does not hold the spot at it")
            if date > self.expiry_date:
                raise Error(f"the {name} {date.ISO()} is after the expiry {self.expiry_date.ISO()}")
        return self.curves.times(dates)


def _vanilla(option: _Option) -> Payoff:
    if option.early is not None:
        if (kind := option.payoff(_STRIKED)[0]) not in _PLAIN:
            raise Error(f"ql.{kind} is not supported with American or Bermudan exercise; use ql.PlainVanillaPayoff")
        payoff = option.striked(_PLAIN)
        return EarlyVanilla(payoff.sign, payoff.strike, exercise=option.early)
    return Vanillas(option.expiry, (option.striked(_STRIKED),))


def _discrete_asian(option: _Option) -> Payoff:
    given, today = option.given, option.curves.today
    geometric = given["average"] == ql.Average.Geometric
    dates = sorted(given["dates"])
    count = sum(date < today for date in dates)
    known = given["past_count"] if "past_count" in given else len(given.get("past", ()))
    if known < count:
        raise Error(f"the fixing of {dates[known].ISO()} is missing: {count} fixing dates are past, and {known} given")
    times = option.times("fixing date", dates[count:])
    if "past_count" in given:
        count, parts = known, [given["accumulator"]] if known else []
    else:
        parts = list(given.get("past", ()))[:count]
    if count + len(times) == 0:
        raise Error("the Asian option has no fixing dates")
    parts = [positive("a past fixing or the running accumulator", part) for part in parts]
    total = sum(map(math.log, parts) if geometric else parts)
    return _asian(option, Average(geometric, times, past_count=count, past_sum=total))


def _continuous_asian(option: _Option) -> Payoff:
    start = option.given.get("start", ql.Date())
    first = 0.0 if start == ql.Date() else option.times("start of the averaging", [start])[0]
    if option.expiry_date == option.curves.today:  # There is nothing to average but the spot at expiry.
        first = option.expiry
    geometric = option.given["average"] == ql.Average.Geometric
    return _asian(option, Average(geometric, np.array([first, option.expiry]), continuous=True))


def _asian(option: _Option, average: Average) -> Payoff:
    if option.conventions.average_strike:
        return AverageStrikeAsian(Striked.plain(option.sign(_PLAIN), 0.0), option.expiry, average)
    return (GeometricAsian if average.geometric else ArithmeticAsian)(option.striked(_PLAIN), option.expiry, average)


def _single_barrier(option: _Option) -> Payoff:
    kind, level = option.given["type"], positive("the barrier", option.given["barrier"])
    if kind not in (ql.Barrier.DownIn, ql.Barrier.DownOut, ql.Barrier.UpIn, ql.Barrier.UpOut):
        raise Error(f"the barrier type {kind} is not one of ql.Barrier's")
    low, high = (level, math.inf) if kind in (ql.Barrier.DownIn, ql.Barrier.DownOut) else (0.0, level)
    return _barrier(option, low, high, kind in (ql.Barrier.DownIn, ql.Barrier.UpIn))


def _double_barrier(option: _Option) -> Payoff:
    kind = option.given["type"]
    if kind not in (ql.DoubleBarrier.KnockIn, ql.DoubleBarrier.KnockOut):
        raise Error("only KnockIn and KnockOut double barriers are supported, not KIKO or KOKI")
    low, high = positive("the low barrier", option.given["low"]), positive("the high barrier", option.given["high"])
    if low >= high:
        raise Error(f"the low barrier {low:g} must be below the high barrier {high:g}")
    return _barrier(option, low, high, kind == ql.DoubleBarrier.KnockIn)


def _barrier(option: _Option, low: float, high: float, knock_in: bool) -> Payoff:
    curves, dates, monitoring = option.curves, option.conventions.monitoring, None
    if dates is not None:
        monitoring = curves.times(date for date in dates if curves.today <= date <= option.expiry_date)
    payoff, rebate = option.striked(_STRIKED), real("the rebate", option.given["rebate"])
    if not low <= curves.spot <= high and (monitoring is None or 0.0 in monitoring):  # It is hit now.
        return Vanillas(option.expiry, (payoff,)) if knock_in else Vanillas(0.0, (Striked(1.0, 0.0, 0.0, rebate),))
    return Barrier(payoff, option.expiry, low, high, knock_in, rebate, monitoring)


def _fixed_lookback(option: _Option) -> Payoff:
    payoff = option.striked(_PLAIN)
    return Lookback(payoff.sign, option.expiry, real("the extreme", option.given["extreme"], 0.0), payoff.strike)


def _floating_lookback(option: _Option) -> Payoff:
    sign = option.sign(["FloatingTypePayoff"])
    return Lookback(sign, option.expiry, real("the extreme", option.given["extreme"], 0.0), None)


def _forward_start(option: _Option) -> Payoff:
    return _strip(option, [option.given["reset"]], option.sign(_PLAIN), option.given["moneyness"])


def _cliquet(option: _Option) -> Payoff:
    _, payoff = option.payoff(["PercentageStrikePayoff"])
    return _strip(option, list(option.given["resets"]), float(payoff.optionType()), payoff.strike())


def _strip(option: _Option, resets: list[ql.Date], sign: float, moneyness: float) -> Payoff:
    dates = [*resets, option.expiry_date]
    if not resets or dates != sorted(dates) or len({date.serialNumber() for date in dates}) < len(dates):
        raise Error("there must be at least one reset date, and they must increase and be before the expiry")
    return Cliquet(option.times("reset date", dates), sign, positive("the moneyness", moneyness))


def _basket(option: _Option) -> Payoff:
    basket, payoff = basket_of(option.given["payoff"], len(option.curves.assets))
    option.given = {**option.given, "payoff": payoff}
    if option.early is not None:
        return EarlyBasket(basket, option.striked(_PLAIN, -math.inf), exercise=option.early)
    return BasketOption(basket, option.striked(_STRIKED, -math.inf), option.expiry)


def _himalaya(option: _Option) -> Payoff:
    times = option.times("fixing date", checked_dates("the fixing dates", option.given["dates"], 1))
    if not times.any():
        raise Error("the ql.HimalayaOption has no fixing date after today")
    return Himalaya(times, real("the strike", option.given["strike"]))


def _everest(option: _Option) -> Payoff:
    notional, guarantee = (real(f"the {name}", option.given[name]) for name in ("notional", "guarantee"))
    return Everest(notional, guarantee, option.expiry)


def _variance_swap(swap: Any, curves: Curves) -> Payoff:
    if swap.startDate() < curves.today:
        raise Error(
            f"the ql.VarianceSwap started on {swap.startDate().ISO()} and does not hold the variance realised since;"
            " use qlext.DiscreteVarianceSwap with pastFixings"
        )
    start, end = curves.time(swap.startDate()), curves.time(swap.maturityDate())
    if start >= end:
        raise Error("the ql.VarianceSwap must start before it matures")
    notional = positive("the notional", swap.notional()) * (1 if swap.position() == ql.Position.Long else -1)
    return ContinuousVarianceSwap(Swap(notional, real("the strike", swap.strike(), 0.0)), start, end)


_READERS: dict[str, Callable[[_Option], Payoff]] = {
    "VanillaOption": _vanilla,
    "EuropeanOption": _vanilla,
    "DiscreteAveragingAsianOption": _discrete_asian,
    "ContinuousAveragingAsianOption": _continuous_asian,
    "BarrierOption": _single_barrier,
    "DoubleBarrierOption": _double_barrier,
    "ContinuousFixedLookbackOption": _fixed_lookback,
    "ContinuousFloatingLookbackOption": _floating_lookback,
    "ForwardVanillaOption": _forward_start,
    "CliquetOption": _cliquet,
    "BasketOption": _basket,
    "HimalayaOption": _himalaya,
    "EverestOption": _everest,
}
