"""What a column's heading means."""

import functools
import itertools
import re
from collections.abc import Mapping
from typing import NamedTuple

CALL, PUT = 1, -1

PRICE_TERMS = ("bid", "ask", "price")
VOLATILITY_TERMS = ("bidVolatility", "askVolatility", "volatility")
QUOTE_TERMS = (*PRICE_TERMS, *VOLATILITY_TERMS)


def _phrases(*parts: str) -> str:
    """Return every phrase with one of each part's alternatives, in any order."""
    choices = itertools.product(*(part.split(",") for part in parts))
    return ",".join("".join(order) for words in choices for order in itertools.permutations(words))


_VOLATILITY = (
    "vol, vols, iv, volatility, implied vol, implied volatility, imp vol, impl vol, impl volatility, ivol, ivm"
)
_PRICE = ", price, px, premium"
_BID, _ASK = "bid, best bid", "ask, offer, best ask, best offer"
_EXPIRY = "expiry, expiration, expire, exp, maturity"

# A term's names, from the plainest down. Of two columns for one term, that with the plainer name is read.
# The first group of each of the first eight terms is released: a name added to it could change a sheet's market.
_NAMES = {
    "referenceDate": (
        "date, reference date, ref date, valuation date, evaluation date, quote date, trade date, pricing date,"
        " business date, as of, as of date, cob, cob date, today",
        "act date, data date, dt trade, trade dt, trad dt, val date, obs date, observation date, snapshot date,"
        " price date, market date, trading date, quote datetime, quote time, quote read time, quote timestamp",
        "timestamp, time stamp, datetime, snapshot time, quote unix time",
        "creation timestamp",
    ),
    "spot": (
        "spot, spot price, spot level, s, s0, underlying spot, index level, stock price",
        "spot ref, ref spot, spot rate, spot px, spot mid, fx spot, index price, index value, underlying value,"
        " underlying close, stock px, stk px, active underlying price",
    ),
    # The spot in an equity chain, but each expiry's forward in a chain on futures.
    "underlyingPrice": (
        "underlying price, underlying level, underlying last",
        "underlying px, underlying mid, underlying last price, und price, undl price, undl px, undrlyg pric",
    ),
    "expiry": (
        "expiry, expiry date, expiration, expiration date, exp, exp date, expire date, maturity, maturity date,"
        " exercise date",
        "ex date, expir date, xpry dt, expiries, maturities, expires, tenor, tenors, term, "
        + _phrases(_EXPIRY, "dt, timestamp, unix, time, datetime, ts"),
        "dte, dtm, days, years, months, t, tau, ttm, tte, t exp, yte, year fraction, year frac, ttm years, t years,"
        " ttm days, t days, days to go, "
        + _phrases(f"{_EXPIRY}, tenor, term, time", "days, years, yrs, y, months, weeks")
        + ","
        + _phrases("days to, years to, time to, months to, time to", _EXPIRY, ", years, days"),
    ),
    "strike": (
        "strike, strike price, strike level, k, exercise price",
        "strikes, strike px, strike pr, strk, strk pric, impl strike",
        "moneyness, log moneyness, log strike, k s, k s0, k f, ln k f, log k f, ln k s, log k s, relative strike,"
        " strike spot, strike of spot, strike forward, strike of forward, "
        + _phrases("moneyness, log moneyness", "spot, forward, fwd, k s, k f"),
        "delta, pillar",
    ),
    "volatility": (
        "volatility, vol, iv, sigma, implied vol, implied volatility, imp vol, impl vol, ivol, black vol,"
        " black volatility, bs vol, market vol, mid vol, vol mid, mid iv, iv mid, mid implied vol",
        _phrases(_VOLATILITY, ", mid, mark, market, mkt, bs, black"),
    ),
    "rate": (
        "rate, r, zero rate, interest rate, risk free, risk free rate, rf, rf rate, domestic rate",
        "i rate, int rate, rates, rfr, rd, r dom, dom rate, zero, riskless rate",
    ),
    "dividendYield": (
        "dividend yield, div yield, dividend, dividends, div, dividend rate, div rate, q, foreign rate",
        "i div, div yld, dvd yld, dvd yield, r for, for rate, "
        + _phrases("impl, implied, imp", "yld, yield, div, dvd, dividend, div yield, dividend yield")
        + ","
        + _phrases("repo, borrow", "div, dividend, dividend yield"),
    ),
    "forward": (
        "f, " + _phrases("forward, fwd, forwards", ", price, px, level, impl, implied, imp, atm, outright, mid"),
        "future, futures, future price, futures price, fut price, outright",
    ),
    "discount": ("discount, discount factor, disc factor, df",),
    "bid": (_phrases(_BID, _PRICE), "bid eod, bid 1545"),
    "ask": (_phrases(_ASK, _PRICE), "ask eod, ask 1545"),
    "price": (
        _phrases("mid, midpoint, mark", _PRICE),
        _phrases("settle, settlement", _PRICE) + ", settle pr, sttlm pric",
        _phrases("last, close, closing, latest", _PRICE) + ", last sale, ltp, last traded price, last trade price",
        "price, px, premium, option price, market price, option premium",
    ),
    "bidVolatility": (_phrases("bid", _VOLATILITY) + ", ivb",),
    "askVolatility": (_phrases("ask, offer", _VOLATILITY) + ", iva",),
    "type": (
        "option type, opt type, option typ, optn tp, call put, put call, call or put, cp flag, put call flag, right,"
        " option right, is call",
        "type, cp, pc, cp type, contract type",
        "side, flag, kind, option kind",
    ),
    "exercise": ("exercise style, exercise type, option style, exercise, style, exercise style code",),
    "contract": (
        "contract, contract symbol, contract name, contract code, option symbol, option code, instrument name,"
        " instrument, option, osi, occ symbol, option ticker, security, code, name, description",
    ),
    "underlying": (
        "underlying symbol, underlying ticker, underlying name, underlying, underlier, act symbol, pair, currency pair",
        "symbol, ticker, root, root symbol, option root, asset, stock, index name",
    ),
}
TERMS = tuple(term for term in _NAMES if term != "underlyingPrice")

_PERCENT = re.compile(r"%|(?<![a-z])(?:pct|per ?cent(?:age)?)(?![a-z])", re.IGNORECASE)
_HARMLESS_UNIT = re.compile(
    r"(?<![a-z])(?:in|decimal|p\.?a|pts|points|eur|usd|gbp|chf|jpy|inr|utc|[dmy]{2,4}(?:[-/.][dmy]{2,4}){2})(?![a-z])"
)
_SIDE_WORDS = {"calls": CALL, "call": CALL, "ce": CALL, "c": CALL, "puts": PUT, "put": PUT, "pe": PUT, "p": PUT}
_OF_EACH_SIDE = ("expiry", "strike", "spot", "underlyingPrice", "contract", "underlying")  # As in "call_strike".
_FORWARD_POINTS = re.compile(r"(?:forward|fwd).*(?:pts|points|pips)", re.IGNORECASE)
_MOVES_THE_FORWARD = re.compile(
    r"forward|fwd|repo(?!rt)|borrow|carry|discount|compounding|daycount|(?<![bm]i)(?<!lie)div(?!is)|dvd|yield|yld"
)


class Meaning(NamedTuple):
    """A column's term; how plain its name is, from 0, or `NAMED`; and whether it is of calls or of puts."""

    term: str
    rank: int
    side: int = 0


NAMED = -1  # The rank of a column that the user names.

_MEANINGS: dict[str, Meaning] = {}
for _term, _groups in _NAMES.items():
    for _rank, _group in enumerate(_groups):
        for _name in _group.replace(" ", "").split(","):
            _MEANINGS.setdefault(_name, Meaning(_term, _rank))


def meaning_of(heading: str, columns: Mapping[str, str | None]) -> Meaning | None:
    """Return what ``heading`` means, by the user's ``columns`` or else by the usual names."""
    usual = _usual_meaning(heading)
    for name, term in columns.items():
        if name.strip().casefold() == heading.casefold():
            side = (usual.side if usual else side_named(heading)) if term in QUOTE_TERMS else 0
            return Meaning(term, NAMED, side) if term else None
    return None if usual is None or usual.term in columns.values() else usual


def is_named(heading: str, columns: Mapping[str, str | None]) -> bool:
    """Tell whether the user's ``columns`` say what ``heading`` is, or to leave it out."""
    return any(name.strip().casefold() == heading.casefold() for name in columns)


def side_named(text: str) -> int:
    """Return `CALL` or `PUT` if the text has one of these words and not the other, and else 0."""
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).casefold())
    sides = {_SIDE_WORDS[word] for word in words if word in _SIDE_WORDS and len(word) > 1}
    return sides.pop() if len(sides) == 1 else 0


def moves_the_forward(heading: str) -> bool:
    """Tell whether a heading looks as if it bears on the forward or the discounting."""
    return bool(_MOVES_THE_FORWARD.search(key(heading)))


def says_percent(heading: str) -> bool:
    """Tell whether ``heading`` declares its column to be in percent."""
    return bool(_PERCENT.search(heading))


def key(heading: str) -> str:
    """Return a heading's letters and digits, without its units."""
    return re.sub(r"[\W_]", "", _HARMLESS_UNIT.sub("", _PERCENT.sub("", heading.casefold())))


@functools.lru_cache(4096)
def _usual_meaning(heading: str) -> Meaning | None:
    name = key(heading)
    if _FORWARD_POINTS.search(heading):
        return None
    if name in _MEANINGS:
        return _MEANINGS[name]
    for word, side in _SIDE_WORDS.items():
        if name == word:  # A bare "Call" heads prices, or contract codes.
            return Meaning("price", len(_NAMES["price"]), side)
        for rest in (name.removeprefix(word), name.removesuffix(word)):
            found = _MEANINGS.get(rest)
            if found and (found.term in QUOTE_TERMS or (found.term in _OF_EACH_SIDE and found.rank < 2 and word[1:])):
                return Meaning(found.term, found.rank + 1, side)
    return None
