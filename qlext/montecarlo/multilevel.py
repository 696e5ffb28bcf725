"""Reaching a tolerance by coupled levels, on which every sample counts towards both the price and its bias.

Level 0 estimates the price P(0) of the coarsest simulation. Each later level l simulates l and l - 1 on the same
random numbers, and gives two estimates: F of P(l), and D of P(l) - P(l - 1). With M the estimate of P(l - 1) so far,

    M' = (1 - w) F + w (M + D),

for the weight w between 0 and 1 that gives M' the least variance. All weights 1 is the method of Giles (2008),
"Multilevel Monte Carlo path simulation", Operations Research 56. A weight near 0 passes over the coarser levels where
they follow the fine paths poorly, as they do when the variance often touches zero; so this is never much worse than
sampling the finest level alone.

The bias of the finest level L is the sum of the differences beyond it. If each is at most r times the last, each D
bounds it by ``|D| r**(L - l + 1) / (1 - r)``.

Where D is nearly as noisy as F, the coarse levels add nothing to the price, and serve only to measure the bias. That is
cheapest on the coarsest level that can be trusted. So if the target allows, the estimator then *leaps*: it measures D
there, and samples a finer level alone, for which that bound is small enough.
"""

import itertools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qlext.errors import AccuracyWarning
from qlext.montecarlo.dynamics import Correlated
from qlext.montecarlo.rare_outcomes import RareOutcomes, safe_errors
from qlext.montecarlo.refinement import Refinement
from qlext.montecarlo.run import Run, Workers
from qlext.montecarlo.simulation import Job, Simulation
from qlext.montecarlo.target import Target
from qlext.sampling.jit import TILE, Array
from qlext.sampling.philox import Stream, derive_key

#: The first samples of level 0 and of a later one: 256 and 64 points for each of Sobol's replicates.
FIRST_SAMPLES, FIRST_COUPLED_SAMPLES = 2**13, 2**11
#: The standard errors that are added to a measured difference, for a bound on the bias.
BIAS_MARGIN = 1.0
# The standard errors by which a fine level's difference must stand out to cast doubt on what a coarser one says of the
# bias, which may fall more slowly than it should; and to prove a bias, which is tested many times.
_DOUBT, _PROOF = 1.5, 2.5
_HOPED_FOR = 0.5  # The share of its limit that a bias is taken to be, until it has been measured to that limit.
_TRUSTED_LEVELS = 3  # A difference says too little of the bias more levels on than this.
#: Levels are poorly coupled if D has this share of the variance of F. A leap takes the bias to be at least this share
#: of the D that it measures, however many levels it passes.
_POOR_COUPLING, _LEAST_BIAS_SHARE = 0.4, 0.24
_SOBOL_RATE = 0.65  # The error falls with about this power of the number of points.
_LARGEST_GROWTH = 16  # Of a level's samples in a round, since the forecast rests on those that it has.
_LEAST_WORK = 2**17  # Of a round. Deciding on it takes about as long.
_DIFFERENCE_WEIGHT = 2.0  # A new level's D may take a quarter of the price's variance, and has half that of the last.
_UNKNOWN = 1e150  # The variance of a difference that is not measured.
_HELD_BACK = 0.8  # Sobol points often beat the forecast, so a round takes only this share of it.


def coupled_job(simulation: Callable[[int, int], Simulation], level: int, seed: int) -> Job:
    """Its values are those of ``level``, and then their excess over those of the level before."""
    seed = derive_key(seed, Stream.LEVEL, level)
    fine, coarse = simulation(level, seed), simulation(level - 1, seed)
    if (antithetic := Correlated.of(fine.dynamics).antithetic_level()) is None:
        return Job([fine, coarse], [(1.0, 0.0), (1.0, -1.0)])
    return Job([fine, replace(fine, dynamics=antithetic), coarse], [(0.5, 0.5, 0.0), (0.5, 0.5, -1.0)])


def convergence_rate(job: Job) -> float:
    """The power of the number of samples with which the error falls."""
    return _SOBOL_RATE if job.replicated else 0.5


def rounded_samples(job: Job, samples: float) -> int:
    """At least so many. Sobol points go on to three or four times a power of two, where they are most even."""
    unit = max(1 << math.ceil(math.log2(samples)) >> 2, TILE) if job.replicated else TILE
    return math.ceil(samples / unit) * unit


class _Spread(NamedTuple):
    """The variances of a level's F and D, and their covariance."""

    fine: Array
    difference: Array
    covariance: Array


def _weights(spreads: Sequence[_Spread], given: Sequence[Array] | None = None) -> tuple[list[Array], Array]:
    """The best weight of each level after the first, unless they are given; and the variance that results."""
    variance, weights = spreads[0][0], []
    for index, (fine, difference, covariance) in enumerate(spreads[1:]):
        telescoped = variance + difference
        w = (fine - covariance) / (fine + telescoped - 2 * covariance + 1e-300) if given is None else given[index]
        weights.append(w := w * (w > 0) - (w - 1) * (w > 1))  # Clipped, for numbers and for arrays.
        variance = (1 - w) ** 2 * fine + w**2 * telescoped + 2 * w * (1 - w) * covariance
    return weights, variance


class _Level:
    """A level's run, and its F and D with their errors. A run with no coarse paths has a D of zero."""

    def __init__(self, job: Job, samples: int, workers: Workers) -> None:
        self.run, self.cost, self.rate = Run(job, workers, samples), job.cost, convergence_rate(job)
        self.coupled = len(job.weights) > 1

    @property
    def samples(self) -> int:
        return self.run.samples

    def samples_for(self, variance: float, tolerance: float) -> float:
        """A forecast of the samples that bring an estimate within the tolerance, if it has that variance now."""
        return self.samples * min(variance / tolerance**2, 1e100) ** (0.5 / self.rate)

    def read(self, coarsest: "_Level", rare: RareOutcomes) -> None:
        """Estimate with the slopes of level 0. A control has a bias of its own, so the sum telescopes only if every
        level takes the same multiple of it."""
        run, estimates = self.run, coarsest.run.estimates
        if self is coarsest:
            rare.measure(estimates)
        else:
            pairs = zip(run.statistics, itertools.cycle(estimates))
            estimates = [summary.estimate_with(each.slopes, run.job.replicated) for summary, each in pairs]
        unseen = rare.unseen(
            np.concatenate([each.deviations for each in estimates[: len(coarsest.run.estimates)]]), run.samples
        )
        width, (values, errors) = len(unseen), np.hstack([(each.values, each.errors) for each in estimates])
        self.fine, self.difference = values[:width], values[-width:] * self.coupled
        residuals = np.vstack([each.residuals for each in estimates])
        residuals /= np.sqrt((residuals**2).sum(axis=1, keepdims=True)) + 1e-300
        correlation = (residuals[:width] * residuals[-width:]).sum(axis=1)
        errors = np.array([errors[:width], errors[-width:] * self.coupled])
        covariance = correlation * errors.prod(axis=0)
        # A rare outcome of a continuous payoff comes alike on both levels.
        unseen = np.array([unseen, unseen * rare.discontinuous * self.coupled])
        #: From the samples alone; with one unseen outcome, to report; and with the full allowance for them.
        self.plain = _Spread(*errors**2, covariance)  # type: ignore[call-arg]
        self.reported = _Spread(*(errors**2 + (unseen / run.samples) ** 2), covariance)  # type: ignore[call-arg]
        self.safe = _Spread(*safe_errors(errors, unseen, run.samples) ** 2, covariance)  # type: ignore[call-arg]
        if self is not coarsest and not self.coupled:  # Nothing ties it to the levels before, so they get no weight.
            self.plain, self.reported, self.safe = (
                each._replace(difference=np.full(width, _UNKNOWN)) for each in (self.plain, self.reported, self.safe)
            )


class MultilevelEstimator:
    """The levels of one refinement so far. ``simulation(level, seed)`` sets one of them up."""

    def __init__(
        self,
        refinement: Refinement,
        simulation: Callable[[int, int], Simulation],
        seed: int,
        target: Target,
        workers: Workers,
    ) -> None:
        assert target.tolerance is not None
        self.refinement, self._simulation, self._seed = refinement, simulation, seed
        self._target, self._tolerance, self._workers = target, target.tolerance, workers
        coarsest = simulation(0, seed)
        self._rare, job = RareOutcomes(coarsest), Job([coarsest])
        self._prices, self._owners = coarsest.price_rows()
        samples = min(
            rounded_samples(job, max(target.samples or 0, target.first_share * FIRST_SAMPLES)), target.most_samples
        )
        self._levels = [level := _Level(job, samples, workers)]
        level.read(level, self._rare)
        #: After a leap: the levels that it passed over, and the bound on the bias.
        self._leap: tuple[int, Array] | None = None
        for _ in range(refinement.trusted if refinement.finest else 0):
            self._add_level()

    @property
    def runs(self) -> list[Run]:
        """Each level's run, from the coarsest."""
        return [level.run for level in self._levels]

    @property
    def finest(self) -> int:
        """The last level so far."""
        return len(self._levels) - 1 + (0 if self._leap is None else self._leap[0])

    def estimate(self) -> tuple[Array, Array, Array | None]:
        """The values, their standard errors, and bounds on their biases if there was a choice of level."""
        # What a payoff reports beside its price has the price's weights, so that the figures add up.
        weights = [w[self._owners] for w in _weights([level.safe for level in self._levels])[0]]
        values = self._levels[0].fine
        for w, level in zip(weights, self._levels[1:], strict=True):
            values = (1 - w) * level.fine + w * (values + level.difference)
        errors = np.sqrt(np.maximum(_weights([level.reported for level in self._levels], weights)[1], 0.0))
        return values, errors, self._bias()[1] if len(self._levels) > 1 else None

    def remaining_work(self) -> float:
        """A forecast of the work that `converge` would take."""
        plan, bias = self._plan(), float(np.mean(self._bias(), axis=0)[self._prices].max())
        added = self.refinement.levels_to_divide_bias(bias / self._target.bias)
        if self.finest + added > self.refinement.finest:
            return math.inf
        return self._work(plan) + (2**added - 1) * self._work_of_another_level() - self._work()

    def converge(self) -> None:
        """Add levels and samples until the error is within the tolerance, and the bias within half of it."""
        target, top = self._target, self._levels[-1].safe
        if target.leaps and len(self._levels) > 1 and (top.difference >= _POOR_COUPLING * top.fine)[self._prices].all():
            self._try_to_leap()
        while True:
            plan = self._plan()
            allowed = [min(samples, target.most_samples) for samples in plan]
            grows = [samples > level.samples for samples, level in zip(allowed, self._levels, strict=True)]
            if any(grows) and self._work(allowed) > target.max_work:
                if self._only_rare_outcomes_remain():
                    return
                raise target.too_much_work(max(plan), self._work(plan))
            least, most = (bound[self._prices].max() for bound in self._bias())
            # With few differences to trust, noise alone would add level after level; so the samples come first.
            premature = self.refinement.trusted > 1 and least <= target.bias and any(grows)
            if most > target.bias and not premature and self._leap is None:
                self._lower_bias(plan)
            elif any(grows):
                for level, samples in zip(self._levels, allowed, strict=True):
                    self._grow(level, samples)
            elif (error := self._error("safe")) <= self._tolerance or self._only_rare_outcomes_remain():
                return
            else:
                raise target.too_many_samples(error)

    def _try_to_leap(self) -> None:
        """Measure the last level's D, and leap; unless it is less work to go on with that level itself."""
        while ways := [way for way in self._leaps() if self._work() + way[0] < self._target.max_work]:
            (_, ahead, samples, share), top = min(ways, key=lambda way: way[0]), self._levels[-1]
            if samples is None:
                self._add_level()
            elif samples > top.samples:
                self._grow(top, min(max(samples, 1.5 * top.samples), 4 * top.samples))
            else:
                if ahead:
                    job = Job([self._simulation(self.finest + ahead, derive_key(self._seed, Stream.LEVEL, 0, 1))])
                    self._leap = ahead - 1, share * (abs(top.difference) + BIAS_MARGIN * top.reported.difference**0.5)
                    self._append(job, max(0.5 * self._samples_alone(), self._target.first_share * FIRST_SAMPLES))
                return

    def _leaps(self) -> Iterator[tuple[float, int, float | None, float]]:
        """For each way to go on: its work, the levels ahead, the samples that the last level needs or None for one
        more level first, and the share of D that bounds the bias."""
        r, top, coarsest = self.refinement.bias_ratio, self._levels[-1], self._levels[0]
        sizes, errors = abs(top.difference[self._prices]), top.reported.difference[self._prices] ** 0.5
        for more, ahead in itertools.product(range(3), range(self.refinement.finest - self.finest + 1)):
            share = r ** (ahead + 1) / (1 - r)
            if (ahead and share < _LEAST_BIAS_SHARE) or self.finest + more + ahead > self.refinement.finest:
                continue
            limit = self._target.bias / share
            expected = (
                np.where(errors > limit, np.maximum(sizes - _PROOF * errors, _HOPED_FOR * limit), sizes) * r**more
            )
            if (room := limit - expected).min() > 0:
                samples = top.samples * min((BIAS_MARGIN * errors / room).max(), 1e50) ** (1 / top.rate)
                added = max(samples, FIRST_COUPLED_SAMPLES) * 2**more if more else max(samples - top.samples, 0.0)
                final = coarsest.cost * 2 ** (self.finest + more + ahead) if ahead else top.cost * 2**more
                if samples <= self._target.most_samples:
                    yield added * top.cost + final * self._samples_alone(), ahead, None if more else samples, share

    def _samples_alone(self) -> float:
        """A forecast of those that one level needs to meet the tolerance."""
        coarsest = self._levels[0]
        return max(coarsest.samples_for(coarsest.safe.fine[self._prices].max(), self._tolerance), FIRST_COUPLED_SAMPLES)

    def _error(self, kind: str) -> float:
        return math.sqrt(max(_weights([getattr(level, kind) for level in self._levels])[1][self._prices].max(), 0.0))

    def _only_rare_outcomes_remain(self) -> bool:
        """Whether the samples themselves say that the target is met. If so, it warns that they may be too few."""
        bias = self._bias()[1][self._prices].max()
        if met := self._error("plain") <= self._tolerance and bias <= self._target.bias:
            message = "the payoff has a large outcome that is too rare to be sampled within maxSamples and maxWork"
            warnings.warn(f"{message}, so the price may be off by more than the tolerance", AccuracyWarning, 2)
        return met

    def _work(self, samples: Sequence[float] | None = None) -> float:
        counts = samples or [level.samples for level in self._levels]
        return sum(count * level.cost for count, level in zip(counts, self._levels, strict=True))

    def _work_of_another_level(self) -> float:
        """It takes twice the steps of the finest, for the samples that either its F or its D needs to be of use."""
        top = self._levels[-1]
        variances = np.minimum(top.safe.fine, _DIFFERENCE_WEIGHT * top.safe.difference)[self._prices]
        samples = top.samples_for(variances.max(), self._tolerance)
        return 2 * top.cost * max(samples, self._target.first_share * FIRST_COUPLED_SAMPLES)

    def _plan(self) -> list[float]:
        """The samples of each level that bring the worst price within the tolerance for the least work.

        Step by step, the forecast adds samples to the level on which they lower the variance most for their cost.
        """
        levels = self._levels
        worst = self._prices[_weights([level.safe for level in levels])[1][self._prices].argmax()]
        measured = [[float(part[worst]) for part in level.safe] for level in levels]

        def variance(plan: list[float]) -> float:
            factors = ((level.samples / count) ** (2 * level.rate) for level, count in zip(levels, plan, strict=True))
            pairs = zip(measured, factors, strict=True)
            return float(_weights([(a * f, b * f, c * f) for (a, b, c), f in pairs])[1])  # type: ignore[misc]

        plan = [float(level.samples) for level in levels]
        while (excess := (now := variance(plan)) / self._tolerance**2) > 1 and max(plan) < 1e100:
            growth = min(max(excess ** (0.5 / len(levels)), 1.15), 1e3)
            options = [[*plan[:k], plan[k] * growth, *plan[k + 1 :]] for k in range(len(plan))]
            gains = [(now - variance(each)) / (self._work(each) - self._work(plan)) for each in options]
            plan = options[int(np.argmax(gains))]
        return plan

    def _grow(self, level: _Level, samples: float) -> None:
        if samples > level.samples:
            wanted = samples * _HELD_BACK if level.run.job.replicated else samples
            wanted = min(max(wanted, level.samples + max(_LEAST_WORK / level.cost, 1)), _LARGEST_GROWTH * level.samples)
            level.run.extend(min(rounded_samples(level.run.job, wanted), self._target.most_samples))
            for each in self._levels if level is self._levels[0] else [level]:
                each.read(self._levels[0], self._rare)

    def _add_level(self) -> None:
        job = coupled_job(self._simulation, self.finest + 1, self._seed)
        fewest = self._target.first_share * FIRST_COUPLED_SAMPLES
        self._append(job, min(max(_LEAST_WORK / job.cost, fewest), FIRST_SAMPLES))

    def _append(self, job: Job, samples: float) -> None:
        self._levels.append(_Level(job, min(rounded_samples(job, samples), self._target.most_samples), self._workers))
        self._levels[-1].read(self._levels[0], self._rare)

    def _bias_estimates(self) -> list[tuple[_Level, Array, Array]]:
        """For each of the last few levels, what its difference says of the finest one's bias, and the error of that."""
        r, levels = self.refinement.bias_ratio, self._levels[self.refinement.trusted :][::-1]
        scaled = [(level, r ** (back + 1) / (1 - r)) for back, level in enumerate(levels[:_TRUSTED_LEVELS])]
        return [(level, s * abs(level.difference), s * np.sqrt(level.reported.difference)) for level, s in scaled]

    def _bias(self) -> tuple[Array, Array]:
        """The least and the most that the bias can be. The sharpest level gives the most, unless another belies it."""
        if self._leap is not None:
            return np.zeros(len(self._owners)), self._leap[1]
        if not (estimates := self._bias_estimates()):
            return np.zeros(len(self._owners)), np.zeros(len(self._owners))
        least, likely = (
            np.max([np.maximum(bias - margin * error, 0.0) for _, bias, error in estimates[:2]], axis=0)
            for margin in (_PROOF, _DOUBT)
        )
        return least, np.maximum(np.min([bias + BIAS_MARGIN * error for _, bias, error in estimates], axis=0), likely)

    def _lower_bias(self, plan: Sequence[float]) -> None:
        """Add a level; or, if that is cheaper and may do, samples that measure the bias better."""
        limit, target = self._target.bias, self._target
        least, most = self._bias()
        worst, options = self._prices[most[self._prices].argmax()], []
        estimates = self._bias_estimates() if least[self._prices].max() <= limit else []
        doubters = [each for each in estimates[:2] if each[1][worst] - _DOUBT * each[2][worst] > limit]
        for level, bias, error in doubters or estimates:
            # A difference that is mostly noise says nothing yet, so expect it to turn out small.
            expected = _HOPED_FOR * limit if error[worst] > limit else max(bias[worst] - 0.5 * error[worst], 0.0)
            if (room := limit - expected) > 0 and level.samples < target.most_samples:
                samples = level.samples * max(min(BIAS_MARGIN * error[worst] / room, 1e50) ** (1 / level.rate), 1.5)
                options.append(((samples - plan[self._levels.index(level)]) * level.cost, samples, level))
        work, samples, level = min(options, key=lambda option: option[0], default=(math.inf, 0.0, self._levels[0]))
        if self.finest < self.refinement.finest and self._work_of_another_level() < work:
            if (total := self._work() + 2 * FIRST_COUPLED_SAMPLES * self._levels[-1].cost) > target.max_work:
                raise target.too_much_work(max(plan), max(total, self._work(plan)))
            self._add_level()
        elif self._work() + work <= target.max_work:
            self._grow(level, min(samples, 4 * level.samples))
        else:
            raise target.too_much_bias(most[worst])
