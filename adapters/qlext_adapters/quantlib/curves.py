"""Reading a process's spot and curves, and turning its dates into times."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from qlext_adapters.errors import Error

#: The time between two dates that share a year fraction, as the 30th and the 31st do under 30/360. It keeps them
#: apart, each with its own discount and forward, and is too short for the spot to diffuse.
INSTANT = 1e-9
#: The time in which the spot drops by a dividend. It stays after a date that is only an instant earlier.
DROP_TIME = 0.5 * INSTANT
_SAME_CURVE = 1e-10  # Logs of discount factors that are this close differ by rounding alone.


class Snapshot(NamedTuple):
    """The spot, and both curves at some times from zero on."""

    spot: float
    times: np.ndarray
    #: The logs of the discount factors of the risk-free curve and of the dividend curve.
    log_discounts: np.ndarray
    log_dividends: np.ndarray
    #: The same dates as ``times``, as each of the two curves counts them.
    rate_times: np.ndarray
    dividend_times: np.ndarray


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
    """One reading of the market.

    As in QuantLib's engines, time is by the risk-free curve's ``day_counter`` and starts at its ``reference`` date,
    unless others are given. Nothing accrues on a curve before its own reference date.
    """

    def __init__(self, process: Any, reference: ql.Date | None = None, day_counter: Any = None) -> None:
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
            self._curve_date = process.riskFreeRate().referenceDate()
            self.reference = self._curve_date if reference is None else reference
            self.day_counter = process.riskFreeRate().dayCounter() if day_counter is None else day_counter
        self._first = self.reference.serialNumber()
        self._earliest_time = 0.0
        self._asked: set[int] = set()
        self._year_fractions: dict[int, float] = {}

    @property
    def assets(self) -> Sequence["Curves"]:
        """The reading of each asset's market."""
        return (self,)

    def snapshots(self, dense: bool) -> list[Snapshot]:
        """The `snapshot` of each asset."""
        return [self.snapshot(dense)]

    def time(self, date: ql.Date) -> float:
        """The time to a date that is not past. It grows with every day, and the next `snapshot` is exact at it."""
        self._asked.add(serial := date.serialNumber())
        return max(self._time(serial), self._earliest_time)

    def pass_todays_drop(self) -> None:
        """From now on, give today the `time` that is just after a dividend's drop, as every later date has."""
        self._earliest_time = DROP_TIME

    def times(self, dates: Iterable[ql.Date]) -> np.ndarray:
        """The `time` of each date."""
        return np.array([self.time(date) for date in dates], float)

    def has_clock_of(self, other: "Curves") -> bool:
        """Whether both start their time at one date, and count it alike."""
        return (self.reference, self.day_counter) == (other.reference, other.day_counter)

    @property
    def last_date(self) -> ql.Date:
        """The last that was asked for."""
        return ql.Date(max(self._asked, default=self._first))

    def join(self, other: "Curves") -> None:
        """Be exact also at the dates that were asked of another reading of the same market."""
        self._asked |= other._asked

    def misplaces_a_date(self) -> bool:
        """Whether a date that was asked for has a wrong time, because time zero is not today.

        Today would be in the future, or a date to come would have no time to diffuse in.
        """
        today = self.today.serialNumber()
        return self._first != today and any(today <= serial <= max(today, self._first) for serial in self._asked)

    def snapshot(self, dense: bool) -> Snapshot:
        """The curves at tomorrow and at the dates asked for so far; if ``dense``, at every day up to the last."""
        serials = {serial for serial in self._asked if serial > self._first}
        if serials:
            serials.update(range(self._first + 1, max(serials)) if dense else [self._first + 1])
            week = range(self._first + 1, min(self._first + 8, max(serials)))  # Tomorrow may be only an instant away.
            serials.update(itertools.islice((serial for serial in week if self._year_fraction(serial) > 0), 1))
        ordered = [self._first, *sorted(serials)]
        dates, own_times = [ql.Date(serial) for serial in ordered], []
        for name, curve in self._curves.items():
            with reading(f"the {name}"):
                own_times.append(np.maximum(list(map(curve.currentLink().timeFromReference, dates)), 0.0))
        if self.reference == self._curve_date:  # QuantLib's forward has all the yield since the dividend curve's date.
            own_times[1][0] = 0.0
        return self._snapshot(np.array([self._time(serial) for serial in ordered]), *own_times)

    def snapshots_at(self, times: np.ndarray) -> list[Snapshot]:
        """Each asset's curves at times from zero on, which each takes for its own, as in QuantLib's processes."""
        return [self._snapshot(times, times, times)]

    def _time(self, serial: int) -> float:
        earliest = serial
        while earliest > self._first and self._year_fraction(earliest - 1) >= self._year_fraction(serial):
            earliest -= 1
        return self._year_fraction(earliest) + INSTANT * (serial - earliest)

    def _year_fraction(self, serial: int) -> float:
        if serial not in self._year_fractions:
            self._year_fractions[serial] = max(self.day_counter.yearFraction(self.reference, ql.Date(serial)), 0.0)
        return self._year_fractions[serial]

    def _snapshot(self, times: np.ndarray, rate_times: np.ndarray, dividend_times: np.ndarray) -> Snapshot:
        logs = []
        for (name, curve), own_times in zip(self._curves.items(), (rate_times, dividend_times), strict=True):
            with reading(f"the {name}"):  # From the far end, so that an error names the time that the contract needs.
                discounts = np.array(list(map(curve.currentLink().discount, own_times[::-1].tolist())))[::-1]
            if not (np.isfinite(discounts) & (discounts > 0)).all():
                raise Error(f"the {name} gives a discount factor that is not positive and finite")
            logs.append(np.log(discounts))
        return Snapshot(self.spot, times, logs[0], logs[1], rate_times, dividend_times)


class MultiAssetCurves(Curves):
    """One reading of the markets of several assets, which share a risk-free curve. Its own spot is the first one's."""

    def __init__(self, processes: Sequence[Any], reference: ql.Date | None = None) -> None:
        self._assets: list[Curves] = []
        for index, process in enumerate(processes):
            try:
                self._assets.append(Curves(process, reference))
            except Error as cause:
                raise Error(f"assets[{index}]: {cause}") from cause
        super().__init__(processes[0], reference)
        for index, asset in enumerate(self._assets):
            if (asset._curve_date, asset.day_counter) != (self._curve_date, self.day_counter):
                raise _other_curve(index, "reference date or day counter")
            asset._asked, asset._year_fractions = self._asked, self._year_fractions

    @property
    def assets(self) -> Sequence[Curves]:
        return self._assets

    def snapshots(self, dense: bool) -> list[Snapshot]:
        return _on_one_curve([asset.snapshot(dense) for asset in self._assets])

    def snapshots_at(self, times: np.ndarray) -> list[Snapshot]:
        return _on_one_curve([asset.snapshots_at(times)[0] for asset in self._assets])


def _on_one_curve(snapshots: list[Snapshot]) -> list[Snapshot]:
    for index, snapshot in enumerate(snapshots):
        if abs(snapshot.log_discounts - snapshots[0].log_discounts).max() > _SAME_CURVE:
            raise _other_curve(index, "discount factor")
    return snapshots


def _other_curve(index: int, what: str) -> Error:
    return Error(f"the assets must share one risk-free curve, but assets[{index}] has another {what} than assets[0]")
