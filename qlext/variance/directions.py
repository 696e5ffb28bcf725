"""The direction of the variance's shocks that moves realised variance most."""

import numpy as np

from qlext.montecarlo.paths import PathGenerator, Shocks
from qlext.sampling.draws import Draws
from qlext.sampling.jit import TILE, Array

_BUMP, _CURVATURE_BUMP = 1e-4, 0.1
_ITERATIONS = 20


class Sensitivity:
    """How a discrete model's integrated variance, from the observed node ``opening`` on, depends on the shocks B.

    There is one shock for each interval between observed nodes, and its steps share it equally.
    """

    def __init__(self, generator: PathGenerator, opening: int) -> None:
        self._generator, self._opening = generator, opening
        self._parts = np.diff(np.flatnonzero(generator.grid.observed))
        #: The integrated variance of each interval, and the gradient of their total, with no shocks at all.
        self.levels = np.diff(self._integrals(np.zeros((len(self._parts), TILE)))[:, 0])
        self.levels[:opening] = 0.0
        self.gradient = self._gradient(np.zeros(len(self._parts)))

    def second_order_direction(self) -> Array:
        """The unit v that maximises ``(b'v)**2 + (v'Av)**2 / 2``, with gradient b and Hessian A: Proposition 5.1."""
        b, v = self.gradient, unit(self.gradient)
        for _ in range(_ITERATIONS):
            bent = (self._gradient(_CURVATURE_BUMP * v) - self._gradient(-_CURVATURE_BUMP * v)) / (2 * _CURVATURE_BUMP)
            v, previous = unit((b @ v) * b + (v @ bent) * bent), v
            if abs(v - previous).max() < 1e-4:
                break
        return v

    def _gradient(self, point: Array) -> Array:
        parts = []
        for first in range(0, len(point), TILE - 1):  # The last path of each block is not bumped.
            bumped = np.arange(min(TILE - 1, len(point) - first))
            shocks = np.repeat(point[:, None], TILE, axis=1)
            shocks[first + bumped, bumped] += _BUMP
            integrals = self._integrals(shocks)
            totals = integrals[-1] - integrals[self._opening]
            parts.append((totals[bumped] - totals[-1]) / _BUMP)
        return np.nan_to_num(np.concatenate(parts), posinf=0.0, neginf=0.0)

    def _integrals(self, shocks: Array) -> Array:
        table = np.repeat(shocks / np.sqrt(self._parts)[:, None], self._parts, axis=0)[:, None].copy()
        segments = self._generator.segments(
            Shocks((Draws(0, 0, table), Draws(0, 0, np.zeros_like(table))), Draws(0, 0)), TILE
        )
        return np.concatenate(
            [np.zeros((1, TILE)), *(segment.integrated_variance[1:].copy() for (segment,) in segments)]
        )


def unit(vector: Array) -> Array:
    """The vector scaled to length one; if it has no direction, the one with equal entries."""
    largest = abs(vector).max()
    vector = vector / largest if 0 < largest < np.inf else np.ones(len(vector))
    return vector / np.sqrt(np.sum(vector**2))
