"""From a path, an open file or a data frame to rows of text with their header."""

import contextlib
import itertools
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

from qlext_adapters.errors import Error
from qlext_adapters.sheets import text, workbooks
from qlext_adapters.sheets.header import Header, find_header
from qlext_adapters.sheets.request import Request
from qlext_adapters.sheets.table import Row

MAX_BYTES = 200_000_000
MAX_ROWS = 500_000

_HEADER_SEARCH_ROWS = 100
_HEADER_SEARCH_CHARACTERS = 6_000_000


class Grid(NamedTuple):
    """The rows of a source. ``separator`` is None where cells have positions, so that a short row is no fault."""

    rows: list[Row]
    header: Header
    separator: str | None = None
    note: str | None = None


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
        rows = _all(workbooks.frame_rows(source))
        if header := find_header(rows[:_HEADER_SEARCH_ROWS], request.columns):
            return Grid(rows, header)
        raise _no_header_error(", ".join(map(str, source.columns)))
    return _from_text(text.plain(data if isinstance(data, str) else text.decode(data)), request)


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
    for separator in text.SEPARATORS:
        start: list[Row] = []
        try:
            start.extend(
                itertools.islice(text.split(content[:_HEADER_SEARCH_CHARACTERS], separator), _HEADER_SEARCH_ROWS)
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
    return Grid(_all(text.split(content, separator)), headers[separator], separator)


def _from_workbook(sheets: dict[str, Iterator[Row]], request: Request) -> Grid:
    """Read the worksheet that is asked for, or else the first that holds quotes."""
    names = list(sheets)
    if request.worksheet is not None:
        wanted = str(request.worksheet).casefold()
        by_number = isinstance(request.worksheet, int)
        names = [name for i, name in enumerate(sheets) if (str(i) if by_number else name.casefold()) == wanted]
        if not names:
            raise Error(f"sheet={request.worksheet!r} is not among the worksheets {list(sheets)}, counted from 0")
    found = []
    for name in names:
        start = list(itertools.islice(sheets[name], _HEADER_SEARCH_ROWS))
        if header := find_header(start, request.columns):
            found.append((name, start, header))
            if header.is_complete:
                break
    if not found:
        raise _no_header_error(f"worksheets {names}")
    name, start, header = max(found, key=lambda each: each[2].merit)
    note = f"worksheet {name!r} of {list(sheets)}" if len(sheets) > 1 else None
    return Grid(_all(itertools.chain(start, sheets[name])), header, note=note)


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
