"""Months, and the rules that say on which of their days options expire."""

import calendar
import re
from datetime import date

from dateutil import parser
from dateutil.relativedelta import relativedelta, weekday

from qlext_adapters.errors import Error

_RANKS = {"first": 1, "second": 2, "third": 3, "fourth": 4, "last": -1}
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday")
_NAMES = parser.parserinfo()
_YEAR, _MONTH = r"(?P<year>(?:19|20)\d\d)", r"(?P<month>0?[1-9]|1[0-2])"
_SPELLINGS = [
    re.compile(pattern, re.IGNORECASE)
    for pattern in (
        r"(?P<month>[a-z]{3,9})[-/.,' ]*(?P<year>(?:19|20)?\d\d)",  # June-2025, JUN25
        rf"{_YEAR}[-/. ]*(?P<month>[a-z]{{3,9}})",
        rf"{_YEAR}(?:[-/m年]|(?=\d\d$)){_MONTH}月?",  # 2025-06, 202506
        rf"{_MONTH}[-/]{_YEAR}",
    )
]


def month_of(text: str) -> date | None:
    """Return the first day of the month that a text spells, if it has no day."""
    for pattern in _SPELLINGS:
        if found := pattern.fullmatch(text):
            year, month = int(found["year"]), found["month"]
            if number := int(month) if month.isdecimal() else _NAMES.month(month):
                return date(year if year > 100 else 2000 + year, number, 1)
    return None


def monthly_rule(rule: object) -> weekday:
    """Return the day of a month that a rule such as "third-friday" names."""
    rank, _, day = re.sub("[ _]", "-", rule.casefold()).partition("-") if isinstance(rule, str) else ("", "", "")
    if rank not in _RANKS or day not in _WEEKDAYS:
        raise Error(
            f"monthlyExpiry must be one of {', '.join(_RANKS)} and a weekday, such as 'third-friday'; got {rule!r}"
        )
    return weekday(_WEEKDAYS.index(day), _RANKS[rank])


def day_in(month: date, rule: weekday) -> date:
    """Return the day of a month that a rule names."""
    start = 1 if rule.n > 0 else calendar.monthrange(month.year, month.month)[1]
    return month + relativedelta(day=start, weekday=rule)
