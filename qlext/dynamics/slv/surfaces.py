"""Sampling a volatility surface that may fail at some points."""

import warnings
from collections.abc import Callable

import numpy as np

from qlext.dynamics.slv.leverage import WIDTH_IN_DEVIATIONS, Leverage, node_offsets, row_times
from qlext.errors import AccuracyWarning, Error
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import Market
from qlext.sampling.jit import Array

#: From a time and some spots to the values there, with NaN for a failure, and the cause of the first failure.
Reader = Callable[[float, Array], tuple[Array, str | None]]

_MAX_FAILED_SHARE = 0.5
_GIVEN_CELLS = 256


class Surface:
    """Fills the points at which a surface fails from their neighbours, and keeps count. If ``strict``, it raises."""

    def __init__(self, read: Reader, name: str, strict: bool) -> None:
        self._read, self._name, self._strict = read, name, strict
        self._points, self._cause = 0, ""
        self._failures: list[tuple[float, Array]] = []
        self._last: tuple[Array, Array] | None = None

    def __call__(self, time: float, spots: Array) -> Array:
        """Positive, finite values at increasing spots."""
        values, cause = self._read(time, spots)
        good = np.isfinite(values) & (values > 0)
        self._points += len(spots)
        if not good.all():
            self._cause = self._cause or cause or f"it is {values[~good][0]:g}"
            self._failures.append((time, spots[~good]))
            known = (spots[good], values[good]) if good.any() else self._last
            if self._strict or known is None:
                raise Error(f"{self._name} fails at time {time:.4g}, spot {spots[~good][0]:.6g}: {self._cause}")
            values = np.interp(spots, *known)
        self._last = spots, values
        return values

    def near_forward(self, times: Array, log_forwards: Array) -> Array:
        """The values at the forward, or at the nearest point that does not fail."""
        values = np.array([self._read(t, np.exp([f]))[0][0] for t, f in zip(times.tolist(), log_forwards, strict=True)])
        for k in np.flatnonzero(~(np.isfinite(values) & (values > 0))):
            values[k] = self(float(times[k]), np.exp(log_forwards[k] + np.linspace(-0.2, 0.2, 41)))[20]
        return values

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


def warn_once(*complaints: str | None) -> None:
    """One warning with all the complaints, if there are any."""
    if any(complaints):
        warnings.warn(". Also, ".join(filter(None, complaints)), AccuracyWarning, stacklevel=3)


def widths(grid: Grid, variances: Array, times: Array) -> Array:
    """The widths of a leverage table at ``times``, given the spot's variance over each step of the grid."""
    totals = np.append(0.0, np.cumsum(variances))
    return WIDTH_IN_DEVIATIONS * np.sqrt(np.maximum(np.interp(times, grid.times, totals), 0.5 * variances[0]))


def tabulate(leverage: Surface, grid: Grid, market: Market, mean_integrals: Array) -> Leverage:
    """A table of a given leverage function. ``mean_integrals`` is the mean integrated variance of each step."""
    times = row_times(grid, frozen=False)
    log_forwards = market.log_forward(times)
    sizes = widths(grid, leverage.near_forward(times, log_forwards) ** 2 * mean_integrals, times)
    table = Leverage(grid, log_forwards, sizes, np.empty((len(times), len(node_offsets(_GIVEN_CELLS)))))
    for row, time, spots in zip(table.values, times.tolist(), table.spots(), strict=True):
        row[:] = leverage(time, spots)
    warn_once(leverage.complaint())
    return table
