"""The rows of workbooks and data frames, spelled as a text file would spell them."""

import datetime
import io
import numbers
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from decimal import Decimal
from typing import Any

from qlext_adapters.errors import Error
from qlext_adapters.sheets.table import Row
from qlext_adapters.sheets.text import plain

XLSX, XLS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"

_MAX_COLUMNS = 2_000  # A cell in Excel's last column would otherwise cost 16,384 cells in each such row.
_LAST_EXCEL_ROW = 2**20
_LOOKS_GROUPED = re.compile(r"-?\d{1,3}\.\d{3}")
_FORMAT_LITERAL = re.compile(r'"[^"]*"|[\\_*].')


def worksheets(data: bytes, max_bytes: int) -> dict[str, Iterator[Row]]:
    """Return the rows of each worksheet, with the hidden ones last. They are read when they are asked for."""
    with _reading():
        sheets = _xlsx(data, max_bytes) if data.startswith(XLSX) else _xls(data)
        return {name: _rows(cells) for _, name, cells in sorted(sheets, key=lambda sheet: sheet[0])}


def frame_rows(frame: Any) -> Iterator[Row]:
    """Return the rows of a pandas or Polars data frame, headings first."""
    if hasattr(frame, "iter_rows"):
        headings, body = [list(frame.columns)], frame.iter_rows()
    else:
        headings = [
            [*(frame.index.names if level == frame.columns.nlevels - 1 else [None] * frame.index.nlevels), *labels]
            for level, labels in enumerate(map(frame.columns.get_level_values, range(frame.columns.nlevels)))
        ]
        body = frame.reset_index(allow_duplicates=True).itertuples(index=False, name=None)
        if frame.index.names == [None] and type(frame.index).__name__ == "RangeIndex":  # Mere row numbers.
            headings, body = [row[1:] for row in headings], (row[1:] for row in body)
    return _rows(map(_spell, row) for part in (headings, body) for row in part)


@contextmanager
def _reading() -> Iterator[None]:
    """Turn whatever a damaged workbook makes its library raise into one error."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # About styles and extensions, which hold no figure.
            yield
    except Error:
        raise
    except Exception as error:
        raise Error(f"cannot read this workbook or archive ({error}); save the sheet as .xlsx or CSV") from error


def _xlsx(data: bytes, max_bytes: int) -> Iterator[tuple[bool, str, Iterator[Iterable[str]]]]:
    import openpyxl

    # zipfile never unpacks more of a member than its stated size.
    size = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())
    if size > max_bytes:
        raise Error(f"the workbook unpacks to {size:,} bytes, more than the limit of {max_bytes:,} bytes")

    def cells(sheet: Any) -> Iterator[Iterable[str]]:
        sheet.reset_dimensions()  # Some writers state them wrongly.
        rows = sheet.iter_rows()
        while True:
            with _reading():
                row = next(rows, None)
            if row is None:
                return
            yield ("" if cell.value is None else _spell(cell.value, cell.number_format) for cell in row)

    for sheet in openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets:
        yield sheet.sheet_state != "visible", sheet.title, cells(sheet)


def _xls(data: bytes) -> Iterator[tuple[bool, str, Iterator[Iterable[str]]]]:
    import xlrd

    book = xlrd.open_workbook(file_contents=data, formatting_info=True, ragged_rows=True, logfile=io.StringIO())

    def spell(cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return "#N/A"
        if cell.ctype == xlrd.XL_CELL_DATE:
            return _spell(xlrd.xldate_as_datetime(cell.value, book.datemode))
        return _spell(cell.value, book.format_map[book.xf_list[cell.xf_index].format_key].format_str)

    for sheet in book.sheets():
        yield bool(sheet.visibility), sheet.name, iter([list(map(spell, row)) for row in sheet.get_rows()])


def _rows(rows: Iterable[Iterable[str]]) -> Iterator[Row]:
    for number, row in enumerate(rows, 1):
        cells = tuple(row)
        if len(cells) > _MAX_COLUMNS or number > _LAST_EXCEL_ROW:
            raise Error(f"row {number} is beyond the limit of {_MAX_COLUMNS:,} columns and {_LAST_EXCEL_ROW:,} rows")
        if any(cells):
            yield Row(number, cells)


def _spell(value: Any, number_format: str = "") -> str:
    """Return a cell's text: in full precision, with any percent sign that it shows, and with a clear decimal mark."""
    if value is None or str(value) in ("nan", "NaT", "<NA>"):
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        return f"{value.days}D"
    if isinstance(value, bool) or not isinstance(value, numbers.Real | Decimal):
        return plain(str(value)).strip()
    percent = "%" in number_format and "%" in _FORMAT_LITERAL.sub("", number_format)
    text = format(Decimal(str(value)).scaleb(2), "f") if percent else str(value).removesuffix(".0")
    return text + "0" * bool(_LOOKS_GROUPED.fullmatch(text)) + "%" * percent
