"""The answers that an instrument gives after a calculation."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from qlext.engines.results import Estimate, Results
from qlext.errors import Error
from qlext.montecarlo.greeks import GREEKS
from qlext.montecarlo.market import Market
from qlext.montecarlo.payoff import Payoff
from qlext.payoffs.realized import ContinuousVarianceSwap, RealizedVariance, Swap

_OF_SWAPS = ("fairStrike", "variance")


class Expired:
    """Everything is zero, as in QuantLib."""

    def __init__(self, seed: int | None = None) -> None:
        self.record = Results(0.0, 0.0, seed=seed)

    def result(self, name: str) -> float:
        """The result of the instrument's method of that name."""
        if name in (*_OF_SWAPS, "valuationDate"):
            raise Error(f"{name} not provided: the instrument has expired")
        return 0.0


class Priced:
    """A price, and the Greeks that have been asked for since. ``greeks(name)`` calculates that one, and maybe more."""

    def __init__(
        self,
        record: Results,
        payoff: Payoff,
        market: Market,
        greeks: Callable[[str], dict[str, Estimate]] | None = None,
    ) -> None:
        self.record, self.payoff, self._market, self._greeks = record, payoff, market, greeks

    def result(self, name: str) -> Any:
        """The result of the instrument's method of that name."""
        if name == "NPV":
            return self.record.value
        if name == "errorEstimate":
            return self.record.errorEstimate
        if name in _OF_SWAPS:
            payoff = self.payoff
            assert isinstance(payoff, RealizedVariance | ContinuousVarianceSwap) and isinstance(payoff.function, Swap)
            annuity = payoff.function.notional * float(self._market.discount(payoff.payment))
            return payoff.function.strike + self.record.value / annuity
        if name == "thetaPerDay":
            return self.result("theta") / 365
        if name == "elasticity" and self.record.value != 0:
            return self.result("delta") * self._market.spot / self.record.value
        if name not in GREEKS or self._greeks is None:
            raise Error(f"{name} not provided")
        if name not in self.record.greeks:
            new = self._greeks(name)
            self.record = replace(self.record, greeks={**self.record.greeks, **new})
        return self.record.greeks[name].value
