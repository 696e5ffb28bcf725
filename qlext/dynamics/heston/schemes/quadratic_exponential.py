"""Andersen's quadratic-exponential scheme, in his symbols and with his equations' numbers.

The next variance V' has its true mean m (17) and variance s2 (18). With ``psi = s2 / m**2``, a normal Z and
``U = Phi(Z)``, it is, up to the critical psi,

    V' = a (b + Z)**2 (23),    b2 = b**2 = 2 / psi - 1 + sqrt(2 / psi) sqrt(2 / psi - 1) (27),    a = m / (1 + b2) (28),

and past it,

    V' = max(log((1 - p) / (1 - U)), 0) / beta,    p = (psi - 1) / (psi + 1) (29),    beta = (1 - p) / m (30).

Given V', the change of the log of the spot over its forward is normal (33), with the mean ``K0 + K1 V + K2 V'`` and the
variance ``K3 V + K4 V'``. The martingale correction replaces K0 with ``-log(M) - (K1 + K3 / 2) V``, where
``A = K2 + K4 / 2`` and ``M = E[exp(A V')]``.

As sigma falls, b2 and K0 to K2 grow without bound and their terms cancel. So the kernel works with
``ab2 = a b2 = sqrt(m**2 - s2 / 2)`` and with ``V' - m``, and writes the mean as

    A (V' - m) + drift - (K3 V + K4 V') / 2,    drift = K0 + (K1 + K3 / 2) V + A m,    or else A m - log(M).
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from qlext.dynamics.heston.parameters import HestonParameters, decayed_time
from qlext.dynamics.heston.schemes.base import Stepper, StepRange, Tile, sweep
from qlext.dynamics.heston.schemes.limits import ShortStepScheme
from qlext.errors import flag, real
from qlext.sampling.draws import Draws, normals
from qlext.sampling.jit import TILE, Array, index_lanes, kernel, lanes, lanewise, polynomial, select
from qlext.sampling.maths import larger, log, normal_cdf, smaller
from qlext.sampling.packing import gather, pack, scatter, whole_vectors
from qlext.sampling.tables import per_step

# Within this radius, eleven terms of the series of log(1 + x) / x have every digit, and are quicker than a logarithm.
_SERIES_RADIUS, _LOG1P = 0.05, tuple((-1) ** k / (k + 1) for k in range(11))
# Phi(-z) is above (1 - z / reach)**4 / 2 for a positive z, and above a line with this slope and cap for a negative one.
_BOUND_REACH, _BOUND_SLOPE, _BOUND_CAP = 3.2, 0.3, 0.8


@dataclass(frozen=True)
class QuadraticExponential(ShortStepScheme):
    """The QE scheme: the next variance has its true mean and variance, and its integral is a trapezoid.

    It is the cheapest scheme that copes with a violated Feller condition. Its bias falls at least in proportion to
    the step.

    Parameters
    ----------
    martingaleCorrection : bool
        Whether each step's drift is set so that the discounted spot is exactly a martingale.
    criticalPsi : float
        The squared coefficient of variation, from 1 to 2, past which the next variance is exponential with an atom at
        zero instead of a squared normal.
    gamma1 : float
        The weight of a step's first variance in its integral.

    References
    ----------
    Andersen (2008), "Simple and efficient simulation of the Heston stochastic volatility model", Journal of
    Computational Finance 11.
    """

    martingaleCorrection: bool = True
    criticalPsi: float = 1.5
    gamma1: float = 0.5

    _weak_order: ClassVar[float] = 1.0  # It nears two on short steps, but no theorem gives that.

    def __post_init__(self) -> None:
        flag("martingaleCorrection", self.martingaleCorrection)
        real("criticalPsi", self.criticalPsi, 1.0, 2.0)
        real("gamma1", self.gamma1, 0.0, 1.0)

    def _log_spot_coefficients(self, p: HestonParameters, h: Array) -> tuple[Array, Array, Array, Array, Array]:
        """K0 to K4."""
        gamma1_h, gamma2_h = self.gamma1 * h, (1 - self.gamma1) * h
        K0 = -p.rho * p.kappa * p.theta / p.sigma * h
        K1 = gamma1_h * (p.kappa * p.rho / p.sigma - 0.5) - p.rho / p.sigma
        K2 = gamma2_h * (p.kappa * p.rho / p.sigma - 0.5) + p.rho / p.sigma
        return K0, K1, K2, gamma1_h * (1 - p.rho**2), gamma2_h * (1 - p.rho**2)

    def _stepper(self, p: HestonParameters, h: Array, carry: Array) -> Stepper:
        decay, decayed = np.exp(-p.kappa * h), decayed_time(p, h)
        m_at_zero = p.kappa * p.theta * decayed
        K0, K1, K2, K3, K4 = self._log_spot_coefficients(p, h)
        A = K2 + K4 / 2
        coefficients = per_step(
            decay=decay,
            m_at_zero=m_at_zero,
            s2_scale=p.sigma**2 * decayed,
            psi_c=self.criticalPsi,
            gamma1_h=self.gamma1 * h,
            gamma2_h=(1 - self.gamma1) * h,
            A=A,
            residual=1 - p.rho**2,
            corrected=self.martingaleCorrection,
            drift_at_zero=K0 + A * m_at_zero,
            drift_by_variance=K1 + K3 / 2 + A * decay,
        )
        return Stepper(_advance, coefficients, cost=1.0, slots=1)

    def _start_weight(self) -> float | None:
        return None if self.martingaleCorrection else self.gamma1

    def _refusal(self, p: HestonParameters, h: Array) -> str | None:
        # The heaviest exponential tail that either branch can have, whatever the variance.
        tail = max(0.5 + 0.5 / self.criticalPsi, 1 / (1 + math.sqrt(1 - self.criticalPsi / 2)))
        _, _, K2, _, K4 = self._log_spot_coefficients(p, h)
        if self.martingaleCorrection and ((K2 + K4 / 2) * tail * p.sigma**2 * decayed_time(p, h)).max() >= 1:
            return "the martingale correction does not exist for so long a step at a positive rho"
        return super()._refusal(p, h)


@lanewise
def _under_normal_tail(z: float) -> float:
    """A cheap lower bound on ``Phi(-z)``."""
    base = larger(1.0 - z * (1 / _BOUND_REACH), 0.0)
    return select(z > 0.0, 0.5 * (base * base) * (base * base), smaller(0.5 - _BOUND_SLOPE * z, _BOUND_CAP))


@kernel
def _leave_zero(marks: Array, normal: Array, mean: Array, square: Array, change: Array) -> None:
    """``V' - m`` in the exponential branch, for the marked paths alone."""
    lane, z, m, s2, one_less_u, packed_change = index_lanes(), lanes(), lanes(), lanes(), lanes(), lanes()
    count = pack(marks, lane)
    gather(normal, lane, count, z)
    gather(mean, lane, count, m)
    gather(square, lane, count, s2)
    for j in range(whole_vectors(count)):
        one_less_u[j] = normal_cdf(-z[j])
    for j in range(whole_vectors(count)):
        inverse_beta = 0.5 * (m[j] + s2[j] / m[j])  # And 1 - p is m beta.
        packed_change[j] = inverse_beta * larger(log(m[j] / (inverse_beta * one_less_u[j])), 0.0) - m[j]
    scatter(packed_change, lane, count, change)


@lanewise
def _martingale_drift(A: float, psi_c: float, m: Array, s2: Array, a: Array, ab2: Array, drift: Array) -> None:
    """``A m - log(M)``. In both branches ``log(M) - A m`` has the form ``linear + weight log(1 + x)``:

    quadratic:      A a (2 A ab2 / (1 - 2 A a) - 1) - log(1 - 2 A a) / 2,
    exponential:    -A m + log(1 + (1 - p) A / (beta - A)).
    """
    linear, weight, x = lanes(), lanes(), lanes()
    far = 0
    for i in range(TILE):
        m2 = m[i] * m[i]
        exponential = s2[i] > psi_c * m2
        ratio = 2.0 * A * select(exponential, m2, ab2[i])
        ratio /= select(exponential, 2.0 * m[i] - A * (m2 + s2[i]), 1.0 - 2.0 * A * a[i])
        linear[i] = A * select(exponential, -m[i], a[i] * (ratio - 1.0))
        weight[i], x[i] = select(exponential, 1.0, -0.5), select(exponential, ratio, -2.0 * A * a[i])
        far += abs(x[i]) > _SERIES_RADIUS
    if far > 0:
        for i in range(TILE):
            drift[i] = -(linear[i] + weight[i] * log(1.0 + x[i]))
    else:
        for i in range(TILE):
            drift[i] = -(linear[i] + weight[i] * x[i] * polynomial(x[i], _LOG1P))


@kernel
def _step(c: Any, draws: Draws, tile: Tile) -> None:
    decay, m_at_zero, s2_scale, psi_c, A = c.decay, c.m_at_zero, c.s2_scale, c.psi_c, c.A
    variance, integrated, log_mean, log_variance = tile
    z, m, s2, a, ab2, change, marks, drift = lanes(), lanes(), lanes(), lanes(), lanes(), lanes(), lanes(), lanes()
    normals(draws, 0, z)
    for i in range(TILE):
        carried = decay * variance[i]
        m[i], s2[i] = carried + m_at_zero, s2_scale * (carried + 0.5 * m_at_zero)
        ab2[i] = math.sqrt(larger(m[i] * m[i] - 0.5 * s2[i], 0.0))
        a[i] = 0.5 * s2[i] / (m[i] + ab2[i])

    # In the exponential branch most paths plainly have U < p, and fall on the atom at zero. The others are marked.
    marked = 0
    for i in range(TILE):
        m2 = m[i] * m[i]
        exponential = s2[i] > psi_c * m2
        quadratic = 2.0 * math.sqrt(ab2[i] * a[i]) * z[i] + a[i] * (z[i] * z[i] - 1.0)
        leaves = exponential & (_under_normal_tail(z[i]) * (m2 + s2[i]) < 2.0 * m2)
        change[i], marks[i] = select(exponential, -m[i], quadratic), select(leaves, -1.0, 1.0)
        marked += leaves
    if marked > 0:
        _leave_zero(marks, z, m, s2, change)

    if c.corrected > 0:
        _martingale_drift(A, psi_c, m, s2, a, ab2, drift)
    else:
        at_zero, by_variance = c.drift_at_zero, c.drift_by_variance
        for i in range(TILE):
            drift[i] = at_zero + by_variance * variance[i]

    gamma1_h, gamma2_h, residual = c.gamma1_h, c.gamma2_h, c.residual
    for i in range(TILE):
        following = larger(m[i] + change[i], 0.0)
        integral = gamma1_h * variance[i] + gamma2_h * following  # Times the residual, it is K3 V + K4 V'.
        variance[i] = following
        integrated[i] += integral
        log_mean[i] += A * change[i] + drift[i] - 0.5 * residual * integral
        log_variance[i] += residual * integral


@kernel
def _advance(coefficients: Any, draws: Draws, span: StepRange) -> None:
    sweep(_step, coefficients, draws, span)
