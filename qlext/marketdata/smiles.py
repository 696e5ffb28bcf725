"""From a sheet's options and their forwards to one implied volatility for each expiry and strike."""

import math

import numpy as np
import QuantLib as ql

from qlext.errors import Error
from qlext.marketdata.american.chain import AmericanChain
from qlext.marketdata.forwards import Carry
from qlext.pde.dupire import black
from qlext_adapters.sheets.cells.entries import Table, groups
from qlext_adapters.sheets.cells.headings import PRICE_TERMS
from qlext_adapters.sheets.quotes.screening import (
    has_prices,
    pairs,
    sides_disagree,
    skip_without_price,
    skip_without_volatility,
)
from qlext_adapters.sheets.quotes.sheet import Sheet
from qlext_adapters.sheets.quotes.units import MAX_VOLATILITY

_ACCURACY = 1e-10  # Of volatility x sqrt(time).
_MAX_ITERATIONS = 200
_OFF_THE_MID = 0.0025  # More than rounding explains.
_ROUNDED_VOLATILITY = 5e-5  # Vendors give four decimals.
_STANDARD_ERRORS = 2.0
_TICKS = (0.05, *(10.0**-digits for digits in range(2, 9)))


def read_smiles(
    sheet: Sheet,
    carries: dict[int, Carry],
    american: AmericanChain | None,
    has_own_forwards: bool,
    delta_type: int | None,
    atm_type: int | None,
) -> None:
    """Leave in the sheet's table one entry for each expiry and strike, in that order, with its volatilities.

    ``has_own_forwards`` says that the forwards are those with which the sheet's volatilities were made.
    """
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

    tick, from_prices = _tick(table), sheet.from_prices
    if not from_prices and has_prices(table):
        if not sheet.volatilities_are_named:
            from_prices = american is not None or (not has_own_forwards and _have_another_forward(table, tick))
        elif american is None and not has_own_forwards and _have_another_forward(table, tick):
            sheet.warnings.append(
                "the volatilities that columns names were made with another forward or rate, as they do not give the"
                " prices; map their column to None, and they are implied anew"
            )
    if from_prices:
        skip_without_price(table)
        is_two_sided = len(pairs(table, table["price"])[0]) > 0
        table.skip(table["price"] <= table["discount"] * _intrinsic(table), "under intrinsic value")
    else:
        skip_without_volatility(table)
        is_two_sided = sides_disagree(table)
    # Between the spot and the forward, the American option with no intrinsic value has the smaller premium.
    _keep_out_of_the_money(table, is_two_sided, table["forward"] if american is None else sheet.spot)
    if american is not None:
        _take_out_premiums(table, american, from_prices)
    if from_prices:
        _imply_volatilities(table, tick)
    elif "bid" in table and (off := np.sum(np.abs(_implied(table, "price") - table["volatility"]) > _OFF_THE_MID)):
        sheet.notes.append(f"{off:,} volatilities over {1e4 * _OFF_THE_MID:.0f} bp from those of their mid prices")
    if "bid" in table:
        has_own = (table["bidVolatility"] <= table["askVolatility"]) & (not from_prices)
        for term in ("bid", "ask"):
            table[f"{term}Volatility"] = np.where(has_own, table[f"{term}Volatility"], _implied(table, term))
    # A spread that does not hold its own quote was made with other assumptions, and says nothing.
    holds = (table["bidVolatility"] <= table["volatility"]) & (table["volatility"] <= table["askVolatility"])
    holds &= table["askVolatility"] - table["bidVolatility"] > _ACCURACY
    for term in ("bidVolatility", "askVolatility"):
        table[term] = np.where(holds, table[term], np.nan)
    table.keep(np.lexsort((table["strike"], table["expiry"])))
    sheet.notes.append("volatilities implied from prices" if from_prices else "volatilities as quoted")


def _intrinsic(table: Table) -> np.ndarray:
    return np.maximum(table["type"] * (table["forward"] - table["strike"]), 0)


def _have_another_forward(table: Table, tick: float) -> bool:
    """Tell whether the sheet's volatilities miss its prices to one side, and not at random as stale prices do."""
    shifts = (-_ROUNDED_VOLATILITY, _ROUNDED_VOLATILITY)
    low, high = (_black_prices(table, table["volatility"] + shift) for shift in shifts)
    # In the money, a price says little of the volatility, and a vendor's volatility is often junk.
    compared = (table["type"] != 0) & ~np.isnan(low + table["price"])
    if (compared & (_intrinsic(table) == 0)).any():
        compared &= _intrinsic(table) == 0
    signs = (1.0 * (table["price"] > high + tick / 2) - (table["price"] < low - tick / 2))[compared]
    smiles = groups(table["expiry"], table["type"])[compared]
    sums, counts = np.bincount(smiles, signs), np.bincount(smiles, np.abs(signs))
    if counts.sum() > len(signs) / 2 and (np.abs(sums) == counts).all():
        return True
    # With random signs, sums^2 has the mean counts and the variance 2 counts (counts - 1).
    return bool(np.sum(sums**2 - counts) > _STANDARD_ERRORS * np.sqrt(np.sum(2 * counts * (counts - 1))))


def _black_prices(table: Table, volatilities: np.ndarray) -> np.ndarray:
    deviations = volatilities * np.sqrt(table["expiry"] / 365)
    time_values = table["forward"] * black.price(np.log(table["strike"] / table["forward"]), deviations)
    return table["discount"] * (time_values + _intrinsic(table))


def _take_out_premiums(table: Table, american: AmericanChain, from_prices: bool) -> None:
    """Make the prices European. A bid and an ask have the premium of their middle."""
    premiums = american.premiums(table)
    for column in table.present(PRICE_TERMS):
        column.values = column.values - premiums
    table.skip(np.isnan(premiums) & from_prices, "no implied volatility")


def _keep_out_of_the_money(table: Table, is_two_sided: bool, money: np.ndarray | float) -> None:
    """Skip the options in the money. Where the sides cannot differ, keep those that have no twin."""
    in_the_money = table["type"] == np.where(table["strike"] < money, ql.Option.Call, ql.Option.Put)
    options = groups(table["expiry"], table["strike"])
    has_twin = np.isin(options, options[~in_the_money])
    table.skip(in_the_money & (has_twin | is_two_sided), "in the money")
    # What is left twice is an option of no type beside one with a type.
    first = np.unique(groups(table["expiry"], table["strike"]), return_index=True)[1]
    table.skip(~np.isin(np.arange(len(table)), first), "duplicate")


def _imply_volatilities(table: Table, tick: float) -> None:
    """Set the volatilities from the prices. The sheet's own is kept if it gives the price but for its rounding."""
    implied = _implied(table, "price")
    agrees = np.abs(_black_prices(table, table["volatility"]) - table["price"]) <= tick / 2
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
