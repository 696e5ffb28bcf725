"""Choosing how fine a simulation must be, from coupled coarse and fine runs."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qlext.errors import AccuracyWarning, Error
from qlext.montecarlo.dynamics import Dynamics
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.run import Run, Workers
from qlext.montecarlo.simulation import Estimator, Job, Simulation
from qlext.montecarlo.stopping import Target, converge, convergence_rate
from qlext.payoffs.base import Payoff
from qlext.payoffs.market import Market
from qlext.sampling.jit import Array
from qlext.sampling.philox import Stream, derive_key

_PILOT_SAMPLES = 2**11
_MARGIN = 1.5  # Standard errors added to a measured difference.
_TRUSTED_RUNGS = 2  # How far past the last measured rung the bias is extrapolated.
_WILD_SECOND_MOMENT = math.log(1e4)


class Ladder(NamedTuple):
    """Ever finer ways to simulate. Each rung has the steps of the last, or each of them halved."""

    rung: Callable[[int], tuple[Dynamics, Grid]]
    top: int = 0
    #: The most that a rung keeps of the bias of the one below.
    ratio: float = 0.5

    @classmethod
    def fixed(cls, dynamics: Dynamics, grid: Grid) -> "Ladder":
        """No choice at all."""
        return cls(lambda level: (dynamics, grid))


@dataclass(frozen=True, eq=False)
class Pricing:
    """What was simulated and what came of it, with an entry for each value of each payoff."""

    simulation: Simulation
    samples: int
    values: Array
    errors: Array
    #: None if the steps and the scheme were not the engine's to choose.
    biases: Array | None


def price(
    ladder: Ladder, market: Market, payoffs: tuple[Payoff, ...], estimator: Estimator, target: Target, workers: Workers
) -> Pricing:
    """Choose a rung, and sample on it until the target is met."""

    def simulation(level: int, seed: int) -> Simulation:
        dynamics, grid = ladder.rung(level)
        grid = grid.all_observed() if any(payoff.continuous for payoff in payoffs) else grid
        return Simulation(dynamics, grid, market, payoffs, replace(estimator, seed=seed))

    def pilot(level: int) -> Job:
        """Its values are those of the rung above, then their excess over those of this one."""
        seed = derive_key(estimator.seed, Stream.PILOT, level)
        return Job([simulation(level + 1, seed), simulation(level, seed)], [(1.0, 0.0), (1.0, -1.0)])

    level, biases = 0, None
    if ladder.top > 0:
        climb = _climb_for_samples if target.tolerance is None else _climb_for_tolerance
        level, biases = climb(ladder, pilot, target, workers)
    chosen = simulation(level, estimator.seed)
    run = converge(Job([chosen]), target, workers)
    if chosen.wildness() > _WILD_SECOND_MOMENT:
        remedy = "" if estimator.controlled else "; controlVariate=True bounds most payoffs by put-call parity"
        warnings.warn(
            "the spot's tail is so heavy that the variance of this payoff is infinite or huge, so the price tends to"
            f" be too low and its error estimate far too small{remedy}",
            AccuracyWarning,
            stacklevel=2,
        )
    return Pricing(chosen, run.samples, run.values, run.errors, biases)


def _halves(run: Run) -> tuple[Array, Array, Array]:
    """The errors of a pilot's fine values, the sizes of its differences, and their errors."""
    width = len(run.values) // 2
    return run.errors[:width], abs(run.values[width:]), run.errors[width:]


def _rungs_to(ladder: Ladder, excess: float) -> int:
    """How many rungs divide the bias by ``excess``."""
    return math.ceil(math.log(min(excess, 1e100)) / -math.log(ladder.ratio)) if excess > 1 else 0


def _climb_for_tolerance(
    ladder: Ladder, pilot: Callable[[int], Job], target: Target, workers: Workers
) -> tuple[int, Array]:
    """The lowest rung whose bias is, with some margin, at most half the tolerance; and that bound."""
    assert target.tolerance is not None
    level = 0
    while True:
        run = Run(pilot(level), workers, _PILOT_SAMPLES)
        while True:
            errors, gaps, noise = _halves(run)
            needed = target.samples_needed(run, errors.max())
            target.refuse_if_hopeless(needed, run.job.simulations[0].cost)
            # The bias of a rung is the sum of the differences above it.
            bounds = (gaps + _MARGIN * noise) / (1 - ladder.ratio)
            rungs = _rungs_to(ladder, bounds.max() / (0.5 * target.tolerance))
            least = _rungs_to(ladder, (gaps - _MARGIN * noise).max() / (1 - ladder.ratio) / (0.5 * target.tolerance))
            # More pilot samples pay only while they cost less than the rungs that they might save.
            if rungs <= max(least, 1) or 8 * run.samples > min(needed, target.max_samples or math.inf) * 2**rungs:
                break
            target.refuse_if_hopeless(2 * run.samples, run.job.cost)
            run.extend(2 * run.samples)
        if level + max(least, min(rungs, 1 + _TRUSTED_RUNGS)) > ladder.top:
            raise Error(
                f"the bias, now at most {bounds.max():.2g}, cannot be brought under half the tolerance of"
                f" {target.tolerance:g} within the limits on steps and terms; loosen requiredTolerance"
            )
        if rungs <= 1 + _TRUSTED_RUNGS:
            return level + rungs, bounds * ladder.ratio**rungs
        level = min(level + rungs - 1 - _TRUSTED_RUNGS, ladder.top - 1)


def _climb_for_samples(
    ladder: Ladder, pilot: Callable[[int], Job], target: Target, workers: Workers
) -> tuple[int, Array]:
    """A rung whose bias, as far as a short pilot can see, is under half the standard error; and that bias."""
    assert target.samples is not None
    run = Run(pilot(0), workers, 1 << max(target.samples // 16, 1024).bit_length() - 1)
    errors, gaps, noise = _halves(run)
    allowed = 0.5 * errors * (run.samples / target.samples) ** convergence_rate(run.job)
    excess = (gaps - 2 * noise) / (1 - ladder.ratio) / np.maximum(allowed, 1e-300)
    level = min(_rungs_to(ladder, excess.max()), 1 + _TRUSTED_RUNGS, ladder.top)
    return level, np.maximum(gaps, noise) / (1 - ladder.ratio) * ladder.ratio**level
