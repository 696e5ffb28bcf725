"""Rates as the user gives them, and curves through each expiry's discount factor."""

import math
from collections.abc import Mapping
from typing import Any, TypeAlias

import QuantLib as ql

from qlext.errors import Error, real
from qlext_adapters.quantlib.curves import reading
from qlext_adapters.sheets.quotes.units import MAX_RATE

#: A continuously compounded Actual/365 zero rate, or a curve.
Rate: TypeAlias = float | ql.YieldTermStructureHandle


def checked_rate(name: str, rate: Any) -> Rate | None:
    """Return a number, a handle or None."""
    if isinstance(rate, ql.YieldTermStructure):
        return ql.YieldTermStructureHandle(rate)
    if isinstance(rate, ql.YieldTermStructureHandle) and not rate:
        raise Error(f"the handle given as {name} is empty")
    return rate if isinstance(rate, ql.YieldTermStructureHandle | None) else real(name, rate, -MAX_RATE, MAX_RATE)


def discount_at(rate: Rate, name: str, today: ql.Date, days: int) -> float:
    """Return the discount factor from an expiry to ``today``."""
    if isinstance(rate, float):
        return math.exp(-rate * days / 365)
    with reading(f"the curve given as {name}"):
        if rate.referenceDate() > today:
            raise Error(
                f"the curve given as {name} starts on {rate.referenceDate().ISO()}, after the quotes' date of"
                f" {today.ISO()}; build it on that date, or first set QuantLib's evaluation date"
            )
        return rate.discount(today + days) / rate.discount(today)


def curve_through(discounts: Mapping[int, float], today: ql.Date, given: Rate | None) -> ql.YieldTermStructureHandle:
    """Return a curve with these discount factors, by days from ``today``: the given one, if it counts time so too."""
    days = ql.Actual365Fixed()
    if isinstance(given, ql.YieldTermStructureHandle) and (given.referenceDate(), given.dayCounter()) == (today, days):
        return given
    curve = ql.DiscountCurve([today + each for each in (0, *discounts)], [1.0, *discounts.values()], days)
    curve.enableExtrapolation()
    return ql.YieldTermStructureHandle(curve)
