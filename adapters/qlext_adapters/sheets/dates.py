"""Dates, in the usual spellings."""

import re
from collections.abc import Iterable
from datetime import date, timedelta

from qlext_adapters.sheets.table import Cell

ORDERS = ("dmy", "mdy", "ymd")

# Spelled out, as the standard library's names follow the locale.
_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
_TIME = re.compile(r"[t ]+\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)? ?(?:[ap]m)? ?(?:z|utc|[-+]\d\d:?\d\d)?$")
_DECORATION = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th)\b")
_SERIAL_EPOCH = date(1899, 12, 30)


def read_dates(cells: Iterable[Cell], order: str | None) -> dict[Cell, date]:
    """Return the date in each cell.

    A sheet has one order of day and month, so any cell that can be read in one way only settles it for all.
    """
    cells = sorted(cells)
    texts = {cell.text for cell in cells}
    readings = {o: {text: _parse(text, o) for text in texts} for o in ([order] if order else ORDERS)}
    for cell in cells:
        if not any(reading[cell.text] for reading in readings.values()):
            how = f" with dateOrder={order!r}" if order else ""
            raise cell.error(f"is not a date{how}; write it as 2025-01-31")
    valid = {o: {t: d for t, d in r.items() if d} for o, r in readings.items() if all(r.values())}
    if not valid:
        day, month = (next(c for c in cells if not readings[o][c.text]) for o in ("mdy", "dmy"))
        raise month.error(f"and {day.text!r} in row {day.row} do not put day and month in the same order")

    # Nearly any 18/07/02 can be read year first too. That is a rival only if it brings the dates closer.
    spans = {o: max(reading.values()) - min(reading.values()) for o, reading in valid.items()}
    if "ymd" in spans and spans["ymd"] > min(spans.values()):
        del valid["ymd"]
    for cell in cells:
        if len({reading[cell.text] for reading in valid.values()}) > 1:
            options = " or ".join(f"dateOrder={o!r} for {r[cell.text]}" for o, r in valid.items())
            raise cell.error(f"does not show which is the day and which the month; pass {options}")
    reading = next(iter(valid.values()))
    return {cell: reading[cell.text] for cell in cells}


def _parse(text: str, order: str) -> date | None:
    """Return the date that ``text`` spells, using ``order`` only where the spelling leaves it open."""
    text = _DECORATION.sub("", _TIME.sub("", text[:60].lower()))
    if re.fullmatch(r"[2-7]\d{4}(?:[.,]\d+)?", text):
        return _SERIAL_EPOCH + timedelta(int(text[:5]))
    compact = re.fullmatch(r"(\d{4})(\d\d)(\d\d)", text)
    fields = list(compact.groups()) if compact else re.findall(r"\d+|[^-/.,'\s\d]+", text)
    if len(fields) != 3:
        return None
    if not fields[0].isdecimal():
        order = "mdy"
    elif len(fields[0]) == 4:
        order = "ymd"
    elif not fields[1].isdecimal() and (order != "ymd" or len(fields[2]) == 4):
        order = "dmy"
    year, month, day = (fields[order.index(part)] for part in "ymd")
    names = [n for n, name in enumerate(_MONTHS, 1) if len(month) >= 3 and name.startswith(month)]
    try:
        century = 0 if len(year) != 2 else 2000 if int(year) < 80 else 1900
        found = date(century + int(year), names[0] if names else int(month), int(day))
    except (ValueError, OverflowError):
        return None
    return found if 1901 <= found.year <= 2198 else None
