"""From a file to one consistent market, as plain data."""

import os
import statistics
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from datetime import date
from operator import itemgetter
from typing import Any

from qlext_adapters.errors import Error
from qlext_adapters.sheets import units
from qlext_adapters.sheets.columns import overlooked
from qlext_adapters.sheets.dates import read_dates
from qlext_adapters.sheets.figures import read_numbers
from qlext_adapters.sheets.table import Cell, read_table
from qlext_adapters.sheets.text import read_text

MAX_EXPIRIES = 200

DUPLICATES: dict[str, Callable[[list[float]], float]] = {
    "first": itemgetter(0),
    "last": itemgetter(-1),
    "mean": statistics.fmean,
}

_MAX_STRIKE_RATIO = 100.0
_MAX_NEAREST_STRIKE_RATIO = 3.0


@dataclass(frozen=True)
class Spelling:
    """What the user says of how the sheet is written. ``None`` leaves it to the sheet."""

    columns: Mapping[str, str | None]
    date_order: str | None = None
    decimal_mark: str | None = None
    volatility_unit: str | None = None
    rate_unit: str | None = None
    duplicates: str | None = None


@dataclass(frozen=True)
class Sheet:
    """A market. Its mappings are sorted by expiry, then by strike."""

    reference_date: date
    spot: float
    rates: dict[date, float]
    dividend_yields: dict[date, float]
    volatilities: dict[tuple[date, float], float]
    overlooked_columns: list[str]


def read_sheet(path: str | os.PathLike[str], given: Mapping[str, Any], spelling: Spelling) -> Sheet:
    """Read a sheet. A term in ``given`` replaces its column."""
    table = read_table(read_text(path), spelling.columns)
    for term in ("referenceDate", "spot", "rate", "dividendYield"):
        if term not in table.cells and term not in given:
            raise Error(
                f"row {table.header_row}: no {term} column among {table.headings}; pass {term}=...,"
                f" or name the column with columns={{'its heading': {term!r}}}"
            )
    cells = defaultdict(dict, {term: column for term, column in table.cells.items() if term not in given})
    values = _interpret(cells, spelling)

    def agreed(term: str, rows: Iterable[int], scope: str) -> Any:
        """Return the one value of ``term`` in ``rows``. It need not be repeated in each of them."""
        if term in given:
            return given[term]
        found = [cells[term][row] for row in rows if row in cells[term]]
        if not found:
            raise Error(f"row {min(rows)}: there is no {term} for {scope}; fill it in or pass {term}=...")
        for cell in found:
            if values[cell] != values[found[0]]:
                raise cell.error(
                    f"conflicts with {found[0].text!r} in row {found[0].row}, and there can be only one {term}"
                    f" for {scope}; correct it or pass {term}=..."
                )
        return values[found[0]]

    today, spot = (agreed(term, cells["volatility"], "the sheet") for term in ("referenceDate", "spot"))
    rows_of_expiry, quotes = defaultdict(list), defaultdict(list)
    for row, volatility in cells["volatility"].items():
        for term in ("expiry", "strike"):
            if row not in cells[term]:
                raise volatility.error(f"has no {term}")
        expiry = values[cells["expiry"][row]]
        if expiry <= today:
            raise cells["expiry"][row].error(f"is {expiry}, which is not after the reference date {today}")
        rows_of_expiry[expiry].append(row)
        quotes[expiry, values[cells["strike"][row]]].append(volatility)
    if len(rows_of_expiry) > MAX_EXPIRIES:
        raise Error(f"the sheet has {len(rows_of_expiry)} expiries, more than the limit of {MAX_EXPIRIES}")
    _check_strikes({cell: values[cell] for cell in cells["strike"].values()}, spot)

    rates, dividend_yields = (
        {expiry: agreed(term, rows, f"expiry {expiry}") for expiry, rows in sorted(rows_of_expiry.items())}
        for term in ("rate", "dividendYield")
    )
    volatilities = {key: _merge(quotes[key], values, spelling.duplicates) for key in sorted(quotes)}
    return Sheet(today, spot, rates, dividend_yields, volatilities, overlooked(table.headings, spelling.columns))


def _interpret(cells: Mapping[str, dict[int, Cell]], spelling: Spelling) -> dict[Cell, Any]:
    """Return the date or the decimal number in each cell."""

    def under(*terms: str) -> list[Cell]:
        return [cell for term in terms for cell in cells[term].values()]

    dates = read_dates(under("referenceDate", "expiry"), spelling.date_order)
    levels, volatilities, rates = under("spot", "strike"), under("volatility"), under("rate", "dividendYield")
    figures = read_numbers(levels + volatilities + rates, spelling.decimal_mark)
    for cell in levels:
        if units.in_percent(cell) or figures[cell] <= 0:
            raise cell.error("must be a positive price, and not a percentage")
    return {
        **dates,
        **figures,
        **units.volatilities({cell: figures[cell] for cell in volatilities}, spelling.volatility_unit),
        **units.rates({cell: figures[cell] for cell in rates}, spelling.rate_unit),
    }


def _check_strikes(strikes: Mapping[Cell, float], spot: float) -> None:
    """Refuse strikes that are not in the units of the spot."""
    ratios = {cell: max(strike / spot, spot / strike) for cell, strike in strikes.items()}
    limit = _MAX_STRIKE_RATIO if min(ratios.values()) <= _MAX_NEAREST_STRIKE_RATIO else 0
    for cell, ratio in ratios.items():
        if ratio > limit:
            raise cell.error(
                f"is a strike of {strikes[cell]:g}, far from the spot of {spot:g}. Strikes must be prices, not"
                " moneyness or deltas; if a thousands separator is the cause, see decimalMark"
            )


def _merge(quotes: list[Cell], values: Mapping[Cell, float], duplicates: str | None) -> float:
    """Return the one volatility for an expiry and a strike."""
    first = quotes[0]
    rival = next((cell for cell in quotes if values[cell] != values[first]), None)
    if rival is None:
        return values[first]
    if duplicates is None:
        raise rival.error(
            f"conflicts with {first.text!r} in row {first.row}, for the same expiry and strike;"
            " pass duplicates='first', 'last' or 'mean'"
        )
    return DUPLICATES[duplicates]([values[cell] for cell in quotes])
