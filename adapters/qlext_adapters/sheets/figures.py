"""Numbers, with either decimal mark and any thousands separator."""

import math
import re
from collections.abc import Iterable

from qlext_adapters.errors import Error
from qlext_adapters.sheets.table import Cell

_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?",
        re.IGNORECASE,
    )
    for mark, group in (".,", ",.")
}


def read_numbers(cells: Iterable[Cell], decimal_mark: str | None) -> dict[Cell, float]:
    """Return the number in each cell, without regard to a percent sign.

    A sheet has one decimal mark, so any cell that can be read in one way only settles it for all.
    """
    readings = {cell: {mark: _parse(cell.text, mark) for mark in decimal_mark or ".,"} for cell in cells}
    witnesses: dict[str, Cell] = {}
    for cell, values in readings.items():
        marks = [mark for mark, value in values.items() if value is not None]
        if not marks:
            raise cell.error("is not a number" + (f" with decimalMark={decimal_mark!r}" if decimal_mark else ""))
        if len(marks) == 1:
            witnesses.setdefault(marks[0], cell)
    if len(witnesses) > 1:
        first, second = sorted(witnesses.values())
        raise second.error(f"has another decimal mark than {first.text!r} in row {first.row}; use one only")
    if not witnesses:
        for cell, values in readings.items():
            if values["."] != values[","]:
                raise _ambiguous(cell, values)
    mark = next(iter(witnesses), ".")
    return {cell: value for cell, values in readings.items() if (value := values[mark]) is not None}


def _parse(text: str, mark: str) -> float | None:
    text = text.removesuffix("%").strip(" $€£¥")
    if len(text) > 60 or not _NUMBER[mark].fullmatch(text):
        return None
    value = float(re.sub(rf"[^-+\deE{mark}]", "", text).replace(",", "."))
    return value if math.isfinite(value) else None


def _ambiguous(cell: Cell, values: dict[str, float | None]) -> Error:
    return cell.error(
        f"could be {values['.']:g} or {values[',']:g}, and no other cell shows the decimal mark;"
        " pass decimalMark='.' or decimalMark=','"
    )
