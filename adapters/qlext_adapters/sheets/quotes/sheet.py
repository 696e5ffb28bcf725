"""From a source to one day's quotes on one underlying, as plain numbers."""

from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from qlext_adapters.errors import Error
from qlext_adapters.sheets.cells.dates import is_date, read_dates
from qlext_adapters.sheets.cells.entries import Table
from qlext_adapters.sheets.cells.headings import VOLATILITY_TERMS, meaning_of
from qlext_adapters.sheets.layout import lists, matrices, unseen_cells
from qlext_adapters.sheets.layout.grid import read_grid
from qlext_adapters.sheets.quotes import carry, completion, expiries, option_types, screening, selection, strikes, units
from qlext_adapters.sheets.quotes.deltas import read_pillars
from qlext_adapters.sheets.request import Questions, Request

MAX_EXPIRIES = 1_000

_PROVISIONAL_DATE = date(1901, 1, 1)  # Before any expiry, so that none is skipped while the date is unknown.


@dataclass(frozen=True)
class Sheet:
    """What a sheet says of the market.

    Attributes
    ----------
    table : an entry for each option, sorted by "expiry" in days, "strike" and "type" (1, -1, or 0 if not known),
        with its "volatility", "bidVolatility", "askVolatility", mid "price", "bid" and "ask", or NaN.
    strike_unit : "price"; "forward" for shares of the forward; or "delta", negative for a put and 0 at the money.
    from_prices : whether the prices are the quotes, and not the volatilities.
    volatilities_are_named : whether the user has asked for the sheet's volatilities.
    exercise : "american" or "european", if the user or the sheet says.
    in_underlying : whether prices are in units of the underlying.
    stated : by term and by days to expiry, the sheet's rates, dividend yields, forwards and discounts.
    notes : how the sheet was understood, for the summary.
    """

    reference_date: date
    spot: float
    table: Table
    strike_unit: str
    from_prices: bool
    volatilities_are_named: bool
    exercise: str | None
    in_underlying: bool
    stated: dict[str, dict[int, float]]
    notes: list[str]
    warnings: list[str]


def read_sheet(source: Any, request: Request) -> Sheet:
    """Read a source. One error names all that is missing or ambiguous."""
    questions = Questions(request)
    try:
        sheet = _read(source, request, questions)
    except Error as error:
        if not questions:
            raise Error(". Also, ".join([str(error), *questions.gaps])) from None
        sheet = None  # The error may come from a provisional answer.
    if questions or sheet is None:
        raise questions.error()
    return sheet


def _read(source: Any, request: Request, questions: Questions) -> Sheet | None:
    grid = read_grid(source, request)
    notes, worksheet = [grid.note] if grid.note else [], grid.worksheet
    questions.gaps += unseen_cells.about_passed_over(grid) + unseen_cells.about_formulas(grid, request)
    table = (matrices.read_matrix if grid.header.is_matrix else lists.read_list)(grid, request, questions)
    questions.gaps += unseen_cells.about_errors(grid, table, request) + unseen_cells.about_hidden(grid, table, request)
    table.lost_expiries = unseen_cells.lost_expiries(grid, table)
    del grid  # It is the larger part of the memory.
    if not len(table):
        raise Error(f"there are no quotes below the header in row {table.header_row}")
    completion.settle_columns(table, request, questions, notes)
    if not completion.has_axes(table, request, questions):
        return None
    completion.skip_blanks(table)
    selection.choose_underlying(table, request, questions)

    today = _read_times_and_figures(table, worksheet.epoch, request, questions)
    exercise = selection.choose_style(table, request, questions)
    option_types.read_coded_types(table, request, questions, notes)
    questions.gaps += unseen_cells.about_hidden_rows(worksheet, table)

    spot_column = table.columns.get("spot")
    spot_is_plain = bool(spot_column and (m := meaning_of(spot_column.heading, request.columns)) and m.rank <= 0)
    carry.place_underlying_price(table, spot_is_plain, notes)
    spot = carry.read_spot(table, request, questions)
    rates_are_stated = all(term in table or term in request.given for term in ("rate", "dividendYield"))
    if strikes.by_delta(table):
        if request.strike_scale is not None:
            raise Error("strikeScale is for a sheet with strikes, but this one is quoted by delta")
        strike_unit, from_prices = "delta", False
        read_pillars(table, request, questions)
        notes.append("strikes from deltas, with any butterflies taken as smile strangles")
    else:
        strike_unit = "forward" if strikes.read_strikes(table, spot, request, questions) else "price"
        from_prices = screening.screen(table, rates_are_stated, request, questions)
        if strike_unit == "price" and spot and not questions:
            strikes.ask_for_scale(table.columns["strike"], spot, request, questions)
            limit = np.inf if from_prices else strikes.MAX_STRIKE_RATIO
            strikes.check_strikes(table.columns["strike"], table["strike"], spot, limit)
    if table.sides_assumed and "price" not in table:
        notes.append("calls taken to be left of the strike")
    stated = carry.read_carry(table, today, request, questions)
    screening.merge_duplicates(table, from_prices, request, questions)
    has_parity = strike_unit == "price" and len(screening.pairs(table, table["price"])[0]) > 0
    in_underlying = request.price_unit == "underlying"
    if request.price_unit is None and strike_unit == "price" and spot:
        in_underlying = units.priced_in_underlying(table, spot, from_prices, questions)
    notes += ["prices in units of the underlying"] * in_underlying
    carry.ask_for_rates(table, has_parity, in_underlying, request, questions)

    unread = [_about_unread(heading, table) for heading in dict.fromkeys(table.unread)]
    warnings = questions.gaps + questions.warnings + unread
    how = strike_unit, from_prices, bool(set(request.columns.values()) & set(VOLATILITY_TERMS)), exercise, in_underlying
    return Sheet(today, spot or np.nan, table, *how, stated, notes, warnings)


def _read_times_and_figures(table: Table, epoch: date, request: Request, questions: Questions) -> date:
    """Keep the live options of one date, and return it. Only then are numbers read, so that no other row matters."""
    expiries.date_the_months(table, epoch, request, questions)
    counted, stamps = expiries.is_count(table.columns["expiry"], request), table.distinct("referenceDate")
    if request.reference_date and (len(stamps) == 1 or not all(map(is_date, stamps))):
        del table.columns["referenceDate"]  # There is nothing to choose from, so the argument replaces it.
    order = request.date_order or expiries.order_by_tenors(table, request.reference_date, epoch)
    starts, ends = table.present(["referenceDate"]), [] if counted else table.present(["expiry"])
    read_dates(starts, ends, order, request.reference_date, epoch, questions)
    today = selection.choose_date(table, request, questions) or _PROVISIONAL_DATE
    completion.read_figures(table, counted, request, questions)
    expiries.read_expiries(table, today, counted, request, questions)
    table.skip(table["expiry"] <= 0, "expired")
    if (count := len(np.unique(table["expiry"]))) > MAX_EXPIRIES:
        raise Error(f"the sheet has {count:,} expiries, more than the limit of {MAX_EXPIRIES:,}")
    return today


def _about_unread(heading: str, table: Table) -> str:
    cause = f"{heading!r} is not read, though it may bear on the quotes or their forwards"
    if heading in table.headings:
        return f"{cause}. If that is right, pass columns={{{heading!r}: None}}; or else map it to what it is"
    return f"{cause}. If it does, include it in the rate or the dividendYield"
