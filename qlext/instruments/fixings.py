"""The closes of a contract's past dates."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import QuantLib as ql

from qlext.arguments import checked_date, listed
from qlext.errors import Error, positive
from qlext.sampling.jit import Array
from qlext_adapters.quantlib.fixings import dated_closes, is_dated

_FORMS = "numbers, a mapping from dates, a ql.RealTimeSeries or a ql.Index"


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
        closes = listed("pastFixings", given, _FORMS)
        if len(closes) > len(dates):
            raise Error(
                f"pastFixings holds {len(closes)} closes, but the last of the {len(dates)} dates is {dates[-1].ISO()}"
            )
        self._closes = {date.serialNumber(): _close(date, close) for date, close in zip(dates, closes, strict=False)}

    def known(self, dates: Sequence[ql.Date]) -> Array:
        """The closes at any past dates, with NaN for those that were not given."""
        closes = self._current()
        return np.array(
            [_close(date, closes[day]) if (day := date.serialNumber()) in closes else np.nan for date in dates]
        )

    def days(self) -> set[int]:
        """The serial numbers of all the dates that have a close."""
        return set(self._current())

    def before(self, today: ql.Date) -> Array:
        """The closes at the dates before ``today``."""
        closes = self._current()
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

    def _current(self) -> dict[int, Any]:
        return _by_serial_number(self.observables[0]) if self.observables else self._closes


class MultiAssetFixings:
    """The `PastFixings` of each asset of a contract that may have several.

    They are given as for one asset, but with a row of closes in place of each close; or as a sequence of mappings,
    series or indices, one for each asset.
    """

    def __init__(self, given: Any, dates: Sequence[ql.Date]) -> None:
        self._assets = [PastFixings(each, dates) for each in _by_asset(given)]
        self._none = PastFixings((), dates)
        self.observables = [index for asset in self._assets for index in asset.observables]

    def __len__(self) -> int:
        """How many assets have closes."""
        return len(self._assets)

    def known(self, dates: Sequence[ql.Date], assets: int) -> Array:
        """`PastFixings.known`, with a column for each of so many assets."""
        return np.column_stack([each.known(dates) for each in self._for(assets)])

    def dates_before(self, today: ql.Date) -> list[ql.Date]:
        """In order, all the past dates at which any asset has a close."""
        days = set().union(*(each.days() for each in self._assets))
        return [ql.Date(day) for day in sorted(days) if day < today.serialNumber()]

    def before(self, today: ql.Date, assets: int) -> Array:
        """`PastFixings.before`, with a column for each of so many assets."""
        return np.column_stack([each.before(today) for each in self._for(assets)])

    def _for(self, assets: int) -> list[PastFixings]:
        if len(self._assets) not in (0, assets):
            raise Error(
                f"pastFixings has closes for {len(self._assets)} asset(s), but the model has {assets}; give a row for"
                " each date, with a close for each asset"
            )
        return self._assets or [self._none] * assets


def _by_asset(given: Any) -> list[Any]:
    """What each asset was given; nothing if there are no closes at all."""
    if isinstance(given, ql.Index | ql.RealTimeSeries):
        return [given]
    if hasattr(given, "columns"):  # A pandas DataFrame.
        return [column for _, column in given.items()]
    keys = list(given.keys()) if is_dated(given) else None
    rows = listed("pastFixings", given, _FORMS) if keys is None else [row for _, row in dated_closes(given)]
    if keys is None and all(map(is_dated, rows)):
        return rows
    rows = [list(row) if hasattr(row, "__len__") and not isinstance(row, str) else [row] for row in rows]
    if len({len(row) for row in rows}) > 1:
        raise Error("each date of pastFixings must have as many closes as the others, one for each asset")
    columns = zip(*rows, strict=True)
    return [column if keys is None else dict(zip(keys, column, strict=True)) for column in columns]


def _close(date: ql.Date, value: Any) -> float:
    return positive(f"the fixing of {date.ISO()}", value)


def _by_serial_number(given: Any) -> dict[int, Any]:
    closes: dict[int, Any] = {}
    for key, close in dated_closes(given):
        date = checked_date("each key of pastFixings", key)
        if closes.setdefault(date.serialNumber(), close) is not close and closes[date.serialNumber()] != close:
            raise Error(f"pastFixings has two closes for {date.ISO()}")
    return closes
