"""Reading a process's spot and curves, and turning its dates into times."""

import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import QuantLib as ql

from qlext_adapters.errors import Error

_MOST_DENSE_DATES = 1024

#: The spot; some times; the logs of the risk-free and dividend discounts; and the dividend curve's own times.
Snapshot = tuple[float, np.ndarray, np.ndarray, np.ndarray, np.ndarray]


@contextmanager
def reading(what: str) -> Iterator[None]:
    """Say what was being read when QuantLib raised."""
    try:
        yield
    except Error:
        raise
    except RuntimeError as cause:
        raise Error(f"cannot read {what}: {cause}") from cause


class Curves:
    """One reading of the market. Times are by the risk-free curve's reference date and day counter, as QuantLib's."""

    def __init__(self, process: Any) -> None:
        self.today = ql.Settings.instance().evaluationDate
        self._curves = {"risk-free curve": process.riskFreeRate(), "dividend curve": process.dividendYield()}
        for name, handle in {"spot": process.s0(), **self._curves}.items():
            if not handle:
                raise Error(f"the handle to the {name} is empty")
        with reading("the spot"):
            self.spot = process.s0().value()
        if not 0 < self.spot < math.inf:
            raise Error(f"the spot must be positive and finite, got {self.spot}")
        with reading("the risk-free curve"):
            self.reference = process.riskFreeRate().referenceDate()
            self.day_counter = process.riskFreeRate().dayCounter()
        self._dates: dict[int, float] = {}

    def time(self, date: ql.Date) -> float:
        """The time to a date that is not past. The next `snapshot` is exact at that date."""
        serial = date.serialNumber()
        if serial not in self._dates:
            self._dates[serial] = max(self.day_counter.yearFraction(self.reference, date), 0.0)
        return self._dates[serial]

    def times(self, dates: Iterable[ql.Date]) -> np.ndarray:
        """The `time` of each date."""
        return np.array([self.time(date) for date in dates], float)

    def snapshot(self, dense: bool) -> Snapshot:
        """The curves at tomorrow and at the dates asked for so far; if ``dense``, daily or nearly so up to the last."""
        first = self.reference.serialNumber()
        last = max(self._dates, default=first)
        if last > first:
            extra = np.linspace(first + 1, last, min(last - first, _MOST_DENSE_DATES) if dense else 1)
            by_time = {self.day_counter.yearFraction(self.reference, ql.Date(s)): s for s in extra.astype(int).tolist()}
        else:
            by_time = {}
        by_time |= {time: serial for serial, time in sorted(self._dates.items())}
        times = sorted(time for time in by_time if time > 0)
        dates = [ql.Date(by_time[time]) for time in times]
        with reading("the dividend curve"):
            dividend_times = [self._curves["dividend curve"].timeFromReference(date) for date in dates]
        return self._snapshot(times, dates, dividend_times)

    def snapshot_at(self, times: np.ndarray) -> Snapshot:
        """The curves at times from zero on, by each curve's own day counter."""
        later = times[1:].tolist()
        return self._snapshot(later, later, later)

    def _snapshot(self, times: list[float], points: list[Any], dividend_times: list[float]) -> Snapshot:
        logs = []
        for name, curve in self._curves.items():
            with reading(f"the {name}"):  # From the far end, so that an error names the date that the contract needs.
                discounts = np.array([*(curve.discount(point) for point in reversed(points)), 1.0])[::-1]
            if not (np.isfinite(discounts) & (discounts > 0)).all():
                raise Error(f"the {name} gives a discount factor that is not positive and finite")
            logs.append(np.log(discounts))
        return self.spot, np.array([0.0, *times]), logs[0], logs[1], np.array([0.0, *dividend_times])
