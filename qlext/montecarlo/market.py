"""The spot and the curves, as plain data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from qlext.errors import Error
from qlext.montecarlo.dividends import NO_DIVIDENDS, Dividends
from qlext.sampling.jit import Array

#: A time under this is today's. A day counter can give a later date no time at all, as 30/360 does the 31st.
TODAY = 1e-6
_LEAST_LEFT = 0.05  # Of the forward. Past it most paths would have stopped at zero, and the mean is not known.


@dataclass(frozen=True, eq=False)
class Market:
    """The spot, and the logs of both curves' discount factors at some times from zero on. Between, they are linear."""

    spot: float
    times: Array
    log_discounts: Array
    log_dividends: Array
    #: The same dates as ``times``, as each of the two curves counts them.
    rate_times: Array
    dividend_times: Array
    dividends: Dividends = NO_DIVIDENDS

    def paying(self, dividends: Dividends) -> "Market":
        """The same with discrete dividends, whose shares of the spot go into the forward."""
        if len(dividends.cash) == 0:
            return self
        times = np.union1d(self.times, dividends.nodes(np.inf))
        rows = self.log_discounts, self.log_dividends, self.rate_times, self.dividend_times
        log_discounts, log_dividends, rate_times, dividend_times = (np.interp(times, self.times, row) for row in rows)
        log_dividends += np.append(0.0, np.cumsum(dividends.log_kept))[dividends.ex_times.searchsorted(times, "right")]
        return Market(self.spot, times, log_discounts, log_dividends, rate_times, dividend_times, dividends)

    def cash_shares(self) -> Array:
        """The share of the spot's mean that each dividend's cash takes."""
        left = 1 - np.append(0.0, self.dividends.paid(self.dividends.ex_times, self.log_forward))
        if left[-1] < _LEAST_LEFT:
            raise Error("the cash dividends up to endDate take nearly all of the spot's forward, or more")
        return 1 - left[1:] / left[:-1]

    def centred(self) -> "Market":
        """The market that pays those shares in place of the cash, so that its forward is the spot's mean."""
        dividends = self.dividends
        if not dividends.cash.any():
            return self
        as_shares = dividends._replace(cash=np.zeros(len(dividends.cash)), log_kept=np.log1p(-self.cash_shares()))
        both = as_shares._replace(log_kept=as_shares.log_kept + dividends.log_kept)
        return replace(self.paying(as_shares), dividends=both)

    def without_drops(self) -> "Market":
        """The market with no discrete dividends, and none of them in its forward."""
        dividends = self.dividends
        log_kept = np.append(0.0, np.cumsum(dividends.log_kept))[dividends.ex_times.searchsorted(self.times, "right")]
        return replace(self, log_dividends=self.log_dividends - log_kept, dividends=NO_DIVIDENDS)

    def after_todays_drop(self) -> tuple[float, float]:
        """The spot after any dividend of today, and its derivative by the spot before."""
        today = self.dividends.where(self.dividends.ex_times <= TODAY)
        kept = float(np.exp(today.log_kept.sum()))
        spot = kept * self.spot - float(today.cash.sum())
        return (spot, kept) if spot > 0 else (0.0, 0.0)

    def short_rates(self) -> tuple[float, float]:
        """The risk-free rate now, and the rate at which the forward grows."""
        if len(later := np.flatnonzero(self.times > TODAY)) == 0:
            return 0.0, 0.0
        ends, market = self.times[later[0] - 1 : later[0] + 1], self.without_drops()
        rate, growth = np.diff([-np.log(self.discount(ends)), market.log_forward(ends)])[:, 0] / np.diff(ends)
        return float(rate), float(growth)

    def discount(self, times: ArrayLike) -> Array:
        """The risk-free discount factors."""
        return np.exp(np.interp(np.asarray(times, float), self.times, self.log_discounts))

    def log_forward(self, times: ArrayLike) -> Array:
        """The logs of the forwards, as they would be without cash dividends."""
        growth = self.log_dividends - self.log_discounts
        return np.log(self.spot) + np.interp(np.asarray(times, float), self.times, growth - growth[0])

    def shifted(self, rate: float = 0.0, dividend: float = 0.0) -> "Market":
        """The market after parallel shifts of the continuously compounded zero rates."""
        return replace(
            self,
            log_discounts=self.log_discounts - rate * self.rate_times,
            log_dividends=self.log_dividends - dividend * self.dividend_times,
        )


def pays_cash(markets: Sequence[Market]) -> bool:
    """Whether any asset has a cash dividend."""
    return any(market.dividends.cash.any() for market in markets)
