"""The rows of workbooks and data frames, spelled as a text file would spell them."""

import datetime
import io
import numbers
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from decimal import Decimal
from typing import Any

from qlext_adapters.errors import Error
from qlext_adapters.sheets.cells.dates import EPOCH_1900, EPOCH_1904
from qlext_adapters.sheets.cells.entries import Row
from qlext_adapters.sheets.sources.percent_formats import percent_of
from qlext_adapters.sheets.sources.text_files import plain, printable

XLSX, XLS, PARQUET = b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1"
RECALCULATE = "open the workbook in a spreadsheet program and save it, so that its formulas are calculated"

_MAX_COLUMNS = 2_000  # A cell in Excel's last column would otherwise cost 16,384 cells in each such row.
_LAST_EXCEL_ROW = 2**20
_LOOKS_GROUPED = re.compile(r"-?\d{1,3}\.\d{3}")
_NEVER_CALCULATED = re.compile(rb"""fullCalcOnLoad=["'](?:1|true)""")


@dataclass
class Worksheet:
    """A worksheet's rows, which are read when they are asked for, and what their text does not show.

    Rows are counted from 1 and columns from 0. The sets and lists are complete once the rows have been read.

    Attributes
    ----------
    epoch : the date whose serial number is 0.
    uncalculated : the row and column of each formula that has no stored value.
    empty_results : the same for formulas that give "". An .xls file does not tell these from the uncalculated.
    """

    name: str = ""
    is_hidden: bool = False
    epoch: datetime.date = EPOCH_1900
    rows: Iterator[Row] = field(default_factory=lambda: iter(()))
    hidden_rows: set[int] = field(default_factory=set)
    hidden_columns: set[int] = field(default_factory=set)
    uncalculated: set[tuple[int, int]] = field(default_factory=set)
    empty_results: set[tuple[int, int]] = field(default_factory=set)


def worksheets(data: bytes, max_bytes: int) -> list[Worksheet]:
    """Return the worksheets in the workbook's order."""
    with _reading():
        return list(_xlsx(data, max_bytes) if data.startswith(XLSX) else _xls(data))


def parquet_frame(data: bytes) -> Any:
    """Return the data frame in a Parquet file."""
    try:
        import pandas

        return pandas.read_parquet(io.BytesIO(data))
    except ImportError as error:
        raise Error("reading Parquet needs pandas and an engine for it; run pip install pandas pyarrow") from error
    except Exception as error:
        raise Error(f"cannot read this Parquet file ({printable(str(error))})") from error


def frame_rows(frame: Any, with_index: bool) -> Iterator[Row]:
    """Return the rows of a pandas or Polars data frame, headings first."""
    if hasattr(frame, "iter_rows"):
        headings, body = [list(frame.columns)], frame.iter_rows()
    else:
        headings = [
            [*(frame.index.names if level == frame.columns.nlevels - 1 else [None] * frame.index.nlevels), *labels]
            for level, labels in enumerate(map(frame.columns.get_level_values, range(frame.columns.nlevels)))
        ]
        body = frame.reset_index(allow_duplicates=True).itertuples(index=False, name=None)
        if not with_index:
            headings, body = [row[1:] for row in headings], (row[1:] for row in body)
    return rows_of(map(spell, row) for part in (headings, body) for row in part)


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
        cause = printable(str(error))
        raise Error(f"cannot read this workbook or archive ({cause}); save the sheet as .xlsx or CSV") from error


def _xlsx(data: bytes, max_bytes: int) -> Iterator[Worksheet]:
    import openpyxl

    # zipfile never unpacks more of a member than its stated size.
    archive = zipfile.ZipFile(io.BytesIO(data))
    size = sum(member.file_size for member in archive.infolist())
    if size > max_bytes:
        raise Error(f"the workbook unpacks to {size:,} bytes, more than the limit of {max_bytes:,} bytes")
    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    # openpyxl says so of every workbook that does not deny it.
    is_raw = any(_NEVER_CALCULATED.search(archive.read(n)) for n in archive.namelist() if n.endswith("workbook.xml"))

    def cells(sheet: Any, found: Worksheet) -> Iterator[Iterable[str]]:
        with _reading(), sheet._get_source() as source:
            _read_markup(source, found, is_raw)
        sheet.reset_dimensions()  # Some writers state them wrongly.
        rows = enumerate(sheet.iter_rows(), 1)
        while True:
            with _reading():
                number, row = next(rows, (0, ()))
                texts = [
                    ""
                    if cell.value is None or (number, i) in found.uncalculated
                    else spell(cell.value, cell.number_format)
                    for i, cell in enumerate(row)
                ]
            if not number:
                return
            yield texts

    epoch = EPOCH_1904 if book.epoch.year == EPOCH_1904.year else EPOCH_1900
    for sheet in book.worksheets:
        found = Worksheet(sheet.title, sheet.sheet_state != "visible", epoch)
        found.rows = rows_of(cells(sheet, found))
        yield found


def _read_markup(source: Any, found: Worksheet, is_raw: bool) -> None:
    """Note what openpyxl leaves out when it streams values: what is hidden, and which cells are formulas.

    In a workbook that ``is_raw`` no formula has been calculated, and some writers store a 0 for each.
    """
    from openpyxl.utils.cell import coordinate_to_tuple
    from openpyxl.xml.constants import SHEET_MAIN_NS
    from openpyxl.xml.functions import iterparse

    def is_hidden(element: Any, size: str) -> bool:
        return element.get("hidden") in ("1", "true") or float(element.get(size) or 1) == 0

    column_tag, row_tag, formula_tag, value_tag = (f"{{{SHEET_MAIN_NS}}}{name}" for name in ("col", "row", "f", "v"))
    number = 0
    for _, element in iterparse(source):
        if element.tag == column_tag and is_hidden(element, "width"):
            first, last = int(element.get("min")), min(int(element.get("max")), _MAX_COLUMNS)
            found.hidden_columns.update(range(max(first, 1) - 1, last))
        elif element.tag == row_tag:
            number, column = int(float(element.get("r", number + 1))), 0
            if is_hidden(element, "ht"):
                found.hidden_rows.add(number)
            for cell in element if element.find(f"*/{formula_tag}") is not None else ():
                column = coordinate_to_tuple(cell.get("r"))[1] if cell.get("r") else column + 1
                formula, value = cell.findtext(formula_tag), cell.findtext(value_tag)
                is_absent = not value and cell.get("t") not in ("str", "inlineStr")
                if formula is not None and (is_absent or (is_raw and value == "0" != formula)):
                    found.uncalculated.add((number, column - 1))
            element.clear()


def _xls(data: bytes) -> Iterator[Worksheet]:
    import xlrd

    book = xlrd.open_workbook(file_contents=data, formatting_info=True, ragged_rows=True, logfile=io.StringIO())

    def text_of(cell: Any) -> str:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code.get(cell.value, "#N/A")
        if cell.ctype == xlrd.XL_CELL_DATE:
            return spell(xlrd.xldate_as_datetime(cell.value, book.datemode))
        return spell(cell.value, book.format_map[book.xf_list[cell.xf_index].format_key].format_str)

    for sheet in book.sheets():
        rows = list(sheet.get_rows())
        yield Worksheet(
            sheet.name,
            bool(sheet.visibility),
            EPOCH_1904 if book.datemode else EPOCH_1900,
            rows_of([list(map(text_of, row)) for row in rows]),
            hidden_rows={i + 1 for i, row in sheet.rowinfo_map.items() if row.hidden},
            hidden_columns={i for i, column in sheet.colinfo_map.items() if column.hidden or not column.width},
            empty_results={
                (number, position)
                for number, row in enumerate(rows, 1)
                for position, cell in enumerate(row)
                if cell.ctype == xlrd.XL_CELL_TEXT and not cell.value
            },
        )


def rows_of(rows: Iterable[Iterable[str]]) -> Iterator[Row]:
    """Number some rows from 1, and yield those that are not empty."""
    for number, row in enumerate(rows, 1):
        cells = tuple(row)
        if len(cells) > _MAX_COLUMNS or number > _LAST_EXCEL_ROW:
            raise Error(f"row {number} is beyond the limit of {_MAX_COLUMNS:,} columns and {_LAST_EXCEL_ROW:,} rows")
        if any(cells):
            yield Row(number, cells)


def spell(value: Any, number_format: str = "") -> str:
    """Return a cell's text: in full precision, with any percent sign that it shows, and with a clear decimal mark."""
    if value is None or str(value) in ("nan", "NaT", "<NA>"):
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, datetime.timedelta):
        return f"{value.days}D"
    if isinstance(value, bool) or not isinstance(value, numbers.Real | Decimal):
        return plain(str(value)).strip()
    is_scaled, has_sign = percent_of(number_format, float(value)) if "%" in number_format else (False, False)
    text = format(Decimal(str(value)).scaleb(2), "f") if is_scaled else str(value).removesuffix(".0")
    return text + "0" * bool(_LOOKS_GROUPED.fullmatch(text)) + "%" * has_sign
