"""Local-volatility term structures, to and from arrays."""

import math
import numbers
from itertools import repeat
from typing import Any

import numpy as np
import QuantLib as ql

from qlext_adapters.errors import Error
from qlext_adapters.quantlib import patching
from qlext_adapters.quantlib.curves import reading
from qlext_adapters.quantlib.identity import pointer_of
from qlext_adapters.quantlib.notes import note, noted

#: Within 1e-6 of a kink of the smile, ``ql.LocalVolSurface`` differences across it and gives nearly zero or fails. The
#: forward is often a quoted strike, so every spot is read this much higher.
_OFF_THE_KINK = 1 + 3e-6
#: A call into QuantLib takes a microsecond or two. A table with no more entries than a year's calibration would read
#: is read once at its own nodes, and interpolated in NumPy.
_LARGEST_COPIED_TABLE = 30_000


def install() -> None:
    """Start recording what these classes have no getter for: a table's nodes, a Black surface, a handle's link."""
    for class_name, name, record in [
        ("FixedLocalVolSurface", "__init__", _record_nodes),
        ("FixedLocalVolSurface", "setInterpolation", _forget_strikes),
        ("LocalVolSurface", "__init__", _record_first_argument),
        ("NoExceptLocalVolSurface", "__init__", _record_first_argument),
        ("LocalVolTermStructureHandle", "__init__", _record_first_argument),
        ("RelinkableLocalVolTermStructureHandle", "__init__", _record_first_argument),
        ("RelinkableLocalVolTermStructureHandle", "linkTo", _record_first_argument),
    ]:
        patching.replace(class_name, name, _recording(patching.original(class_name, name), record))


def _recording(method: patching.Method, record: patching.Method) -> patching.Method:
    def recording(self: Any, *args: Any, **kwargs: Any) -> None:
        method(self, *args, **kwargs)
        record(self, args)

    return recording


def _record_nodes(surface: Any, args: tuple[Any, ...]) -> None:
    times = [
        ql.TermStructure.timeFromReference(surface, each) if isinstance(each, ql.Date) else each for each in args[1]
    ]
    note(surface, times=np.array(times, float) if times else None)  # An iterator has been used up.
    # With no further arguments it is flat beyond its strikes. They may also be given for each time.
    strikes = list(args[2]) if len(args) == 5 else []
    is_rectangle = times and strikes and isinstance(strikes[0], numbers.Real)
    note(surface, strikes=np.array(strikes, float) if is_rectangle else None)


def _forget_strikes(surface: Any, args: tuple[Any, ...]) -> None:
    note(surface, strikes=None)  # It may no longer be linear between them.


def _record_first_argument(instance: Any, args: tuple[Any, ...]) -> None:
    note(instance, source=args[0] if args else None)


def record_values(surface: Any, values: np.ndarray) -> None:
    """Keep a table's values, with a row for each time, so that they need not be read back one by one."""
    note(surface, values=list(values))


def is_local_vol(given: Any) -> bool:
    """Whether ``given`` is a local-volatility term structure or a handle to one."""
    return isinstance(given, ql.LocalVolTermStructure | ql.LocalVolTermStructureHandle)


def linked(given: Any, name: str) -> Any:
    """A term structure, or what its handle is linked to now: the object that the user built, if that is known."""
    if not isinstance(given, ql.LocalVolTermStructureHandle):
        return given
    if not given:
        raise Error(f"the handle to {name} is empty")
    built, link = noted(given, "source"), given.currentLink()
    if not isinstance(built, ql.LocalVolTermStructure):
        return link
    return built if pointer_of(ql.LocalVolTermStructureHandle(built).currentLink()) == pointer_of(link) else link


def clock_of(given: Any, name: str) -> tuple[ql.Date, Any]:
    """The reference date and the day counter of a term structure or of its handle."""
    surface = linked(given, name)
    with reading(name):
        return surface.referenceDate(), surface.dayCounter()


def black_surface(given: Any, name: str) -> Any:
    """The handle of the Black surface that ``given`` applies Dupire's formula to, if it is known to; or None."""
    return noted(linked(given, name), "source") if is_local_vol(given) else None


def may_hide_black_surface(given: Any, name: str) -> bool:
    """Whether C++ handed it back, or it was built before the import, so that it may be Dupire's formula unseen."""
    if not is_local_vol(given) or black_surface(given, name) is not None:
        return False
    surface = linked(given, name)
    return type(surface) is ql.LocalVolTermStructure or isinstance(surface, ql.LocalVolSurface)


class SurfaceReader:
    """Reads a term structure, or what its handle is linked to now, up to the time ``horizon``.

    ``knots`` are the times between which it is linear, or None if they are not known.
    """

    def __init__(self, given: Any, name: str, horizon: float) -> None:
        surface = linked(given, name)
        if horizon > surface.maxTime() + 1e-7 and not surface.allowsExtrapolation():
            raise Error(f"{name} ends at time {surface.maxTime():.4g}, before {horizon:.4g}; enable its extrapolation")
        self._surface, self._read = surface, patching.compiled("LocalVolTermStructure", "localVol")
        self._is_constant = isinstance(surface, ql.LocalConstantVol)
        self.knots = np.empty(0) if self._is_constant else noted(surface, "times")
        self._strikes = noted(surface, "strikes")
        self._columns: dict[int, np.ndarray] = dict(enumerate(noted(surface, "values") or ()))
        self._is_table = self.knots is not None and self._strikes is not None
        self._is_table &= bool(self._columns) or np.size(self.knots) * np.size(self._strikes) <= _LARGEST_COPIED_TABLE

    def __call__(self, time: float, spots: np.ndarray) -> tuple[np.ndarray, str | None]:
        """The values, with NaN where QuantLib raises; and what it first said."""
        if self._is_constant and len(spots) > 1:
            value, cause = self(time, spots[:1])
            return value.repeat(len(spots)), cause
        if not self._is_table:
            return self._from_quantlib(time, spots)
        if not self.knots[0] <= time <= self.knots[-1]:  # There QuantLib's wings slope, even if it was told otherwise.
            return self._from_quantlib(time, spots)
        position = float(np.interp(time, self.knots, np.arange(len(self.knots))))
        values, share = self._column(int(position)), position % 1
        if share > 0:
            values = values + share * (self._column(int(position) + 1) - values)
        return np.interp(spots, self._strikes, values), None

    def _column(self, index: int) -> np.ndarray:
        assert self.knots is not None and self._strikes is not None
        if index not in self._columns:
            self._columns[index] = self._from_quantlib(float(self.knots[index]), self._strikes)[0]
        return self._columns[index]

    def _from_quantlib(self, time: float, spots: np.ndarray) -> tuple[np.ndarray, str | None]:
        values: list[float] = []
        spots = spots * _OFF_THE_KINK if self.knots is None else spots
        calls, cause = map(self._read, repeat(self._surface), repeat(time), spots.tolist(), repeat(True)), None
        while len(values) < len(spots):
            try:
                values.extend(calls)
            except RuntimeError as failure:  # The values so far are kept, and the calls go on from the next spot.
                values.append(math.nan)
                cause = cause or str(failure)
        return np.array(values), cause


def fixed_surface(
    reference: ql.Date, day_counter: Any, times: np.ndarray, spots: np.ndarray, values: np.ndarray
) -> Any:
    """A ``ql.FixedLocalVolSurface`` from a row of spots and one of values for each time. It is flat beyond them."""
    surface = ql.FixedLocalVolSurface(
        reference, times.tolist(), spots.tolist(), ql.Matrix(values.T.tolist()), day_counter
    )
    surface.enableExtrapolation()
    return surface
