"""From a sheet's options and their forwards to one implied volatility for each expiry and strike."""

import math

import numpy as np
import QuantLib as ql

from qlext.errors import Error
from qlext.marketdata.forwards import Carry
from qlext.pde.dupire import black
from qlext_adapters.sheets.cells.entries import Table, groups
from qlext_adapters.sheets.quotes.screening import pairs, sides_disagree, skip_without_volatility
from qlext_adapters.sheets.quotes.sheet import Sheet
from qlext_adapters.sheets.quotes.units import MAX_VOLATILITY

_ACCURACY = 1e-10  # Of volatility x sqrt(time).
_MAX_ITERATIONS = 200
_OFF_THE_MID = 0.0025  # More than rounding explains.
_TICKS = (0.05, *(10.0**-digits for digits in range(2, 9)))


def read_smiles(sheet: Sheet, carries: dict[int, Carry], delta_type: int | None, atm_type: int | None) -> None:
    """Leave in the sheet's table one entry for each expiry and strike, in that order, with its volatilities."""
    table = sheet.table
    table.skip(~np.isin(table["expiry"], list(carries)), "no forward")
    days = table["expiry"].astype(int).tolist()
    table["forward"] = np.array([carries[each].forward for each in days])
    # What Black's undiscounted formula is multiplied by to give a price.
    table["discount"] = (
        1 / table["forward"] if sheet.in_underlying else np.array([carries[each].discount for each in days])
    )
    if sheet.strike_unit == "forward":
        table["strike"] = table["strike"] * table["forward"]
    elif sheet.strike_unit == "delta":
        quotes = zip(days, table["strike"].tolist(), table["volatility"].tolist(), strict=True)
        table["strike"] = np.array([_strike(sheet.spot, carries[q[0]], *q, delta_type, atm_type) for q in quotes])

    tick = _tick(table)
    if sheet.from_prices:
        is_two_sided = len(pairs(table, table["price"])[0]) > 0
        table.skip(table["price"] <= table["discount"] * _intrinsic(table), "under intrinsic value")
    else:
        skip_without_volatility(table)
        is_two_sided = sides_disagree(table)
    _keep_out_of_the_money(table, is_two_sided)
    if sheet.from_prices:
        _imply_volatilities(table, tick)
    elif "bid" in table and (off := np.sum(np.abs(_implied(table, "price") - table["volatility"]) > _OFF_THE_MID)):
        sheet.notes.append(f"{off:,} volatilities over {1e4 * _OFF_THE_MID:.0f} bp from those of their mid prices")
    if "bid" in table:
        has_own = (table["bidVolatility"] <= table["askVolatility"]) & (not sheet.from_prices)
        for term in ("bid", "ask"):
            table[f"{term}Volatility"] = np.where(has_own, table[f"{term}Volatility"], _implied(table, term))
    # A spread that does not hold its own quote was made with other assumptions, and says nothing.
    holds = (table["bidVolatility"] <= table["volatility"]) & (table["volatility"] <= table["askVolatility"])
    holds &= table["askVolatility"] - table["bidVolatility"] > _ACCURACY
    for term in ("bidVolatility", "askVolatility"):
        table[term] = np.where(holds, table[term], np.nan)
    table.keep(np.lexsort((table["strike"], table["expiry"])))
    sheet.notes.append("volatilities implied from prices" if sheet.from_prices else "volatilities as quoted")


def _intrinsic(table: Table) -> np.ndarray:
    return np.maximum(table["type"] * (table["forward"] - table["strike"]), 0)


def _keep_out_of_the_money(table: Table, is_two_sided: bool) -> None:
    """Skip the options in the money. Where the sides cannot differ, keep those that have no twin."""
    in_the_money = table["type"] == np.where(table["strike"] < table["forward"], ql.Option.Call, ql.Option.Put)
    options = groups(table["expiry"], table["strike"])
    has_twin = np.isin(options, options[~in_the_money])
    table.skip(in_the_money & (has_twin | is_two_sided), "in the money")
    # What is left twice is an option of no type beside one with a type.
    first = np.unique(groups(table["expiry"], table["strike"]), return_index=True)[1]
    table.skip(~np.isin(np.arange(len(table)), first), "duplicate")


def _imply_volatilities(table: Table, tick: float) -> None:
    """Set the volatilities from the prices. The sheet's own is kept if it gives the price but for its rounding."""
    implied = _implied(table, "price")
    deviations = table["volatility"] * np.sqrt(table["expiry"] / 365)
    time_values = table["forward"] * black.price(np.log(table["strike"] / table["forward"]), deviations)
    agrees = np.abs(table["discount"] * (time_values + _intrinsic(table)) - table["price"]) <= tick / 2
    table["volatility"] = np.where(agrees, table["volatility"], implied)
    table.skip(~(implied > 0) | (implied > MAX_VOLATILITY), "no implied volatility")


def _tick(table: Table) -> float:
    """Return the step to which the prices are rounded."""
    prices = np.concatenate([table["bid"], table["ask"]]) if "bid" in table else table["price"]
    prices = prices[~np.isnan(prices)]
    return next((tick for tick in _TICKS if np.allclose(prices / tick, np.round(prices / tick), 0, 1e-4)), 0.0)


def _implied(table: Table, term: str) -> np.ndarray:
    """Return the implied volatilities of some prices: 0 at or under intrinsic value, and NaN if there is none."""

    def deviation(strike: float, forward: float, time_value: float) -> float:
        if not time_value > 0:
            return 0.0 if time_value <= 0 else math.nan
        side = ql.Option.Call if strike >= forward else ql.Option.Put
        try:
            return ql.blackFormulaImpliedStdDev(
                side, strike, forward, time_value, 1.0, 0.0, ql.nullDouble(), _ACCURACY, _MAX_ITERATIONS
            )
        except RuntimeError:
            return math.nan

    time_values = np.where(table["type"] != 0, table[term] / table["discount"] - _intrinsic(table), np.nan)
    deviations = map(deviation, table["strike"].tolist(), table["forward"].tolist(), time_values.tolist())
    return np.fromiter(deviations, float) / np.sqrt(table["expiry"] / 365)


def _strike(
    spot: float, carry: Carry, days: int, delta: float, volatility: float, delta_type: int | None, atm_type: int | None
) -> float:
    """Return the strike of a delta, which is negative for a put and 0 at the money."""
    side = ql.Option.Put if delta < 0 else ql.Option.Call
    if delta_type is None and atm_type not in (ql.DeltaVolQuote.AtmSpot, ql.DeltaVolQuote.AtmFwd):
        raise Error("this atmType depends on the deltas' convention; pass deltaType=ql.DeltaVolQuote.Spot or another")
    convention = ql.DeltaVolQuote.Spot if delta_type is None else delta_type
    deviation = volatility * math.sqrt(days / 365)
    try:
        calculator = ql.BlackDeltaCalculator(side, convention, spot, carry.discount, carry.dividend_discount, deviation)
        return calculator.strikeFromDelta(delta) if delta else calculator.atmStrike(atm_type)
    except RuntimeError as cause:
        raise Error(f"no strike has a delta of {delta:g} at {days} days, by deltaType and atmType: {cause}") from cause
