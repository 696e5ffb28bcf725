"""A local volatility fitted to market quotes, as a QuantLib term structure."""

import dataclasses
import math
import os
import warnings
from typing import Any

import numpy as np
import QuantLib as ql

from qlext.errors import AccuracyWarning, real
from qlext.marketdata.dividends import Schedule
from qlext.marketdata.fit_figures import FitFigures, beyond_spreads, spreads_bp
from qlext.marketdata.net_forward import NetForward
from qlext.marketdata.quotes import Quotes
from qlext.marketdata.reader import as_quotes
from qlext.montecarlo.blas import one_blas_thread
from qlext.pde.dupire.fit import Fit, fit, refit
from qlext_adapters.quantlib.local_vol import record_values

_MAX_DEVIATION = 5.0
_POOR_FIT_BP = 50.0
_SHARE_COUNTED_TWICE = 0.5  # Of the dividends. A yield that is off by less may have been moved on purpose.


class _FittedLocalVol(ql.FixedLocalVolSurface):
    """QuantLib's tabulated surface, with the quotes, the setting and the errors of the fit that made it."""

    def __init__(self, quotes: Quotes, net: NetForward, smoothing: float, result: Fit) -> None:
        times, strikes, values = result.table()
        table = ql.Matrix(values.T.tolist())
        super().__init__(quotes.referenceDate, times.tolist(), strikes.tolist(), table, ql.Actual365Fixed())
        self.enableExtrapolation()
        record_values(self, values)
        self._quotes, self._net, self._smoothing, self._fit = quotes, net, smoothing, result
        self.dividendYield = net.dividend_yield

        implied, known = result.implied_volatilities, ~np.isnan(quotes.askVolatilities - quotes.bidVolatilities)
        self.errorsBp = 1e4 * (implied - quotes.volatilities)
        self._beyond_spreads = beyond_spreads(self.errorsBp, spreads_bp(quotes))
        self._figures = FitFigures.of(self.errorsBp, self._beyond_spreads)
        self.rmsErrorBeyondSpreadBp, self.medianErrorBp, self.rmsErrorBp = self._figures
        self.insideSpread = (quotes.bidVolatilities <= implied) & (implied <= quotes.askVolatilities)
        self.shareInsideSpread = float(np.mean(self.insideSpread[known])) if known.any() else math.nan
        self.errorsBp.flags.writeable = self.insideSpread.flags.writeable = False

    def __str__(self) -> str:
        return f"Local volatility through {len(self._quotes):,} quotes: {self._figures}"

    def _refitted(self, shifts: np.ndarray) -> "_FittedLocalVol":
        """Return the surface for the quoted volatilities plus ``shifts``, which are small and one a quote.

        It is tabulated at the same times and strikes, is this surface at zero, and is smooth in the shifts.
        """
        names = "volatilities", "bidVolatilities", "askVolatilities"
        quotes = dataclasses.replace(self._quotes, **{name: getattr(self._quotes, name) + shifts for name in names})
        with one_blas_thread():
            return _FittedLocalVol(quotes, self._net, self._smoothing, refit(self._fit, shifts))

    def _after_move(self, spot: float, new_spot: float) -> "_FittedLocalVol":
        """Return the surface that gives at ``new_spot`` the implied volatilities that this one gives at ``spot``."""
        with one_blas_thread():
            before, after = (self._fit.with_forward(self._net.of(level)) for level in (spot, new_spot))
            result = refit(after, before.implied_volatilities - after.implied_volatilities)
            return _FittedLocalVol(self._quotes, self._net, self._smoothing, result)

    def _complaint(
        self, schedule: Schedule, yields: ql.YieldTermStructureHandle, dates: tuple[ql.Date, ql.Date]
    ) -> str | None:
        """Why a model with these dividends and this yield would miss the quotes between two dates, if it would."""
        first, last = max(dates[0], self._quotes.referenceDate), min(dates[1], max(self._quotes.expiries))
        own = self._net.schedule.between(first, last)
        if date := own.first_difference(schedule.between(first, last)):
            return (
                f"the model's dividends differ on {date.ISO()} from those that the local volatility was fitted with, so"
                " it will miss the quotes; give fitLocalVol the same dividends, and the Heston process the surface's"
                " dividendYield"
            )
        if not own.payments:
            return None
        first = max(first, yields.referenceDate())
        given, net, gross = (
            each.discount(last) / each.discount(first)
            for each in (yields, self.dividendYield, self._quotes.dividendYield)
        )
        if abs(given - net) > _SHARE_COUNTED_TWICE * abs(gross - net):
            return (
                "the process's dividend yield is not the one that the quotes leave after the dividends, so the model"
                " will miss their forwards; give the Heston process the surface's dividendYield"
            )
        return None

    def _turning_times(self) -> np.ndarray:
        """Return the times between which it is linear in time, and the quoted expiries."""
        return np.union1d(self._fit.model.basis.corners, self._quotes._times)


def fitLocalVol(
    quotes: Quotes | str | os.PathLike[str], *, smoothing: float = 1.0, dividends: Any = None
) -> ql.LocalVolTermStructure:
    """Fit a smooth, positive local volatility to implied-volatility quotes.

    Parameters
    ----------
    quotes : Quotes, str or os.PathLike
        Quotes, or the path of a sheet that `readQuotes` reads without further arguments.
    smoothing : float
        The weight of roughness against fit error, from 0.01 to 100. More gives a smoother surface, and less
        a closer fit.
    dividends : ql.DividendSchedule or sequence of ql.Dividend, optional
        The spot drops by these, and the local volatility is that between the drops. The quotes keep their forwards.
        By default they are the dividends that were given to `readQuotes`.

    Returns
    -------
    ql.LocalVolTermStructure
        A ``ql.FixedLocalVolSurface``, flat beyond the quoted strikes and after the last expiry. It does not follow
        later changes of the spot. Print it for its fit, which is in basis points of implied volatility:
        ``rmsErrorBeyondSpreadBp``, of what the errors go under the bids and above the asks; ``medianErrorBp``; and
        ``rmsErrorBp``, which a few wide quotes can make large. It also has ``errorsBp``, model minus market for each
        quote; ``insideSpread``, whether each quote is repriced between its bid and its ask; ``shareInsideSpread``,
        among the quotes that have both, or NaN if none has; and ``dividendYield``, the curve that together with
        ``dividends`` gives the quotes' forwards.

    Warns
    -----
    qlext.AccuracyWarning
        If the RMS error beyond the spreads is above 50 basis points, as it is when the quotes allow much arbitrage.

    Notes
    -----
    Dupire's formula divides by a second derivative of the quotes, and fails on their noise. Here the local
    volatility is the unknown: its logarithm is a cubic spline in log-strike and piecewise linear in time,
    and Dupire's forward equation prices all quotes from it. The fit minimises the squared errors in implied
    volatility plus a penalty on roughness, so the surface is free of arbitrage whatever the quotes.
    A quote's weight is the inverse square of its spread. Outliers, and quotes more than four standard deviations
    from the forward, count for less and less.

    It is tested by repricing the quotes with ``ql.FdBlackScholesVanillaEngine``, and by recovering a
    known local volatility.

    Examples
    --------
    >>> localVol = fitLocalVol("samples/data/synthetic-quotes.csv")
    >>> localVol.rmsErrorBp < 10
    True
    """
    smoothing, quotes = real("smoothing", smoothing, 0.01, 100), as_quotes(quotes)
    times, spreads = quotes._times, quotes.askVolatilities - quotes.bidVolatilities
    real("volatility x sqrt(time)", float(np.max(quotes.volatilities * np.sqrt(times))), 0, _MAX_DEVIATION)
    net = NetForward(quotes, Schedule.of(quotes.dividends if dividends is None else dividends))
    with one_blas_thread():
        result = fit(times, quotes.strikes, quotes.volatilities, spreads, net.of(quotes.spot.value()), smoothing)
        surface = _FittedLocalVol(quotes, net, smoothing, result)

    if (rms := surface.rmsErrorBeyondSpreadBp) > _POOR_FIT_BP:
        worst = int(np.argmax(np.abs(surface._beyond_spreads)))
        warnings.warn(
            f"the local volatility misses the quotes by {rms:.0f} bp RMS beyond any spreads, with a median error of"
            f" {surface.medianErrorBp:.0f} bp, and by {surface.errorsBp[worst]:+.0f} bp at expiry"
            f" {quotes.expiries[worst].ISO()}, strike {quotes.strikes[worst]:g}; look for arbitrage or worthless"
            " options among them, or lower smoothing",
            AccuracyWarning,
            stacklevel=2,
        )
    return surface
