"""A local volatility fitted to market quotes, as a QuantLib term structure."""

import os
import warnings

import numpy as np
import QuantLib as ql

from qlext.errors import AccuracyWarning, Error, real
from qlext.localvol.dupire_fit import Fit, fit
from qlext.marketdata.quotes import Quotes
from qlext.marketdata.reader import readQuotes

_MAX_QUOTES = 5_000
_MAX_DEVIATION = 5.0
_POOR_FIT_BP = 50.0


class _FittedLocalVol(ql.FixedLocalVolSurface):
    """QuantLib's tabulated surface, with the errors of the fit that made it."""

    def __init__(self, quotes: Quotes, result: Fit) -> None:
        table = ql.Matrix(result.local_volatilities.T.tolist())
        super().__init__(
            quotes.referenceDate, result.times.tolist(), result.strikes.tolist(), table, ql.Actual365Fixed()
        )
        self.enableExtrapolation()
        self.errorsBp = 1e4 * (result.implied_volatilities - quotes.volatilities)
        self.errorsBp.flags.writeable = False
        self.rmsErrorBp = float(np.sqrt(np.mean(self.errorsBp**2)))


def fitLocalVol(quotes: Quotes | str | os.PathLike[str], *, smoothing: float = 1.0) -> ql.LocalVolTermStructure:
    """Fit a smooth, positive local volatility to implied-volatility quotes.

    Parameters
    ----------
    quotes : Quotes, str or os.PathLike
        At most 5,000 quotes, or the path of a sheet that `readQuotes` reads without further arguments.
    smoothing : float
        The weight of roughness against fit error, from 0.01 to 100. More gives a tamer surface, and less
        a closer fit.

    Returns
    -------
    ql.LocalVolTermStructure
        A ``ql.FixedLocalVolSurface``, flat beyond the quoted strikes and after the last expiry. It does not
        follow later changes of the spot. It has two more attributes, in basis points of implied volatility:
        ``errorsBp``, model minus market for each quote, and ``rmsErrorBp``.

    Warns
    -----
    qlext.AccuracyWarning
        If the RMS error is above 50 basis points, as it is when the quotes allow much arbitrage.

    Notes
    -----
    Dupire's formula divides by a second derivative of the quotes, and fails on their noise. Here the local
    volatility is the unknown: its logarithm is a cubic spline in log-strike and piecewise linear in time,
    and Dupire's forward equation prices all quotes from it. The fit minimises the squared errors in implied
    volatility plus a penalty on roughness, so the surface is free of arbitrage whatever the quotes.
    Quotes more than four standard deviations from the forward count for less and less.

    It is tested by repricing the quotes with ``ql.FdBlackScholesVanillaEngine``, and by recovering a
    known local volatility.

    Examples
    --------
    >>> localVol = fitLocalVol("samples/data/synthetic-quotes.csv")
    >>> localVol.rmsErrorBp < 10
    True
    """
    smoothing = real("smoothing", smoothing, 0.01, 100)
    if isinstance(quotes, str | os.PathLike):
        quotes = readQuotes(quotes)
    if not isinstance(quotes, Quotes):
        raise Error(f"quotes must come from readQuotes or be the path of a sheet, got {type(quotes).__name__}")
    if len(quotes) > _MAX_QUOTES:
        raise Error(f"{len(quotes):,} quotes are more than fitLocalVol's limit of {_MAX_QUOTES:,}")
    expiries = np.array([(expiry - quotes.referenceDate) / 365 for expiry in quotes.expiries])
    real("volatility x sqrt(time)", float(np.max(quotes.volatilities * np.sqrt(expiries))), 0, _MAX_DEVIATION)
    spot, rate, dividend = quotes.spot.value(), quotes.riskFreeRate, quotes.dividendYield

    def forward(time: float) -> float:
        return spot * dividend.discount(time) / rate.discount(time)

    surface = _FittedLocalVol(quotes, fit(expiries, quotes.strikes, quotes.volatilities, forward, smoothing))
    if surface.rmsErrorBp > _POOR_FIT_BP:
        worst = int(np.argmax(np.abs(surface.errorsBp)))
        warnings.warn(
            f"the local volatility misses the quotes by {surface.rmsErrorBp:.0f} bp RMS, and by"
            f" {surface.errorsBp[worst]:+.0f} bp at expiry {quotes.expiries[worst].ISO()}, strike"
            f" {quotes.strikes[worst]:g}; look for arbitrage or worthless options among them, or lower smoothing",
            AccuracyWarning,
            stacklevel=2,
        )
    return surface
