"""Finding where a volatility surface changes abruptly in time, as it does on an earnings day.

The surface is read at a few spots, the *probes*, at so many times that it is linear between them. That gives its
*breaks*, which must be nodes of every grid, and its integrated variance, which tells how to average it over a step.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qlext.dynamics.slv.surfaces import Surface
from qlext.montecarlo.market import Market
from qlext.sampling.jit import Array, Integers

#: The probes, in standard deviations from the forward. A change counts for less where paths are few.
_PROBES = np.arange(-3.0, 4.0)
_IMPORTANCE, _AT_FORWARD = np.exp(-(_PROBES**2) / 4), len(_PROBES) // 2
#: The probes stay put until the time has grown by this factor, lest a change with the spot pass for one in time.
_PROBE_LIFE = 1.5
_DAY = 1 / 365
_READINGS_A_DAY = 4  # An event of six hours cannot fall between two readings.
_SUSPECT_CHANGE = 0.02  # A smaller jump inside a step moves a month's implied volatility by about a basis point.
_LINEAR_ENOUGH = 0.003  # The relative gap between a reading and the chord of its neighbours.
_JUMP_TIME = 2e-7  # Six seconds. A change within so short a time is a jump.
_EXTRA_READINGS = 16  # For each first one. That finds a jump on every day, and ends the search on a noisy surface.
_MOST_IN_AN_INTERVAL = 96  # That finds three jumps. Near a pole of Dupire's formula, rounding would make thousands.
_STEEP_CHANGE = 0.25  # A continuous change of this much, at this much a day or faster, has a break at each end.
#: ``ql.LocalVolSurface`` takes a central difference of 1e-4 in time, which smears a jump over that much on each side.
_SMEAR = 1.01e-4
_SMEAR_MISFIT = 0.1  # Of the jump. A straight line through the date misfits by more than 1.
#: The midpoint rule may miss the larger of these shares of a step's variance and of all the variance up to its end.
#: Both are well under a basis point of volatility.
_STEP_TOLERANCE, _TOTAL_TOLERANCE = 3e-4, 2e-5
_MOST_BISECTIONS = 12  # Of a step, for its quadrature.


@dataclass(frozen=True, eq=False)
class Scan:
    """A surface at the probes, linear between ``times``. A time is there twice where the probes move."""

    times: Array
    #: A row for each time, and a column for each probe.
    values: Array
    breaks: Array
    #: The dates near which the surface may give a blend of the days before and after.
    smeared: Array

    def variances(self, nodes: Array) -> Array:
        """For each step, the integral of the square of the surface at the forward."""
        return np.maximum(np.diff(self._integrals(nodes)[:, _AT_FORWARD]), 1e-300)

    def variances_by(self, nodes: Array) -> Array:
        """Their running total at each node."""
        return np.append(0.0, self.variances(nodes).cumsum())

    def activity(self, nodes: Array) -> Array:
        """For each step, its variance a year over the usual one: the lesser of the means so far and over all time."""
        integrals = self._integrals(nodes)
        means = np.minimum(integrals[1:] / nodes[1:, None], integrals[-1] / nodes[-1])
        rates = np.diff(integrals, axis=0) / np.diff(nodes)[:, None]
        return (_IMPORTANCE * rates / np.vstack([means[:1], means[:-1]])).max(axis=1)

    def quadrature(self, nodes: Array) -> list[tuple[Array, Array]]:
        """For each step, the times at which to read the surface and their weights. Most steps need only one."""
        integrals, cuts = self._integrals(nodes), nodes
        allowed = np.maximum(_STEP_TOLERANCE * np.diff(integrals, axis=0), _TOTAL_TOLERANCE * integrals[1:])
        for _ in range(_MOST_BISECTIONS):
            middles, steps = 0.5 * (cuts[1:] + cuts[:-1]), nodes.searchsorted(cuts[:-1], "right") - 1
            errors = np.diff(self._integrals(cuts), axis=0) - self._at(middles)[1] ** 2 * np.diff(cuts)[:, None]
            missed = (_IMPORTANCE * abs(errors) > allowed[steps]).any(axis=1)
            if not missed.any():
                break
            # The scan is densest where the surface changes, so cut at the median of its times within the piece.
            first, last = self.times.searchsorted(cuts[:-1][missed], "right"), self.times.searchsorted(cuts[1:][missed])
            cuts = np.union1d(cuts, np.where(last > first, self.times[(first + last - 1) // 2], middles[missed]))
        times, lengths = self._clear_of_smears(0.5 * (cuts[1:] + cuts[:-1])), np.diff(cuts)
        pieces = itertools.pairwise(cuts.searchsorted(nodes).tolist())
        return [(times[a:b], lengths[a:b] / (cuts[b] - cuts[a])) for a, b in pieces]

    def _clear_of_smears(self, times: Array) -> Array:
        for date in self.smeared[self.smeared > _SMEAR]:
            times = np.where(abs(times - date) < _SMEAR, date + np.copysign(_SMEAR, times - date), times)
        return times

    def _at(self, times: Array) -> tuple[Integers, Array]:
        """The row that each time follows, and the values at the time."""
        row = np.clip(self.times.searchsorted(times, "right") - 1, 0, len(self.times) - 2)
        share = (times - self.times[row]) / np.maximum(self.times[row + 1] - self.times[row], 1e-300)
        return row, self.values[row] + share.clip(0, 1)[:, None] * (self.values[row + 1] - self.values[row])

    @cached_property
    def _totals(self) -> Array:
        pieces = np.diff(self.times)[:, None] * _mean_square(self.values[:-1], self.values[1:])
        return np.vstack([np.zeros(len(_PROBES)), pieces.cumsum(axis=0)])

    def _integrals(self, times: Array) -> Array:
        row, values = self._at(times)
        return self._totals[row] + (times - self.times[row])[:, None] * _mean_square(self.values[row], values)


def scanned(
    surface: Surface, dates: Array, market: Market, mean_variance: Callable[[Array], Array] = np.ones_like
) -> Scan:
    """Scan up to the last of ``dates``, which are the times of all the days from zero on.

    The spot's variance is the square of the surface times ``mean_variance``, which thus places the probes.
    """
    horizon, first_times = float(dates[-1]), _first_times(surface, dates)
    times: list[Array] = []
    values: list[Array] = []
    breaks, smeared = [], [horizon] if surface.knots is None else []
    start, variance = 0, 0.0
    while start < len(first_times) - 1:
        last = int(first_times.searchsorted(_PROBE_LIFE * max(first_times[start], _DAY), "right")) - 1
        span = first_times[start : max(last, start + 1) + 1]
        middle = float(0.5 * (span[0] + span[-1]))
        forward = math.exp(market.log_forward(middle))
        if values:
            before, expected = values[-1][-1], variance * middle / max(span[0], _DAY)
        else:
            before = np.full(len(_PROBES), surface.near(middle, forward))
            expected = before[0] ** 2 * mean_variance(span[-1:])[0] * span[-1]
        probes = _Probes(surface, forward * np.exp(np.clip(math.sqrt(expected) * _PROBES, -100, 100)), span, before)
        if surface.knots is None:
            smeared += probes.resolve(dates)
        read_times, read_values = probes.readings()
        squares = _mean_square(read_values[:-1], read_values[1:])[:, _AT_FORWARD] * mean_variance(read_times[1:])
        variance, start = variance + float(squares @ np.diff(read_times)), start + len(span) - 1
        times.append(read_times)
        values.append(read_values)
        breaks += _breaks(read_times, read_values, dates)
    inside = np.unique([time for time in breaks if _JUMP_TIME < time < horizon - _JUMP_TIME])
    all_times = np.concatenate([[0.0], *times, [horizon]])
    return Scan(all_times, np.vstack([values[0][0], *values, values[-1][-1]]), inside, np.array(smeared))


def _first_times(surface: Surface, dates: Array) -> Array:
    """The knots of a table, and enough more for the probes to move; or else the middles of equal parts of each day."""
    horizon = dates[-1]
    if surface.knots is not None:
        moves = _DAY * _PROBE_LIFE ** np.arange(0.5, math.log(horizon / _DAY, _PROBE_LIFE))
        return np.unique(np.clip(np.concatenate([[0.0, horizon], surface.knots, moves]), 0.0, horizon))
    lengths = np.diff(dates)
    whole = lengths >= min(_JUMP_TIME, lengths.max())
    shares = (np.arange(_READINGS_A_DAY) + 0.5) / _READINGS_A_DAY
    return (dates[:-1][whole, None] + lengths[whole, None] * shares).ravel()


class _Probes:
    """Readings at fixed spots. Where the surface fails they are interpolated, so a failure is never a break."""

    def __init__(self, surface: Surface, spots: Array, times: Array, before: Array) -> None:
        self._surface, self._spots = surface, spots
        values = np.array([surface.raw(time, spots) for time in times.tolist()])
        for probe in np.flatnonzero(np.isnan(values).any(axis=0)):
            good = ~np.isnan(values[:, probe])
            values[:, probe] = np.interp(times, times[good], values[good, probe]) if good.any() else before[probe]
        self._readings = dict(zip(times.tolist(), values, strict=True))

    def readings(self) -> tuple[Array, Array]:
        """The times in order, and a row of values for each."""
        times = sorted(self._readings)
        return np.array(times), np.array([self._readings[time] for time in times])

    def resolve(self, dates: Array) -> list[float]:
        """Bisect in and next to each suspect interval until the surface is linear. Return the smeared dates."""
        times, values = self.readings()
        suspect = _change(values[:-1], values[1:]) > _SUSPECT_CHANGE
        pending, smeared = [], []
        for k in np.flatnonzero(np.convolve(suspect, [1, 1, 1])[1:-1]):
            start, end = times[k : k + 2].tolist()
            date = float(dates[dates.searchsorted(start)])
            if suspect[k] and start + _SMEAR < date < end - _SMEAR and self._sharpen(start, date, end):
                smeared.append(date)
            else:
                pending.append((k, start, end))
        most = _EXTRA_READINGS * (len(times) + _EXTRA_READINGS)
        spent = np.zeros(len(times), int)
        for k, start, end in pending:  # The list grows as it is read, so the widest intervals come first.
            if end - start > 0.25 * _JUMP_TIME and spent[k] < _MOST_IN_AN_INTERVAL and len(self._readings) < most:
                spent[k] += 1
                middle, chord = 0.5 * (start + end), 0.5 * (self._readings[start] + self._readings[end])
                self._readings[middle] = self._read(middle, chord)
                if _change(self._readings[middle], chord) > _LINEAR_ENOUGH:
                    pending += [(k, start, middle), (k, middle, end)]
        return smeared

    def _sharpen(self, start: float, date: float, end: float) -> bool:
        """If the change from ``start`` to ``end`` is a smeared jump at ``date``, record it as a sharp one."""
        first, last = self._readings[start], self._readings[end]
        before, after = self._read(date - _SMEAR, first), self._read(date + _SMEAR, last)
        blend = np.sqrt(0.5 * (before**2 + after**2))
        misfit = _change(np.array([first, self._read(date, blend), last]), np.array([before, blend, after])).max()
        if misfit > _SMEAR_MISFIT * _change(before, after):
            return False
        self._readings[math.nextafter(date, 0.0)], self._readings[date] = before, after
        return True

    def _read(self, time: float, otherwise: Array) -> Array:
        values = self._surface.raw(time, self._spots)
        return np.where(np.isnan(values), otherwise, values)


def _breaks(times: Array, values: Array, dates: Array) -> list[float]:
    """The jumps, and the ends of each steep stretch. One that is next to a date is put on it."""
    changes, lengths = _change(values[:-1], values[1:]), np.diff(times)
    jumps = (lengths <= _JUMP_TIME) & (changes > _SUSPECT_CHANGE)
    found = times[:-1][jumps].tolist()
    steep = ~jumps & (changes * _DAY > _STEEP_CHANGE * lengths)
    for first, last in np.flatnonzero(np.diff(steep, prepend=False, append=False)).reshape(-1, 2):
        if changes[first:last].sum() > _STEEP_CHANGE:
            found += [times[first], times[last]]
    nearest = (float(dates[abs(dates - time).argmin()]) for time in found)
    return [date if abs(date - time) <= _JUMP_TIME else time for time, date in zip(found, nearest, strict=True)]


def _change(before: Array, after: Array) -> Array:
    """The largest relative change at any probe, weighted by the probe's importance."""
    return (_IMPORTANCE * abs(after - before) / (0.5 * (after + before))).max(axis=-1)


def _mean_square(start: Array, end: Array) -> Array:
    """Of a linear function with these ends."""
    return (start * start + start * end + end * end) / 3
