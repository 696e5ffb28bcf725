"""A price, from a model's refinements and the accuracy that is asked for."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from qlext.errors import AccuracyWarning
from qlext.montecarlo.market import Market, pays_cash
from qlext.montecarlo.multilevel import (
    FIRST_COUPLED_SAMPLES,
    FIRST_SAMPLES,
    MultilevelEstimator,
    convergence_rate,
    coupled_job,
    rounded_samples,
)
from qlext.montecarlo.payoff import Payoff, Prepared
from qlext.montecarlo.refinement import Refinement
from qlext.montecarlo.run import Run, Workers
from qlext.montecarlo.simulation import Estimator, Job, Simulation
from qlext.montecarlo.target import Target
from qlext.sampling.jit import Array

_HEAVY_SECOND_MOMENT = math.log(1e4)  # Past this, most of the variance is on paths that a run does not see.
_WORTH_A_TRIAL = 12.0  # Another refinement is tried if the work that is left is this many times that of trying it.
_WORK_A_STEP = 2.0  # About the least, with its Sobol point.
_PILOT_SHARE, _FEWEST_PILOT_SAMPLES = 16, 1024  # Given a number of samples, a pilot run takes one in so many.
_PILOT_MARGIN = 2.0  # The standard errors by which a pilot's difference must stand out to count.
_MOST_PILOT_LEVELS = 3  # One difference says too little of the bias further on.


@dataclass(frozen=True, eq=False)
class Pricing:
    """What was simulated and what came of it, with an entry for each value of each payoff."""

    #: The runs that the values come from, from the coarsest level to the finest.
    runs: Sequence[Run]
    values: Array
    errors: Array
    #: None if the steps and the scheme were not the engine's to choose.
    biases: Array | None
    #: With early exercise, rows of lower and of upper values. They are NaN for a payoff that has none.
    bounds: Array | None = None
    #: Greeks take at least so many samples, even if the price needed fewer.
    fewest_for_greeks: int = 0
    #: The standard deviations over the seeds of a model that is itself calibrated by simulation.
    calibration_errors: Array | None = None
    #: If the finest level halves the steps of the one before: that one, and the share of its bias that is left.
    coarser: tuple[Simulation, float] | None = None

    @property
    def simulation(self) -> Simulation:
        """The finest."""
        return self.runs[-1].job.simulations[0]

    @property
    def samples(self) -> int:
        """Those of the level that has the most."""
        return max(run.samples for run in self.runs)

    @property
    def finest_samples(self) -> int:
        """The samples of the finest simulation alone that are about as much work as the price. Greeks take these."""
        if len(self.runs) == 1:
            return max(self.samples, self.fewest_for_greeks)
        job, work = Job([self.simulation]), sum(run.samples * run.job.cost for run in self.runs)
        return min(rounded_samples(job, max(work / job.cost, FIRST_SAMPLES)), max(self.samples, self.fewest_for_greeks))


def price(
    refinements: Sequence[Refinement],
    markets: Sequence[Market],
    payoffs: Sequence[Payoff],
    estimator: Estimator,
    target: Target,
    workers: Workers,
) -> Pricing:
    """Price on the first of the ``refinements``; or, for a tolerance, on the one that reaches it soonest."""
    model = refinements[0].level(0)[0]
    controlled = estimator.controlled and not pays_cash(markets)
    prepared = tuple(Prepared.of(payoff).prepared(model, markets, controlled) or payoff for payoff in payoffs)

    estimator = replace(estimator, to_tolerance=target.tolerance is not None)
    latest: dict[tuple[Refinement, int], Simulation] = {}

    def simulation(refinement: Refinement, level: int, seed: int) -> Simulation:
        if (known := latest.get((refinement, level))) is None:
            dynamics, grid = refinement.level(level)
            grid = grid.all_observed() if any(payoff.traits.monitors for payoff in prepared) else grid
            known = Simulation(dynamics, grid, tuple(markets), prepared, estimator)
        latest[refinement, level] = known.with_seed(seed)
        return latest[refinement, level]

    if target.tolerance is None:
        pricing = _to_samples(refinements[0], partial(simulation, refinements[0]), estimator.seed, target, workers)
    else:
        pricing = _to_tolerance(refinements, simulation, estimator.seed, target, workers)
    if pricing.simulation.log_second_moment() > _HEAVY_SECOND_MOMENT:
        remedy = "" if estimator.controlled else "; controlVariate=True bounds most payoffs by put-call parity"
        warnings.warn(
            "the spot's tail is so heavy that the variance of this payoff is infinite or huge, so the price tends to"
            f" be too low and its error estimate far too small{remedy}",
            AccuracyWarning,
            stacklevel=2,
        )
    return pricing


def _to_tolerance(
    refinements: Sequence[Refinement],
    simulation: Callable[[Refinement, int, int], Simulation],
    seed: int,
    target: Target,
    workers: Workers,
) -> Pricing:
    """Start each refinement that may be worth it, and go on with the one that has the least work left."""

    def started(refinement: Refinement) -> MultilevelEstimator:
        return MultilevelEstimator(refinement, partial(simulation, refinement), seed, target, workers)

    best = started(refinements[0])
    for refinement in refinements[1:]:
        trial = (FIRST_SAMPLES + 3 * FIRST_COUPLED_SAMPLES) * _WORK_A_STEP * len(refinement.level(0)[1].steps)
        work = best.remaining_work()
        if work > _WORTH_A_TRIAL * trial and (other := started(refinement)).remaining_work() < work:
            best = other
    best.converge()
    coarser = _coarser(best.refinement, partial(simulation, best.refinement), best.finest, seed)
    return Pricing(best.runs, *best.estimate(), coarser=coarser)


def _coarser(
    refinement: Refinement, simulation: Callable[[int, int], Simulation], level: int, seed: int
) -> tuple[Simulation, float] | None:
    halves = level > 0 and len(refinement.level(level)[1].steps) > len(refinement.level(0)[1].steps)
    return (simulation(level - 1, seed), refinement.bias_ratio) if halves else None


def _to_samples(
    refinement: Refinement, simulation: Callable[[int, int], Simulation], seed: int, target: Target, workers: Workers
) -> Pricing:
    """Sample one level: that whose bias, as far as a short pilot run can see, is under half the standard error."""
    assert target.samples is not None
    level, biases = 0, None
    if refinement.finest > 0:
        samples = 1 << max(target.samples // _PILOT_SHARE, _FEWEST_PILOT_SAMPLES).bit_length() - 1
        pilot = Run(coupled_job(simulation, refinement.trusted, seed), workers, samples)
        differences, (errors, difference_errors) = abs(np.split(pilot.values, 2)[1]), np.split(pilot.errors, 2)
        allowed = 0.5 * errors * (samples / target.samples) ** convergence_rate(pilot.job)
        excess = (differences - _PILOT_MARGIN * difference_errors) / (1 - refinement.bias_ratio)
        excess = (excess / np.maximum(allowed, 1e-300))[pilot.job.simulations[0].price_rows()[0]]
        first = refinement.trusted - 1
        level = min(first + refinement.levels_to_divide_bias(excess.max()), _MOST_PILOT_LEVELS, refinement.finest)
        share = refinement.bias_ratio ** (level - first) / (1 - refinement.bias_ratio)
        biases = share * np.maximum(differences, difference_errors)
    run = Run(Job([simulation(level, seed)]), workers, target.samples)
    return Pricing([run], run.values, run.errors, biases, coarser=_coarser(refinement, simulation, level, seed))
