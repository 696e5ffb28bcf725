"""From a path, an open file or a data frame to rows of text with their header."""

import contextlib
import itertools
import os
import re
import statistics
from collections.abc import Iterator
from typing import Any, NamedTuple

from qlext_adapters.errors import Error
from qlext_adapters.sheets.cells.axis_labels import label_of
from qlext_adapters.sheets.cells.entries import Row
from qlext_adapters.sheets.cells.headings import meaning_of
from qlext_adapters.sheets.cells.numbers import is_number, rough_value
from qlext_adapters.sheets.layout.header import Header, find_header
from qlext_adapters.sheets.request import Request
from qlext_adapters.sheets.sources import text_files, workbooks
from qlext_adapters.sheets.sources.json_records import json_rows
from qlext_adapters.sheets.sources.workbooks import Worksheet

MAX_BYTES = 200_000_000
MAX_ROWS = 500_000

_HEADER_SEARCH_ROWS = 100
_HEADER_SEARCH_CHARACTERS = 6_000_000
_ALIKE = 2.0  # Neighbouring volatilities of a matrix are mostly within this factor of each other.


class Grid(NamedTuple):
    """The rows of a source. ``separator`` is None where cells have positions, so that a short row is no fault."""

    rows: list[Row]
    header: Header
    separator: str | None = None
    note: str | None = None
    worksheet: Worksheet = Worksheet()
    #: The visible worksheets that were passed over, perhaps only because their formulas have no stored values.
    passed_over: tuple[str, ...] = ()


def is_source(source: Any) -> bool:
    """Tell whether `read_grid` takes ``source``."""
    return isinstance(source, str | os.PathLike) or hasattr(source, "read") or _is_frame(source)


def name_of(source: Any) -> str:
    """Return what to call the source in a message."""
    if _is_frame(source):
        return "the DataFrame"
    name = source if isinstance(source, str | os.PathLike) else getattr(source, "name", None)
    return os.fsdecode(name) if isinstance(name, str | os.PathLike) else "the file"


def read_grid(source: Any, request: Request) -> Grid:
    """Read a source, and find its header."""
    data = None if _is_frame(source) else _contents(source)
    if isinstance(data, bytes) and data.startswith((workbooks.XLSX, workbooks.XLS)):
        return _from_workbook(workbooks.worksheets(data, MAX_BYTES), request)
    if request.worksheet is not None:
        raise Error(f"sheet={request.worksheet!r} names a worksheet, but this is not a workbook")
    if data is None:
        return _from_frame(source, request)
    if isinstance(data, bytes) and data.startswith(workbooks.PARQUET) and data.endswith(workbooks.PARQUET):
        return _from_frame(workbooks.parquet_frame(data), request)
    content = text_files.plain(data if isinstance(data, str) else text_files.decode(data))
    if (records := json_rows(content, request.columns)) is None:
        return _from_text(content, request)
    return _from_rows(_all(records), content.strip(), request)


def _is_frame(source: Any) -> bool:
    return hasattr(source, "columns") and (hasattr(source, "itertuples") or hasattr(source, "iter_rows"))


def _contents(source: Any) -> bytes | str:
    try:
        with contextlib.nullcontext(source) if hasattr(source, "read") else open(source, "rb") as file:
            # In pieces, as one read would set aside the whole limit.
            pieces, size = [file.read(0)], 0
            while size <= MAX_BYTES and (piece := file.read(2**20)):
                pieces.append(piece)
                size += len(piece)
    except UnicodeDecodeError as error:
        raise Error(f"the file is not {error.encoding} text; open it in binary mode, or pass its path") from error
    except (OSError, ValueError) as error:
        raise Error(f"cannot read the file: {getattr(error, 'strerror', None) or error}") from error
    if size > MAX_BYTES:
        raise Error(f"the file is larger than the limit of {MAX_BYTES:,} bytes")
    return pieces[0].join(pieces)


def _from_text(content: str, request: Request) -> Grid:
    if "\0" in content:
        raise Error("this is not a text file or a workbook; unpack it, or save the sheet as CSV")
    if not content.strip():
        raise Error("the file is empty")
    headers: dict[str, Header] = {}
    failures = []
    for separator in text_files.SEPARATORS:
        start: list[Row] = []
        try:
            start.extend(
                itertools.islice(text_files.split(content[:_HEADER_SEARCH_CHARACTERS], separator), _HEADER_SEARCH_ROWS)
            )
        except Error as failure:  # It may be the wrong separator. With the right one, it is raised again below.
            failures.append(failure)
        header = find_header(start, request.columns)
        # Spaces also part the words of titles and headings, so they are the last resort.
        if header and (separator != " " or not headers):
            headers[separator] = header
    if not headers:
        raise failures[0] if failures else _no_header_error(content.strip().splitlines()[0])
    separator = max(headers, key=lambda each: headers[each].merit)
    return Grid(_all(text_files.split(content, separator)), headers[separator], separator)


def _from_frame(frame: Any, request: Request) -> Grid:
    """Read a frame. pandas keeps any evenly spaced integers as a range, be they row numbers or a matrix's axis."""
    index = getattr(frame, "index", None)
    is_range = type(index).__name__ == "RangeIndex" and frame.index.names == [None]
    with_index = not is_range or (
        (frame.index.start, frame.index.step) != (0, 1)
        and _has_no_other_axis(list(workbooks.frame_rows(frame.iloc[:_HEADER_SEARCH_ROWS], True)), request)
    )
    return _from_rows(_all(workbooks.frame_rows(frame, with_index)), ", ".join(map(str, frame.columns)), request)


def _from_rows(rows: list[Row], start: str, request: Request) -> Grid:
    if header := find_header(rows[:_HEADER_SEARCH_ROWS], request.columns):
        return Grid(rows, header)
    raise _no_header_error(start)


def _has_no_other_axis(rows: list[Row], request: Request) -> bool:
    """Tell whether a frame's rows are a matrix in which nothing but the index, in the first column, labels the rows."""
    header = find_header(rows, request.columns)
    if header is None or not header.is_matrix or header.start > 0:
        return False
    meanings = [meaning_of(heading, request.columns) for heading in header.headings[1:]]
    if any(meaning.term in ("expiry", "strike") for meaning in filter(None, meanings)):
        return False
    if not label_of(header.headings[1]):
        return meanings[0] is not None
    # The heading may yet be a corner that holds the date or the spot, above expiries or strikes.
    if any(re.search(r"\d", row.at(1)) and not is_number(row.at(1)) for row in rows[header.end :]):
        return False
    pairs = [(rough_value(row.at(1)), rough_value(row.at(2))) for row in rows[header.end :]]
    ratios = [max(pair) / min(pair) for pair in pairs if pair[0] > 0 and pair[1] > 0]
    return not ratios or statistics.median(ratios) < _ALIKE


def _from_workbook(sheets: list[Worksheet], request: Request) -> Grid:
    """Read the worksheet that is asked for, or else the first that holds quotes; a hidden one as a last resort."""
    names = [sheet.name for sheet in sheets]
    if request.worksheet is not None:
        wanted = str(request.worksheet).casefold()
        by_number = isinstance(request.worksheet, int)
        sheets = [sheet for i, sheet in enumerate(sheets) if (str(i) if by_number else sheet.name.casefold()) == wanted]
        if not sheets:
            raise Error(f"sheet={request.worksheet!r} is not among the worksheets {names}, counted from 0")
    found: list[tuple[Worksheet, list[Row], Header]] = []
    for sheet in sorted(sheets, key=lambda each: each.is_hidden):
        if sheet.is_hidden and any(not each.is_hidden and _has_strikes(header, request) for each, _, header in found):
            break
        start = list(itertools.islice(sheet.rows, _HEADER_SEARCH_ROWS))
        if header := find_header(start, request.columns):
            found.append((sheet, start, header))
            if header.is_complete:
                break
    lacking = [sheet for sheet in sheets if sheet.uncalculated or sheet.empty_results]
    if not found:
        error = _no_header_error(f"worksheets {[sheet.name for sheet in sheets]}")
        raise Error(f"{error}; or {workbooks.RECALCULATE}") if lacking else error
    sheet, start, header = max(found, key=lambda each: each[2].merit)
    note = f"worksheet {sheet.name!r} of {names}" if len(names) > 1 else None
    earlier = names[: names.index(sheet.name)]
    passed_over = tuple(each.name for each in lacking if each.name in earlier and not each.is_hidden)
    return Grid(_all(itertools.chain(start, sheet.rows)), header, note=note, worksheet=sheet, passed_over=passed_over)


def _has_strikes(header: Header, request: Request) -> bool:
    return any((meaning := meaning_of(each, request.columns)) and meaning.term == "strike" for each in header.headings)


def _all(rows: Iterator[Row]) -> list[Row]:
    kept = list(itertools.islice(rows, MAX_ROWS + 1))
    if len(kept) > MAX_ROWS:
        raise Error(f"the sheet has more than the limit of {MAX_ROWS:,} rows")
    return kept


def _no_header_error(start: str) -> Error:
    return Error(
        f"no header in the first {_HEADER_SEARCH_ROWS} rows ({start[:200]!r} ...): expected headings such as expiry,"
        " strike and volatility, or a matrix of expiry against strike. Name others with"
        " columns={'its heading': 'strike'}"
    )
