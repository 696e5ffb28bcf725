"""The closes of a contract's past dates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import QuantLib as ql

from qlext.arguments import checked_date, listed
from qlext.errors import Error, positive
from qlext.sampling.jit import Array
from qlext_adapters.quantlib.fixings import dated_closes, is_dated


class PastFixings:
    """One asset's closes at some of ``dates``: in their order, or by date among any others.

    They are copied, as QuantLib copies terms. Only a ``ql.Index`` is read anew for each price, and is observed.
    """

    def __init__(self, given: Any, dates: Sequence[ql.Date]) -> None:
        self._dates, self._dated = dates, is_dated(given)
        self.observables = [given] if isinstance(given, ql.Index) else []
        if self._dated:
            self._closes = {} if self.observables else _by_serial_number(given)
            return
        closes = listed("pastFixings", given, "numbers, a mapping from dates, a ql.RealTimeSeries or a ql.Index")
        if len(closes) > len(dates):
            raise Error(
                f"pastFixings holds {len(closes)} closes, but the last of the {len(dates)} dates is {dates[-1].ISO()}"
            )
        self._closes = {date.serialNumber(): _close(date, close) for date, close in zip(dates, closes, strict=False)}

    def before(self, today: ql.Date) -> Array:
        """The closes at the dates before ``today``."""
        closes = _by_serial_number(self.observables[0]) if self.observables else self._closes
        past = [date for date in self._dates if date < today]
        for date in past:
            if date.serialNumber() not in closes:
                raise Error(f"the fixing of {date.ISO()} is missing from pastFixings")
        if not self._dated and len(closes) > len(past):
            raise Error(
                f"pastFixings has a surplus fixing, for {self._dates[len(past)].ISO()}; a list takes only those before"
                f" the evaluation date {today.ISO()}, and today's is the live spot"
            )
        return np.array([_close(date, closes[date.serialNumber()]) for date in past])


def _close(date: ql.Date, value: Any) -> float:
    return positive(f"the fixing of {date.ISO()}", value)


def _by_serial_number(given: Any) -> dict[int, Any]:
    closes: dict[int, Any] = {}
    for key, close in dated_closes(given):
        date = checked_date("each key of pastFixings", key)
        if closes.setdefault(date.serialNumber(), close) is not close and closes[date.serialNumber()] != close:
            raise Error(f"pastFixings has two closes for {date.ISO()}")
    return closes
