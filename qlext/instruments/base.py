"""What qlext's own instruments share: fixing dates, some of them past, and a last payment."""

from typing import Any

import QuantLib as ql

from qlext.arguments import checked_date
from qlext.errors import Error
from qlext.instruments.fixings import MultiAssetFixings
from qlext.montecarlo.payoff import Payoff
from qlext.sampling.jit import Array
from qlext_adapters.quantlib.binding import PythonInstrument
from qlext_adapters.quantlib.curves import Curves, MultiAssetCurves


def has_occurred(payment: ql.Date) -> bool:
    """Whether a payment is past, by QuantLib's settings for today's cash flows."""
    return ql.SimpleCashFlow(0.0, payment).hasOccurred()


class Contract(PythonInstrument):
    """A real, lazy ``ql.Instrument`` that qlext's engines price."""

    def __init__(self, dates: tuple[ql.Date, ...], pastFixings: Any, paymentDate: ql.Date | None) -> None:
        self._dates = dates
        self._past = MultiAssetFixings(pastFixings, dates)
        self._payment = self._last_payment(paymentDate)
        super().__init__(self._past.observables)

    def isExpired(self) -> bool:
        """Whether the last payment has been made."""
        return has_occurred(self._payment)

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

    def _last_payment(self, given: ql.Date | None) -> ql.Date:
        payment = self._dates[-1] if given is None else checked_date("paymentDate", given)
        if payment < self._dates[-1]:
            raise Error(f"paymentDate {payment.ISO()} is before the last fixing date {self._dates[-1].ISO()}")
        return payment

    def _schedule(self, curves: Curves, by_asset: bool = False) -> tuple[Array, Array, float]:
        """The past fixings, the times of those to come, and that of the last payment.

        With ``by_asset``, under a multi-asset model, the fixings have a column for each asset.
        """
        by_asset = by_asset and isinstance(curves, MultiAssetCurves)
        past = self._past.before(curves.today, len(curves.assets) if by_asset else 1)
        return past if by_asset else past[:, 0], curves.times(self._dates[len(past) :]), curves.time(self._payment)

    def _payoff(self, curves: Curves) -> Payoff:
        raise NotImplementedError
