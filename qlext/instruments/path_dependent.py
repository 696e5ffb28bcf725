"""An option with the user's own payoff."""

from collections.abc import Callable, Iterable
from typing import Any

import QuantLib as ql
from numpy.typing import ArrayLike

from qlext.arguments import checked_dates
from qlext.instruments.base import Contract
from qlext.montecarlo.payoff import Payoff
from qlext.payoffs.custom import PathFunction, UserFunction
from qlext.sampling.jit import Array
from qlext_adapters.quantlib.curves import Curves


class PathDependentOption(Contract):
    """Pays any function of the spots at some dates.

    Parameters
    ----------
    payoff : callable
        From an array of shape ``(n, len(fixingDates))`` to the ``n`` amounts; under a :class:`MultiAssetModel` the
        array has a last axis for the assets. It gets the paths in blocks, on several threads at once, so it must keep
        no state. For payments at several dates, use :class:`CashFlowContract`.
    fixingDates : sequence of ql.Date, or ql.Schedule
    paymentDate : ql.Date, optional
        The last fixing date by default.
    pastFixings : sequence of float, mapping from dates, ql.RealTimeSeries or ql.Index
        The closes at the dates before today. They fill the first columns; today's fixing is the live spot. All but
        a sequence may hold other dates too, and an index is followed as fixings are added to it.
    """

    def __init__(
        self,
        payoff: Callable[[Array], ArrayLike],
        fixingDates: Iterable[ql.Date],
        paymentDate: ql.Date | None = None,
        *,
        pastFixings: Any = (),
    ) -> None:
        self._function = UserFunction(payoff, "the payoff")
        super().__init__(checked_dates("fixingDates", fixingDates, 1), pastFixings, paymentDate)

    def _payoff(self, curves: Curves) -> Payoff:
        return PathFunction(self._function, *self._schedule(curves, by_asset=True))
