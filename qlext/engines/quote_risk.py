"""Derivatives by a user's quotes.

A quote may be a spot, a rate or a future's price, so nothing is known of its scale. It is moved by a hair, and the
market is read again. That gives the direction in which the plain data move, and they are bumped along it as far as
suits them. So no curve is ever bootstrapped far from where it is, and the quote is back before any path is simulated.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from qlext.errors import Error
from qlext.montecarlo.differences import ZERO, Derivative, offsets_within
from qlext.montecarlo.dynamics import Parameter
from qlext.montecarlo.greeks import Bumps
from qlext.montecarlo.market import Market
from qlext_adapters.quantlib.quotes import moved

#: Reads the markets as they are now, at the times of the price.
QuoteReader = Callable[[], Sequence[Market]]

_PROBE, _SMALLEST_SIZE = 1e-4, 0.1  # A quote is moved by this share of its size, which is at least a high rate's.
_BOOTSTRAP_NOISE = 1e-10  # QuantLib solves for a curve to 1e-12, from wherever it was. Smaller moves are none.


def by_quotes(bumps: Bumps, quotes: Mapping[Any, Any], read: QuoteReader) -> dict[Any, Derivative]:
    """A derivative for each of the quotes."""
    for now, then in zip(read(), bumps.base.markets, strict=True):
        if len(now.times) != len(then.times) or _Slopes(now, then, 1.0).limits(bumps, 0):
            raise Error("the market has moved since this instrument was priced; if it is frozen, unfreeze it")
    return {name: _by_quote(bumps, name, quote, read) for name, quote in quotes.items()}


def _by_quote(bumps: Bumps, name: Any, quote: Any, read: QuoteReader) -> Derivative:
    probe, readings = _PROBE * max(abs(quote.value()), _SMALLEST_SIZE), []
    for shift in (probe, -probe):
        try:
            with moved(quote, shift):
                readings.append(read())
        except Error as cause:
            raise Error(f"with the quote {name!r} moved by {shift:.1g}: {cause}") from cause
    slopes = [_Slopes(up, down, 2 * probe) for up, down in zip(*readings, strict=True)]
    limits = [limit for asset, each in enumerate(slopes) for limit in each.limits(bumps, asset)]
    if not limits:
        return ZERO
    x = Parameter(0.0, min(x.scale for x in limits), max(x.low for x in limits), min(x.high for x in limits))
    offsets, pairs = offsets_within(x, bumps.market_share * x.scale), list(zip(slopes, bumps.base.markets, strict=True))
    return bumps.between(offsets, [[each.applied(market, h) for each, market in pairs] for h in offsets])


class _Slopes:
    """The derivatives of one asset's market by a quote."""

    def __init__(self, up: Market, down: Market, distance: float) -> None:
        self._spot = (up.spot - down.spot) / distance
        changes = {name: getattr(up, name) - getattr(down, name) for name in ("log_discounts", "log_dividends")}
        self._curves = {name: x / distance for name, x in changes.items() if abs(x).max() > _BOOTSTRAP_NOISE}

    def limits(self, bumps: Bumps, asset: int) -> list[Parameter]:
        """The scale and the range of a change in the quote, for each thing that it moves."""
        scale = bumps.resolution(asset)
        limits = [Parameter(0.0, scale / float(np.abs(slopes).max())) for slopes in self._curves.values()]
        return [*limits, _in_quote(bumps.spot(asset), self._spot)] if self._spot else limits

    def applied(self, market: Market, change: float) -> Market:
        """The market after that change in the quote."""
        curves = {name: getattr(market, name) + change * slopes for name, slopes in self._curves.items()}
        return replace(market, spot=market.spot + change * self._spot, **curves)


def _in_quote(x: Parameter, slope: float) -> Parameter:
    low, high = sorted(((x.low - x.value) / slope, (x.high - x.value) / slope))
    return Parameter(0.0, x.scale / math.fabs(slope), low, high)
