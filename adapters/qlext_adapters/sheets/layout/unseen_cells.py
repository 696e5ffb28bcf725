"""Cells that a user does not see as the reader does: hidden ones, errors, and formulas that have no stored value.

None of them says what the user meant. A hidden row may be stale or merely folded away, and the figure behind an error
is unknown. So the sheet is read as it stands, and a warning names those that bear on the market.
"""

import re
from collections.abc import Iterator

from qlext_adapters.sheets.cells.axis_labels import label_of
from qlext_adapters.sheets.cells.entries import Row, Table, is_error
from qlext_adapters.sheets.cells.headings import QUOTE_TERMS, is_named, meaning_of
from qlext_adapters.sheets.layout.below_header import is_summary
from qlext_adapters.sheets.layout.grid import Grid
from qlext_adapters.sheets.request import Request
from qlext_adapters.sheets.sources.text_files import MOST_NAMED, some
from qlext_adapters.sheets.sources.workbooks import RECALCULATE, Worksheet

_REPLACEABLE = frozenset({"referenceDate", "spot", "rate", "dividendYield"})
# Without one of these a quote is skipped, and counted. Without any other term, something else takes its place.
_COUNTED = (*QUOTE_TERMS, "expiry", "strike", "type", "contract")


def about_formulas(grid: Grid, request: Request) -> list[str]:
    """Return a warning if formulas with no stored value stand where a term or a quote is looked for."""
    if not (grid.worksheet.uncalculated or grid.worksheet.empty_results):
        return []
    rows = {row.number: row for row in grid.rows}
    places = [
        (number, position)
        for number, position in grid.worksheet.uncalculated
        if _term_at(number, position, rows, grid, request) and not (number in rows and is_summary(rows[number].cells))
    ]
    # A formula that gives "" is a usual way to leave out a quote, but not a whole column of them.
    quoted = {i for row in grid.rows[grid.header.end :] for i, cell in enumerate(row.cells) if cell}
    places += [
        (number, position)
        for number, position in grid.worksheet.empty_results
        if (term := _term_at(number, position, rows, grid, request))
        and not (term in QUOTE_TERMS and position in quoted)
    ]
    if not places:
        return []
    return [f"formulas with no stored value are read as empty cells ({_cells(sorted(places))}); {RECALCULATE}"]


def about_passed_over(grid: Grid) -> list[str]:
    """Return a warning for each earlier worksheet that might hold the quotes if its formulas were calculated."""
    return [
        f"the worksheet {name!r} is passed over, but has formulas with no stored value. If that is right, pass"
        f" sheet={grid.worksheet.name!r}; or else {RECALCULATE}"
        for name in grid.passed_over
    ]


def about_errors(grid: Grid, table: Table, request: Request) -> list[str]:
    """Return a warning if an error such as #REF! stands for a term that is then taken from elsewhere."""
    rows = {row.number: row for row in grid.rows}
    header = grid.header

    def matters(number: int, position: int) -> bool:
        row, term = rows[number], _term_at(number, position, rows, grid, request)
        if number <= grid.rows[header.end - 1].number:
            return term is not None
        if header.is_matrix:
            return term is not None and not (term in QUOTE_TERMS and table.terms_at.get(position) in QUOTE_TERMS)
        if sum(map(bool, row.cells)) == 1:  # It may stand for the expiry of the rows below.
            return "expiry" in table and "expiry" not in table.terms_at.values()
        return term not in (None, *_COUNTED) and (_has_quote(row, table) or _is_short(row))

    places = [place for place in _errors(grid.rows) if matters(*place)]
    if not places:
        return []
    text = rows[places[0][0]].at(places[0][1])
    return [f"errors such as {text[:20]!r} are read as empty cells ({_cells(places)}); mend them, or clear them"]


def about_hidden(grid: Grid, table: Table, request: Request) -> list[str]:
    """Return a warning each if a hidden worksheet or hidden columns are read."""
    sheet, headings, found = grid.worksheet, grid.header.headings, []
    if sheet.is_hidden and request.worksheet is None:
        found.append(
            f"the hidden worksheet {sheet.name!r} is read, as no quotes are found in a visible one."
            f" If that is right, pass sheet={sheet.name!r}"
        )
    if columns := [
        _letters(position)
        for position, term in sorted(table.terms_at.items())
        if position in sheet.hidden_columns
        and term not in request.given & _REPLACEABLE
        and not is_named(headings[position], request.columns)
    ]:
        found.append(
            f"hidden columns are read like any other ({some(columns)}); unhide or delete them, or say what they are"
            " with columns"
        )
    return found


def about_hidden_rows(sheet: Worksheet, table: Table) -> list[str]:
    """Return a warning if any of the table's cells, or of the titles that it has taken, is in a hidden row."""
    if not sheet.hidden_rows:
        return []
    rows = sorted(
        sheet.hidden_rows & {row for each in table.columns.values() for row in each.rows[each.filled].tolist()}
    )
    return [f"hidden rows are read like any other ({some(list(map(str, rows)))}); unhide or delete them"] * bool(rows)


def lost_expiries(grid: Grid, table: Table) -> list[int]:
    """Return the rows whose expiry is an error or has no stored value."""
    places = (*_errors(grid.rows), *grid.worksheet.uncalculated)
    return [number for number, position in places if table.terms_at.get(position) == "expiry"]


def _errors(rows: list[Row]) -> Iterator[tuple[int, int]]:
    for row in rows:
        if "#" in "".join(row.cells):
            yield from ((row.number, position) for position, cell in enumerate(row.cells) if is_error(cell))


def _is_short(row: Row) -> bool:
    """Tell whether a row may be a label and its figure, below the table."""
    return sum(map(bool, row.cells)) <= 2


def _has_quote(row: Row, table: Table) -> bool:
    cells = (row.at(position) for position, term in table.terms_at.items() if term in QUOTE_TERMS)
    return any(re.search(r"\d", cell) and not is_error(cell) for cell in cells)


def _term_at(number: int, position: int, rows: dict[int, Row], grid: Grid, request: Request) -> str | None:
    """Return the term that a cell would state, by its heading or its label, unless an argument replaces it."""
    header, blank = grid.header, Row(0, ())
    heading, row = Row(0, tuple(header.headings)).at(position), rows.get(number, blank)
    left = next(filter(None, row.cells[:position][::-1]), "")
    if number < grid.rows[header.start].number:
        labels = [left, rows.get(number - 1, blank).at(position)]
    elif number <= grid.rows[header.end - 1].number:
        return "heading"
    elif _is_short(row):
        labels = [left, heading, *row.cells[:1]]
    else:
        labels = [heading, *(row.cells[:1] if header.is_matrix and label_of(heading) else ())]
    meaning = next(filter(None, (meaning_of(label, request.columns) for label in labels)), None)
    if meaning is not None:
        return None if meaning.term in request.given & _REPLACEABLE else meaning.term
    in_matrix = header.is_matrix and number > grid.rows[header.start].number
    return "volatility" if in_matrix and (label_of(heading) or not position) else None


def _cells(places: list[tuple[int, int]]) -> str:
    return some([f"{_letters(position)}{number}" for number, position in places[: MOST_NAMED + 1]])


def _letters(position: int) -> str:
    """Return a column's name in a spreadsheet."""
    return (_letters(position // 26 - 1) if position >= 26 else "") + chr(ord("A") + position % 26)
