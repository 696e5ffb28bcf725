"""The spot and the curves, as plain data."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from qlext.montecarlo.dividends import NO_DIVIDENDS, Dividends
from qlext.sampling.jit import Array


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

    def aged(self, dt: float, maturity: float) -> "Market":
        """The market up to ``maturity``, once ``dt`` has passed at the short rates."""

        def ends(logs: Array) -> Array:
            return np.array([0.0, np.interp(maturity, self.times, logs) - dt * logs[1] / self.times[1]])

        times = np.array([0.0, maturity - dt])
        return Market(self.spot, times, ends(self.log_discounts), ends(self.log_dividends), times, times)
