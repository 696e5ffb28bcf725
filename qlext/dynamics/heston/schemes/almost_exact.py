"""The almost exact scheme."""

from dataclasses import dataclass

from qlext.dynamics.heston.schemes.poisson_trapezoid import EndpointScheme


@dataclass(frozen=True)
class AlmostExact(EndpointScheme):
    """The exact, noncentral chi-square next variance, with the step's first variance for the integral. Order one.

    The error of that rule is divided by sigma in the spot's drift, so the scheme refuses a tiny sigma unless the
    variance starts at its long-run level.

    References
    ----------
    Mekrami, "Pricing under stochastic volatility: simulation of the Heston model", algorithm 4.
    """

    def _start_weight(self) -> float:
        return 1.0
