"""The labels on the axes of a matrix: expiries, strikes, moneyness and deltas."""

import re
from typing import NamedTuple

from qlext_adapters.sheets.cells.dates import is_date, tenor_of
from qlext_adapters.sheets.cells.months import month_of
from qlext_adapters.sheets.cells.numbers import is_number

_WHAT = r"k|strike|iv|vol|volatility|moneyness|mny"
_DECORATED = re.compile(rf"(?:(?:{_WHAT}|t)[\s_=:]*|atm\s*(?=[-+]))?(.+?)(?:[\s_]*(?:{_WHAT}))?", re.IGNORECASE)
_QUOTED_SIDE = re.compile(r"[\s_(]*(?<![a-z])(bid|ask|offer|mid)(?![a-z])[\s_)]*", re.IGNORECASE)
_TERM_OF_SIDE = {"bid": "bidVolatility", "ask": "askVolatility", "offer": "askVolatility", "mid": "volatility"}

_PILLAR_NOISE = re.compile(r"delta|\u03b4|vols?|volatility|\b(?:iv|eur|usd|gbp|chf|jpy|aud|cad|nzd)\b|[\W_]")
_PILLAR_KINDS = {
    "call": "c|call",
    "put": "p|put",
    "risk reversal": "rr|riskreversal|riskrev",
    "butterfly": "bf|fly|bfly|butterfly|str|strangle|smilestrangle",
}


class Pillar(NamedTuple):
    """A point of a smile that is quoted by delta. ``kind`` is "atm", with a delta of 0, or one of `_PILLAR_KINDS`."""

    kind: str
    delta: float


class Label(NamedTuple):
    """A label: "expiry", "pillar" or "number"; its text without decoration; and the term of the cells under it."""

    kind: str
    text: str
    term: str


def pillar_of(text: str) -> Pillar | None:
    """Return the pillar that a label such as ATM, 25D RR, BF10 or 10P names."""
    if re.search(r"\d[.,]\d", text):
        return None
    name = _PILLAR_NOISE.sub("", text.casefold())
    if re.fullmatch(r"atmf?|atthemoney|atmdns|dns|50d?atm|atm50d?", name):
        return Pillar("atm", 0.0)
    for kind, words in _PILLAR_KINDS.items():
        if found := re.fullmatch(rf"d?(\d\d?)d?(?:{words})|(?:{words})d?(\d\d?)d?", name):
            delta = int(found[1] or found[2]) / 100
            return Pillar(kind, delta) if delta else None
    return None


def label_of(heading: str) -> Label | None:
    """Return what a heading says as the label of a matrix."""
    side = _QUOTED_SIDE.search(heading)
    term = _TERM_OF_SIDE[side[1].lower()] if side else "volatility"
    text = _QUOTED_SIDE.sub(" ", heading).strip()
    if pillar_of(text):
        return Label("pillar", text, term)
    if not (bare := _DECORATED.fullmatch(text)):
        return None
    text = bare[1]
    # Five digits are a strike before they are a spreadsheet's date.
    if is_number(text) and not (len(text) >= 8 and is_date(text)):
        return Label("number", text, term)
    return Label("expiry", text, term) if tenor_of(text) or is_date(text) or month_of(text) else None
