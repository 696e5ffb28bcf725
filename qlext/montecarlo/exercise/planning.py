"""Choosing the dates and the training paths, so that what early exercise adds to the bias fits a tolerance.

A right's true price lies between its policy's price and that plus the dual's gap. For an American option, whose price
is taken as ``2 P(N) - P(N / 2)``, the true one is thus at most twice the first gap above, and the second gap below.
The extrapolation's own error widens both sides.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from qlext.montecarlo.exercise.dates import Dates, dates_of
from qlext.montecarlo.exercise.dual import gaps
from qlext.montecarlo.exercise.forecast import check_reach
from qlext.montecarlo.exercise.paths import Paths
from qlext.montecarlo.exercise.payoff import EarlyExercise, Policy, Stopping
from qlext.montecarlo.exercise.today import weigh_today
from qlext.montecarlo.exercise.training import Trained, most_paths, train
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import Market
from qlext.montecarlo.multilevel import BIAS_MARGIN
from qlext.montecarlo.payoff import Payoff
from qlext.montecarlo.refinement import Refinement, Stepping
from qlext.montecarlo.run import Workers, explained
from qlext.montecarlo.simulation import Estimator
from qlext.montecarlo.target import Target
from qlext.montecarlo.threads import in_order, pool
from qlext.sampling.jit import TILE, Array
from qlext.sampling.philox import Stream, derive_key

#: The share of a tolerance that early exercise may add to the bias. The scheme has the rest of a half.
EXERCISE_SHARE = 0.42
# The extrapolation's part of that, at first and once a policy has needed more room; and the most that counts.
_EXTRAPOLATION_SHARES, _LARGEST_EXTRAPOLATION_SHARE = (0.17, 0.1), 0.28
_DEPARTURE_SHARE = 0.25  # The most by which the curves may bend between two dates. The mean is far less.
# Given N samples and no tolerance, the aim is this share of the standard error that N plain samples would have.
_SHARE_OF_PLAIN_ERROR = 0.05
_FEWEST_DATES, _MOST_DATES = 16, 1024
# The dual's work grows with the square of the dates. More steps than this lie between dates that the engine chooses.
_MOST_FIXED_DATES = 400
_PILOT_PATHS = 4 * TILE
# The first policy has at least so many paths for each right, and so many paths times dates. Each later one has
# that many times more.
_FIRST_PATHS, _FIRST_NODES, _GROWTH = 6 * TILE, 2**16, 4
_EFFORTS, _EFFORTS_FOR_SAMPLES = 5, 3
_OUTER_NODES = 2**13  # Outer paths times dates, in a task of the dual.
_ROUNDS = (1, 1, 2, 4, 8)  # The tasks that are added until the gap is known well enough.
_PATIENCE = 3.0  # No more are added once they have taken so many times the work of training a better policy.
_INFLATION_SHARE = 0.5  # Of the gap that is allowed, what the inner paths' noise may add to it.
# A good policy's gap is zero on most paths. The bound allows for one more that is this share of an outcome's noise.
_MISTAKE_SHARE = 0.25
_TASK_WORK = 5e7  # The most for the first policy, some 0.3 s. It doubles with each later one.
_LEAST_BIAS_SHARE = 0.05  # Of a tolerance. The dual sees only today's spot, and a policy may lose more beside it.
_TRAINING, _DUAL, _TODAY = range(3)

#: About so many dates for an American right.
_Calendar = Callable[[int], Dates]


class Bounds(NamedTuple):
    """How far the true price may be below and above the mean of a policy's samples; and the least that it can be."""

    below: float = 0.0
    above: float = 0.0
    least: float = 0.0
    #: The part of both that comes from steps that the user has fixed, to which a tolerance does not apply.
    excused: float = 0.0

    @property
    def bias(self) -> float:
        """The farther of the two."""
        return max(self.below, self.above)


class _Attempt(NamedTuple):
    policy: Policy
    paths: Paths
    bounds: Bounds


@dataclass(frozen=True, eq=False)
class Planner:
    """``refinements(payoffs)`` gives the ways to simulate. Steps that the user has fixed are an American's dates."""

    refinements: Callable[[Sequence[Payoff]], Sequence[Refinement]]
    stepping: Stepping
    markets: Sequence[Market]
    target: Target
    seed: int
    workers: Workers

    def fit(self, terms: EarlyExercise, estimator: Estimator) -> tuple[Payoff, Bounds]:
        """A payoff that can be priced like any other, and the bounds on what its price misses."""
        given = self.stepping.grid(Grid.through(terms.exercise.times[-1:]))
        steps = None if given is None or len(given.steps) > _MOST_FIXED_DATES else len(given.steps)
        calendar = partial(dates_of, terms.exercise, self.markets, partial(terms.idle, self.markets))
        dates = calendar(None, steps or _FEWEST_DATES, even=steps is not None)
        if not dates.rights[0, :-1].any() and (not dates.today or len(dates.times) == 1) and (same := terms.european()):
            return same, Bounds()
        if len(dates.times) == 1:
            basis, (_, delivery) = (
                terms.basis(self.paths(terms, dates).context, dates),
                terms.best_today(self.markets, dates),
            )
            return replace(terms, policy=Policy(dates, basis, (), (), immediate=delivery)), Bounds()
        paths = self.paths(terms, dates)
        tolerance = self.target.tolerance or self._aim(paths)
        calendar = partial(calendar, terms.carry(self.markets, paths.dynamics, _DEPARTURE_SHARE * tolerance))
        straight, dates = dates, calendar(steps or _FEWEST_DATES, even=steps is not None)
        if not np.array_equal(dates.times, straight.times):
            paths = self.paths(terms, dates)
        attempts = self._attempts(terms, dates, paths, calendar if steps is None else None, tolerance, estimator)
        best = min(attempts, key=lambda attempt: attempt.bounds.bias)
        return self._with_today(terms, best, tolerance)

    def _attempts(
        self,
        terms: EarlyExercise,
        dates: Dates,
        paths: Paths,
        calendar: _Calendar | None,
        tolerance: float,
        estimator: Estimator,
    ) -> Iterator[_Attempt]:
        """Ever better policies, until one is good enough or the next would be past a limit.

        With no ``calendar``, the dates are fixed.
        """

        def fitted(dates: Dates, paths: Paths, count: int, *labels: int) -> Trained:
            trained = train(terms, dates, paths, count, self._key(_TRAINING, *labels), self.workers)
            check_reach(terms, trained, paths, estimator, self.target, self.workers)
            return trained

        pilot = None
        if calendar is not None and dates.residual_share > 0:
            pilot = fitted(dates, paths, _PILOT_PATHS)
        work, forecast, efforts = 0.0, 0.0, _EFFORTS if self.target.tolerance else _EFFORTS_FOR_SAMPLES
        for effort in range(efforts):
            if calendar is not None and pilot is not None and effort < len(_EXTRAPOLATION_SHARES):
                dates, forecast = _enough_dates(calendar, pilot, _EXTRAPOLATION_SHARES[effort] * tolerance)
                paths = self.paths(terms, dates)
            first = max(_FIRST_PATHS * len(dates.rights), 1 << (_FIRST_NODES // len(dates.times)).bit_length() - 1)
            count = min(first * _GROWTH**effort, most := most_paths(dates, len(self.markets)))
            trained = fitted(dates, paths, count, effort)
            residual = max(dates.residual_share * trained.extrapolation, forecast) + trained.departure
            excused = 0.0 if calendar else residual
            allowed = EXERCISE_SHARE * tolerance - min(residual - excused, _LARGEST_EXTRAPOLATION_SHARE * tolerance)
            work += (training := count * (paths.work + 3 * len(dates.times) * trained.policy.basis.cost))
            final = effort + 1 == efforts or count == most or _GROWTH * work > self.target.max_work
            (below, above), spent = self._bound(
                terms, trained, paths, allowed, effort, None if final else _GROWTH * training
            )
            yield _Attempt(trained.policy, paths, Bounds(below + residual, above + residual, excused=excused))
            if final or max(below, above) <= allowed:
                return
            work += spent
            if pilot is not None:  # It has a better measure of the extrapolation.
                pilot = trained

    def paths(self, terms: EarlyExercise, dates: Dates) -> Paths:
        """The cheapest of the coarsest simulations. A small bias in these paths costs a policy only its square."""
        untrained = replace(terms, exercise=terms.exercise._replace(times=dates.times), policy=None)
        choices = [Paths(*choice.level(0), self.markets) for choice in self.refinements([untrained])]
        return min(choices, key=lambda paths: paths.work)

    def _key(self, *labels: int) -> int:
        return derive_key(self.seed, Stream.PAYOFF, *labels)

    def _aim(self, paths: Paths) -> float:
        pairs = zip(self.markets, paths.dynamics.assets, strict=True)
        spread = max(market.spot * min(asset.deviation(paths.grid.maturity), 1.0) for market, asset in pairs)
        return _SHARE_OF_PLAIN_ERROR * spread / math.sqrt(self.target.samples or 1) + 1e-300

    def _bound(
        self, terms: EarlyExercise, trained: Trained, paths: Paths, allowed: float, effort: int, better: float | None
    ) -> tuple[Array, float]:
        """How far the true price may be below and above the policy's, by the dual; and the work that took.

        ``better`` is the work of training a better policy, if there may be one.
        """
        dates, workers = trained.policy.dates, self.workers
        if not dates.rights[0, :-1].any():
            return np.zeros(2), 0.0
        sides = np.maximum([-dates.weights, dates.weights], 0.0)
        count, work = TILE * max(_OUTER_NODES // (TILE * len(dates.times)), 1), 0.0
        found: list[Array] = []
        mistake = _MISTAKE_SHARE * float(np.median(trained.noise[dates.rights[0, :-1], 0]))
        limits = _INFLATION_SHARE * allowed, min(_TASK_WORK * 2**effort, self.target.max_work)
        for more in _ROUNDS:
            keys = [self._key(_DUAL, effort, len(found) + k) for k in range(more)]
            with pool(1 if workers.executor else min(workers.threads, more)) as threads:
                tasks = [(terms, trained, paths, count, key, *limits) for key in keys]
                results = in_order(workers.executor or threads, gaps, tasks, more)
                for result in explained(results) if workers.executor else results:
                    found.append(np.einsum("sr,ri->si", sides, result.gaps))
                    work += result.work
            samples = np.hstack(found)
            means, errors = samples.mean(axis=1), samples.std(axis=1) / math.sqrt(samples.shape[1])
            bounds = means + BIAS_MARGIN * errors + sides.sum(axis=1) * mistake / samples.shape[1]
            # More outer paths only narrow the margin; they cannot mend a policy.
            hopeless = means + BIAS_MARGIN * errors * (math.sqrt(len(found) / sum(_ROUNDS)) if better else -1.0)
            if bounds.max() <= allowed or hopeless.max() > allowed or self.target.tolerance is None:
                break
            if better and work > _PATIENCE * better:
                break
        return bounds, work

    def _with_today(self, terms: EarlyExercise, best: _Attempt, tolerance: float) -> tuple[Payoff, Bounds]:
        """Exercise today if holding is plainly worth less. Otherwise that only bounds the price from below."""
        policy, paths, bounds = best
        least, delivery = terms.best_today(self.markets, policy.dates)
        if least <= 0:
            return replace(terms, policy=policy), bounds
        stopping, bias = Stopping(terms, policy, paths.context), max(bounds.bias, _LEAST_BIAS_SHARE * tolerance)
        verdict = weigh_today(delivery, stopping, paths, self._key(_TODAY), bias)
        if not verdict.plainly_best:
            return replace(terms, policy=policy._replace(spot_errors=verdict.spot_errors)), bounds._replace(least=least)
        bounds = bounds._replace(below=0.0, above=max(verdict.excess + bounds.above, 0.0), least=least)
        return replace(terms, policy=policy._replace(immediate=delivery)), bounds


def _enough_dates(calendar: _Calendar, pilot: Trained, allowed: float) -> tuple[Dates, float]:
    """Enough dates, and the extrapolation's error on them if its size falls with their number."""
    dates, count = calendar(_FEWEST_DATES), _FEWEST_DATES
    size = pilot.extrapolation * pilot.policy.dates.rights[0].sum()
    while (error := dates.residual_share * size / dates.rights[0].sum()) > allowed and count < _MOST_DATES:
        dates = calendar(count := min(count + 2 * math.ceil(count / 16), _MOST_DATES))
    return dates, error
