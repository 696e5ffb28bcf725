"""The answers that an instrument gives after a calculation."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

from qlext.engines.results import Results
from qlext.engines.risk.greeks import GREEKS, Risk
from qlext.errors import Error
from qlext.montecarlo.market import Market
from qlext.montecarlo.payoff import Payoff
from qlext.payoffs.realized import ContinuousVarianceSwap, RealizedVariance, Swap

_OF_SWAPS = ("fairStrike", "variance")


class Expired:
    """Everything is zero, as in QuantLib. ``inputs()`` names what a price would have depended on."""

    def __init__(self, seed: int | None = None, inputs: Callable[[], Iterable[str]] = tuple) -> None:
        self.record, self.inputs = Results(0.0, 0.0, seed=seed), inputs

    def result(self, name: str) -> float:
        """The result of the instrument's method of that name."""
        if name in (*_OF_SWAPS, "valuationDate"):
            raise Error(f"{name} not provided: the instrument has expired")
        return 0.0


class Priced:
    """A price, and the Greeks that have been asked for since."""

    def __init__(self, record: Results, payoff: Payoff, market: Market, risk: Risk) -> None:
        self.record, self.payoff, self._market, self.risk = record, payoff, market, risk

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
        if name not in GREEKS:
            raise Error(f"{name} not provided")
        if name not in self.record.greeks:
            new = self.risk.greeks(name)
            self.record = replace(self.record, greeks={**self.record.greeks, **new})
        return self.record.greeks[name].value
