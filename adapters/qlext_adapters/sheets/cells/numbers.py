"""Numbers, with either decimal mark and any thousands separator."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qlext_adapters.sheets.cells.entries import Cell, Column
from qlext_adapters.sheets.request import Questions

_MAX_LENGTH = 60
_CURRENCIES = " $€£¥₹"
# Digits are grouped in threes, or as in India: 1,23,456.
_NUMBER = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}|\d+)"
        rf"(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[-+]?\d+)?",
        re.IGNORECASE,
    )
    for mark, group in (".,", ",.")
}
# One letter or sign, but not the k or m of a thousand or a million.
_MARKED = re.compile(r"(.*\d) ?(?:[a-jln-z*\u2020]|\([a-z]\))", re.IGNORECASE)
_WITHOUT_GROUPS = {mark: str.maketrans(mark, ".", f"{group} '\u2019") for mark, group in (".,", ",.")}


def read_numbers(
    columns: Sequence[Column], optional: Sequence[Column], decimal_mark: str | None, questions: Questions
) -> None:
    """Set the values of some columns, without regard to a percent sign. What is no number stays NaN.

    A column has one decimal mark, so any cell that can be read in one way only settles it for all. A column with no
    such cell takes ``decimal_mark``, or else the mark that the other columns agree on. The ``optional`` ones, which
    may never be used, raise no error and are heard last.
    """
    own = [_witnessed_mark(column, True) for column in columns] + [_witnessed_mark(c, False) for c in optional]
    shown = set(own[: len(columns)]) - {None} or set(own) - {None}
    common = decimal_mark or (shown.pop() if len(shown) == 1 else None)
    for index, (column, mark) in enumerate(zip((*columns, *optional), own, strict=True)):
        mark, texts = mark or common, dict.fromkeys(column.texts)
        if mark is None and index < len(columns):
            for text in filter(is_number, texts):
                if (point := _parse(text, ".")) != (comma := _parse(text, ",")):
                    cause = f"could be {point:g} or {comma:g}, and the other cells do not show the decimal mark"
                    questions.ask(column.first(column.texts == text).error(cause), decimalMark="'.' or ','")
                    break
        values = {text: _parse(text, mark or ".") for text in texts}
        column.values = np.array([values[text] for text in column.texts], float)


def without_marks(column: Column) -> Column:
    """Return a column of prices without the marks after them, such as the s of a settlement price."""
    plain = {text: found[1] if (found := _MARKED.fullmatch(text)) else text for text in dict.fromkeys(column.texts)}
    return replace(column, texts=np.array([plain[text] for text in column.texts], object))


def is_number(text: str) -> bool:
    """Tell whether a text is a number with either decimal mark."""
    return not math.isnan(rough_value(text))


def rough_value(text: str) -> float:
    """Return the number with a decimal point if it can be read so, and else with a comma; or NaN."""
    value = _parse(text, ".")
    return _parse(text, ",") if math.isnan(value) else value


def _witnessed_mark(column: Column, strict: bool) -> str | None:
    witnesses: dict[str, Cell] = {}
    for text in column.distinct():
        for mark, other in (".,", ",."):
            # A text without the mark can still bear witness, as 1,234,567 does.
            telling = mark not in witnesses and (mark in text or text.count(other) > 1)
            if telling and not math.isnan(_parse(text, mark)) and math.isnan(_parse(text, other)):
                witnesses[mark] = column.first(column.texts == text)
    if len(witnesses) > 1 and strict:
        first, second = sorted(witnesses.values())
        raise second.error(f"has another decimal mark than {first.text!r} in row {first.row}; use one only")
    return next(iter(witnesses), None)


def _parse(text: str, mark: str) -> float:
    text = text.removesuffix("%").strip(_CURRENCIES)
    if "e" in text or "E" in text:  # A mantissa has no thousands, so either mark is the decimal one.
        text = text.replace(",", mark).replace(".", mark)
    if len(text) > _MAX_LENGTH or not _NUMBER[mark].fullmatch(text):
        return math.nan
    value = float(text.translate(_WITHOUT_GROUPS[mark]))
    return value if math.isfinite(value) else math.nan
