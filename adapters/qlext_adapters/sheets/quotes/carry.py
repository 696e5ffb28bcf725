"""What a sheet states of the spot, and of each expiry's rate, dividend yield, forward and discount."""

from datetime import date, timedelta

import numpy as np

from qlext_adapters.errors import Error
from qlext_adapters.sheets.cells.entries import Column, Table, members
from qlext_adapters.sheets.quotes import units
from qlext_adapters.sheets.request import Questions, Request

CARRY_TERMS = ("rate", "dividendYield", "forward", "discount")
# Where an argument replaces a column, the column is kept under another name, only to be compared.
REPLACED = {"rate": "replaced rate", "dividendYield": "replaced dividendYield"}

# A chain is not recorded in an instant, so its prices of the underlying differ a little from row to row.
_JITTER = {"spot": 0.002, "forward": 0.005}
_TERM_STRUCTURE = 3.0  # Forwards differ between expiries by at least this many times their jitter.
_DISCOUNT_RANGE = (0.001, 1.5)


def place_underlying_price(table: Table, spot_is_plain: bool, notes: list[str]) -> None:
    """Make an "underlying price" the forward if it goes by expiry, and else the spot.

    ``spot_is_plain`` says that another column is the spot beyond doubt.
    """
    column = table.columns.pop("underlyingPrice", None)
    if column is None or np.isnan(column.values).all():
        return
    known = ~np.isnan(column.values)
    logs = np.log(np.maximum(column.values[known], np.finfo(float).tiny))
    by_expiry = [logs[entries] for entries in members(table["expiry"][known]).values()]
    between, within = np.ptp([np.median(each) for each in by_expiry]), np.median([np.ptp(each) for each in by_expiry])
    if "spot" in table and len(by_expiry) == 1:
        is_forward = np.nanmedian(column.values) != np.nanmedian(table["spot"])
    else:
        is_forward = between > max(_TERM_STRUCTURE * within, 0 if "spot" in table else _JITTER["spot"])
    if is_forward and "forward" not in table:
        table.columns["forward"] = column
        notes.append(f"{column.heading!r} taken as each expiry's forward")
    elif not is_forward and not spot_is_plain:
        table.columns["spot"] = column


def read_spot(table: Table, request: Request, questions: Questions) -> float | None:
    """Return the spot, or None if it is not known."""
    column = table.columns.get("spot")
    if request.spot is not None:
        return request.spot
    if column is None or not column.filled.any():
        questions.ask("there is no spot, in a column or a title", spot="...")
        return None
    try:
        _check_prices(column)
        return _agreed(column[column.filled], "spot", "the sheet")
    except Error as conflict:
        questions.ask(conflict, spot="...")
        return None


def read_carry(table: Table, today: date, request: Request, questions: Questions) -> dict[str, dict[int, float]]:
    """Return the figures of each of `CARRY_TERMS` and `REPLACED` that has a column, by days to expiry."""
    units.scale_rates(table.present(["rate", "dividendYield"]), request.rate_unit, questions)
    if "forward" in table:
        _check_prices(table.columns["forward"])
    if column := table.columns.get("discount"):
        column.values = units.decimals(column, None)
        if (odd := (column.values < _DISCOUNT_RANGE[0]) | (column.values > _DISCOUNT_RANGE[1])).any():
            raise column.first(odd).error(f"is not a discount factor; pass columns={{{column.heading!r}: None}}")

    stated: dict[str, dict[int, float]] = {term: {} for term in (*CARRY_TERMS, *REPLACED.values())}
    for days, entries in members(table["expiry"]).items():
        scope = f"expiry {today + timedelta(days)}"
        for term in filter(table.__contains__, CARRY_TERMS):
            cells = table.columns[term][entries]
            if cells.filled.any():
                stated[term][int(days)] = _agreed(cells[cells.filled], term, scope)
            elif term in ("rate", "dividendYield"):
                raise Error(f"row {cells.rows.min()}: there is no {term} for {scope}; fill it in or pass {term}=...")
        for term in filter(table.__contains__, REPLACED.values()):
            if len(figures := table[term][entries][~np.isnan(table[term][entries])]):
                stated[term][int(days)] = float(np.median(figures))
    return stated


def ask_for_rates(table: Table, has_parity: bool, in_underlying: bool, request: Request, questions: Questions) -> None:
    """Ask for what the forwards and discounts still need: any two of rate, yield and forward, or put-call parity."""
    has_rate = "rate" in request.given or "rate" in table or "discount" in table
    has_yield = "dividendYield" in request.given or "dividendYield" in table
    has_yield |= "dividends" in request.given and "forward" not in table and not has_parity
    if has_parity and in_underlying and not (has_rate or has_yield):
        questions.ask("there is no rate, and prices in units of the underlying do not imply one", rate="...")
    if has_parity or has_rate + has_yield + ("forward" in table) >= 2:
        return
    without = "and no prices of both calls and puts to imply it from"
    if not has_rate:
        questions.ask(f"there is no rate, {without}", rate="...")
    if not has_yield and "forward" not in table:
        questions.ask(f"there is no forward or dividend yield (or foreign rate), {without}", dividendYield="...")


def _check_prices(column: Column) -> None:
    if (wrong := column.filled & (units.in_percent(column) | (column.values <= 0))).any():
        raise column.first(wrong).error("must be a positive price, and not a percentage")


def _agreed(cells: Column, term: str, scope: str) -> float:
    """Return the one value of a term in some cells."""
    if (unread := np.isnan(cells.values)).any():
        raise cells.first(unread).error("is not a number")
    middle = float(np.median(cells.values))
    distances = np.abs(cells.values - middle)
    if distances.max() > _JITTER.get(term, 0) * abs(middle):
        nearest = np.argmin(distances)
        first = cells.cell(nearest)
        remedy = f"{term}=..." if term not in ("forward", "discount") else f"columns={{{cells.heading!r}: None}}"
        raise cells.cell(np.argmax(np.abs(cells.values - cells.values[nearest]))).error(
            f"conflicts with {first.text!r} in row {first.row}, and there can be only one {term} for {scope};"
            f" correct it or pass {remedy}"
        )
    return middle
