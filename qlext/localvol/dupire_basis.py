"""The shape of a fitted local volatility, and the measure of its roughness."""

import numpy as np

_MAX_SLICES = 20
_MAX_STRIKE_KNOTS = 21
_RAMP = 0.1  # on each side of an expiry, as a share of the shorter slice
_TIME_WEIGHT = 0.3


class Basis:
    """log(sigma(t, K)) = in_time(t) @ parameters @ in_strike(log K).

    It is a cubic B-spline in log-strike that levels off one knot beyond the quoted strikes. In time it has
    one slice an expiry, joined by short ramps. (Interpolating all the way between slices fits no better,
    and zigzags: each slice must undo the last.)
    Both sets of functions are positive and sum to 1, so sigma stays within the range of its parameters.
    """

    def __init__(self, expiries: np.ndarray, log_strikes: np.ndarray) -> None:
        ends = _thin(np.unique(expiries), _MAX_SLICES)
        lengths = np.diff(ends, prepend=0.0)
        self.times = ends - lengths / 2
        ramps = _RAMP * np.minimum(lengths[:-1], lengths[1:])
        self.corners = np.sort([0.0, *(ends[:-1] - ramps), *(ends[:-1] + ramps), ends[-1]])

        knots = _thin(np.unique(log_strikes.round(3)), _MAX_STRIKE_KNOTS)
        if len(knots) == 1:
            knots = knots + np.array([-0.05, 0.05])
        self.log_strikes = knots
        outward = np.arange(1, 5)
        left, right = (knots[0] - (knots[1] - knots[0]) * outward, knots[-1] + (knots[-1] - knots[-2]) * outward)
        self._knots = np.concatenate([left[::-1], knots, right])
        self.shape = (len(self.times), len(knots))

    def in_time(self, times: np.ndarray) -> np.ndarray:
        """Return the weight of each slice, along a new last axis."""
        plateaus = np.repeat(np.eye(len(self.times)), 2, axis=1)
        return np.stack([np.interp(times, self.corners, plateau) for plateau in plateaus], axis=-1)

    def in_strike(self, log_strikes: np.ndarray) -> np.ndarray:
        """Return the weight of each strike knot, along a new last axis."""
        from scipy.interpolate import BSpline

        coefficients = np.pad(np.eye(len(self.log_strikes)), ((2, 2), (0, 0)), mode="edge")
        return BSpline(self._knots, coefficients, 3)(np.clip(log_strikes, self._knots[3], self._knots[-4]))

    def table(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return times, strikes and sigma at them, close enough together for linear interpolation."""
        times, log_strikes = _refine(self.corners, 6), _refine(self._knots[3:-3], 12)
        log_sigma = self.in_time(times) @ parameters.reshape(self.shape) @ self.in_strike(log_strikes).T
        return times, np.exp(log_strikes), np.exp(log_sigma)

    def roughness(self, deviations: np.ndarray) -> np.ndarray:
        """Return R such that |R @ parameters|^2 is the mean of the squared slope in time and curvature in strike.

        Time is measured by its logarithm, and log-strike in ``deviations``, the spot's at each slice,
        so that one weight suits any market.
        """
        times, strikes = self.shape
        gaps = np.diff(self.log_strikes)
        widths = (gaps[1:] + gaps[:-1]) / 2
        curvature = np.diff(np.diff(np.eye(strikes), axis=0) / gaps[:, None], axis=0) / widths[:, None]
        curvature *= np.sqrt(widths / gaps.sum())[:, None]
        slope = np.diff(np.eye(times), axis=0) / np.sqrt(np.diff(np.log(self.times)))[:, None]
        return np.vstack(
            [
                np.kron(np.diag(deviations**2), curvature),
                _TIME_WEIGHT * np.kron(slope, np.eye(strikes)) / np.sqrt(strikes),
            ]
        ) / np.sqrt(times)


def _thin(values: np.ndarray, limit: int) -> np.ndarray:
    """Return at most ``limit`` of the values, evenly by rank, with the first and the last."""
    return values[np.linspace(0, len(values) - 1, min(limit, len(values))).round().astype(int)]


def _refine(knots: np.ndarray, parts: int) -> np.ndarray:
    return np.interp(np.arange((len(knots) - 1) * parts + 1) / parts, np.arange(len(knots)), knots)
