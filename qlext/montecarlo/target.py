"""The accuracy that is asked for, and the limits on reaching it."""

import math
from dataclasses import dataclass

from qlext.errors import Error
from qlext.montecarlo.samplers import MAX_SAMPLES

#: The default limit on the work towards a tolerance: some 20 minutes on one core.
MAX_WORK = 2e11
#: The share of a tolerance that the bias may take.
BIAS_SHARE = 0.5
_SECONDS_A_UNIT_OF_WORK = 6e-9


@dataclass(frozen=True)
class Target:
    """A number of samples, a standard error, or both."""

    samples: int | None
    tolerance: float | None
    max_samples: int | None = None
    max_work: float = MAX_WORK
    #: A bias that no finer steps would lower, such as that of an exercise policy.
    reserved_bias: float = 0.0
    #: Whether the bias is known to fall at its full order from the first level on, so that levels may be passed over.
    leaps: bool = False
    #: Each level starts with this share of the usual samples. It is less where samples are dear and vary little.
    first_share: float = 1.0

    @property
    def bias(self) -> float:
        """The most bias that the scheme may leave."""
        assert self.tolerance is not None
        return BIAS_SHARE * self.tolerance - self.reserved_bias

    @property
    def most_samples(self) -> int:
        """The limit on the samples of a level."""
        return self.max_samples or MAX_SAMPLES

    def too_much_work(self, samples: float, work: float) -> Error:
        """The error for a forecast of so many samples and so much work."""
        return Error(
            f"a tolerance of {self.tolerance:g} would take about {samples:.2g} samples and {work:.2g} steps of"
            f" work, an estimated cost of {_duration(work * _SECONDS_A_UNIT_OF_WORK)} on one core. The limit is"
            f" maxWork = {self.max_work:.2g}: loosen requiredTolerance, or raise maxWork"
        )

    def too_many_samples(self, error: float) -> Error:
        """The error for a run that has all the samples that it may."""
        return Error(
            f"max number of samples ({self.most_samples}) reached, while error ({error:g}) is still above tolerance"
            f" ({self.tolerance:g}); raise maxSamples or loosen requiredTolerance"
        )

    def too_much_bias(self, bias: float) -> Error:
        """The error for a run that is on its finest level."""
        return Error(
            f"the bias, now at most {bias:.2g}, cannot be brought under half the tolerance of {self.tolerance:g}"
            " within the limits on steps, terms and samples; loosen requiredTolerance"
        )


def _duration(seconds: float) -> str:
    for unit, length in (("years", 31_557_600), ("days", 86_400), ("hours", 3_600), ("minutes", 60)):
        if math.isfinite(seconds) and seconds >= 2 * length:
            return f"{seconds / length:.3g} {unit}"
    return f"{seconds:.2g} seconds"
