"""What qlext's own instruments share: fixing dates, some of them past, and one payment."""

from collections.abc import Iterable

import numpy as np
import QuantLib as ql

from qlext.arguments import checked_date, listed
from qlext.errors import Error, positive
from qlext.payoffs.base import Payoff
from qlext.sampling.jit import Array
from qlext_adapters.quantlib.binding import PythonInstrument
from qlext_adapters.quantlib.curves import Curves


class Contract(PythonInstrument):
    """A real, lazy ``ql.Instrument`` that qlext's engines price."""

    def __init__(self, dates: tuple[ql.Date, ...], pastFixings: Iterable[float], paymentDate: ql.Date | None) -> None:
        self._dates = dates
        fixings = listed("pastFixings", pastFixings, "numbers")
        if len(fixings) > len(dates):
            raise Error(
                f"pastFixings holds {len(fixings)} closes, but the last of the {len(dates)} dates is {dates[-1].ISO()}"
            )
        self._past = np.array([positive(f"the fixing of {d.ISO()}", x) for d, x in zip(dates, fixings, strict=False)])
        self._payment = dates[-1] if paymentDate is None else checked_date("paymentDate", paymentDate)
        if self._payment < dates[-1]:
            raise Error(f"paymentDate {self._payment.ISO()} is before the last fixing date {dates[-1].ISO()}")
        super().__init__()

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

    def rho(self) -> float:
        """The derivative of the price by a parallel shift of the zero rates."""
        return self._result("rho")

    def dividendRho(self) -> float:
        """The derivative of the price by a parallel shift of the dividend yields."""
        return self._result("dividendRho")

    def _schedule(self, curves: Curves) -> tuple[Array, Array, float]:
        """The past fixings, the times of those to come, and that of the payment."""
        past, given = sum(date < curves.today for date in self._dates), len(self._past)
        if given < past:
            raise Error(f"the fixing of {self._dates[given].ISO()} is missing from pastFixings")
        if given > past:
            raise Error(
                f"pastFixings has a surplus fixing, for {self._dates[past].ISO()}; it takes only those before the"
                f" evaluation date {curves.today.ISO()}, and today's is the live spot"
            )
        return self._past, curves.times(self._dates[past:]), curves.time(self._payment)

    def _payoff(self, curves: Curves) -> Payoff:
        raise NotImplementedError
