"""Reading a volatility surface that may fail at some points."""

import warnings
from collections.abc import Callable

import numpy as np

from qlext.errors import AccuracyWarning, Error
from qlext.sampling.jit import Array

#: From a time and some spots to the values there, with NaN for a failure, and the cause of the first failure.
Reader = Callable[[float, Array], tuple[Array, str | None]]

_MAX_FAILED_SHARE = 0.5  # Past this, the filling would be the surface.
_IDLE = 1e-6  # Stands for the zero of a time at which no variance accrues, so that logs and ratios exist.
_NEIGHBOURHOOD = np.exp(np.linspace(-0.2, 0.2, 41))  # Where to look for a value, if the surface fails at a spot.


class Surface:
    """Fills the points at which a surface fails from their neighbours, and keeps count. If ``strict``, it raises.

    ``knots`` are the times between which the surface is linear, if it is known to be a table.
    """

    def __init__(self, read: Reader, name: str, strict: bool = False, knots: Array | None = None) -> None:
        self._read, self._name, self._strict, self.knots = read, name, strict, knots
        self._points, self._cause = 0, ""
        self._failures: list[tuple[float, Array]] = []
        self._last: tuple[Array, Array] | None = None

    def __call__(self, time: float, spots: Array) -> Array:
        """Positive, finite values at increasing spots."""
        values, cause = self._checked(time, spots)
        self._points += len(spots)
        if cause is not None:
            good, self._cause = ~np.isnan(values), self._cause or cause
            self._failures.append((time, spots[~good]))
            known = (spots[good], values[good]) if good.any() else self._last
            if self._strict or known is None:
                raise Error(f"{self._name} fails at time {time:.4g}, spot {spots[~good][0]:.6g}: {self._cause}")
            values = np.interp(spots, *known)
        self._last = spots, values
        return values

    def average(self, times: Array, weights: Array, spots: Array) -> Array:
        """The weighted root mean square over ``times``, at each spot."""
        if len(times) == 1:
            return self(float(times[0]), spots)
        return np.sqrt(weights @ np.array([self(time, spots) for time in times.tolist()]) ** 2)

    def raw(self, time: float, spots: Array) -> Array:
        """The values, with NaN for a failure, which is not counted."""
        return self._checked(time, spots)[0]

    def near(self, time: float, spot: float) -> float:
        """The value at ``spot``, or one from its neighbours if it fails there."""
        value = self.raw(time, np.array([spot]))[0]
        return float(self(time, spot * _NEIGHBOURHOOD)[len(_NEIGHBOURHOOD) // 2] if np.isnan(value) else value)

    def complaint(self) -> str | None:
        """An account of the failures so far, if any. It raises if they are most of the surface."""
        if not self._failures:
            return None
        spots = np.concatenate([spots for _, spots in self._failures])
        times = [time for time, _ in self._failures]
        message = (
            f"{self._name} fails at {len(spots):,} of {self._points:,} points, between times {min(times):.3g} and"
            f" {max(times):.3g} and spots {spots.min():.5g} and {spots.max():.5g}; the first cause: {self._cause}"
        )
        if len(spots) > _MAX_FAILED_SHARE * self._points:
            raise Error(f"{message}. That is too many to fill; qlext.fitLocalVol gives a surface that never fails")
        return (
            f"{message}. They were filled from their neighbours, so check the fit; strict=True raises instead, and"
            " qlext.fitLocalVol gives a surface that never fails"
        )

    def _checked(self, time: float, spots: Array) -> tuple[Array, str | None]:
        values, cause = self._read(time, spots)
        if values.min() > 0 and values.max() < np.inf:
            return values, None
        if not values.any():
            return np.full(len(spots), _IDLE), None
        good = np.isfinite(values) & (values > 0)
        return np.where(good, values, np.nan), cause or f"it is {values[~good][0]:g}"


def warn_once(*complaints: str | None) -> None:
    """One warning with all the complaints, if there are any."""
    if any(complaints):
        warnings.warn(". Also, ".join(filter(None, complaints)), AccuracyWarning, stacklevel=3)
