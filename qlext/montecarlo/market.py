"""The spot and the curves, as plain data."""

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

    def discount(self, times: ArrayLike) -> Array:
        """The risk-free discount factors."""
        return np.exp(np.interp(np.asarray(times, float), self.times, self.log_discounts))

    def log_forward(self, times: ArrayLike) -> Array:
        """The logs of the forwards."""
        growth = self.log_dividends - self.log_discounts
        return np.log(self.spot) + np.interp(np.asarray(times, float), self.times, growth - growth[0])

    def shifted(self, rate: float = 0.0, dividend: float = 0.0) -> "Market":
        """The market after parallel shifts of the continuously compounded zero rates."""
        return replace(
            self,
            log_discounts=self.log_discounts - rate * self.rate_times,
            log_dividends=self.log_dividends - dividend * self.dividend_times,
        )
