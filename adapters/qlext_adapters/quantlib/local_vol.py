"""Local-volatility term structures, to and from arrays."""

import math
from typing import Any

import numpy as np
import QuantLib as ql

from qlext_adapters.errors import Error
from qlext_adapters.quantlib.patching import compiled


def is_local_vol(given: Any) -> bool:
    """Whether ``given`` is a local-volatility term structure or a handle to one."""
    return isinstance(given, ql.LocalVolTermStructure | ql.LocalVolTermStructureHandle)


class SurfaceReader:
    """Reads a term structure, or what its handle is linked to now, up to the time ``horizon``."""

    def __init__(self, surface: Any, name: str, horizon: float) -> None:
        if isinstance(surface, ql.LocalVolTermStructureHandle):
            if not surface:
                raise Error(f"the handle to {name} is empty")
            surface = surface.currentLink()
        if horizon > surface.maxTime() + 1e-9 and not surface.allowsExtrapolation():
            raise Error(f"{name} ends at time {surface.maxTime():.4g}, before {horizon:.4g}; enable its extrapolation")
        self._surface, self._read = surface, compiled("LocalVolTermStructure", "localVol")

    def __call__(self, time: float, spots: np.ndarray) -> tuple[np.ndarray, str | None]:
        """The values, with NaN where QuantLib raises; and what it first said."""
        values, cause = [], None
        for spot in spots.tolist():
            try:
                values.append(self._read(self._surface, time, spot, True))
            except RuntimeError as failure:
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
