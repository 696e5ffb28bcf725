"""Andersen's quadratic-exponential scheme."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from qlext.dynamics.heston.parameters import HestonParameters, decayed_time
from qlext.dynamics.heston.schemes.base import Stepper, StepRange, Tile, sweep
from qlext.dynamics.heston.schemes.limits import ShortStepScheme
from qlext.errors import flag, real
from qlext.sampling.draws import Draws, normals
from qlext.sampling.jit import TILE, Array, index_lanes, kernel, lanes, lanewise, polynomial, select, template
from qlext.sampling.maths import larger, log, normal_cdf, smaller
from qlext.sampling.packing import gather, pack, scatter, whole_vectors
from qlext.sampling.tables import per_step

_SERIES_RADIUS, _LOG1P = 0.05, tuple((-1) ** k / (k + 1) for k in range(11))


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

    def __post_init__(self) -> None:
        flag("martingaleCorrection", self.martingaleCorrection)
        real("criticalPsi", self.criticalPsi, 1.0, 2.0)
        real("gamma1", self.gamma1, 0.0, 1.0)

    def _slope(self, p: HestonParameters, h: Array) -> Array:
        """Andersen's A: the derivative of the log of the conditional forward by the next variance."""
        return p.rho / p.sigma + (1 - self.gamma1) * h * p.rho * (p.kappa / p.sigma - 0.5 * p.rho)

    def _stepper(self, p: HestonParameters, h: Array, carry: Array) -> Stepper:
        decay, decayed = np.exp(-p.kappa * h), decayed_time(p, h)
        floor = p.kappa * p.theta * decayed
        first, slope = self.gamma1 * h, self._slope(p, h)
        coefficients = per_step(
            decay=decay,
            floor=floor,
            spread=p.sigma**2 * decayed,
            critical=self.criticalPsi,
            first=first,
            last=h - first,
            slope=slope,
            residual=1 - p.rho**2,
            corrected=self.martingaleCorrection,
            drift=slope * floor - p.rho / p.sigma * p.kappa * p.theta * h,
            drift_slope=slope * decay - p.rho / p.sigma + first * p.rho * (p.kappa / p.sigma - 0.5 * p.rho),
        )
        return Stepper(_advance, coefficients, cost=1.0, slots=1)

    def _start_weight(self) -> float | None:
        return None if self.martingaleCorrection else self.gamma1

    def _refusal(self, p: HestonParameters, h: Array) -> str | None:
        # The heaviest exponential tail that either branch can have, whatever the variance.
        tail = max(0.5 + 0.5 / self.criticalPsi, 1 / (1 + math.sqrt(1 - self.criticalPsi / 2)))
        if self.martingaleCorrection and (self._slope(p, h) * tail * p.sigma**2 * decayed_time(p, h)).max() >= 1:
            return "the martingale correction does not exist for so long a step at a positive rho"
        return super()._refusal(p, h)


@lanewise
def _under_normal_tail(z: float) -> float:
    """A cheap lower bound on ``Phi(-z)``."""
    base = larger(1.0 - z * (1 / 3.2), 0.0)
    return select(z > 0.0, 0.5 * (base * base) * (base * base), smaller(0.5 - 0.3 * z, 0.8))


@kernel
def _leave_zero(marks: Array, z: Array, mean: Array, square: Array, change: Array) -> None:
    """The exponential branch, for the marked paths alone."""
    lane, level, m, s2 = index_lanes(), lanes(), lanes(), lanes()
    count = pack(marks, lane)
    gather(z, lane, count, level)
    gather(mean, lane, count, m)
    gather(square, lane, count, s2)
    for j in range(whole_vectors(count)):
        level[j] = normal_cdf(-level[j])
    for j in range(whole_vectors(count)):
        scale = 0.5 * (m[j] + s2[j] / m[j])  # Andersen's 1 / beta; 1 - p is m / scale.
        level[j] = scale * larger(log(m[j] / (scale * level[j])), 0.0) - m[j]
    scatter(level, lane, count, change)


@template
def _step(c: Any, draws: Draws, tile: Tile) -> None:
    decay, floor, spread, critical, slope = c.decay, c.floor, c.spread, c.critical, c.slope
    z, mean, square, centre, a = lanes(), lanes(), lanes(), lanes(), lanes()
    change, marks, linear = lanes(), lanes(), lanes()
    normals(draws, 0, z)
    for i in range(TILE):
        carried = decay * tile.variance[i]
        mean[i], square[i] = carried + floor, spread * (carried + 0.5 * floor)
        centre[i] = math.sqrt(larger(mean[i] * mean[i] - 0.5 * square[i], 0.0))  # Andersen's a b**2.
        a[i] = 0.5 * square[i] / (mean[i] + centre[i])

    # In the exponential branch most paths plainly fall on the atom at zero. The others are marked.
    marked = 0
    for i in range(TILE):
        m, s2 = mean[i], square[i]
        exponential = s2 > critical * m * m
        quadratic = 2.0 * math.sqrt(centre[i] * a[i]) * z[i] + a[i] * (z[i] * z[i] - 1.0)
        leaves = exponential & (_under_normal_tail(z[i]) * (m * m + s2) < 2.0 * m * m)
        change[i], marks[i] = select(exponential, -m, quadratic), select(leaves, -1.0, 1.0)
        marked += leaves
    if marked > 0:
        _leave_zero(marks, z, mean, square, change)

    if c.corrected > 0:  # Take away log E[exp(slope * change)], which is linear + weight * log1p(x).
        weight, x, far = marks, z, 0
        for i in range(TILE):
            m, s2, w = mean[i], square[i], 1.0 - 2.0 * slope * a[i]
            exponential = s2 > critical * m * m
            ratio = 2.0 * slope * select(exponential, m * m, centre[i])
            ratio /= select(exponential, 2.0 * m - slope * (m * m + s2), w)
            linear[i] = slope * select(exponential, -m, a[i] * (ratio - 1.0))
            weight[i], x[i] = select(exponential, 1.0, -0.5), select(exponential, ratio, -2.0 * slope * a[i])
            far += abs(x[i]) > _SERIES_RADIUS
        if far > 0:
            for i in range(TILE):
                linear[i] = -(linear[i] + weight[i] * log(1.0 + x[i]))
        else:
            for i in range(TILE):
                linear[i] = -(linear[i] + weight[i] * x[i] * polynomial(x[i], _LOG1P))
    else:
        drift, drift_slope = c.drift, c.drift_slope
        for i in range(TILE):
            linear[i] = drift + drift_slope * tile.variance[i]

    first, last, residual = c.first, c.last, c.residual
    for i in range(TILE):
        following = larger(mean[i] + change[i], 0.0)
        integrated = first * tile.variance[i] + last * following
        tile.variance[i] = following
        tile.integrated[i] += integrated
        tile.log_mean[i] += slope * change[i] + linear[i] - 0.5 * residual * integrated
        tile.log_variance[i] += residual * integrated


@kernel
def _advance(coefficients: Any, draws: Draws, span: StepRange) -> None:
    sweep(_step, coefficients, draws, span)
