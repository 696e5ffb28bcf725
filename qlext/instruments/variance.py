"""Contracts on discretely realised variance."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import QuantLib as ql
from numpy.typing import ArrayLike

from qlext.arguments import checked_dates
from qlext.errors import Error, choice, positive, real
from qlext.instruments.base import Contract
from qlext.montecarlo.payoff import Payoff
from qlext.payoffs.custom import UserFunction
from qlext.payoffs.realized import RealizedVariance, Swap
from qlext.payoffs.striked import Striked
from qlext.sampling.jit import Array
from qlext_adapters.quantlib.curves import Curves


class _VarianceContract(Contract):
    def __init__(
        self,
        function: Swap | Striked | UserFunction,
        dates: Iterable[ql.Date],
        pastFixings: Any,
        annualization: float,
        returns: str,
        paymentDate: ql.Date | None,
    ) -> None:
        checked = checked_dates("dates", dates, 2)
        self._function = function
        self._scale = positive("annualization", annualization) / (len(checked) - 1)
        self._simple = choice("returns", returns, ("log", "simple")) == "simple"
        super().__init__(checked, pastFixings, paymentDate)

    def _payoff(self, curves: Curves) -> Payoff:
        return RealizedVariance(self._function, self._scale, self._simple, *self._schedule(curves))


class RealizedVarianceContract(_VarianceContract):
    """Pays any function of the realised variance: ``annualization / N`` times the sum of N squared returns.

    Parameters
    ----------
    payoff : callable
        From an array of realised variances to an array of amounts. It must keep no state.
    dates : sequence of ql.Date, or ql.Schedule
        The N + 1 dates of the closes. The first may be in the future.
    pastFixings : sequence of float, mapping from dates, ql.RealTimeSeries or ql.Index
        The closes at the dates before today. The return in progress runs from the last of them.
    annualization : float
    returns : {"log", "simple"}
        Neither is adjusted for dividends or for its mean.
    paymentDate : ql.Date, optional
        The last of ``dates`` by default.
    """

    def __init__(
        self,
        payoff: Callable[[Array], ArrayLike],
        dates: Iterable[ql.Date],
        *,
        pastFixings: Any = (),
        annualization: float = 252,
        returns: str = "log",
        paymentDate: ql.Date | None = None,
    ) -> None:
        super().__init__(UserFunction(payoff, "the payoff"), dates, pastFixings, annualization, returns, paymentDate)


class VarianceOption(_VarianceContract):
    """Pays ``notional`` times a call or a put on the realised variance. A ``strike`` of 0.04 is 20% volatility.

    The other parameters are those of :class:`RealizedVarianceContract`.
    """

    def __init__(
        self,
        optionType: int,
        strike: float,
        notional: float,
        dates: Iterable[ql.Date],
        *,
        pastFixings: Any = (),
        annualization: float = 252,
        returns: str = "log",
        paymentDate: ql.Date | None = None,
    ) -> None:
        sign = _sign("optionType", optionType, "Option", "Call", "Put")
        strike, units = real("strike", strike, 0.0), sign * positive("notional", notional)
        option = Striked(sign, strike, units, -units * strike)
        super().__init__(option, dates, pastFixings, annualization, returns, paymentDate)


class _Swap(_VarianceContract):
    _on_volatility: bool

    def __init__(
        self,
        position: int,
        strike: float,
        notional: float,
        dates: Iterable[ql.Date],
        *,
        cap: float | None = None,
        pastFixings: Any = (),
        annualization: float = 252,
        returns: str = "log",
        paymentDate: ql.Date | None = None,
    ) -> None:
        swap = Swap(
            _sign("position", position, "Position", "Long", "Short") * positive("notional", notional),
            real("strike", strike, 0.0),
            math.inf if cap is None else positive("cap", cap),
            self._on_volatility,
        )
        super().__init__(swap, dates, pastFixings, annualization, returns, paymentDate)

    def fairStrike(self) -> float:
        """The strike at which the swap is worth nothing, with its cap where it is."""
        return self._result("fairStrike")


class DiscreteVarianceSwap(_Swap):
    """The long ``position`` gets ``notional * (min(variance, cap) - strike)``.

    ``strike`` and ``cap`` are variances, such as 0.04 and 0.25; the cap is a level and not a multiple. The other
    parameters are those of :class:`RealizedVarianceContract`.
    """

    _on_volatility = False


class VolatilitySwap(_Swap):
    """The long ``position`` gets ``notional * (min(sqrt(variance), cap) - strike)``.

    ``strike`` and ``cap`` are volatilities, such as 0.20 and 0.50; the cap is a level and not a multiple. The other
    parameters are those of :class:`RealizedVarianceContract`.
    """

    _on_volatility = True


def _sign(name: str, value: Any, enumeration: str, plus: str, minus: str) -> float:
    signs = {getattr(getattr(ql, enumeration), plus): 1.0, getattr(getattr(ql, enumeration), minus): -1.0}
    if isinstance(value, bool) or value not in list(signs):
        raise Error(f"{name} must be ql.{enumeration}.{plus} or ql.{enumeration}.{minus}, got {value!r}")
    return signs[value]
