"""The local volatility that an SLV model is calibrated to, and the implied volatilities that it stands for."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from qlext.dynamics.slv.dividends import drop_times
from qlext.dynamics.slv.leverage import Leverage
from qlext.dynamics.slv.repricing import local_volatilities
from qlext.dynamics.slv.scan import Scan, scanned
from qlext.dynamics.slv.steps import fewest_steps_a_year, graded_grid
from qlext.dynamics.slv.surfaces import Surface, warn_once
from qlext.dynamics.slv.tabulation import jumps_in_spot, tabulate
from qlext.errors import Error
from qlext.marketdata.dividends import Schedule
from qlext.marketdata.local_vol import _FittedLocalVol
from qlext.models.surface_source import day_times, surface_on
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import Market
from qlext.sampling.jit import Array
from qlext_adapters.quantlib.curves import Curves, reading
from qlext_adapters.quantlib.local_vol import black_surface, clock_of, is_local_vol, linked, may_hide_black_surface

#: Far more than the forward equation's error on a table, and as much as a quote's spread.
_TOLERATED_MISS_BP = 20.0
_CHECKED_STRIKES = np.linspace(-1.5, 1.5, 7)  # In standard deviations from the forward.
_REACH = 4.0  # Widths from the forward. The local volatility further out moves no price that is reported.
_NAME = "the local volatility"
_KINKS = (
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
    log_strikes = market.centred().log_forward(times)[:, None] + np.outer(table.deviations(times), z)
    return Options([date for date in expiries for _ in z], np.exp(log_strikes).ravel())


class LocalVolatility:
    """A term structure, its handle or a function, in the market of ``process`` and up to the date ``end``."""

    def __init__(self, given: Any, process: Any, end: ql.Date) -> None:
        if not (is_local_vol(given) or callable(given)):
            raise Error(
                "localVol must be a ql.LocalVolTermStructure, its handle or a function of (t, spots);"
                f" got {type(given).__name__}"
            )
        self.given, self._process, self._end = given, process, end
        self.observables = [given] if is_local_vol(given) else []

    def curves(self, reference: ql.Date | None = None) -> Curves:
        """The market by a term structure's day counter, with time zero at ``reference`` or else at its own date.

        A function has the clock of the risk-free curve.
        """
        own, day_counter = clock_of(self.given, _NAME) if is_local_vol(self.given) else (None, None)
        return Curves(self._process, own if reference is None else reference, day_counter)

    def surface(self, curves: Curves, strict: bool = False) -> Surface:
        """For reading at the times of ``curves``. Each counts its own failures."""
        return surface_on(curves, self.curves().reference, self.given, _NAME, curves.time(self._end), strict)

    def scan(self, curves: Curves, market: Market, strict: bool = False) -> Scan:
        """Its changes in time."""
        return scanned(self.surface(curves, strict), day_times(curves, curves.time(self._end)), market.centred())

    def implied_volatilities(self, options: Options, scan: Scan, market: Market) -> Array:
        """Those of its Black surface, or else its own by the forward equation. It warns if they are in doubt.

        With dividends they are always its own, since Dupire's formula knows nothing of those.
        """
        if (black := black_surface(self.given, _NAME)) is not None and len(market.dividends.cash) == 0:
            return _black_volatilities(black, options)
        curves = self.curves()
        times, surface = curves.times(options.expiries), self.surface(curves)
        table = _tabulated(surface, scan, market, times)
        filled, kinked = surface.complaint(), may_hide_black_surface(self.given, _NAME) and jumps_in_spot(table)
        hidden = (
            "the local volatility jumps in the spot, so the report's target may be off the Black surface that it came"
            f" from; give the report the quotes, or the model a ql.LocalVolSurface. {_KINKS}"
        )
        warn_once(filled and f"the report's target is in doubt, since {filled}", hidden if kinked else None)
        return local_volatilities(table, market, times, options.strikes)

    def fitted(self) -> _FittedLocalVol | None:
        """The surface, if it is from `fitLocalVol`."""
        surface = linked(self.given, _NAME) if is_local_vol(self.given) else None
        return surface if isinstance(surface, _FittedLocalVol) else None

    def quoted_dividends(self) -> tuple[ql.Dividend, ...]:
        """Those of the quotes, if it is a surface that `fitLocalVol` has fitted between them."""
        fitted = self.fitted() if self.given else None  # A handle may be linked later.
        return fitted._quotes.dividends if fitted is not None and fitted._net.schedule.payments else ()

    def dividend_complaint(self, schedule: Schedule, curves: Curves) -> str | None:
        """Whether it was fitted to quotes with other dividends than the model's, or with another yield beside them."""
        fitted, dates = self.fitted(), (curves.today, self._end)
        return None if fitted is None else fitted._complaint(schedule, self._process.dividendYield(), dates)

    def complaint(self, table: Leverage, curves: Curves, market: Market) -> str | None:
        """Whether its ``table``, on the clock of ``curves``, fails to give back the Black surface that it is from."""
        black, own = black_surface(self.given, _NAME), self.curves()
        if black is None or self._end <= own.reference:
            return None
        if curves.reference != own.reference:  # The Black surface says what to expect from its own date only.
            end, market = own.times([self._end]), Market(*own.snapshot(dense=True))
            table = _tabulated(self.surface(own), self.scan(own, market), market, end)
        return _missed(black, table, own, market, self._end)


def _tabulated(surface: Surface, scan: Scan, market: Market, times: Array) -> Leverage:
    """A local volatility on steps for it alone, through ``times``."""
    grid = graded_grid(Grid.through(times).with_nodes(drop_times(market)), fewest_steps_a_year(times.max()), scan)
    return tabulate(surface, scan, grid, market.centred(), np.ones(len(grid.steps)), _REACH)


def _black_volatilities(black: Any, options: Options) -> Array:
    with reading("the Black surface behind the local volatility"):
        return np.array([black.blackVol(date, float(strike), True) for date, strike in zip(*options, strict=True)])


def _missed(black: Any, local_vol: Leverage, curves: Curves, market: Market, end: ql.Date) -> str | None:
    dates, strikes = around_forward(curves, market, local_vol, usual_expiries(curves, end), _CHECKED_STRIKES)
    quoted = np.flatnonzero((strikes >= black.minStrike()) & (strikes <= black.maxStrike()))
    if len(quoted) == 0:
        return None
    options = Options([dates[k] for k in quoted.tolist()], strikes[quoted])
    implied = local_volatilities(local_vol, market, curves.times(options.expiries), options.strikes)
    misses = 1e4 * (implied - _black_volatilities(black, options))
    if abs(misses[worst := int(abs(misses).argmax())]) <= _TOLERATED_MISS_BP:
        return None
    return (
        f"the local volatility misses its own Black surface by {misses[worst]:+.0f} bp at expiry"
        f" {options.expiries[worst].ISO()}, strike {options.strikes[worst]:.5g}, and so will the model. It must have"
        f" the Heston model's spot and curves. {_KINKS}"
    )
