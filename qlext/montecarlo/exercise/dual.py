"""How far a policy's price is under the true one, at most.

For any martingale M that starts at zero, the price is at most ``E[max over the dates of (h - M)]``, where h is the
discounted value of exercise. Take for M the martingale part of the policy's own value. With C the value of holding and
then following the policy, the bound exceeds the policy's price by the mean of the *gap*

    max over the dates k of [(h[k] - C[k] if the policy holds at k, else 0) + sum of (C[j] - h[j]) over the dates
                             j < k at which the policy exercises].

It is zero on every path if the policy is the best one. C comes from inner paths that start on each outer one. Their
noise can only raise the mean of the maximum, so they are added where the sign of ``h - C`` is in doubt. Dates at which
exercise cannot be best are left out.

Rogers (2002), "Monte Carlo valuation of American options", Mathematical Finance 12. Andersen and Broadie (2004),
"Primal-dual simulation algorithm for pricing multidimensional American options", Management Science 50. Broadie and
Cao (2008), "Improved lower and upper bound algorithms for pricing American options by simulation", Quantitative
Finance 8.
"""

from typing import NamedTuple

import numpy as np

from qlext.montecarlo.exercise.paths import Paths
from qlext.montecarlo.exercise.payoff import EarlyExercise, Stopping
from qlext.montecarlo.exercise.training import Trained
from qlext.montecarlo.samplers import Source
from qlext.sampling.jit import TILE, Array, Integers
from qlext.sampling.philox import derive_key

_DOUBT = 3.0  # A sign is in doubt within so many standard errors.
_FEWEST_INNER, _MOST_FIRST_INNER = 2, 64
_GROWTH = 3  # A date in doubt gets so many more inner paths for each that it has.
_PRIOR_PATHS = 8  # The noise that training saw counts as that of so many inner paths.
_POOL = 2**16  # The most inner paths, times assets, that are held at once.
_WORK_A_DATE = 40_000  # Python's own, in moving the inner paths on by a date.


class Gaps(NamedTuple):
    """The gaps on some outer paths."""

    #: A row for each right.
    gaps: Array
    work: float


def gaps(
    terms: EarlyExercise, trained: Trained, paths: Paths, count: int, seed: int, inflation: float, most_work: float
) -> Gaps:
    """A worker's task: the gaps on ``count`` outer paths, a multiple of ``TILE``.

    Inner paths are added until their noise adds about ``inflation`` to the mean gap, or the work is used up.
    """
    nested = _Nested(Stopping(terms, trained.policy, paths.context), paths, trained.noise, count, seed)
    wanted = nested.first_counts()
    while wanted.any():
        nested.sample(wanted)
        wanted = _GROWTH * nested.counts * nested.in_doubt(inflation)
        if nested.work * (1 + wanted.sum() / nested.counts.sum()) > most_work:
            break
    return Gaps(np.maximum(nested.terms(nested.errors_of_policy()).max(axis=2), 0.0), nested.work)


class _Nested:
    """Some outer paths, and their *nodes*: the dates and paths at which exercise may be best, in order of date."""

    def __init__(self, stopping: Stopping, paths: Paths, noise: Array, count: int, seed: int) -> None:
        assert count % TILE == 0
        self._stopping, self._paths, self._count = stopping, paths, count
        outer = np.empty((stopping.last + 1, *stopping.today.shape[:2], count))
        paths.fill(stopping, Source(seed, paths.generator), 0, stopping.today.repeat(count, axis=2), outer)
        self._source, self._drawn, self.work = Source(derive_key(seed, 0), paths.generator), 0, 0.0
        parts = []
        for date in np.flatnonzero(stopping.policy.dates.rights[0, :-1]).tolist():
            chosen, values = stopping.candidates(date, outer[date])
            position = outer[date].take(chosen, axis=2)
            advantages = stopping.advantages(date, position, values)
            parts.append((np.full(len(chosen), date), chosen, values, advantages, stopping.started(date, position)))
        joined = (np.concatenate(each, axis=-1) for each in zip(*parts, strict=True))
        self._dates, self._outer, self._values, self._advantages, self._states = joined
        self._stops, self._choices = self._advantages > 0, np.isfinite(self._advantages)
        self._prior = noise[self._dates, self._stops[0].astype(int)]
        #: For each node, its inner paths; and for each right, the sums of their outcomes less h, and of the squares.
        self.counts = np.zeros(len(self._dates), int)
        self._sums, self._squares = np.zeros((2, *self._stops.shape))

    def first_counts(self) -> Integers:
        """As many inner paths as would leave no doubt if the policy's own values were right."""
        needed = (_DOUBT * self._prior / (abs(self._advantages).min(axis=0) + 1e-300)).clip(0, _MOST_FIRST_INNER) ** 2
        return np.ceil(needed.clip(_FEWEST_INNER, _MOST_FIRST_INNER)).astype(int)

    def errors_of_policy(self) -> Array:
        """For each right and node, what the policy loses by its choice there. It is negative if the choice is right."""
        return np.where(self._stops, 1.0, -1.0) * self._choices * self._sums / self.counts

    def terms(self, losses: Array) -> Array:
        """For each right, outer path and date, the term of the maximum, or one that is no larger than another."""
        stopped, held = np.zeros((2, len(losses), self._count, self._stopping.last + 1))
        stopped[:, self._outer, self._dates] = losses * self._stops
        held[:, self._outer, self._dates] = np.maximum(losses, 0.0) * ~self._stops
        return stopped.cumsum(axis=2) + held

    def in_doubt(self, inflation: float) -> Array:
        """The nodes that may make the gap positive, unless all their noise adds under ``inflation`` to it."""
        from scipy.special import ndtr

        squares = np.maximum(self._squares - self._sums**2 / self.counts, 0.0) + _PRIOR_PATHS * self._prior**2
        errors = np.sqrt(squares / (self.counts - 1 + _PRIOR_PATHS) / self.counts) * self._choices + 1e-300
        losses = self.errors_of_policy()
        # A node matters only if the right exercises before it have not already put its term far under zero.
        matters = self.terms(losses + _DOUBT * errors)[:, self._outer, self._dates] > 0
        matters &= self._choices & (losses + _DOUBT * errors > 0)
        z = np.minimum(abs(losses), 10 * errors) / errors
        spurious = matters * errors * (np.exp(-0.5 * z * z) / np.sqrt(2 * np.pi) - z * ndtr(-z))
        total = abs(self._stopping.policy.dates.weights)[:, None] * spurious
        if total.sum(axis=1).max() <= inflation * self._count:
            return np.zeros(len(self.counts), bool)
        return (matters & (errors > 0.5 * np.average(errors, weights=spurious))).any(axis=0)

    def sample(self, counts: Integers) -> None:
        """Add so many inner paths at each node."""
        ends, size = np.cumsum(counts), _POOL // len(self._paths.markets)
        for first in range(0, ends[-1], size):
            self._sweep(ends.searchsorted(np.arange(first, min(first + size, ends[-1])), "right"))
        self.counts = self.counts + counts

    def _sweep(self, nodes: Integers) -> None:
        """Run an inner path from each of these nodes. All go forward together, each from its date until it stops."""
        stopping, paths = self._stopping, self._paths
        starts = self._dates[nodes].searchsorted(np.arange(stopping.last + 1))
        state, owners, ended, outcomes = np.empty((stopping.rows, 0)), nodes[:0], [], []
        cost = paths.work / stopping.last + stopping.cost_by_node
        for date in range(self._dates[nodes[0]], stopping.last):
            if len(new := nodes[starts[date] : starts[date + 1]]):
                state, owners = np.hstack([state, self._states.take(new, axis=1)]), np.append(owners, new)
            if len(owners):
                position = paths.step(stopping, self._source, self._drawn, date, stopping.position_in(state))
                stopping.advance(date + 1, state, position)
                self._drawn += -(-len(owners) // TILE) * TILE
                self.work += cost * len(owners) + _WORK_A_DATE
                if not (alive := state[stopping.alive].any(axis=0)).all():
                    ended.append(owners[~alive])
                    outcomes.append(state[stopping.outcomes].compress(~alive, axis=1))
                    state, owners = state.compress(alive, axis=1), owners[alive]
        owners = np.concatenate(ended)
        for right, excess in enumerate(np.hstack(outcomes) - self._values[owners]):
            self._sums[right] += np.bincount(owners, excess, len(self.counts))
            self._squares[right] += np.bincount(owners, excess**2, len(self.counts))
        self.work += stopping.cost_by_path * len(nodes)
