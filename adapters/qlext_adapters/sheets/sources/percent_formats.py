"""What a cell's number format does about percent.

A bare % shows the number times 100, with the sign. A % that is quoted or escaped shows the sign after the number as it
is, so that 0.08 under ``0.00"%"`` is 0.08%. After _ or * it is only padding.
"""

import functools
import operator
import re
from collections.abc import Callable
from typing import NamedTuple

_TOKEN = re.compile(r'"[^"]*"|\[[^\]]*\]|[\\_*].|.')
_CONDITION = re.compile(r"\[([<>=]+) *([-+]?(?:\d+\.?\d*|\.\d+))\]")
_COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    "=": operator.eq,
    "<>": operator.ne,
    ">=": operator.ge,
    ">": operator.gt,
}


class _Section(NamedTuple):
    """A part of a format, for the numbers that compare so with ``bound`` and that no earlier part is for."""

    compare: Callable[[float, float], bool]
    bound: float
    is_scaled: bool
    has_sign: bool


def percent_of(number_format: str, value: float) -> tuple[bool, bool]:
    """Tell whether a format shows ``value`` times 100, and whether with a percent sign."""
    *earlier, last = _sections(number_format)
    section = next((each for each in earlier if each.compare(value, each.bound)), last)
    return section.is_scaled, section.has_sign


@functools.lru_cache(256)
def _sections(number_format: str) -> list[_Section]:
    parts: list[list[str]] = [[]]
    for token in _TOKEN.findall(number_format):
        if token == ";":
            parts.append([])
        else:
            parts[-1].append(token)
    # Unless they state conditions, they are for positive numbers, negative ones and zero. A fourth is for text.
    usual = (">" if len(parts) > 2 else ">=", "<", "=")
    sections = []
    for tokens, comparison in zip(parts, usual, strict=False):
        stated = next(filter(None, map(_CONDITION.fullmatch, tokens)), None)
        compare = _COMPARISONS.get(stated[1] if stated else comparison, operator.eq)
        has_sign = any("%" in token and token[0] not in "_*" for token in tokens)
        sections.append(_Section(compare, float(stated[2]) if stated else 0.0, "%" in tokens, has_sign))
    return sections
