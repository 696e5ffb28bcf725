"""A contract with the user's own cash flows."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import QuantLib as ql
from numpy.typing import ArrayLike

from qlext.arguments import checked_date, checked_dates, listed
from qlext.instruments.base import Contract, has_occurred
from qlext.montecarlo.payoff import Payoff
from qlext.payoffs.cash_flows import CashFlows, Payments
from qlext.payoffs.custom import UserFunction
from qlext.sampling.jit import Array
from qlext_adapters.quantlib.curves import Curves


class CashFlowContract(Contract):
    """Pays, at each of some dates, any function of the spots at some dates.

    The engine discounts each amount from its own date, and leaves out those that have been paid.
    ``results(contract).cashFlows`` has the expected amount at each date to come.

    Parameters
    ----------
    payoff : callable
        From the spots, of shape ``(n, len(fixingDates))``, to the amounts, of shape ``(n, len(paymentDates))``. Under
        a :class:`MultiAssetModel` the spots have a last axis for the assets. It gets the paths in blocks, on several
        threads at once, so it must keep no state.
    fixingDates : sequence of ql.Date, or ql.Schedule
    paymentDates : sequence of ql.Date, or ql.Schedule, optional
        The fixing dates by default. A date may occur more than once.
    pastFixings : sequence of float, mapping from dates, ql.RealTimeSeries or ql.Index
        As for :class:`PathDependentOption`. For several assets, each close is a row of closes; or give a list with a
        mapping, a series or an index for each asset.
    """

    def __init__(
        self,
        payoff: Callable[[Array], ArrayLike],
        fixingDates: Iterable[ql.Date],
        paymentDates: Iterable[ql.Date] | None = None,
        *,
        pastFixings: Any = (),
    ) -> None:
        self._function = UserFunction(payoff, "the payoff")
        dates = checked_dates("fixingDates", fixingDates, 1)
        self._payments = dates if paymentDates is None else checked_payment_dates(paymentDates)
        super().__init__(dates, pastFixings, None)

    def _last_payment(self, given: ql.Date | None) -> ql.Date:
        return max(self._payments)

    def _payoff(self, curves: Curves) -> Payoff:
        past, times, _ = self._schedule(curves, by_asset=True)
        return CashFlows(self._function, past, times, payments_at(self._payments, curves))


def checked_payment_dates(given: Any) -> tuple[ql.Date, ...]:
    """Some dates, in the order given."""
    dates = tuple(checked_date("each of paymentDates", date) for date in listed("paymentDates", given, "dates"))
    checked_dates("paymentDates", dates, 1, increasing=False)
    return dates


def payments_at(dates: Sequence[ql.Date], curves: Curves) -> Payments:
    """The payments of amounts that are due at ``dates``."""
    due = np.array([-1 if has_occurred(date) else date.serialNumber() for date in dates])
    days = np.unique(due[due >= 0])
    return Payments(days, curves.times(map(ql.Date, days.tolist())), np.where(due < 0, -1, days.searchsorted(due)))
