"""A user's local volatility or leverage, and the clock that it is read on."""

from typing import Any

import numpy as np
import QuantLib as ql

from qlext.dynamics.slv.surfaces import Surface
from qlext.errors import Error
from qlext.sampling.jit import Array
from qlext_adapters.quantlib.curves import Curves
from qlext_adapters.quantlib.local_vol import SurfaceReader, is_local_vol


def surface_on(curves: Curves, origin: ql.Date, given: Any, name: str, horizon: float, strict: bool = False) -> Surface:
    """A term structure or a function whose time is zero at ``origin``, to be read at the times of ``curves``.

    Before its own time starts, it has its first values. A term structure must reach the time ``horizon``.
    """
    shift = curves.day_counter.yearFraction(origin, curves.reference)
    if is_local_vol(given):
        reader = SurfaceReader(given, name, horizon + shift)
        knots = None if reader.knots is None else np.append(reader.knots, 0.0) - shift
        return Surface(lambda time, spots: reader(max(time + shift, 0.0), spots), name, strict, knots)

    def call(time: float, spots: Array) -> tuple[Array, None]:
        try:
            with np.errstate(all="ignore"):
                return np.full(spots.shape, given(max(time + shift, 0.0), spots.copy()), float), None
        except Exception as cause:
            raise Error(f"localVol failed with {type(cause).__name__}: {cause}") from cause

    return Surface(call, name, strict)


def day_times(curves: Curves, horizon: float) -> Array:
    """The time of each day from time zero on, up to the first that reaches ``horizon``."""
    times, first = [0.0], curves.reference.serialNumber()
    while times[-1] < horizon:
        times.append(curves.time(ql.Date(first + len(times))))
    return np.array(times)
