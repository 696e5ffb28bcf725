"""Choi and Kwok's quadrature rule.

V' has its exact law, and I is its own mean given V, V' and mu, in the symbols of `transition`:

    I = (V + V') m_X h + alpha m_Z sigma**2 h**2.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from qlext.dynamics.heston.parameters import HestonParameters, decayed_time, mean_variance
from qlext.dynamics.heston.schemes.base import Stepper, StepRange, Tile, finish_step, sweep
from qlext.dynamics.heston.schemes.limits import ShortStepScheme
from qlext.dynamics.heston.schemes.transition import TRANSITION_SLOTS, next_variance, tail_moments, transition
from qlext.errors import Error, count, flag, positive
from qlext.sampling.draws import Draws
from qlext.sampling.jit import TILE, Array, kernel, lanes
from qlext.sampling.tables import per_step

_COST = 2.5  # Measured: a Poisson and a gamma variate.
_SLIGHT = 1e-4  # Under this relative change of the transform's argument, its second-order term is the more exact.


@dataclass(frozen=True)
class PoissonQuadrature(ShortStepScheme):
    """The exact next variance, with the integral's mean given both ends and the Poisson count.

    The integrated variance has its true mean for any step, and too little variance: see :meth:`missingVariance`.
    The bias falls at least in proportion to the step, and with its square once the steps are short.

    Parameters
    ----------
    martingaleCorrection : bool
        Whether the drift makes up for the missing variance, so that the discounted spot is a martingale.

    References
    ----------
    Choi and Kwok (2024), "Simulation schemes for the Heston model with Poisson conditioning", European Journal of
    Operational Research 314.
    """

    _bumpable = False

    martingaleCorrection: bool = True

    _weak_order: ClassVar[float] = 1.0  # Two is reached only when a step barely moves the variance.

    def __post_init__(self) -> None:
        flag("martingaleCorrection", self.martingaleCorrection)

    def missingVariance(self, parameters: HestonParameters, maturity: float, timeSteps: int) -> float:
        """The share of the variance of the integrated variance that the rule leaves out, on equal steps."""
        from scipy.integrate import quad

        if not isinstance(parameters, HestonParameters):
            raise Error(f"parameters must be a qlext.HestonParameters, got {type(parameters).__name__}")
        p, steps = parameters, count("timeSteps", timeSteps, 1, 10**6)
        times = np.linspace(0.0, positive("maturity", maturity), steps + 1)
        c, mean = transition(p, np.diff(times)), mean_variance(p, times)
        alpha = c["half_delta"] + 2 * c["rate"] * mean[:-1]
        missing = c["variance_by_ends"] @ (mean[:-1] + mean[1:]) + c["variance_by_alpha"] @ alpha
        total = quad(lambda t: mean_variance(p, t) * decayed_time(p, maturity - t) ** 2, 0, maturity, epsabs=0)[0]
        return float(missing / (p.sigma**2 * total))

    def _stepper(self, p: HestonParameters, h: Array, carry: Array) -> Stepper:
        c = transition(p, h)
        by_ends, by_alpha = _correction(p, h, c) if self.martingaleCorrection else (0.0, 0.0)
        coefficients = per_step(**c, drift_by_ends=by_ends, drift_by_alpha=by_alpha)
        return Stepper(_advance, coefficients, cost=_COST, slots=TRANSITION_SLOTS, leading=2)


def _correction(p: HestonParameters, h: Array, c: dict[str, Any]) -> tuple[Array, Array]:
    """``log E[exp(b (I - mean))]``, where ``b`` is the weight of the integral in the log of the forward.

    It comes from the Laplace transform of the integral, or from its variance where the transform would cancel.
    """
    b = p.rho * (p.kappa / p.sigma - 0.5 * p.rho)
    a = np.maximum(0.5 * h * np.array([[p.kappa], [abs(p.kappa - p.rho * p.sigma)]]), 1e-100)
    coth, log_sinh = a / np.tanh(a), a + np.log(-np.expm1(-2 * a) / a)
    by_ends = 2 * h / c["unit"] * (coth[0] - coth[1]) - b * c["mean_by_ends"]
    by_alpha = log_sinh[0] - log_sinh[1] - b * c["mean_by_alpha"]
    slight = abs(b) * c["unit"] < _SLIGHT * (np.pi**2 + a[0] ** 2)
    return (
        np.where(slight, 0.5 * b**2 * c["variance_by_ends"], by_ends),
        np.where(slight, 0.5 * b**2 * c["variance_by_alpha"], by_alpha),
    )


@kernel
def _step(c: Any, draws: Draws, tile: Tile) -> None:
    following, alpha, integrated, missing = lanes(), lanes(), lanes(), lanes()
    next_variance(c, draws, tile.variance, following, alpha)
    tail_moments(c, tile.variance, following, alpha, integrated, missing)
    by_ends, by_alpha = c.drift_by_ends, c.drift_by_alpha
    for i in range(TILE):
        tile.log_mean[i] += by_ends * (tile.variance[i] + following[i]) + by_alpha * alpha[i]
    finish_step(c, tile, following, integrated)


@kernel
def _advance(coefficients: Any, draws: Draws, span: StepRange) -> None:
    sweep(_step, coefficients, draws, span)
