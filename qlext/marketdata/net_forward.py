"""The forwards of some quotes, split into discrete dividends and the yield that is left.

With G(t) the growth at the risk-free rate less that yield, the spot's mean is G(t) X(t). X starts at the spot, and at
a dividend goes to ``X (1 - share) - cash / G``. The yield is flat between expiries, and gives each its quoted forward.
"""

import dataclasses
import math

import numpy as np
import QuantLib as ql

from qlext.errors import Error
from qlext.marketdata.curves import curve_through
from qlext.marketdata.dividends import Schedule
from qlext.marketdata.quotes import Quotes
from qlext.pde.dupire.forward import Forward

#: The dividends may take all but the exponential of minus this from the forward, between two expiries.
LARGEST_LOG_DROP = 3.0


class NetForward:
    """It has the dividends of a schedule from the date of the quotes to their last expiry."""

    def __init__(self, quotes: Quotes, schedule: Schedule) -> None:
        self._quotes, self.schedule = quotes, schedule.between(quotes.referenceDate, max(quotes.expiries))
        _, self._cash, self._shares = np.reshape(self.schedule.payments, (-1, 3)).T
        self._times = self.schedule.times_from(quotes.referenceDate)
        self.dividend_yield = self._yield_left() if self.schedule.payments else quotes.dividendYield

    def of(self, spot: float) -> Forward:
        """Return the forward of another spot, with the same yield and dividends."""
        rates, yields = self._quotes.riskFreeRate, self.dividend_yield

        def growth(time: float) -> float:
            return yields.discount(time) / rates.discount(time)

        levels = self.schedule.levels(spot, np.array([growth(time) for time in self._times.tolist()]))
        drops = (self._cash > 0) & (self._times > 0)
        return Forward(
            lambda time: growth(time) * levels[self._times.searchsorted(time, "right")],
            self._times[drops],
            (1 - levels[1:] / (levels[:-1] * (1 - self._shares)))[drops],
        )

    def without_drops(self, quotes: Quotes) -> Quotes:
        """Return the quotes that the same model would give if its cash dividends were shares of the spot.

        Cash that is the share c of the spot makes each earlier move in the spot's log 1 / (1 - c) times as large. So
        volatilities and log-moneyness are both divided by the root mean square of that gain. It is taken along the
        likeliest path to the strike, which is straight in log(spot / forward).
        """
        forward, times = self.of(quotes.spot.value()), quotes._times[:, None]
        paths = (quotes.strikes / quotes.forwards)[:, None] ** np.minimum(forward.drop_times / times, 1)
        odds = np.where(forward.drop_times <= times, forward.drop_shares / (1 - forward.drop_shares) / paths, 0)
        gains = np.cumprod(1 + odds[:, ::-1], axis=1)[:, ::-1]  # Of a move before each drop.
        shares = np.diff(np.minimum(forward.drop_times / times, 1), prepend=0, axis=1)
        scales = np.sqrt(1 + np.sum(shares * (gains**2 - 1), axis=1))
        names = "volatilities", "bidVolatilities", "askVolatilities"
        strikes = quotes.forwards * (quotes.strikes / quotes.forwards) ** (1 / scales)
        return dataclasses.replace(quotes, strikes=strikes, **{name: getattr(quotes, name) / scales for name in names})

    def _yield_left(self) -> ql.YieldTermStructureHandle:
        from scipy.optimize import brentq

        quotes, spot, gross = self._quotes, self._quotes.spot.value(), self._quotes.dividendYield
        times, logs = [0.0], [0.0]  # The logs of the yield's discount factors.
        discounts = np.array([quotes.riskFreeRate.discount(time) for time in self._times.tolist()])

        def excess(log: float, expiry: float) -> float:
            paid = self._times <= expiry
            growths = np.exp(np.interp(self._times[paid], [*times, expiry], [*logs, log])) / discounts[paid]
            return math.exp(log) * self.schedule.levels(spot, growths)[-1] - spot * gross.discount(expiry)

        for expiry in np.unique(quotes._times).tolist():
            carried = logs[-1] + math.log(gross.discount(expiry) / gross.discount(times[-1]))
            low, high = carried - LARGEST_LOG_DROP, carried + LARGEST_LOG_DROP
            if not excess(low, expiry) < 0 < excess(high, expiry):
                date = quotes.referenceDate + round(365 * expiry)
                raise Error(f"the dividends up to {date.ISO()} take nearly all of the spot's forward, or more")
            logs.append(brentq(excess, low, high, (expiry,), xtol=1e-14))
            times.append(expiry)
        by_days = {round(365 * time): math.exp(log) for time, log in zip(times[1:], logs[1:], strict=True)}
        return curve_through(by_days, quotes.referenceDate, None)
