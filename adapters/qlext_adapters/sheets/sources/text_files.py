"""From a text file's bytes to its rows, and a sheet's text made fit to show."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Iterator

from qlext_adapters.errors import Error
from qlext_adapters.sheets.cells.entries import Row

SEPARATORS = ",;\t| "
MOST_NAMED = 6

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(data: bytes) -> str:
    """Return the text in UTF-8, UTF-16, UTF-32 or a Windows code page."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and data.count(0) > len(data) / 4:
        encoding = "utf-16-le" if data[1::2].count(0) > data[::2].count(0) else "utf-16-be"
    try:
        return data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise Error(f"the file is not valid {encoding.upper()} text; save it again as CSV") from error
        # Digits and separators are the same in every Windows code page, so a wrong one changes no figure.
        return data.decode("cp1252", errors="replace")


def plain(text: str) -> str:
    """Return the text with no-break spaces, full-width digits and the like made plain."""
    return unicodedata.normalize("NFKC", text).replace("\ufeff", "").replace("\N{MINUS SIGN}", "-")


def printable(text: str) -> str:
    """Return the text with its control characters spelled out, so that it cannot command a terminal."""
    return "".join(character if character.isprintable() else repr(character)[1:-1] for character in text)


def some(names: list[str]) -> str:
    """Return the first few names, for a message."""
    return printable(", ".join(names[:MOST_NAMED])) + ", ..." * (len(names) > MOST_NAMED)


def split(text: str, separator: str) -> Iterator[Row]:
    """Yield the rows that are not empty, with their cells trimmed."""
    lines = io.StringIO(text, None)
    uncommented = (line.removeprefix("# ") for line in lines)  # NumPy writes its header as a comment.
    reader = csv.reader(uncommented if separator == " " else lines, delimiter=separator, skipinitialspace=True)
    swallowed_row = re.compile(rf"\n(?:[^\n{separator}]*[{separator}]){{2}}")
    number = 1
    try:
        for cells in reader:
            # An unclosed quotation mark would swallow the rows after it without a trace.
            if reader.line_num > number and any(map(swallowed_row.search, cells)):
                raise Error(f"row {number}: a quotation mark is not closed")
            if any(trimmed := tuple(map(str.strip, cells))):
                yield Row(number, trimmed)
            number = reader.line_num + 1
    except csv.Error as error:
        raise Error(f"row {number} is not valid CSV: {error}") from error
