"""The spot and the curves, as plain data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from qlext.montecarlo.dividends import NO_DIVIDENDS, Dividends
from qlext.sampling.jit import Array

#: A time under this is today's. A day counter can give a later date no time at all, as 30/360 does the 31st.
TODAY = 1e-6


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
