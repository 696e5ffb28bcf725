"""Dates, timestamps and tenors. dateutil reads the dates; this module keeps it from guessing."""

import functools
import re
from collections.abc import Sequence
from datetime import UTC, date, datetime, timedelta

import numpy as np
from dateutil import parser
from dateutil.relativedelta import relativedelta

from qlext_adapters.sheets.cells.entries import Cell, Column
from qlext_adapters.sheets.request import Questions

ORDERS = ("dmy", "mdy", "ymd")
FIRST_YEAR, LAST_YEAR = 1901, 2198  # Within QuantLib's range.
EPOCH_1900, EPOCH_1904 = date(1899, 12, 30), date(1904, 1, 1)  # Excel's two ways to number the days.

_MAX_LENGTH = 60
_TIME = re.compile(
    r"(?:t|,? +(?:at |@ )?)\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)? ?(?:[ap]\.?m\.?)? ?(?:z|[a-z]{1,3}t\b|utc)?"
    r"(?: ?[-+]\d\d(?::?\d\d)?)?"
)
_DECORATION = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(?:st|nd|rd|th)\b| ?\([a-z]{1,9}\)$")
_SERIAL = re.compile(r"[2-7]\d{4}(?:[.,]\d+)?")
_UNIX_TIME = re.compile(r"(\d{10})(?:\d{3}){0,3}(?:[.,]\d+)?")  # From seconds to nanoseconds.
_TENOR_PART = re.compile(
    r"(\d{1,4}(?:[.,]\d+)?)[ -]?(?:(d)(?:ays?)?|(w)(?:ks?|eeks?)?|(m)(?:os?|ths?|onths?)?|(y)(?:rs?|ears?)?) ?"
)


class _FixedCentury(parser.parserinfo):
    """Two-digit years run from 1980 to 2079, where dateutil's own window would move with today's date."""

    def convertyear(self, year: int, century_specified: bool = False) -> int:
        return year if year >= 100 or century_specified else year + (2000 if year < 80 else 1900)


_PARSER = parser.parser(_FixedCentury())


def read_dates(
    starts: Sequence[Column],
    ends: Sequence[Column],
    order: str | None,
    near: date | None,
    epoch: date,
    questions: Questions,
) -> None:
    """Set the values of the columns of quote dates and of expiries to ordinals. Those of tenors stay NaN.

    A sheet has one order of day and month, so any cell that can be read in one way only settles it for all.
    ``near`` is a date that is known to belong with them, and ``epoch`` the date whose serial number is 0.
    """
    columns = [*starts, *ends]
    cells: dict[str, Cell] = {}
    for column in columns:
        for entry, text in enumerate(column.texts):
            if text and text not in cells and not tenor_of(text):
                cells[text] = column.cell(entry)
    in_order = sorted(cells.values())
    readings = _readings(in_order, order, near, epoch) if cells else {"": {}}

    def has_live_options(reading: dict[str, date]) -> bool:
        first, last = (
            [reading[t] for column in each for t in column.distinct() if t in reading] for each in (starts, ends)
        )
        return not (first and last) or min(first) < max(last)

    readings = {o: reading for o, reading in readings.items() if has_live_options(reading)} or readings
    _ask_for_order(in_order, readings, questions)
    reading = next(iter(readings.values()))
    ordinals = {text: found.toordinal() for text, found in reading.items()}
    for column in columns:
        column.values = np.array([ordinals.get(text, np.nan) for text in column.texts], float)


def is_date(text: str) -> bool:
    """Tell whether a text is a date in some order of day, month and year."""
    return any(parse_date(text, order) for order in ORDERS)


def is_plain_date(text: str) -> bool:
    """Tell whether a text is a date that leaves no doubt which is the day and which the month."""
    return len({parse_date(text, "dmy"), parse_date(text, "mdy")} - {None}) == 1


@functools.lru_cache(4096)
def tenor_of(text: str) -> relativedelta | None:
    """Return the period that ON, 2W, 18 months, 1.5Y or 1Y6M spells."""
    text = text.casefold()
    if text in ("on", "o/n", "overnight"):
        return relativedelta(days=1)
    if not text or _TENOR_PART.sub("", text):
        return None
    days = months = 0.0
    for number, *units in _TENOR_PART.findall(text):
        unit, count = "".join(units), float(number.replace(",", "."))
        days += count * {"d": 1, "w": 7}.get(unit, 0)
        months += count * {"m": 1, "y": 12}.get(unit, 0)
    return relativedelta(months=int(months), days=round(days + months % 1 * 365 / 12))


def parse_date(text: str, order: str, epoch: date = EPOCH_1900) -> date | None:
    """Return the date that ``text`` spells, using ``order`` only where the spelling leaves it open."""
    text = _DECORATION.sub("", _TIME.sub(" ", text[:_MAX_LENGTH].lower()).strip())
    if _SERIAL.fullmatch(text):
        return epoch + timedelta(int(text[:5]))
    if stamp := _UNIX_TIME.fullmatch(text):
        found = datetime.fromtimestamp(int(stamp[1]), UTC).date()
        return found if found.year <= LAST_YEAR else None
    compact = re.fullmatch(r"(\d{4})(\d\d)(\d\d)(?:[.,]0+)?", text)
    fields = compact.groups() if compact else re.findall(r"\d+|[^-/.,'\s\d年月日]+", text)
    return _from_fields(tuple(fields), order) if len(fields) == 3 else None


@functools.lru_cache(4096)
def _from_fields(fields: tuple[str, ...], order: str) -> date | None:
    if not fields[0].isdecimal():
        order = "mdy"
    elif len(fields[0]) == 4:
        order = "ymd"
    elif not fields[1].isdecimal() and (order != "ymd" or len(fields[2]) == 4):
        order = "dmy"
    year, month, day = (fields[order.index(part)] for part in "ymd")
    if not (day.isdecimal() and year.isdecimal() and len(year) in (2, 4)):
        return None
    try:
        found = _PARSER.parse(f"{month}/{day}/{year}", default=datetime.min).date()
    except (ValueError, OverflowError):
        return None
    # dateutil swaps a day and a month that do not fit the order.
    return found if found.day == int(day) and FIRST_YEAR <= found.year <= LAST_YEAR else None


def _readings(cells: list[Cell], order: str | None, near: date | None, epoch: date) -> dict[str, dict[str, date]]:
    """Return the date of each text, by each order that is possible."""
    orders = [order] if order else ORDERS
    readings = {o: {cell.text: parse_date(cell.text, o, epoch) for cell in cells} for o in orders}
    for cell in cells:
        if not any(reading[cell.text] for reading in readings.values()):
            how = f" with dateOrder={order!r}" if order else ""
            raise cell.error(f"is not a date{how}; write it as 2025-01-31")
    valid = {o: {t: d for t, d in r.items() if d} for o, r in readings.items() if all(r.values())}
    if not valid:
        day, month = (next(c for c in cells if not readings[o][c.text]) for o in ("mdy", "dmy"))
        raise month.error(f"and {day.text!r} in row {day.row} do not put day and month in the same order")

    # Nearly any 18/07/02 can be read year first too. That is a rival only if it brings the dates closer.
    for known in ([], [near] if near else []):
        spans = {o: max([*r.values(), *known]) - min([*r.values(), *known]) for o, r in valid.items()}
        if "ymd" in spans and spans["ymd"] > min(spans.values()):
            del valid["ymd"]
    # Nobody writes 12-Mar-25 for a day of 2012, unless other dates bear it out.
    is_named = all(re.search("[a-z]{3}", cell.text.lower()) for cell in cells)
    if is_named and len(valid) > 1 and spans.get("ymd") == max(spans.values()):
        valid.pop("ymd", None)
    return valid


def _ask_for_order(cells: list[Cell], valid: dict[str, dict[str, date]], questions: Questions) -> None:
    for cell in cells:
        if len({reading[cell.text] for reading in valid.values()}) > 1:
            orders = {r[cell.text]: o for o, r in reversed(valid.items())}
            options = " or ".join(f"dateOrder={o!r} for {found}" for found, o in reversed(orders.items()))
            cause = cell.error(f"does not show which is the day and which the month: {options}")
            questions.ask(cause, dateOrder=" or ".join(map(repr, reversed(orders.values()))))
            return
