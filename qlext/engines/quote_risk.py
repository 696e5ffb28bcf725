"""Derivatives by a user's quotes.

A quote may be a spot, a rate or a future's price, so nothing is known of its scale. It is moved by a hair, and the
market is read again. That gives the direction in which the plain data move, and they are bumped along it as far as
suits them. So no curve is ever bootstrapped far from where it is, and the quote is back before any path is simulated.

A quote that moves the model, such as a correlation, is moved once more by a whole bump, and the model is read there.
"""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from qlext.engines.inputs import Inputs, Reading
from qlext.errors import Error
from qlext.montecarlo.differences import ZERO, Derivative, Difference, joint, offsets_within, weights_for
from qlext.montecarlo.dynamics import Parameter
from qlext.montecarlo.greeks import Bumps
from qlext.montecarlo.market import Market
from qlext.montecarlo.simulation import Simulation
from qlext_adapters.quantlib.quotes import moved

_Read = TypeVar("_Read")

_PROBE, _SMALLEST_SIZE = 1e-4, 0.1  # A quote is moved by this share of its size, which is at least a high rate's.
_WIDEST_FOR_A_CURVE = 0.02  # Of its size. A curve that is bootstrapped again is still linear in it that far.
_NOISE = 1e-10  # QuantLib solves for a curve to 1e-12, from wherever it was. Smaller moves than this are none.


def by_quotes(bumps: Bumps, quotes: Mapping[Any, Any], inputs: Inputs) -> dict[Any, Derivative]:
    """A derivative for each of the quotes."""
    now = inputs.read()
    for market, then in zip(now.markets, bumps.base.markets, strict=True):
        if len(market.times) != len(then.times) or _Slopes(market, then, 1.0).moves:
            raise Error("the market has moved since this instrument was priced; if it is frozen, unfreeze it")
    derivatives = {}
    for name, quote in quotes.items():
        try:
            derivatives[name] = _by_quote(bumps, quote, inputs, now)
        except Error as cause:
            raise Error(f"the quote {name!r} cannot be moved: {cause}") from cause
    return derivatives


def _by_quote(bumps: Bumps, quote: Any, inputs: Inputs, now: Reading) -> Derivative:
    size = max(abs(quote.value()), _SMALLEST_SIZE)
    offsets, readings = _readings(quote, (_PROBE * size, -_PROBE * size), inputs.read)
    distance = offsets[0] - offsets[1]
    slopes = [_Slopes(*pair, distance) for pair in zip(readings[0].markets, readings[1].markets, strict=True)]
    limits = [limit for asset, each in enumerate(slopes) for limit in each.limits(bumps, asset)]
    if (change := float(abs(readings[0].model - readings[1].model).max(initial=0.0))) > _NOISE:
        limits.append(Parameter(0.0, bumps.share / bumps.market_share * abs(distance) / change))
    if not limits:
        return ZERO
    x = joint(limits)
    bump = bumps.market_share * x.scale
    if change <= _NOISE and not inputs.follows([each.moves for each in slopes]):
        offsets, pairs = offsets_within(x, bump), list(zip(slopes, bumps.base.markets, strict=True))
        return bumps.between(offsets, [[each.applied(market, h) for each, market in pairs] for h in offsets])

    def simulations() -> list[Simulation]:
        markets, models = tuple(inputs.markets()), inputs.dynamics(bumps.base.dynamics, now, bumps.base.grid.maturity)
        return [replace(bumps.base, markets=markets, dynamics=model) for model in models]

    bump = min(bump, _WIDEST_FOR_A_CURVE * size) if any(each.curves for each in slopes) else bump
    offsets, rounds = _readings(quote, offsets_within(x, bump), simulations)
    return [Difference(weights_for(offsets, 1), each) for each in zip(*rounds, strict=True)]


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
        self.curves = {name: x / distance for name, x in changes.items() if abs(x).max() > _NOISE}
        self.moves = bool(self.spot or self.curves)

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
