"""The rows below a header: which hold quotes, and which column holds each term."""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from qlext_adapters.errors import Error
from qlext_adapters.sheets.cells.axis_labels import label_of
from qlext_adapters.sheets.cells.contract_codes import contract_of, type_of
from qlext_adapters.sheets.cells.dates import is_date, tenor_of
from qlext_adapters.sheets.cells.entries import Column, Row, is_missing
from qlext_adapters.sheets.cells.headings import (
    CALL,
    NAMED,
    PUT,
    QUOTE_TERMS,
    Meaning,
    is_named,
    key,
    meaning_of,
    moves_the_forward,
)
from qlext_adapters.sheets.cells.months import month_of
from qlext_adapters.sheets.cells.numbers import is_number
from qlext_adapters.sheets.cells.styles import STYLES, style_of
from qlext_adapters.sheets.layout.grid import Grid
from qlext_adapters.sheets.request import Questions

_SAMPLE = 200  # Enough cells to see what a column holds.
_BY_CONTENT = 9  # The rank of a column that is known by its cells alone, after any that is known by its heading.
_SUMMARY = re.compile(r"(?:(?:grand |sub)?totals?|sum|average|mean|count):?", re.IGNORECASE)


def split_body(grid: Grid, last_position: int | None = None) -> tuple[list[Row], list[Row]]:
    """Return the rows of quotes and the remarks below the header. Given ``last_position``, ragged rows are remarks."""
    header = grid.header
    repeats = {row.cells for row in grid.rows[header.start : header.end]}
    quotes, remarks = [], []
    for row in grid.rows[header.end :]:
        if row.cells in repeats:
            remarks.append(row)
        elif _is_remark(row.cells):
            if _is_another_header(row, header.headings):
                raise Error(f"row {row.number} is the header of another table; put each table in a sheet of its own")
            remarks.append(row)
        elif last_position is not None and is_ragged(row, grid, last_position):
            remarks.append(row)
        else:
            quotes.append(row)
    return quotes, remarks


def is_ragged(row: Row, grid: Grid, last_position: int) -> bool:
    """Tell whether a line of text overruns the header, or stops short of ``last_position``. A quote must not."""
    width = len(grid.header.headings)
    ragged = bool(grid.separator) and (any(row.cells[width:]) or len(row.cells) <= last_position)
    if ragged and sum(map(is_number, row.cells)) > 1:
        raise Error(
            f"row {row.number} has {len(row.cells)} cells where the header has {width};"
            f" is a cell missing, or does one hold an unquoted {grid.separator!r}?"
        )
    return ragged


def column_at(rows: Sequence[Row], position: int, heading: str) -> Column:
    """Return the cells at one position."""
    return Column.of([row.at(position) for row in rows], [row.number for row in rows], heading)


def meanings_of(
    headings: list[str], rows: Sequence[Row], columns: Mapping[str, str | None], header_row: int
) -> dict[int, Meaning]:
    """Return the meaning of each column that has one, by its heading and by what stands below."""
    for name in columns:
        if name.strip().casefold() not in map(str.casefold, headings):
            raise Error(f"row {header_row}: columns names {name!r}, which is not among the headings {headings}")
    spaced = rows[:: len(rows) // _SAMPLE | 1]  # An odd stride meets both of alternating calls and puts.
    meanings = {}
    for position, heading in enumerate(headings):
        sample = [text for row in (*rows[:1], *spaced) if not is_missing(text := row.at(position))]
        meaning = meaning_of(heading, columns)
        if meaning is None and not is_named(heading, columns) and "type" not in columns.values():
            meaning = Meaning("contract", 0)  # Codes, and the words "call" and "put", are known under any heading.
        if meaning and (found := _confirmed(meaning, heading, sample, headings)):
            meanings[position] = found
    return meanings


def without_hidden_twins(meanings: dict[int, Meaning], grid: Grid) -> dict[int, Meaning]:
    """Return the meanings without those of hidden columns that a visible column with any cells has too."""
    hidden, rows = grid.worksheet.hidden_columns, grid.rows[grid.header.end :]
    twins = {meaning for position, meaning in meanings.items() if position in hidden}
    visible = {
        meaning
        for position, meaning in meanings.items()
        if meaning in twins and position not in hidden and not all(is_missing(row.at(position)) for row in rows)
    }
    return {p: meaning for p, meaning in meanings.items() if p not in hidden or meaning not in visible}


def positions_of(
    meanings: dict[int, Meaning], rows: Sequence[Row], headings: list[str], header_row: int, questions: Questions
) -> dict[str, int]:
    """Return the column to read for each term; and, as "tenor", any column of tenors beside that of the expiries."""
    rivals: dict[str, dict[int, Meaning]] = defaultdict(dict)
    for position, meaning in meanings.items():
        rivals[meaning.term][position] = meaning
    if "price" in rivals and "volatility" in rivals:  # Beside a volatility, "last" or "close" is no great matter.
        rivals["price"] = dict([min(rivals["price"].items(), key=lambda each: each[1].rank)])
    positions = {term: _choose(each, rows, headings, header_row, questions) for term, each in rivals.items()}
    for position in rivals["expiry"]:
        if rows and position != positions["expiry"] and tenor_of(rows[0].at(position)):
            positions["tenor"] = position
    return positions


def _choose(
    rivals: dict[int, Meaning], rows: Sequence[Row], headings: list[str], header_row: int, questions: Questions
) -> int:
    """Return the position of the column to read, of several for one term."""
    term = next(iter(rivals.values())).term

    def order(position: int) -> tuple[int, ...]:
        first = next((row.at(position) for row in rows if not is_missing(row.at(position))), "")
        # A date is exact, where a tenor or a count of days needs a convention.
        return not first, term == "expiry" and not is_date(first), rivals[position].rank

    best, *others = sorted(rivals, key=order)
    for other in others:
        if order(other) == order(best) and any(row.at(other) != row.at(best) for row in rows):
            cause = f"row {header_row}: both {headings[best]!r} and {headings[other]!r} could be the {term}"
            if headings[best].casefold() == headings[other].casefold():
                count = [heading.casefold() for heading in headings[:other]].count(headings[other].casefold())
                name = f"{headings[other]}.{count}"
                questions.ask_columns(f"{cause}; say what the later one is, as {name!r}", {name: None})
            elif rivals[best].rank == NAMED:
                questions.ask_columns(f"{cause}; name only one of them", {headings[other]: None})
            elif term not in ("type", "contract", "underlying"):
                questions.ask_columns(f"{cause}; name one of them", {headings[best]: term})
            break
    return best


def unread_headings(
    headings: list[str], read: set[int], meanings: dict[int, Meaning], columns: Mapping[str, str | None]
) -> list[str]:
    """Return the headings that are not read, yet look as if they bear on the forward or the discounting."""
    replaced = {meaning.term for meaning in meanings.values() if meaning.rank == NAMED}
    return [
        heading
        for position, heading in enumerate(headings)
        if position not in read
        and not is_named(heading, columns)
        and moves_the_forward(heading)
        and not ((usual := meaning_of(heading, {})) and usual.term in (*replaced, "strike"))
    ]


def are_codes(texts: Iterable[str]) -> bool:
    """Tell whether some cells hold two codes that may stand for calls and puts, but are not their usual names."""
    codes = {text for text in texts if not is_missing(text)}
    types = set(map(type_of, codes))
    return len(codes) == 2 and types != {CALL, PUT} and (types == {0} or all(map(is_number, codes)))


def row_numbers(rows: Sequence[Row]) -> np.ndarray:
    """Return the numbers of some rows."""
    return np.array([row.number for row in rows], int)


def is_summary(cells: tuple[str, ...]) -> bool:
    """Tell whether a row that is not empty is one of totals or averages."""
    return bool(_SUMMARY.fullmatch(next(filter(None, cells))))


def _is_another_header(row: Row, headings: list[str]) -> bool:
    """Tell whether a row puts strikes and quotes in other columns than the header does."""
    terms, first = ([(meaning_of(cell, {}) or [None])[0] for cell in cells] for cells in (row.cells, headings))
    is_header = "strike" in terms and bool(set(terms) & set(QUOTE_TERMS))
    return is_header and any(term and term != other for term, other in zip(terms, first, strict=False))


def _is_remark(cells: tuple[str, ...]) -> bool:
    """Tell a comment, a footnote or a row of totals from a row of quotes."""
    filled = [cell for cell in cells if cell]
    if is_summary(cells) or (cells[0].startswith("#") and not is_missing(cells[0])):
        return True
    if len(filled) <= 2:
        return len(filled) == 1 or not (label_of(filled[0]) or contract_of(filled[0]) or filled[0][0].isdigit())
    return not any(map(is_number, reversed(filled)))


def _confirmed(meaning: Meaning, heading: str, sample: list[str], headings: list[str]) -> Meaning | None:
    """Return the meaning that a heading has above these cells: a "Symbol" may be a contract or an underlying."""

    def mostly(test: Callable[[str], object]) -> bool:
        return sum(bool(test(text)) for text in sample) > len(sample) / 2

    term, name = meaning.term, key(heading)
    if meaning.rank == NAMED and term != "type":
        return meaning
    if term in ("contract", "type") and meaning.rank != NAMED and mostly(lambda text: text.casefold() in STYLES):
        return Meaning("exercise", _BY_CONTENT)
    if term == "exercise":
        return meaning if mostly(style_of) else None
    if term in ("contract", "underlying", "price", "type") and mostly(contract_of):
        return Meaning("contract", 0, meaning.side)
    if term == "type" and name != "iscall" and are_codes(sample):
        return None  # Nothing here says which is the call.
    if meaning.rank == NAMED:
        return meaning
    if term == "underlying" and name == "underlying" and mostly(is_number):
        return Meaning("underlyingPrice", 2)
    if name == "vol" and all(text.replace(",", "").isdecimal() for text in sample):
        # Whole numbers beside an open interest are a volume.
        return None if any(key(other).startswith(("openint", "oi")) for other in headings) else meaning
    if term == "type":
        # Flags of 0 and 1 do not say which is the call, unless the heading does.
        return meaning if name == "iscall" or (any(map(type_of, sample)) and "0" not in sample) else None
    if term == "contract":
        # A column of "C" alone may be an exchange's letter.
        is_type = set(map(type_of, sample)) == {CALL, PUT} and not mostly(is_number)
        return Meaning("type", _BY_CONTENT) if is_type else None
    if term in ("forward", "discount"):
        return meaning if mostly(is_number) or not sample else None
    if term == "referenceDate" and meaning.rank > 0:
        return meaning if mostly(is_date) else None
    if term == "expiry" and meaning.rank > 0:
        tests = is_number, tenor_of, is_date, month_of
        return meaning if mostly(lambda text: any(test(text) for test in tests)) else None
    return meaning
