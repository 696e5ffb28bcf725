"""The implied volatilities that a local volatility stands for, and whether it gives them."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from qlext.dynamics.slv.leverage import Leverage
from qlext.dynamics.slv.repricing import local_volatilities
from qlext.montecarlo.market import Market
from qlext.sampling.jit import Array
from qlext_adapters.quantlib.curves import Curves, reading

#: Far more than the forward equation's error on a table, and as much as a quote's spread.
_TOLERATED_MISS_BP = 20.0
_CHECKED_STRIKES = np.linspace(-1.5, 1.5, 7)  # In standard deviations from the forward.
KINKS = (
    "Dupire's formula loses the convexity at each kink of a Black surface, and a bilinear one has a kink at every"
    " strike; use bicubic interpolation, or qlext.fitLocalVol"
)


class Options(NamedTuple):
    """Vanillas, in the order of their expiries."""

    expiries: Sequence[ql.Date]
    strikes: Array


def usual_expiries(curves: Curves, end: ql.Date) -> list[ql.Date]:
    """An eighth, a quarter, half and all of the time to ``end``."""
    return [curves.reference + days for days in sorted({-((curves.reference - end) // part) for part in (8, 4, 2, 1)})]


def around_forward(curves: Curves, market: Market, table: Leverage, expiries: Sequence[ql.Date], z: Array) -> Options:
    """For each expiry, the strikes that are ``z`` standard deviations from the forward."""
    times = curves.times(expiries)
    log_strikes = market.log_forward(times)[:, None] + np.outer(table.deviations(times), z)
    return Options([date for date in expiries for _ in z], np.exp(log_strikes).ravel())


def black_volatilities(black: Any, options: Options) -> Array:
    """Those of a Black surface."""
    with reading("the Black surface behind the local volatility"):
        return np.array([black.blackVol(date, float(strike), True) for date, strike in zip(*options, strict=True)])


def missed_black_surface(black: Any, local_vol: Leverage, curves: Curves, market: Market, end: ql.Date) -> str | None:
    """A complaint, if a local volatility by Dupire's formula does not give back its own Black surface."""
    dates, strikes = around_forward(curves, market, local_vol, usual_expiries(curves, end), _CHECKED_STRIKES)
    quoted = np.flatnonzero((strikes >= black.minStrike()) & (strikes <= black.maxStrike()))
    if len(quoted) == 0:
        return None
    options = Options([dates[k] for k in quoted], strikes[quoted])
    implied = local_volatilities(local_vol, market, curves.times(options.expiries), options.strikes)
    misses = 1e4 * (implied - black_volatilities(black, options))
    if abs(misses[worst := int(abs(misses).argmax())]) <= _TOLERATED_MISS_BP:
        return None
    return (
        f"the local volatility misses its own Black surface by {misses[worst]:+.0f} bp at expiry"
        f" {options.expiries[worst].ISO()}, strike {options.strikes[worst]:.5g}, and so will the model. It must have"
        f" the Heston model's spot and curves. {KINKS}"
    )
