"""Derivatives by a user's quotes.

A quote may be a spot, a rate or a future's price, so nothing is known of its scale. It is moved by a hair, and the
market is read again. That gives the direction in which the plain data move, and they are bumped along it as far as
suits them. So no curve is ever bootstrapped far from where it is, and the quote is back before any path is simulated.

A quote that moves the model, such as a correlation or any input of a leverage function, is moved once more, by a
whole bump, and the model is read there.
"""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from qlext.dynamics.multi_asset.correlation import LEAST_SCALE, entries
from qlext.engines.risk.inputs import NOISE, Reader
from qlext.errors import Error
from qlext.montecarlo.dynamics import Parameter
from qlext.montecarlo.market import Market
from qlext.risk.biases import Sized, unmeasured
from qlext.risk.bumps import WIDE_BUMP, Bumps
from qlext.risk.differences import ZERO, in_rounds, joint, offsets_within
from qlext.sampling.jit import Array
from qlext_adapters.quantlib.quotes import moved

_Read = TypeVar("_Read")

_PROBE, _SMALLEST_SIZE = 1e-4, 0.1  # A quote is moved by this share of its size, which is at least a high rate's.
_WIDEST_MOVE = 0.02  # Of its size, if a curve or a surface is built from it. They are nearly linear in it that far.


def by_quotes(bumps: Bumps, quotes: Mapping[Any, Any], reader: Reader) -> dict[Any, Sized]:
    """A derivative for each of the quotes."""
    derivatives = {}
    for name, quote in quotes.items():
        try:
            derivatives[name] = _by_quote(bumps, quote, reader)
        except Error as cause:
            raise Error(f"the quote {name!r} cannot be moved: {cause}") from cause
    return derivatives


def _by_quote(bumps: Bumps, quote: Any, reader: Reader) -> Sized:
    size = max(abs(quote.value()), _SMALLEST_SIZE)
    reader.read()  # A lazy input passes on a notification only if it has been calculated since the last.
    offsets, (first, second, *_) = _readings(quote, (_PROBE * size, -_PROBE * size), reader.read)
    distance = offsets[0] - offsets[1]
    slopes = [_Slopes(*pair, distance) for pair in zip(first.markets, second.markets, strict=True)]
    limits = [limit for asset, each in enumerate(slopes) for limit in each.limits(bumps, asset)]
    x = joint([Parameter(0.0, math.inf), *limits])
    bump = bumps.share * x.scale
    correlated = _correlation_scales(first.correlation, (first.correlation - second.correlation) / distance)
    notified = [asset for asset, version in first.versions.items() if version != second.versions[asset]]
    if not (correlated or notified):
        if not limits:
            return unmeasured(ZERO)
        base, pairs = bumps.base, list(zip(slopes, bumps.base.markets, strict=True))
        return bumps.through(lambda h: replace(base, markets=tuple(s.applied(m, h) for s, m in pairs)), x, bump)
    bump = min([bump, *(WIDE_BUMP * scale for scale in correlated)])
    if notified or any(each.curves for each in slopes):
        bump = min(bump, _WIDEST_MOVE * size)
    read = partial(reader.simulations, bumps.base, notified)
    return unmeasured(in_rounds(*_readings(quote, offsets_within(x, bump), read)))


def _correlation_scales(correlation: Array, slopes: Array) -> list[float]:
    """The scale of a change in the quote, for each correlation that it moves."""
    scales = {pair: x.scale for pair, x in entries(correlation).items()} if slopes.any() else {}
    return [scales.get((i, j), LEAST_SCALE) / abs(slopes[i, j]) for i, j in np.argwhere(np.triu(slopes)).tolist()]


def _readings(
    quote: Any, offsets: tuple[float, ...], read: Callable[[], _Read]
) -> tuple[tuple[float, ...], list[_Read]]:
    """What is read at each offset. A quote that cannot go both ways, such as a correlation of 1, goes one way."""

    def at(shifts: tuple[float, ...]) -> tuple[tuple[float, ...], list[_Read]]:
        found = []
        for shift in shifts:
            with moved(quote, shift):
                found.append(read())
        return shifts, found

    if len(offsets) == 2:
        for shifts in (offsets, (0.0, offsets[0], 2 * offsets[0])):
            with suppress(Error):
                return at(shifts)
        offsets = 0.0, offsets[1], 2 * offsets[1]
    return at(offsets)


class _Slopes:
    """The derivatives of one asset's market by a quote."""

    def __init__(self, up: Market, down: Market, distance: float) -> None:
        self.spot = (up.spot - down.spot) / distance
        changes = {name: getattr(up, name) - getattr(down, name) for name in ("log_discounts", "log_dividends")}
        self.curves = {name: x / distance for name, x in changes.items() if abs(x).max() > NOISE}

    def limits(self, bumps: Bumps, asset: int) -> list[Parameter]:
        """The scale and the range of a change in the quote, for each thing that it moves."""
        limits = [Parameter(0.0, bumps.resolution(asset) / float(np.abs(x).max())) for x in self.curves.values()]
        if self.spot:
            x = bumps.spots([asset])
            limits.append(Parameter(0.0, x.scale / abs(self.spot), *sorted((x.low / self.spot, x.high / self.spot))))
        return limits

    def applied(self, market: Market, change: float) -> Market:
        """The market after that change in the quote."""
        curves = {name: getattr(market, name) + change * slopes for name, slopes in self.curves.items()}
        return replace(market, spot=market.spot + change * self.spot, **curves)
