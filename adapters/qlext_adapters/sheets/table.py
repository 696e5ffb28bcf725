"""From text to the cells under the header, whatever the separator and whatever surrounds the table."""

import csv
import io
import itertools
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from qlext_adapters.errors import Error
from qlext_adapters.sheets.columns import locate, term_of

MAX_ROWS = 20_000

_HEADER_SEARCH_ROWS = 100
_MISSING = re.compile(r"|[-\u2013\u2014.]+|n\.?/?a\.?|nan|null|none|#n/a.*|#[a-z/0]+[!?]", re.IGNORECASE)
_SUMMARY = re.compile(r"(?:(?:grand |sub)?totals?|sum|average|mean|count):?", re.IGNORECASE)


class Cell(NamedTuple):
    """A cell that is not empty, and where to find it."""

    row: int
    heading: str
    text: str

    def error(self, cause: str) -> Error:
        """Return an error that points at this cell. ``cause`` carries on from the cell's text."""
        return Error(f"row {self.row}, column {self.heading!r}: {self.text[:60]!r} {cause}")


@dataclass(frozen=True)
class Table:
    """The header, and by term and row the cells of the rows that hold a volatility."""

    header_row: int
    headings: list[str]
    cells: dict[str, dict[int, Cell]]


def read_table(text: str, columns: Mapping[str, str | None]) -> Table:
    """Find the header in ``text`` and collect the cells below it."""
    separator, header_row, headings = _find_header(text, columns)
    positions = locate(headings, columns, header_row)
    for term in ("expiry", "strike", "volatility"):
        if term not in positions:
            raise Error(
                f"row {header_row}: no {term} column among {headings}. The sheet must have one quote a row;"
                f" name the column with columns={{'its heading': {term!r}}}"
            )
    rows = [(row, cells) for row, cells in _rows(text, separator) if row > header_row and cells != headings]
    labels = headings
    if rows and not re.search(r"\d", "".join(rows[0][1])):
        units = itertools.zip_longest(headings, rows.pop(0)[1], fillvalue="")
        labels = [f"{heading} {unit}".strip() for heading, unit in units]

    found: dict[str, dict[int, Cell]] = {term: {} for term in positions}
    for row, cells in rows:
        if _is_remark(cells):
            continue
        if any(cells[len(headings) :]) or len(cells) <= max(positions.values()):
            raise Error(
                f"row {row} has {len(cells)} cells where the header has {len(headings)};"
                f" is a cell missing, or does one hold an unquoted {separator!r}?"
            )
        if not _MISSING.fullmatch(cells[positions["volatility"]]):
            for term, position in positions.items():
                if not _MISSING.fullmatch(cells[position]):
                    found[term][row] = Cell(row, labels[position], cells[position])
    if not found["volatility"]:
        raise Error(f"there are no quotes below the header in row {header_row}")
    return Table(header_row, headings, found)


def _find_header(text: str, columns: Mapping[str, str | None]) -> tuple[str, int, list[str]]:
    """Return the separator, number and cells of the first row that names the most terms."""
    if not text.strip():
        raise Error("the file is empty")
    best, most = None, 0
    for separator in ",;\t|":
        for row, line in enumerate(itertools.islice(io.StringIO(text, None), _HEADER_SEARCH_ROWS), 1):
            _, cells = next(_rows(line[:10_000], separator), (row, []))
            terms = len({term_of(cell, columns) for cell in cells} - {None})
            if terms > most:
                best, most = (separator, row, cells), terms
    if best is None:
        raise Error(
            f"no header in the first {_HEADER_SEARCH_ROWS} rows: expected headings such as expiry, strike and"
            " volatility, between commas, semicolons or tabs. Name others with columns={'its heading': 'strike'}"
        )
    return best


def _rows(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Yield the line number and trimmed cells of each row that is not empty."""
    reader = csv.reader(io.StringIO(text, None), delimiter=separator, skipinitialspace=True)
    row, filled = 1, 0
    try:
        for cells in reader:
            # An unclosed quotation mark would swallow the rows after it without a trace.
            if any(re.search(rf"\n(?:[^\n{separator}]*[{separator}]){{2}}", c) for c in cells if "\n" in c):
                raise Error(f"row {row}: a quotation mark is not closed")
            cells = [cell.strip() for cell in cells]
            if any(cells):
                filled += 1
                if filled > MAX_ROWS:
                    raise Error(f"the sheet has more than the limit of {MAX_ROWS:,} rows")
                yield row, cells
            row = reader.line_num + 1
    except csv.Error as error:
        raise Error(f"row {row} is not valid CSV: {error}") from error


def _is_remark(cells: list[str]) -> bool:
    """Tell a comment, a footnote or a row of totals from a row of quotes."""
    filled = [cell for cell in cells if cell]
    if _SUMMARY.fullmatch(filled[0]) or (cells[0].startswith("#") and not _MISSING.fullmatch(cells[0])):
        return True
    return len(filled) == 1 and not filled[0][0].isdigit()
