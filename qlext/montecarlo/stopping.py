"""When to stop sampling."""

import math
from dataclasses import dataclass

from qlext.errors import Error
from qlext.montecarlo.run import Run, Workers
from qlext.montecarlo.samplers import MAX_SAMPLES
from qlext.montecarlo.simulation import Job
from qlext.sampling.jit import TILE

#: The default limit on the work towards a tolerance, in quadratic-exponential steps.
MAX_WORK = 2e11
_SECONDS_A_STEP = 6e-9
_FIRST_SAMPLES = 2**13
_SAMPLES_TO_TRUST_ZERO = 2**17  # Samples that are all alike may only have missed a rare event.
_SOBOL_RATE = 0.65  # The error falls with about this power of the number of points.


@dataclass(frozen=True)
class Target:
    """A number of samples, a standard error, or both."""

    samples: int | None
    tolerance: float | None
    max_samples: int | None = None
    max_work: float = MAX_WORK

    def samples_needed(self, run: Run, error: float) -> float:
        """About how many samples would bring ``error``, which is that of ``run``, down to the tolerance."""
        assert self.tolerance is not None
        ratio = min(error / self.tolerance, 1e100)
        return run.samples * ratio ** (1 / convergence_rate(run.job))

    def refuse_if_hopeless(self, samples: float, cost: float) -> None:
        """Raise if so many samples, at ``cost`` each, are too much work."""
        work = samples * cost
        if min(samples, self.max_samples or math.inf) * cost > self.max_work:
            raise Error(
                f"a tolerance of {self.tolerance:g} would take about {samples:.2g} samples and {work:.2g} steps of"
                f" work, an estimated cost of {_duration(work * _SECONDS_A_STEP)} on one core. The limit is maxWork"
                f" = {self.max_work:.2g}: loosen requiredTolerance, or raise maxWork"
            )


def convergence_rate(job: Job) -> float:
    """The power of the number of samples with which the error falls."""
    return _SOBOL_RATE if job.replicated else 0.5


def converge(job: Job, target: Target, workers: Workers) -> Run:
    """Sample until the target is met."""
    if target.tolerance is None:
        assert target.samples is not None
        return Run(job, workers, target.samples)

    most = target.max_samples or MAX_SAMPLES
    run = Run(job, workers, min(_rounded(job, max(target.samples or 0, _FIRST_SAMPLES)), most))
    while (error := float(run.errors.max())) > target.tolerance or _all_alike(run, most):
        needed = target.samples_needed(run, error) if error > target.tolerance else 16.0 * run.samples
        if error > target.tolerance:
            target.refuse_if_hopeless(max(needed, run.samples), job.cost)
        if run.samples >= most:
            raise Error(
                f"max number of samples ({most}) reached, while error ({error:g}) is still above tolerance"
                f" ({target.tolerance:g}); raise maxSamples or loosen requiredTolerance"
            )
        # Sobol points go on to three or four times a power of two. They overshoot less if the forecast is held back.
        wanted = max(0.7 * needed, run.samples + 1) if job.replicated else max(1.05 * needed, 1.1 * run.samples)
        run.extend(min(_rounded(job, min(wanted, 64 * run.samples)), most))
    return run


def _all_alike(run: Run, most: int) -> bool:
    random = len(run.job.simulations[0].grid.steps) > 0
    return random and not run.errors.all() and run.samples < min(_SAMPLES_TO_TRUST_ZERO, most)


def _rounded(job: Job, samples: float) -> int:
    unit = max(1 << math.ceil(math.log2(samples)) >> 2, TILE) if job.replicated else TILE
    return math.ceil(samples / unit) * unit


def _duration(seconds: float) -> str:
    for unit, length in (("years", 31_557_600), ("days", 86_400), ("hours", 3_600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:.3g} {unit}"
    return f"{seconds:.2g} seconds"
