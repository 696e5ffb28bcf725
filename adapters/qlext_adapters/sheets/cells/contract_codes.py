"""Calls and puts by name, and contract codes, which spell a root, an expiry, a type and a strike."""

import functools
import re
from typing import NamedTuple

from qlext_adapters.sheets.cells.dates import parse_date
from qlext_adapters.sheets.cells.headings import CALL, PUT

_TYPES = {
    **dict.fromkeys(("c", "call", "calls", "ce", "call option", "1", "+1", "1.0"), CALL),
    **dict.fromkeys(("p", "put", "puts", "pe", "put option", "-1", "-1.0"), PUT),
}
_MAX_LENGTH = 80
_ROOT = r"(?:o:|[.^$-])?(?P<root>[a-z][a-z0-9._/]*?|[a-z]+-[a-z]+)"
_STRIKE = r"(?P<strike>\d+(?:\.\d+)?)"
_TYPE = r"(?P<type>call|put|ce|pe|c|p)"
_GAP = r"[-_| ]"
# Each with the order of its date.
_CODES = [
    (re.compile(pattern, re.IGNORECASE), order)
    for pattern, order in (
        (rf"{_ROOT} *(?P<date>\d{{6}}){_TYPE}(?P<thousandths>\d{{8}})", "ymd"),  # XYZ250417C04500000
        (rf"{_ROOT}{_GAP}*(?P<date>\d{{6}}|\d{{8}}){_GAP}*{_TYPE}{_GAP}*{_STRIKE}", "ymd"),  # .XYZ250417C4500
        (rf"{_ROOT}{_GAP}(?P<date>\d{{6}}|\d{{8}}){_GAP}{_STRIKE}{_GAP}?{_TYPE}", "ymd"),  # XYZ-250417-4500-C
        (rf"{_ROOT}{_GAP}(?P<date>\d\d?[a-z]{{3}}\d\d){_GAP}{_STRIKE}{_GAP}?{_TYPE}", "dmy"),  # XYZ-17APR25-4500-C
        (rf"{_ROOT}(?: [a-z]{{2}})? (?P<date>\d\d?/\d\d?/\d\d) {_TYPE}{_STRIKE}(?: \w+)?", "mdy"),  # XYZ 4/17/25 C4500
    )
]
# In (XYZ2517D4500-E) the day follows the year, and one letter is both the month and the type: A to L, then M to X.
_LETTERED = re.compile(rf".*\((?P<root>[A-Z]+)(?P<year>\d\d)(?P<day>\d\d)(?P<letter>[A-X]){_STRIKE}(?:-\w+)?\)")


class Contract(NamedTuple):
    """The parts of a code, as texts. The expiry is in ISO form, and the strike has a decimal point."""

    underlying: str
    expiry: str
    type: str
    strike: str


def type_of(text: str) -> int:
    """Return `CALL` or `PUT`, or 0 for any other text."""
    return _TYPES.get(text.casefold(), 0)


def contract_of(text: str) -> Contract | None:
    """Return the parts of a contract code, or None if it is not one."""
    if len(text) > _MAX_LENGTH:
        return None
    for pattern, order in _CODES:
        if (code := pattern.fullmatch(text)) and (expiry := _iso(code["date"], order)):
            parts = code.groupdict()
            strike = parts.get("strike") or str(int(parts["thousandths"]) / 1000)
            return Contract(code["root"].upper(), expiry, code["type"], strike)
    if code := _LETTERED.fullmatch(text):
        is_put, month = divmod(ord(code["letter"]) - ord("A"), 12)
        if expiry := _iso(f"{code['year']}{month + 1:02}{code['day']}", "ymd"):
            return Contract(code["root"], expiry, "CP"[is_put], code["strike"])
    return None


@functools.lru_cache(4096)
def _iso(text: str, order: str) -> str | None:
    found = parse_date(f"20{text}" if text.isdecimal() and len(text) == 6 else text, order)
    return found.isoformat() if found else None
