"""Calls and puts that a sheet tells apart by a code of its own, such as 0 and 1.

No code says which is the call. But calls get cheaper as the strike rises, and puts dearer.
"""

import numpy as np

from qlext_adapters.errors import Error
from qlext_adapters.sheets.cells.entries import Column, Table, groups
from qlext_adapters.sheets.cells.headings import CALL, PUT, meaning_of
from qlext_adapters.sheets.layout.lists import CODES
from qlext_adapters.sheets.quotes.screening import mid_prices
from qlext_adapters.sheets.request import Questions, Request

_CLEAR_TREND = 0.5  # The share of the steps that rise, less the share that fall. Stale prices go against the trend.


def read_coded_types(table: Table, request: Request, questions: Questions, notes: list[str]) -> None:
    """Set the types from a column of two codes, if the prices or the user say which is the call."""
    columns = [table.columns.pop(term) for term in list(table.columns) if term.startswith(CODES)]
    named = [each for each in columns if (m := meaning_of(each.heading, request.columns)) and m.term == "type"]
    if request.call_code is not None:
        column = next((each for each in (*named, *columns) if request.call_code in each.distinct()), None)
        if column is None:
            raise Error(f"callCode={request.call_code!r} is not in a column of two codes for calls and puts")
        _set_types(table, column, request.call_code, notes)
        return
    for column in (*named, *columns):
        trends = {code: _trend(table, column.texts == code) for code in column.distinct()}
        if min(trends.values(), default=0) < -_CLEAR_TREND and max(trends.values()) > _CLEAR_TREND:
            if request.option_type:
                raise Error(f"optionType is for a sheet without types, but this has them in {column.heading!r}")
            _set_types(table, column, min(trends, key=trends.__getitem__), notes)
            return
    options = groups(table["expiry"], table["strike"])
    for column in named:
        codes = column.distinct()
        if len(codes) == 2 and options.max() < groups(options, column.texts == codes[0]).max():
            cause = f"column {column.heading!r} has the codes {codes[0]!r} and {codes[1]!r}, and no prices show which"
            otherwise = f"if they are not calls and puts, pass columns={{{column.heading!r}: None}}"
            questions.ask(f"{cause} is the call; {otherwise}", callCode=" or ".join(map(repr, codes)))
            _set_types(table, column, codes[0], notes)
            return


def _set_types(table: Table, column: Column, call: str, notes: list[str]) -> None:
    column.values = np.where(column.texts == call, CALL, PUT) * column.filled.astype(float)
    table.columns["type"] = column
    notes.append(f"{call!r} in column {column.heading!r} taken as a call")


def _trend(table: Table, chosen: np.ndarray) -> float:
    """Return from -1 to 1 how the prices of some entries go with the strike."""
    prices = mid_prices(table)
    entries = np.flatnonzero(chosen & (prices > 0))
    entries = entries[np.lexsort((table["strike"][entries], table["expiry"][entries]))]
    steps = np.sign(np.diff(prices[entries]))[np.diff(table["expiry"][entries]) == 0]
    return float(steps.sum() / max(np.count_nonzero(steps), 1))
