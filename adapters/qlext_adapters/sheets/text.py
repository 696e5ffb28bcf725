"""From a file's bytes to its text."""

import codecs
import os
import unicodedata

from qlext_adapters.errors import Error

MAX_BYTES = 5_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read_text(path: str | os.PathLike[str]) -> str:
    """Return the file's text, with no-break spaces, full-width digits and the like made plain."""
    try:
        with open(path, "rb") as file:
            data = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise Error(f"cannot read the file: {getattr(error, 'strerror', error)}") from error
    if len(data) > MAX_BYTES:
        raise Error(f"the file is larger than the limit of {MAX_BYTES:,} bytes")
    if data.startswith(_WORKBOOKS):
        raise Error("this is a workbook or an archive; save the sheet as CSV")
    text = unicodedata.normalize("NFKC", _decode(data))
    if "\0" in text:
        raise Error("this is not a text file; save the sheet as CSV")
    return text.replace("\ufeff", "").replace("\N{MINUS SIGN}", "-")


def _decode(data: bytes) -> str:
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
