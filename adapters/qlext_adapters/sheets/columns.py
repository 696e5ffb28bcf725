"""What a column's heading means."""

import re
from collections.abc import Mapping

from qlext_adapters.errors import Error

_SYNONYMS = {
    "referenceDate": "date, reference date, ref date, valuation date, evaluation date, quote date, trade date,"
    " pricing date, business date, as of, as of date, cob, cob date, today",
    "spot": "spot, spot price, spot level, s, s0, underlying price, underlying level, underlying spot,"
    " underlying last, index level, stock price",
    "expiry": "expiry, expiry date, expiration, expiration date, exp, exp date, expire date, maturity,"
    " maturity date, exercise date",
    "strike": "strike, strike price, strike level, k, exercise price",
    "volatility": "volatility, vol, iv, sigma, implied vol, implied volatility, imp vol, impl vol, ivol,"
    " black vol, black volatility, bs vol, market vol, mid vol, vol mid, mid iv, iv mid, mid implied vol",
    "rate": "rate, r, zero rate, interest rate, risk free, risk free rate, rf, rf rate, domestic rate",
    "dividendYield": "dividend yield, div yield, dividend, dividends, div, dividend rate, div rate, q, foreign rate",
}
TERMS = tuple(_SYNONYMS)
_TERM_OF = {name.replace(" ", ""): term for term, names in _SYNONYMS.items() for name in names.split(",")}

_PERCENT = re.compile(r"%|(?<![a-z])(?:pct|per ?cent(?:age)?)(?![a-z])", re.IGNORECASE)
_HARMLESS_UNIT = re.compile(
    r"(?<![a-z])(?:in|decimal|p\.?a|pts|points|eur|usd|gbp|chf|jpy|[dmy]{2,4}(?:[-/.][dmy]{2,4}){2})(?![a-z])"
)
_MOVES_THE_FORWARD = re.compile(r"forward|fwd|repo(?!rt)|borrow|carry|discount|compounding|daycount|div(?!is)")


def term_of(heading: str, columns: Mapping[str, str | None]) -> str | None:
    """Return the term of the market under ``heading``, by the user's ``columns`` or else the usual names."""
    for name, term in columns.items():
        if name.strip().casefold() == heading.casefold():
            return term
    term = _TERM_OF.get(_key(heading))
    return None if term in columns.values() else term


def locate(headings: list[str], columns: Mapping[str, str | None], row: int) -> dict[str, int]:
    """Return the position of each term that has a column."""
    for name in columns:
        if name.strip().casefold() not in map(str.casefold, headings):
            raise Error(f"row {row}: columns names {name!r}, which is not among the headings {headings}")
    positions: dict[str, int] = {}
    for position, heading in enumerate(headings):
        term = term_of(heading, columns)
        if term in positions:
            raise Error(
                f"row {row}: both {headings[positions[term]]!r} and {heading!r} could be the {term};"
                f" rename one, or choose with columns={{{heading!r}: {term!r}}}"
            )
        if term:
            positions[term] = position
    return positions


def overlooked(headings: list[str], columns: Mapping[str, str | None]) -> list[str]:
    """Return the headings that are not read, yet look as if they bear on the forward or the discounting."""
    named = {name.strip().casefold() for name in columns}
    return [
        heading
        for heading in headings
        if _MOVES_THE_FORWARD.search(_key(heading))
        and heading.casefold() not in named
        and _key(heading) not in _TERM_OF
    ]


def says_percent(heading: str) -> bool:
    """Tell whether ``heading`` declares its column to be in percent."""
    return bool(_PERCENT.search(heading))


def _key(heading: str) -> str:
    return re.sub(r"[\W_]", "", _HARMLESS_UNIT.sub("", _PERCENT.sub("", heading.casefold())))
