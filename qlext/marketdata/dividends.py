"""A user's dividends, and the markets that follow from them."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import QuantLib as ql

from qlext.arguments import listed
from qlext.errors import Error, real
from qlext.montecarlo.dividends import Dividends
from qlext.montecarlo.market import Market
from qlext_adapters.quantlib.curves import DROP_TIME, Curves
from qlext_adapters.quantlib.dividends import cash_and_rate


@dataclass(frozen=True)
class Schedule:
    """For each ex-dividend date in order: its serial number, the cash, and the share of the spot."""

    payments: tuple[tuple[int, float, float], ...] = ()

    @classmethod
    def of(cls, given: Any, name: str = "dividends") -> "Schedule":
        """From a ``ql.DividendSchedule``, a list of dividends or None. Those of one date add up."""
        by_date = defaultdict(list)
        for index, dividend in enumerate(() if given is None else listed(name, given, "ql.Dividend")):
            if not isinstance(dividend, ql.Dividend):
                raise Error(
                    f"{name}[{index}] must be a ql.FixedDividend or a ql.FractionalDividend, got"
                    f" {type(dividend).__name__}; ql.DividendVector(dates, amounts) makes a schedule"
                )
            if (date := dividend.date()) == ql.Date():
                raise Error(f"{name}[{index}] has no date")
            amounts = [real(f"the dividend of {date.ISO()}", each, 0.0) for each in cash_and_rate(dividend)]
            by_date[date.serialNumber()].append(amounts)
        totals = [(day, *np.sum(amounts, axis=0).tolist()) for day, amounts in sorted(by_date.items())]
        for day, _, share in totals:
            if share >= 1:
                raise Error(
                    f"the dividend of {ql.Date(day).ISO()} must be under the whole spot, got a rate of {share:g}"
                )
        return cls(tuple((day, cash, share) for day, cash, share in totals if cash or share))

    @classmethod
    def if_given(cls, given: Any, name: str = "dividends") -> "Schedule | None":
        """The same, or None for None."""
        return None if given is None else cls.of(given, name)

    @classmethod
    def each_of(cls, given: Any, assets: int) -> list["Schedule | None"]:
        """From a schedule or None for each of some assets, or from None."""
        schedules = [] if given is None else listed("dividends", given, "schedules, one for each asset")
        if schedules and (len(schedules) != assets or any(isinstance(each, ql.Dividend) for each in schedules)):
            raise Error(f"dividends must hold a schedule for each of the {assets} assets, which may be empty")
        found = [cls.if_given(each, f"dividends[{k}]") for k, each in enumerate(schedules)]
        return found or [None] * assets

    def between(self, first: ql.Date, last: ql.Date) -> "Schedule":
        """Those from one date to another, both included."""
        return Schedule(tuple(each for each in self.payments if first.serialNumber() <= each[0] <= last.serialNumber()))

    @property
    def dates(self) -> list[ql.Date]:
        """The ex-dividend dates."""
        return [ql.Date(day) for day, _, _ in self.payments]

    def times_from(self, today: ql.Date) -> np.ndarray:
        """The Actual/365 time of each."""
        return np.array([(day - today.serialNumber()) / 365 for day, _, _ in self.payments])

    def levels(self, spot: float, growths: np.ndarray) -> np.ndarray:
        """The spot's mean over its growth: at first, and after each dividend whose growth is given."""
        levels = [spot]
        for growth, (_, cash, share) in zip(growths.tolist(), self.payments, strict=False):
            levels.append(levels[-1] * (1 - share) - cash / growth)
        return np.array(levels)

    def first_difference(self, other: "Schedule") -> ql.Date | None:
        """The first date on which they do not pay the same, if there is one."""
        differences = set(self.payments) ^ set(other.payments)
        return ql.Date(min(differences)[0]) if differences else None

    def timed(self, curves: Curves, last: ql.Date | None = None) -> Dividends:
        """Those from today on, and up to ``last`` if it is given.

        A date's own time is ex dividend. But today's spot is cum dividend, as it is in QuantLib's engines.
        """
        days, cash, shares = np.reshape(self.between(curves.today, last or ql.Date.maxDate()).payments, (-1, 3)).T
        times, where = np.unique(curves.times(ql.Date(int(day)) for day in days), return_inverse=True)
        cash, log_kept = (np.bincount(where, each).astype(float) for each in (cash, np.log1p(-shares)))
        ex_times = np.maximum(times, DROP_TIME)
        return Dividends(ex_times - DROP_TIME, ex_times, cash, log_kept)


def markets_of(curves: Curves, schedules: Sequence[Schedule], dense: bool) -> list[Market]:
    """Each asset's market up to the last date that was asked of ``curves``."""
    dividends = [schedule.timed(curves, curves.last_date) for schedule in schedules]
    return [Market(*each).paying(own) for each, own in zip(curves.snapshots(dense), dividends, strict=True)]
