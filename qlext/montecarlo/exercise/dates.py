"""When a holder may exercise, and the Bermudan dates that stand for an American right.

A Bermudan option with N dates is worth less than the American one by about ``a / N``. So with P(N) the price on some
dates, and P(N / 2) that on every other one of them, the American price is about ``2 P(N) - P(N / 2)``.

Paths may start right at the exercise boundary, today and after each dividend. With even dates that leaves an error of
the order of ``1 / N``. So from each such start the coarse dates lie at the squares of evenly spaced numbers, and the
error is of the order of ``1 / N**2``.

Both sets of dates would miss a kink of the curves alike, so their difference says nothing of it. The coarse dates
therefore include every kink that matters, and start anew where the carry changes sharply.

Geske and Johnson (1984), "The American put option valued analytically", Journal of Finance 39.
"""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qlext.montecarlo.exercise.carry import Carry
from qlext.montecarlo.market import TODAY, Market
from qlext.sampling.jit import Array, Integers

#: A step that is shorter than this only passes a dividend, or a day that the day counter leaves out.
SHORTEST_STEP = 1e-8
_TIME_UNIT = 2.0**-32  # The dates of two options in a book are then the same, or more than a rounding apart.
# On a lattice for Black-Scholes puts, the extrapolation's error is about this number over N times its own size
# P(N) - P(N / 2). With few dates, or even ones, it is at most that share of it.
_RESIDUAL, _LARGEST_RESIDUAL_SHARE = 3.0, 0.3
_HEDGES = 24  # In the whole life, if there were no exercise in it.


class Exercise(NamedTuple):
    """The terms of a right to exercise early."""

    #: Those of a Bermudan right that are not past, in order; or the first and the last of an American one.
    times: Array
    american: bool = False
    #: Whether the holder is paid at expiry, and not on exercise.
    pays_at_expiry: bool = False


class Dates(NamedTuple):
    """The times at which the paths are seen, from zero on, and one or two Bermudan rights on them."""

    times: Array
    #: A row for each right. Exercise today is not among them: it is weighed against the price.
    rights: NDArray[np.bool_]
    #: The price is this combination of the rights' prices.
    weights: Array
    #: The indices of today's dates, before and after its dividends, at which exercise is allowed and may be best.
    today: tuple[int, ...]
    #: The error of that, as a share of the difference between the first price and the last.
    residual_share: float = 0.0
    #: For each date, a further error of a path that stops there: the departure of the curves in its coarse step.
    departures: Array | float = 0.0

    @property
    def following(self) -> Integers:
        """For each date but the last, the next at which the first right may be exercised."""
        choices = np.flatnonzero(self.rights[0])
        return choices[choices.searchsorted(np.arange(len(self.times) - 1), "right")]


def dates_of(
    exercise: Exercise,
    markets: Sequence[Market],
    idle: Callable[[float, float], bool],
    carry: Carry | None,
    count: int,
    even: bool = False,
) -> Dates:
    """The dates of a Bermudan right; or about ``count`` for an American one, which are ``even`` if that is asked for.

    ``idle(start, end)`` tells whether exercise between two times is never better than at one of them. As in QuantLib,
    a Bermudan holder exercises on a dividend's date before the spot drops, and at expiry before or after. With no
    ``carry``, the curves are taken as straight.
    """
    first, expiry = exercise.times[0], exercise.times[-1]
    drops = np.hstack([(market.dividends.cum_times, market.dividends.ex_times) for market in markets])
    cum_times, ex_times = drops = drops[:, drops[1] <= expiry]
    if not exercise.american:
        allowed = np.concatenate([np.setdiff1d(exercise.times, ex_times), cum_times[np.isin(ex_times, exercise.times)]])
        return _dates([allowed], drops, expiry)
    ends = np.union1d(exercise.times, drops[:, ex_times >= first])
    if carry is not None:
        ends = np.unique(np.concatenate([ends, *(carry.turns(*span) for span in _spans(ends))]))
    waits = [span for span in _spans(ends) if idle(*span)]
    ends, spans = (
        np.setdiff1d(ends, [start for start, _ in waits]),
        [span for span in _spans(ends) if span not in waits],
    )
    if not spans:
        return _dates([ends], drops, expiry)
    power, lengths = 1 if even else 2, np.diff(spans)[:, 0]
    if carry is not None and not even and (costs := carry.costs(spans)).any():
        lengths = np.maximum(lengths, costs * lengths.sum() / costs.sum())  # A step's error grows with its carry.
    shares = lengths ** (1 / power)
    pairs = np.ceil(count / 2 * shares / shares.sum() - 1e-9).astype(int)
    fine, coarse = [ends], [ends]
    for (start, end), n in zip(spans, pairs, strict=True):
        planned = np.hstack([start, start + (end - start) * (np.arange(1, n) / n) ** power, end])
        nodes = planned if carry is None else carry.straightened(planned)
        inner = np.where(np.isin(nodes, planned), _rounded(nodes), nodes)[1:-1]
        coarse += [inner]
        fine += [inner, _rounded(np.mean(_spans(nodes), axis=1))]
    share = min(math.inf if even else _RESIDUAL / (2 * pairs.max()), _LARGEST_RESIDUAL_SHARE)
    # The noise of a later wait blurs the choices before it, so the hedge is renewed during it.
    hedges = [
        _rounded(np.linspace(start, end, math.ceil(_HEDGES * (end - start) / expiry) + 1)[1:-1])
        for start, end in waits
        if start > spans[0][0]
    ]
    dates = _dates([np.concatenate(fine), np.concatenate(coarse)], drops, expiry, hedges)._replace(residual_share=share)
    if carry is None:
        return dates
    departures = np.zeros(len(dates.times))
    for start, end in spans:
        within = (dates.times >= start) & (dates.times <= end)
        nodes = np.union1d([start, end], dates.times[within & dates.rights[1]])
        departures[within] = carry.departures(nodes)[nodes[1:-1].searchsorted(dates.times[within])]
    return dates._replace(departures=departures)


def _spans(times: Array) -> list[tuple[float, float]]:
    return [(start, end) for start, end in pairwise(times.tolist()) if end - start > SHORTEST_STEP]


def _rounded(times: Array) -> Array:
    return np.round(times / _TIME_UNIT) * _TIME_UNIT


def _dates(allowed: Sequence[Array], drops: Array, expiry: float, others: Sequence[Array] = ()) -> Dates:
    times = np.unique(np.concatenate([[0.0, expiry], drops.ravel(), allowed[0], *others]))
    rights = np.array([np.isin(times, each) for each in allowed])
    now = max(int(times[:-1].searchsorted(TODAY)), 1)
    today, rights[:, -1], rights[:, :now] = tuple(np.flatnonzero(rights[0, :now]).tolist()), True, False
    return Dates(times, rights, np.array([1.0] if len(allowed) == 1 else [2.0, -1.0]), today)
