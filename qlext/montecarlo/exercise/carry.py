"""Where the curves bend, and so where an American right needs a date.

Exercise delivers some cash and some of each asset. Waiting costs or earns the *carry* of those: the change in their
discounted forwards. Bermudan prices see the curves only at their dates, so they are the same on curves that run
straight from date to date. The American price differs between the two kinds of curve by at most the *departure*: the
most by which the discounted forwards, in money, leave those straight lines in the step where the holder exercises.

It is the variance that a holder waits for. So if a model's coefficients change with time, the lines are straight in
the mean variance, and a calm stretch counts as one with a high carry.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qlext.montecarlo.dynamics import Ageing, Dynamics, MeanVariance
from qlext.sampling.jit import Array

_SHARP = 0.25  # A carry that changes by more than this share of itself moves the exercise boundary far.
_LEAST_PACE = 1e-3  # Of the clock's mean pace. It goes on even where the variance is zero.
_MOST_NODES = 512


class Carry(NamedTuple):
    """The curves at some times, between which their logs are linear."""

    times: Array
    clock: Array
    #: The logs of the discounted forwards of the cash and of each asset, in rows; and how much of each is delivered.
    logs: Array
    amounts: Array
    #: The departure that may be left.
    allowed: float

    def departures(self, nodes: Array) -> Array:
        """The largest in each step between some times."""
        (times, departures), out = self._departures(nodes), np.zeros(len(nodes) - 1)
        np.maximum.at(out, nodes.searchsorted(times) - 1, departures)
        return out

    def straightened(self, nodes: Array) -> Array:
        """The same times, and enough others between them for the departure to be within what is allowed.

        As in Douglas and Peucker's simplification of a line, each step is cut where the departure is largest.
        """
        while len(nodes) < _MOST_NODES:
            times, departures = self._departures(nodes)
            worst_first = np.argsort(-departures, kind="stable")[: np.count_nonzero(departures > self.allowed)]
            if len(worst_first) == 0:
                break
            _, firsts = np.unique(nodes.searchsorted(times[worst_first]), return_index=True)
            nodes = np.union1d(nodes, times[worst_first[firsts]])
        return nodes

    def turns(self, start: float, end: float) -> Array:
        """The times between two others at which the carry changes sharply, and by enough to matter."""
        nodes = self.straightened(np.array([start, end]))
        rates = self._changes(nodes) / np.diff(np.interp(nodes, self.times, self.clock))
        sizes = abs(rates).sum(axis=0)
        return nodes[1:-1][abs(np.diff(rates)).sum(axis=0) > _SHARP * np.maximum(sizes[:-1], sizes[1:])]

    def costs(self, spans: Sequence[tuple[float, float]]) -> Array:
        """What waiting through each span of time loses, on those parts of the delivery that lose by it."""
        totals = np.append(0.0, np.maximum(-self._changes(self.times), 0.0).sum(axis=0).cumsum())
        return np.diff(np.interp(spans, self.times, totals))[:, 0]

    def _logs_at(self, times: Array) -> Array:
        return np.array([np.interp(times, self.times, row) for row in self.logs])

    def _changes(self, nodes: Array) -> Array:
        return self.amounts[:, None] * np.exp(self.logs[:, :1]) * np.diff(self._logs_at(nodes))

    def _departures(self, nodes: Array) -> tuple[Array, Array]:
        inside = slice(self.times.searchsorted(nodes[0], "right"), self.times.searchsorted(nodes[-1]))
        clock, logs = np.interp(nodes, self.times, self.clock), self.logs[:, inside]
        lines = np.array([np.interp(self.clock[inside], clock, row) for row in self._logs_at(nodes)])
        return self.times[inside], abs(self.amounts[:, None] * (np.exp(logs) - np.exp(lines))).sum(axis=0)


def clock_of(dynamics: Dynamics, times: Array) -> Array:
    """The times themselves; or, under a model that changes before the last, the assets' total mean variance."""
    if Ageing.of(dynamics).steady_time >= times[-1]:
        return times
    total = np.zeros(len(times))
    for asset in dynamics.assets:
        variances = MeanVariance.of(asset).mean_quadratic_variation(times)
        total += [asset.deviation(time) ** 2 for time in times] if variances is None else variances
    return np.maximum.accumulate(total) / (total[-1] or 1.0) + _LEAST_PACE * times / times[-1]
