"""The basis of a call or a put on one asset: a European value, plus splines in the moneyness and the volatility.

With m the log of the forward over the strike, and ``s**2 = a + b V`` the mean variance to expiry given the variance V
now, the European value is Black's at (m, s). What early exercise adds to it is a tensor product of B-splines, cubic in
``t = d / sqrt(1 + d**2 / 9)`` for ``d = m / s``, and quadratic in ``e = s / (s + mean s)``. Both are bounded, so a few
even knots cover every path; and the exercise boundary lies near one t whatever the variance and the date.
For a call the splines are multiplied by ``1 + exp(m)``, so that they stay bounded far in the money.

A hedge is the function's Taylor series to second order in the moves of the log of the spot and of the variance.

Eilers and Marx (1996), "Flexible smoothing with B-splines and penalties", Statistical Science 11.
"""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from qlext.montecarlo.dynamics import Dynamics, Polynomial
from qlext.montecarlo.exercise.dates import Dates
from qlext.montecarlo.exercise.regression import (
    LOG_SPOT,
    PRODUCT,
    RETURN,
    RETURN_SQUARED,
    VARIANCE,
    VARIANCE_MOVE,
    VARIANCE_MOVE_SQUARED,
    Basis,
    Design,
    Space,
)
from qlext.montecarlo.payoff import Context
from qlext.sampling.jit import TILE, Array, Integers, kernel, lanes, lanewise, select
from qlext.sampling.maths import exp, larger, normal_cdf, smaller

_WARP = 1 / 9
# The intervals in t and in e, for each unit of the cube root of the number of paths.
_HOLDING_KNOTS, _HEDGING_KNOTS, _CORRECTING_KNOTS = (1.0, 0.28), (0.6, 0.18), (0.3, 0.05)
# Of a range of t or of e: a narrower one would magnify the noise in the slopes; and under the second, fewer knots do.
_NARROWEST, _WIDE = 0.02, 0.15
_ROUGHNESS, _RIDGE = 1e-2, 1e-5  # The penalties on second differences and on the coefficients, in paths.
_SMALLEST_STRIKE, _SMALLEST_VARIANCE = 1e-6, 1e-12  # The first is a share of the spot.
_LARGEST_MONEYNESS = 300.0  # Its exponential still has a square.
LEAPS = 2.5  # A hedge adds so many to the variance. With none, it has huge outliers where the variance is near zero.
_WORK_A_DATE = 8.0
_SMOOTHING = 0.4  # It about halves what a policy loses under a volatile variance, and more gains nothing.
_NO_MOVES = np.empty((0, 0, 0))


class _Black(NamedTuple):
    """What Black's value at one date is read from."""

    #: m less the log of the spot.
    shift: float
    #: a and b, the b of the next date, and the mean of s.
    constant: float
    slope: float
    next_slope: float
    typical: float
    #: The discounted strike; and the option's sign, or zero for no option.
    scale: float
    sign: float
    #: One for a call, whose splines are multiplied by ``1 + exp(m)``; zero for a put.
    grows: float


class _Axes(NamedTuple):
    """Where the knots of t and of e start, how many intervals a unit holds, and how many there are."""

    t_low: float
    t_scale: float
    t_cells: int
    e_low: float
    e_scale: float
    e_cells: int


@dataclass(frozen=True, eq=False)
class SplineBasis(Basis):
    """Holding is worth at least ``bound[0] + bound[1] * S``: the exercise value on the next date's forward."""

    blacks: tuple[_Black, ...]
    bounds: Array
    #: For each step, the size of the variance's rare large move from zero.
    leaps: Array
    #: The largest cash dividend. A spot under it may reach zero, where holding is worth just the bound.
    cash: float

    cost, smoothing = _WORK_A_DATE, _SMOOTHING

    @classmethod
    def of(cls, sign: float, strike: float, context: Context, dates: Dates, discounts: Array) -> "SplineBasis":
        """For an option whose exercise at each date is discounted so."""
        times, market = dates.times, context.market
        log_forwards = market.log_forward(times)
        # Cash dividends lower the forward from any spot alike, as a higher strike would.
        paid = market.dividends.paid(times, market.log_forward)
        strikes = np.maximum(strike + np.exp(log_forwards[-1]) * (paid[-1] - paid), _SMALLEST_STRIKE * market.spot)
        constants, slopes, means, leaps = variances_to_expiry(context.dynamics, times)
        shifts, scales = log_forwards[-1] - log_forwards - np.log(strikes), strikes * discounts[-1] / discounts
        rows = zip(shifts, constants, slopes, slopes[1:], np.sqrt(means), scales, strict=False)
        following = dates.following
        dropped = np.exp(log_forwards[following]) * (paid[following] - paid[:-1]) if sign > 0 else 0.0
        line = np.array(
            [-strike - dropped + np.zeros(len(following)), np.exp(log_forwards[following] - log_forwards[:-1])]
        )
        bounds = sign * discounts[following] / discounts[:-1] * line
        blacks = tuple(_Black._make([*map(float, row), sign, float(sign > 0)]) for row in rows)
        return cls(blacks, bounds.T, leaps, float(market.dividends.cash.max(initial=0.0)))

    @classmethod
    def of_ratio(cls, dates: Dates, log_forwards: Array, means: Array) -> "SplineBasis":
        """For a put struck at one on the ratio of a second asset to a first, in units of the first.

        Its V is the variance to expiry itself, which has ``means``. The assets' ``log_forwards`` are discounted.
        """
        first, second = log_forwards[:, -1:] - log_forwards[:, :-1]
        blacks = tuple(
            _Black(shift, _SMALLEST_VARIANCE, 1.0, 1.0, typical, scale, -1.0, 0.0)
            for shift, typical, scale in np.transpose([second - first, np.sqrt(means[:-1]), np.exp(first)]).tolist()
        )
        growths = np.exp(log_forwards[:, dates.following] - log_forwards[:, :-1])
        return cls(blacks, growths.T * [1.0, -1.0], np.zeros(len(blacks)), 0.0)

    def candidate(self, date: int, spots: Array, values: Array) -> Any:
        return values > np.maximum(self.bounds[date, 0] + self.bounds[date, 1] * spots[0], 0.0)

    def holding_space(self, date: int, position: Array) -> "Splines":
        # In the money, by parity, the European option is the opposite one plus a line. The bound is the line that the
        # value of holding tends to, so the splines are left with a function that vanishes far in the money.
        black = self.blacks[date]
        return Splines(
            black._replace(sign=-black.sign),
            _axes(black, position, _HOLDING_KNOTS),
            tuple(self.bounds[date]),
            self.cash,
        )

    def correcting_space(self, date: int, position: Array) -> "Splines":
        """A few splines with no known part, for how the value of holding depends on one more variable."""
        black = self.blacks[date]
        return Splines(black._replace(sign=0.0), _axes(black, position, _CORRECTING_KNOTS))

    def hedging_space(self, date: int, position: Array, controlled: bool) -> "Splines":
        # A Taylor series in the variance must not be taken on a scale that one step can leap far beyond.
        black = self.blacks[date]
        black = black._replace(constant=black.constant + LEAPS * black.slope * float(self.leaps[date]))
        return Splines(black._replace(sign=0.0) if controlled else black, _axes(black, position, _HEDGING_KNOTS))


def variances_to_expiry(dynamics: Dynamics, times: Array) -> Array:
    """At each time, a and b, and the mean of ``a + b V``; and the leap of the step from it."""
    out = np.zeros((4, len(times)))
    totals = np.maximum.accumulate([dynamics.deviation(time) ** 2 for time in times])
    out[0] = out[2] = totals[-1] - totals
    if (moments := Polynomial.of(dynamics).step_moments(times)) is not None:
        means = [dynamics.volatility**2]
        for constant, slope, _ in moments.variance:
            means.append(constant + slope * means[-1])
        for k in range(len(times) - 2, -1, -1):
            constant, slope, _ = moments.integrated_variance[k]
            own = (totals[k + 1] - totals[k]) * slope / max(constant + slope * means[k], 1e-300)
            out[1, k] = own + out[1, k + 1] * moments.variance[k, 1]
        out[0] = out[2] - out[1] * means
        # The next variance is a mixture of gamma variates, whose scale is half the slope of its own variance in V.
        out[3, :-1] = np.maximum(0.5 * moments.variance_squared[:, 1] - moments.variance[:, :2].prod(axis=1), 0.0)
    out[::2] = np.maximum(out[::2], _SMALLEST_VARIANCE)
    return out


def _axes(black: _Black, position: Array, knots: tuple[float, float]) -> _Axes:
    """Knots that span the paths."""
    paths = position.shape[2]
    if paths == 0:
        return _Axes(0.0, 1.0, 1, 0.0, 1.0, 1)
    s = np.sqrt(black.constant + black.slope * position[VARIANCE, 0])
    d, axes = (position[LOG_SPOT, 0] + black.shift) / s, []
    t_range = (x / math.sqrt(1 + _WARP * x * x) for x in (d.min(), d.max()))
    e_range = (x / (x + black.typical) for x in (s.min(), s.max()))
    for (low, high), density in zip((t_range, e_range), knots, strict=True):
        width = max(high - low, _NARROWEST)
        cells = math.ceil(density * paths ** (1 / 3) * min(width / _WIDE, 1.0))
        axes += [float(0.5 * (low + high - width)), float(cells / width), cells]
    return _Axes(*axes)  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Splines(Space):
    """The functions of one regression."""

    black: _Black
    axes: _Axes
    #: A line in the spot that is added to Black's value.
    line: tuple[float, float] = (0.0, 0.0)
    #: Under about this spot the splines fade to zero. It is not for hedges.
    fading: float = 0.0

    @cached_property
    def _numbers(self) -> Array:
        return np.array([*self.black, *self.axes, *self.line], float)

    def penalty(self) -> Any:
        return _penalty(self.axes.t_cells + 3, self.axes.e_cells + 2)

    def design(self, position: Array, moves: Array | None = None, level: bool | Array = True) -> Design:
        """``level`` may also be, for each path, the multiple of the functions to which their gains are added."""
        paths = position.shape[2]
        weights, known, cells = np.empty((13, paths)), np.zeros(paths), np.empty(paths, np.int64)
        levels = np.full(paths, level, float)
        _design(self._numbers, position, _NO_MOVES if moves is None else moves, levels, weights, known, cells)
        if self.fading:
            weights[:12] *= -np.expm1(-np.exp(position[LOG_SPOT, 0]) / self.fading)
        return Design(
            weights[:12], known, cells, _offsets(self.axes.e_cells + 2), weights[12] if self.black.grows else None
        )


@lru_cache(maxsize=64)
def _offsets(columns: int) -> Integers:
    return (columns * np.arange(4)[:, None] + np.arange(3)).ravel()


@lru_cache(maxsize=32)
def _penalty(rows: int, columns: int) -> Array:
    down, across = (np.diff(np.eye(size), 2, axis=0) for size in (rows, columns))
    roughness = np.kron(down.T @ down, np.eye(columns)) + np.kron(np.eye(rows), across.T @ across)
    return _ROUGHNESS * roughness + _RIDGE * np.eye(rows * columns)


@lanewise
def _place(x: float, cells: float) -> tuple[float, float, float]:
    """A coordinate's interval and its place in it; and zero if it had to be moved between the knots, or else one."""
    inside = select(x > 0.0, smaller(x, cells * (1.0 - 1e-12)), 0.0)  # NaN must not pick a cell.
    cell = np.floor(inside)
    return cell, inside - cell, select(inside == x, 1.0, 0.0)


# The polynomial pieces of the uniform cubic and quadratic B-splines on one interval, from the constant term up.
_CUBIC = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
_QUADRATIC = np.array([[1, -2, 1], [1, 2, -2], [0, 0, 1]]) / 2


@kernel
def _design(
    numbers: Array,
    position: Array,
    moves: Array,
    levels: Array,
    weights: Array,
    known: Array,
    cells: Integers,
) -> None:
    """``dx`` is the gain of x to second order, and ``dxdy`` the product of two gains less its mean.

    The last row of ``weights`` gets the factor of the splines.
    """
    forward, factor, itself = lanes(), lanes(), lanes()
    s, d, t, e, t_slope, t_bend, e_slope = lanes(), lanes(), lanes(), lanes(), lanes(), lanes(), lanes()
    cell, ds, dsds, dmds = lanes(), lanes(), lanes(), lanes()
    dt, de, dtdt, dtde, dede = lanes(), lanes(), lanes(), lanes(), lanes()
    plain, sloped, bent, value, delta = lanes(), lanes(), lanes(), lanes(), lanes()
    shift, constant, slope, next_slope, typical, scale, sign, grows = numbers[:8]
    t_low, t_scale, t_cells, e_low, e_scale, e_cells, intercept, by_spot = numbers[8:]
    intercept, by_spot = intercept / scale, by_spot * math.exp(-shift) / scale
    for column in range(0, len(cells), TILE):
        count, x, v = min(TILE, len(cells) - column), position[LOG_SPOT, 0, column:], position[VARIANCE, 0, column:]
        level = levels[column:]
        for i in range(count):
            s[i] = math.sqrt(constant + slope * larger(v[i], 0.0))
            d[i] = (x[i] + shift) / s[i]
            g, u = 1.0 / math.sqrt(1.0 + _WARP * d[i] * d[i]), 1.0 / (s[i] + typical)
            row, t[i], t_inside = _place((d[i] * g - t_low) * t_scale, t_cells)
            place, e[i], e_inside = _place((s[i] * u - e_low) * e_scale, e_cells)
            cell[i], t_slope[i] = row * (e_cells + 2) + place, t_inside * t_scale * g * g * g
            t_bend[i], e_slope[i] = -3.0 * _WARP * d[i] * g * g, e_inside * e_scale * typical * u * u
            dt[i] = de[i] = dtdt[i] = dtde[i] = dede[i] = 0.0
        for i in range(count):
            forward[i] = exp(smaller(d[i] * s[i], _LARGEST_MONEYNESS))
            factor[i], itself[i] = 1.0 + grows * forward[i], level[i]
        for i in range(count):
            cells[column + i], weights[12, column + i] = np.int64(cell[i]), factor[i]
        if sign != 0.0:
            for i in range(count):
                delta[i] = sign * forward[i] * normal_cdf(sign * (d[i] + 0.5 * s[i]))
                black = delta[i] - sign * normal_cdf(sign * (d[i] - 0.5 * s[i]))
                value[i] = level[i] * (black + intercept + by_spot * forward[i])
        if len(moves):
            gain, dmdm = moves[RETURN, 0, column:], moves[RETURN_SQUARED, 0, column:]
            dv, dmdv = moves[VARIANCE_MOVE, 0, column:], moves[PRODUCT, 0, column:]
            dvdv = moves[VARIANCE_MOVE_SQUARED, 0, column:]
            for i in range(count):
                inverse = 1.0 / s[i]
                by_v = 0.5 * next_slope * inverse
                dsds[i], dmds[i] = by_v * by_v * dvdv[i], by_v * dmdv[i]
                ds[i] = by_v * dv[i] - 0.5 * dsds[i] * inverse
                ddds = (dmds[i] - d[i] * dsds[i]) * inverse
                dd = (gain[i] - 0.5 * dmdm[i] - d[i] * ds[i] - ddds) * inverse
                dddd = ((dmdm[i] - d[i] * dmds[i]) * inverse - d[i] * ddds) * inverse
                dt[i], de[i] = (
                    t_slope[i] * (dd + 0.5 * t_bend[i] * dddd),
                    e_slope[i] * (ds[i] - dsds[i] / (s[i] + typical)),
                )
                dtdt[i], dede[i] = t_slope[i] * t_slope[i] * dddd, e_slope[i] * e_slope[i] * dsds[i]
                dtde[i] = t_slope[i] * e_slope[i] * ddds
                share = 1.0 - 1.0 / factor[i]  # The factor's own gain, over the factor, is this share of the spot's.
                itself[i] += share * gain[i]
                dt[i] += share * t_slope[i] * (dmdm[i] - d[i] * dmds[i]) * inverse
                de[i] += share * e_slope[i] * dmds[i]
            if sign != 0.0:
                for i in range(count):
                    d1, d2 = d[i] + 0.5 * s[i], d[i] - 0.5 * s[i]
                    second = (0.5 * dmdm[i] - d2 * dmds[i] + 0.5 * d1 * d2 * dsds[i]) / s[i]
                    value[i] += delta[i] * gain[i] + exp(-0.5 * d2 * d2) / math.sqrt(2 * math.pi) * (ds[i] + second)
        if sign != 0.0:
            out = known[column:]
            for i in range(count):
                out[i] = scale * value[i]
        for a in range(4):
            c0, c1, c2, c3 = _CUBIC[a, 0], _CUBIC[a, 1], _CUBIC[a, 2], _CUBIC[a, 3]
            for i in range(count):
                spline = factor[i] * (c0 + t[i] * (c1 + t[i] * (c2 + t[i] * c3)))
                derivative = factor[i] * (c1 + t[i] * (2.0 * c2 + 3.0 * c3 * t[i]))
                plain[i] = itself[i] * spline + derivative * dt[i] + factor[i] * (c2 + 3.0 * c3 * t[i]) * dtdt[i]
                sloped[i], bent[i] = spline * de[i] + derivative * dtde[i], spline * dede[i]
            for b in range(3):
                c0, c1, c2, out = _QUADRATIC[b, 0], _QUADRATIC[b, 1], _QUADRATIC[b, 2], weights[3 * a + b, column:]
                for i in range(count):
                    out[i] = (
                        plain[i] * (c0 + e[i] * (c1 + e[i] * c2)) + sloped[i] * (c1 + 2.0 * c2 * e[i]) + bent[i] * c2
                    )
