"""The almost exact scheme: V' from its exact law, and ``I = V h``."""

from dataclasses import dataclass
from typing import ClassVar

from qlext.dynamics.heston.schemes.poisson_trapezoid import EndpointScheme


@dataclass(frozen=True)
class AlmostExact(EndpointScheme):
    """The exact, noncentral chi-square next variance, with the step's first variance for the integral. Order one.

    The error of that rule is divided by sigma in the spot's drift, so the scheme refuses a tiny sigma unless the
    variance starts at its long-run level.

    References
    ----------
    Mekrami, "Pricing under stochastic volatility: simulation of the Heston model", section 1.4 and algorithm 4.
    """

    _weak_order: ClassVar[float] = 1.0  # That of the rectangle rule.

    def _start_weight(self) -> float:
        return 1.0
