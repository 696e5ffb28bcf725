"""From at-the-money volatilities, risk reversals and butterflies to the volatilities of calls and puts.

With the butterfly taken as a smile strangle, at each delta

    call = atm + butterfly + risk reversal / 2,    put = atm + butterfly - risk reversal / 2.
"""

import numpy as np

from qlext_adapters.sheets.cells.axis_labels import Pillar
from qlext_adapters.sheets.cells.entries import Table
from qlext_adapters.sheets.cells.headings import CALL, PUT, VOLATILITY_TERMS
from qlext_adapters.sheets.quotes import units
from qlext_adapters.sheets.quotes.strikes import pillars_of
from qlext_adapters.sheets.request import Questions, Request

_SIDES = {"call": CALL, "put": PUT, "risk reversal": CALL, "butterfly": PUT, "atm": 0}
_ARGUMENTS = {
    "deltaType": ("the deltas' convention", "ql.DeltaVolQuote.Spot, .Fwd, .PaSpot or .PaFwd"),
    "atmType": ("the at-the-money strike", "ql.DeltaVolQuote.AtmDeltaNeutral, .AtmFwd or .AtmSpot"),
}


def read_pillars(table: Table, request: Request, questions: Questions) -> None:
    """Set each strike to a delta, which is negative for a put and 0 at the money, and each volatility to a decimal.

    The entry of a risk reversal becomes its call, and that of a butterfly its put.
    """
    columns = table.present(VOLATILITY_TERMS)
    if not columns:
        raise (
            table.columns["strike"].cell(0).error("is a delta, which gives no strike for a price; map one with columns")
        )
    pillars = pillars_of(table)
    kinds = np.array([pillar.kind for pillar in pillars])
    for name, needed in (("deltaType", kinds != "atm"), ("atmType", kinds == "atm")):
        if needed.any() and name not in request.given:
            what, options = _ARGUMENTS[name]
            questions.ask(f"the sheet does not say {what}", **{name: options})

    is_spread = np.isin(kinds, ("risk reversal", "butterfly"))
    outright = [column[~is_spread] for column in columns if not is_spread.all()]
    unit = request.volatility_unit or units.volatility_unit(outright, False, questions)
    if unit is None and any(units.in_percent(column).any() for column in outright):
        unit = "percent"  # A risk reversal is too small to show its unit, and shares that of the rest.
    for column in columns:
        column.values = units.decimals(column, unit)
    bids, asks = table["bidVolatility"], table["askVolatility"]
    quoted = np.where(np.isnan(table["volatility"]), (bids + asks) / 2, table["volatility"])

    known: dict[tuple[float, Pillar], float] = {}
    for entry, pair in enumerate(zip(table["expiry"], pillars, strict=True)):
        if known.setdefault(pair, quoted[entry]) != quoted[entry] and is_spread.any() and np.isfinite(quoted[entry]):
            raise table.columns["strike"].cell(entry).error("is quoted twice for one expiry")
    volatilities = quoted.copy()
    for entry in np.flatnonzero(is_spread).tolist():
        expiry, (kind, delta) = table["expiry"][entry], pillars[entry]
        parts = (Pillar("atm", 0.0), Pillar("butterfly", delta), Pillar("risk reversal", delta))
        atm, butterfly, reversal = (known.get((expiry, part), np.nan) for part in parts)
        volatilities[entry] = atm + butterfly + _SIDES[kind] * reversal / 2

    table["strike"] = np.array([_SIDES[kind] * delta for kind, delta in pillars])
    table["type"], table["volatility"] = np.zeros(len(table)), volatilities
    table["bidVolatility"], table["askVolatility"] = (np.where(is_spread, np.nan, side) for side in (bids, asks))
    table.skip(np.isnan(volatilities), "incomplete smile")
    table.skip(table["bidVolatility"] > table["askVolatility"], "crossed")
    table.skip(table["volatility"] <= 0, "placeholder volatility")
    if (high := table["volatility"] > units.MAX_VOLATILITY).any():
        raise (
            columns[0]
            .cell(0)
            .error(f"and the rest give a volatility of {table['volatility'][high][0]:.0%}; see volatilityUnit")
        )
