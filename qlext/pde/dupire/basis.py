"""The shape of a fitted local volatility, and the measure of its roughness."""

import itertools
from typing import Any

import numpy as np

# The work grows as the square of the number of parameters. These are enough for every listed S&P 500 expiry.
_MAX_SLICES = 64
_MAX_STRIKE_KNOTS = 21
_RAMP = 0.1  # On each side of an expiry, as a share of the shorter slice.
_TIME_WEIGHT = 0.3  # Of the slope in time against the curvature in strike.
_LONE_STRIKE_WIDTH = 0.05  # In log-strike. A spline needs two knots.
_SAMPLES_PER_STEP = 16  # To average the ramps over a time step that does not resolve them.
_TABLE_TIMES_PER_PIECE, _TABLE_STRIKES_PER_KNOT, _MAX_TABLE_STRIKES = 6, 12, 600


class Basis:
    """log(sigma(t, K)) = sum over slices j of in_time(t)[j] x spline_j(log K), linear in the splines' coefficients.

    In time it has one slice an expiry, joined by short ramps. (Interpolating all the way between slices fits no
    better, and zigzags: each slice must undo the last.) A slice is a cubic B-spline in log-strike, with knots among
    that expiry's strikes, which levels off one knot beyond them.
    Both sets of functions are positive and sum to 1, so sigma stays within the range of its parameters.
    """

    def __init__(
        self, expiries: np.ndarray, log_strikes: np.ndarray, log_moneyness: np.ndarray, deviations: np.ndarray
    ) -> None:
        self.ends = _thin(np.unique(expiries), _MAX_SLICES)
        lengths = np.diff(self.ends, prepend=0.0)
        self.times = self.ends - lengths / 2
        ramps = _RAMP * np.minimum(lengths[:-1], lengths[1:])
        self.corners = np.sort([0.0, *(self.ends[:-1] - ramps), *(self.ends[:-1] + ramps), self.ends[-1]])

        # A few strikes are shared by all slices, so that an expiry with fewer takes its shape from its neighbours.
        are_few = len(np.unique(log_strikes.round(3))) <= _MAX_STRIKE_KNOTS
        slices = np.searchsorted(self.ends, expiries)
        quotes = [(slices == j) | are_few for j in range(len(self.ends))]
        self.knots = [_knots(log_strikes[each], log_moneyness[each], deviations[each]) for each in quotes]
        self.offsets = np.cumsum([0, *map(len, self.knots)])
        self.size = int(self.offsets[-1])

    def in_time(self, times: np.ndarray) -> np.ndarray:
        """Return the weight of each slice, along a new last axis."""
        plateaus = np.repeat(np.eye(len(self.times)), 2, axis=1)
        return np.stack([np.interp(times, self.corners, plateau) for plateau in plateaus], axis=-1)

    def over_steps(self, times: np.ndarray) -> np.ndarray:
        """Return the mean weight of each slice over each step of a time grid."""
        shares = (np.arange(_SAMPLES_PER_STEP) + 0.5) / _SAMPLES_PER_STEP
        return self.in_time(times[:-1, None] + np.diff(times)[:, None] * shares).mean(axis=1)

    def matrix(self, weights: np.ndarray, log_strikes: np.ndarray) -> Any:
        """Return the sparse map from the parameters to log(sigma) at each of ``log_strikes``, in a flat array.

        ``weights`` has a row of the slices' weights for each time, and ``log_strikes`` has a row for each time too.
        """
        from scipy.sparse import csr_array

        places = np.cumsum(weights > 0, axis=1) - 1  # Of each slice, among those that a time has.
        shape = *log_strikes.shape, places.max() + 1, 4
        values, columns = np.zeros(shape), np.zeros(shape, np.int32)
        for j, knots in enumerate(self.knots):
            rows = np.flatnonzero(weights[:, j])
            own, splines = _splines(knots, log_strikes[rows])
            values[rows, :, places[rows, j]] = weights[rows, j, None, None] * splines
            columns[rows, :, places[rows, j]] = self.offsets[j] + own
        starts = np.arange(0, values.size + 1, values[0, 0].size, dtype=np.int32)
        matrix = csr_array((values.ravel(), columns.ravel(), starts), (log_strikes.size, self.size))
        matrix.eliminate_zeros()
        return matrix.copy()  # Which frees the room of the zeros.

    def table(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return times, strikes and sigma at them, close enough together for linear interpolation."""
        times = _refine(self.corners, _TABLE_TIMES_PER_PIECE if len(self.ends) <= _MAX_STRIKE_KNOTS else 2)
        pooled = np.concatenate([_refine(_extended(knots)[3:-3], _TABLE_STRIKES_PER_KNOT) for knots in self.knots])
        log_strikes = np.unique(pooled.round(6))
        if len(log_strikes) > _MAX_TABLE_STRIKES:  # Evenly by rank, and then evenly by distance to fill the wings.
            even = np.linspace(log_strikes[0], log_strikes[-1], _MAX_TABLE_STRIKES // 3)
            log_strikes = np.unique(np.append(_thin(log_strikes, _MAX_TABLE_STRIKES - len(even)), even).round(6))
        splines = zip(self.offsets[:-1], (_splines(knots, log_strikes) for knots in self.knots), strict=True)
        slices = [(parameters[start + own] * values).sum(axis=1) for start, (own, values) in splines]
        return times, np.exp(log_strikes), np.exp(self.in_time(times) @ slices)

    def roughness(self, deviations: np.ndarray) -> np.ndarray:
        """Return P such that parameters @ P @ parameters is the mean squared slope in time and curvature in strike.

        Time is measured by its logarithm, and log-strike in ``deviations``, the spot's at each slice,
        so that one weight suits any market.
        """
        form = np.zeros((self.size, self.size))
        for j, (start, end) in enumerate(itertools.pairwise(self.offsets)):
            knots, identity = self.knots[j], np.eye(end - start)
            gaps = np.diff(knots)
            widths = (gaps[1:] + gaps[:-1]) / 2
            curvature = np.diff(np.diff(identity, axis=0) / gaps[:, None], axis=0) / widths[:, None]
            curvature *= deviations[j] ** 2 * np.sqrt(widths / gaps.sum())[:, None]
            form[start:end, start:end] += curvature.T @ curvature
            if j:
                earlier = np.transpose(
                    [np.interp(knots, self.knots[j - 1], unit) for unit in np.eye(len(self.knots[j - 1]))]
                )
                slope = _TIME_WEIGHT * np.hstack([-earlier, identity])
                both = slice(self.offsets[j - 1], end)
                form[both, both] += slope.T @ slope / (len(knots) * np.log(self.times[j] / self.times[j - 1]))
        return form / len(self.times)


def _knots(log_strikes: np.ndarray, log_moneyness: np.ndarray, deviations: np.ndarray) -> np.ndarray:
    """Return the strikes if they are few; and else points between them that are closest together at the money."""
    knots = np.unique(log_strikes.round(3))
    if len(knots) == 1:
        return knots + np.array([-_LONE_STRIKE_WIDTH, _LONE_STRIKE_WIDTH])
    if len(knots) <= _MAX_STRIKE_KNOTS:
        return knots
    money = np.argmin(np.abs(log_moneyness))
    centre, width = log_strikes[money] - log_moneyness[money], deviations[money]
    first, last = np.arcsinh((knots[[0, -1]] - centre) / width)
    return centre + width * np.sinh(np.linspace(first, last, _MAX_STRIKE_KNOTS))


def _extended(knots: np.ndarray) -> np.ndarray:
    outward = np.arange(1, 5)
    left, right = knots[0] - (knots[1] - knots[0]) * outward, knots[-1] + (knots[-1] - knots[-2]) * outward
    return np.concatenate([left[::-1], knots, right])


def _splines(knots: np.ndarray, log_strikes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return along a new last axis the four coefficients that a spline depends on at each point, and their weights.

    This is the recursion of Cox and de Boor. Importing SciPy's would take longer than the fit of a small sheet.
    """
    extended = _extended(knots)
    x = np.clip(log_strikes, extended[3], extended[-4])
    cells = extended[4:-4].searchsorted(x, "right")
    behind, ahead = [x - extended[3 - k :][cells] for k in range(3)], [extended[4 + k :][cells] - x for k in range(3)]
    values = [np.ones(x.shape)]
    for degree in range(3):
        shares = [value / (ahead[k] + behind[degree - k]) for k, value in enumerate(values)]
        values = [ahead[k] * share for k, share in enumerate(shares)] + [np.zeros(x.shape)]
        for k, share in enumerate(shares):
            values[k + 1] += behind[degree - k] * share
    levelled = np.clip(np.arange(len(knots) + 1)[:, None] + np.arange(-2, 2), 0, len(knots) - 1)
    return levelled.take(cells, axis=0), np.stack(values, axis=-1)


def _thin(values: np.ndarray, limit: int) -> np.ndarray:
    """Return at most ``limit`` of the values, evenly by rank, with the first and the last."""
    return values[np.linspace(0, len(values) - 1, min(limit, len(values))).round().astype(int)]


def _refine(knots: np.ndarray, parts: int) -> np.ndarray:
    return np.interp(np.arange((len(knots) - 1) * parts + 1) / parts, np.arange(len(knots)), knots)
