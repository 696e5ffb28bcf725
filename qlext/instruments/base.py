"""What qlext's own instruments share: fixing dates, some of them past, and one payment."""

from typing import Any

import QuantLib as ql

from qlext.arguments import checked_date
from qlext.errors import Error
from qlext.instruments.fixings import PastFixings
from qlext.montecarlo.payoff import Payoff
from qlext.sampling.jit import Array
from qlext_adapters.quantlib.binding import PythonInstrument
from qlext_adapters.quantlib.curves import Curves


class Contract(PythonInstrument):
    """A real, lazy ``ql.Instrument`` that qlext's engines price."""

    def __init__(self, dates: tuple[ql.Date, ...], pastFixings: Any, paymentDate: ql.Date | None) -> None:
        self._dates = dates
        self._past = PastFixings(pastFixings, dates)
        self._payment = dates[-1] if paymentDate is None else checked_date("paymentDate", paymentDate)
        if self._payment < dates[-1]:
            raise Error(f"paymentDate {self._payment.ISO()} is before the last fixing date {dates[-1].ISO()}")
        super().__init__(self._past.observables)

    def isExpired(self) -> bool:
        """Whether the payment has been made."""
        return ql.SimpleCashFlow(0.0, self._payment).hasOccurred()

    def delta(self) -> float:
        """The derivative of the price by today's spot."""
        return self._result("delta")

    def gamma(self) -> float:
        """The second derivative of the price by today's spot."""
        return self._result("gamma")

    def vega(self) -> float:
        """The derivative of the price by the square root of today's variance."""
        return self._result("vega")

    def theta(self) -> float:
        """The rate at which the price changes as time passes, per year, with the spot where it is."""
        return self._result("theta")

    def thetaPerDay(self) -> float:
        """``theta()`` over 365."""
        return self._result("thetaPerDay")

    def rho(self) -> float:
        """The derivative of the price by a parallel shift of the zero rates."""
        return self._result("rho")

    def dividendRho(self) -> float:
        """The derivative of the price by a parallel shift of the dividend yields."""
        return self._result("dividendRho")

    def _schedule(self, curves: Curves) -> tuple[Array, Array, float]:
        """The past fixings, the times of those to come, and that of the payment."""
        past = self._past.before(curves.today)
        return past, curves.times(self._dates[len(past) :]), curves.time(self._payment)

    def _payoff(self, curves: Curves) -> Payoff:
        raise NotImplementedError
