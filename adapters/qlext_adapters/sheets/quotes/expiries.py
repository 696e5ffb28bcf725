"""Expiries as dates, tenors, days or year fractions."""

import re
from datetime import date

import numpy as np
from dateutil.relativedelta import FR, relativedelta

from qlext_adapters.errors import Error
from qlext_adapters.sheets.cells.dates import LAST_YEAR, ORDERS, is_date, parse_date, tenor_of
from qlext_adapters.sheets.cells.entries import Cell, Column, Table
from qlext_adapters.sheets.cells.headings import key
from qlext_adapters.sheets.cells.months import day_in, month_of
from qlext_adapters.sheets.cells.numbers import is_number
from qlext_adapters.sheets.layout.titles import lone_date
from qlext_adapters.sheets.request import Questions, Request

DAYS_IN = {"days": 1.0, "weeks": 7.0, "months": 365 / 12, "years": 365.0}

_UNIT_IN_HEADING = {
    "days": r"day|^dt[em]$",
    "weeks": "week",
    "months": "month",
    "years": r"year|yrs|^yte$|(?<![rta])y$",
}
_BUSINESS_DAYS = re.compile(r"business|trading|working", re.IGNORECASE)
_ROLL_DAYS = 7  # Holidays and settlement lags move an expiry no farther from its tenor.
_LONGEST_IN_YEARS = 50  # Plain numbers beyond this are not years.
_LONGEST_FRACTION = 10  # Fractions up to this are years, as a chain that ends within ten days is far-fetched.


def in_title(table: Table, request: Request) -> Cell | None:
    """Return the one date in the titles that is well after the user's reference date, and so can only be the expiry."""
    if request.reference_date is None:
        return None
    later = {}
    for cell in table.titles.get("referenceDate", []):
        dates = {parse_date(cell.text, order) for order in ([request.date_order] if request.date_order else ORDERS[:2])}
        if all((each - request.reference_date).days > _ROLL_DAYS for each in dates if each) and lone_date(
            f"{cell.heading} {cell.text}"
        ):
            later[cell.text] = cell
    return next(iter(later.values())) if len(later) == 1 else None


def date_the_months(table: Table, epoch: date, request: Request, questions: Questions) -> None:
    """Replace each expiry that is only a month by its date."""
    column, rule = table.columns["expiry"], request.monthly_expiry
    months = {text: month for text in column.distinct() if (month := month_of(text))}
    if rule and not months:  # A spreadsheet turns a month into its first day.
        firsts = ({text: parse_date(text, order, epoch) for text in column.distinct()} for order in ORDERS)
        found = next((each for each in firsts if all(day and day.day == 1 for day in each.values())), None)
        if found is None:
            raise column.cell(0).error("is not a month, and nor is any other expiry; leave out monthlyExpiry")
        months = {text: day for text, day in found.items() if day}
    if months and rule is None:
        cause = column.first(column.texts == next(iter(months))).error(
            "is a month; say on which day its options expire"
        )
        questions.ask(cause, monthlyExpiry="'third-friday'")
    for text, month in months.items():
        column.texts = np.where(column.texts == text, str(day_in(month, rule or FR(3))), column.texts)


def is_count(column: Column, request: Request) -> bool:
    """Tell whether the expiries are plain numbers, and not dates that are spelled as numbers."""
    texts = column.distinct()
    return all(map(is_number, texts)) and not (request.expiry_unit is None and all(map(is_date, texts)))


def order_by_tenors(table: Table, today: date | None, epoch: date) -> str | None:
    """Return the order of day and month, if one alone puts the expiries where the tenors beside them say."""
    if "tenor" not in table or not (today or "referenceDate" in table):
        return None
    starts = table.columns["referenceDate"].texts if "referenceDate" in table else [str(today)] * len(table)
    rows = set(zip(starts, table.columns["tenor"].texts, table.columns["expiry"].texts, strict=True))

    def fits(order: str, start: str, tenor: str, expiry: str) -> bool:
        first, period, last = parse_date(start, order, epoch), tenor_of(tenor), parse_date(expiry, order, epoch)
        if not (first and period and last) or first.year + period.years > LAST_YEAR:
            return False
        return abs((first + period - last).days) <= _ROLL_DAYS

    orders = [order for order in ORDERS if all(fits(order, *row) for row in rows)]
    readings = {tuple(parse_date(expiry, order) for _, _, expiry in rows) for order in orders}
    return orders[0] if len(readings) == 1 else None


def fill_merged_cells(table: Table) -> None:
    """Fill in the expiries, if each is written in the first row of its block and nowhere else."""
    column = table.columns["expiry"]
    if not table.is_matrix and len(set(column.rows[column.filled])) == len(column.distinct()):
        table.columns["expiry"] = column.filled_down(table.lost_expiries)


def read_expiries(table: Table, today: date, counted: bool, request: Request, questions: Questions) -> None:
    """Set the expiries to days from ``today``. Their values so far are ordinals, or if ``counted`` plain numbers."""
    column = table.columns["expiry"]
    if counted:
        if np.isnan(column.values).any():
            raise column.first(np.isnan(column.values)).error("is not a number")
        unit = request.expiry_unit or _unit(column, questions)
        days = np.round(column.values * DAYS_IN[unit])
        tenors = {
            text: relativedelta(months=int(count))
            for text, count in dict(zip(column.texts, column.values, strict=True)).items()
            if unit == "months" and count.is_integer()
        }
    else:
        days = column.values - today.toordinal()
        tenors = {text: tenor for text in column.distinct() if (tenor := tenor_of(text))}
    for text, tenor in tenors.items():
        in_range = today.year + abs(tenor.years) <= LAST_YEAR
        days[column.texts == text] = (today + tenor - today).days if in_range else np.inf
    if (too_far := days > (date(LAST_YEAR, 12, 31) - today).days).any():
        raise column.first(too_far).error(f"is an expiry after the year {LAST_YEAR}; see expiryUnit")
    column.values = days

    if request.expiry is not None:
        others = days != (request.expiry - today).days
        if others.all() and not questions:
            raise Error(f"expiry={request.expiry} is not among the expiries in column {column.heading!r}")
        table.skip(others & ~others.all(), "other expiry")


def _unit(column: Column, questions: Questions) -> str:
    if _BUSINESS_DAYS.search(column.heading):
        raise column.cell(0).error("counts business days, which needs a calendar; give dates or calendar days")
    named = [unit for unit, pattern in _UNIT_IN_HEADING.items() if re.search(pattern, key(column.heading))]
    if len(named) == 1:
        return named[0]
    counts = np.unique(column.values)
    is_whole = (counts % 1 == 0).all()
    could_be_months = is_whole and (counts[counts > 12] % 3 == 0).all() and counts[0] <= 12
    if counts[-1] > _LONGEST_IN_YEARS and not could_be_months:
        return "days"
    if counts[-1] <= _LONGEST_FRACTION and not is_whole:
        return "years"
    cause = column.first(column.values == counts[-1]).error("could count days, months or years")
    questions.ask(cause, expiryUnit="'days', 'months' or 'years'")
    return "days" if is_whole else "years"
