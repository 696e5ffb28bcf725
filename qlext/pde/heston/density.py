"""The joint law of the spot and the variance, by the forward equation.

The spot is taken over its mean, so it is a martingale X that starts at one, and the equation has no drift in it. The
unknowns are the probabilities of the nodes. They stay finite where the density does not: at V = 0, if the Feller
condition fails.
"""

import math

import numpy as np

from qlext.pde.heston.adi import Stepper
from qlext.pde.heston.meshes import Variance
from qlext.sampling.jit import Array, kernel

#: The probability in each tail beyond which E[V | X] is held flat. Further out the errors of the mesh outweigh it.
_TAIL = 1e-6
_SMALLEST_SHARE = 1e-3  # Of the mean variance. It keeps a leverage finite.
#: The w of a step. With no drift in the spot this is stable, and on real surfaces has a third of the usual one's error.
_WEIGHT = 0.4
#: E[V | X] is smoothed over the distance that the spot diffuses in this share of a step. A step does not resolve
#: anything finer, and a leverage that followed it would oscillate.
_SMOOTHING = 0.05


class Density:
    """The probabilities on a mesh of ``log X``, which holds zero, and of V."""

    def __init__(self, p: Variance, log_spots: Array, variances: Array) -> None:
        self._p, self.log_spots, self._variances = p, log_spots, variances
        self._stepper = self._new_stepper()
        self._masses, self._trial = self._stepper.fields(1), self._stepper.fields(1)
        self._masses[0, 1 + abs(log_spots).argmin(), 1:-1] = _point_mass(variances, p.v0)
        #: At each spot, the means of 1, V and V**2 times its indicator, as `look_ahead` last found them.
        self.moments = np.zeros((3, len(log_spots)))

    def advance(self, h: float, leverage: Array, damped: bool) -> None:
        """Take a step."""
        self._stepper.step(self._masses, h, 0.0, leverage, damped)

    def look_ahead(self, h: float, plain: Array, shape: Array, damped: bool) -> tuple[Array, slice]:
        """The *shape* ``E[V | X] / E[V]`` over the next step, and the spots between the two tails.

        The step is tried with the leverage ``plain / sqrt(shape)``, and is not kept.
        """
        self._trial[:] = self._masses
        self._stepper.step(self._trial, h, 0.0, plain / np.sqrt(shape), damped)
        self._trial += self._masses
        shape, scratch = np.empty(len(shape)), np.empty((4, len(shape)))
        low, high = _conditional_means(self._trial[0], self._variances, self.moments, shape)
        _smooth(self.log_spots, _SMOOTHING * h * self.moments[1].sum() * plain**2, shape, scratch)
        return shape, slice(low, high)

    def move(self, log_spots: Array, share: float = 0.0) -> None:
        """Go on to as many other spots, after a dividend that takes X to ``(X - share) / (1 - share)``.

        The distribution function is interpolated, since moving each node's mass would leave some nodes with none.
        """
        from scipy.interpolate import CubicSpline

        old, new = (0.5 * (np.exp(each[1:]) + np.exp(each[:-1])) for each in (self.log_spots, log_spots))
        masses = self._masses[0, 1:-1, 1:-1]
        totals = masses.cumsum(axis=0)
        totals[:-1] = CubicSpline(old, totals[:-1])(np.clip(share + (1 - share) * new, old[0], old[-1]))
        masses[:] = np.diff(totals, axis=0, prepend=0.0)
        self.log_spots = log_spots
        self._stepper = self._new_stepper()

    def _new_stepper(self) -> Stepper:
        return Stepper(self._p, np.exp(self.log_spots), self._variances, (False, False), True, _WEIGHT)


def _point_mass(nodes: Array, point: float) -> Array:
    """Weights on three nodes that have the first two moments of the point. At a node they are that node alone."""
    first = int(np.clip(abs(nodes - point).argmin() - 1, 0, len(nodes) - 3))
    weights, near = np.zeros(len(nodes)), nodes[first : first + 3].tolist()
    for k, node in enumerate(near):
        weights[first + k] = math.prod((point - other) / (node - other) for other in near if other != node)
    return weights


@kernel
def _conditional_means(masses: Array, variances: Array, moments: Array, shape: Array) -> tuple[int, int]:
    """``masses`` add up to two."""
    count, mean = len(shape), 0.0
    for i in range(count):
        row, total, first, second = masses[i + 1, 1:], 0.0, 0.0, 0.0
        for j in range(len(variances)):
            weighted = row[j] * variances[j]
            total, first, second = total + row[j], first + weighted, second + weighted * variances[j]
        moments[0, i], moments[1, i], moments[2, i], mean = 0.5 * total, 0.5 * first, 0.5 * second, mean + 0.5 * first
    # From the median outwards, for as long as the masses are positive and some probability is left.
    middle, below = 0, 0.0
    while middle < count - 1 and below + moments[0, middle] < 0.5:
        below, middle = below + moments[0, middle], middle + 1
    low, high, above = middle, middle + 1, 1.0 - below - moments[0, middle]
    while low > 0 and below > _TAIL and min(moments[0, low - 1], moments[1, low - 1]) > 0.0:
        low, below = low - 1, below - moments[0, low - 1]
    while high < count and above > _TAIL and min(moments[0, high], moments[1, high]) > 0.0:
        high, above = high + 1, above - moments[0, high]
    for i in range(count):
        nearest = min(max(i, low), high - 1)
        shape[i] = max(moments[1, nearest] / (moments[0, nearest] * mean), _SMALLEST_SHARE)
    return low, high


@kernel
def _smooth(nodes: Array, variances: Array, shape: Array, scratch: Array) -> None:
    """Apply ``2 S - S**2`` to the log of the shape, where S is an implicit step of a diffusion with those variances.

    That changes a smooth function only by the square of the variance, so the second order is kept.
    """
    rates, uppers, total, part, last = scratch[0], scratch[1], scratch[2], scratch[3], len(nodes) - 1
    for i in range(len(nodes)):
        rates[i] = 4.0 * variances[i] / (nodes[i + 1] - nodes[i - 1]) ** 2 if 0 < i < last else 0.0
        shape[i], total[i] = math.log(shape[i]), 0.0
    for _ in range(2):
        upper = earlier = 0.0
        for i in range(len(nodes)):
            pivot = 1.0 / (1.0 + rates[i] * (2.0 - upper))
            upper, earlier = rates[i] * pivot, (shape[i] - total[i] + rates[i] * earlier) * pivot
            uppers[i], part[i] = upper, earlier
        later = 0.0
        for i in range(last, -1, -1):
            later = part[i] + uppers[i] * later
            total[i] += later
    for i in range(len(nodes)):
        shape[i] = math.exp(total[i])
