"""The nodes in the spot and in the variance.

A mesh is a smooth image of evenly spaced numbers, and some given points are nodes at every *fineness*. A mesh of
fineness m has m times the cells of the coarsest, so an error of the second order goes as ``1 / m**2`` and can be
extrapolated away.
"""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from qlext.sampling.jit import Array

_VARIANCE_CELLS = 10  # At a fineness of one.
#: The variance is within so many standard deviations of its mean, plus so many scales of its exponential tail.
_DEVIATIONS, _TAIL_SCALES = 5.0, 9.0
_MARGIN = 0.15  # Of the range of the mean variance. A variance that is nearly sure must stay clear of both ends.
_SAMPLES = 2000  # Of the density of a spot mesh, to integrate it.
_CLOSEST = 0.2  # In cells of the coarsest mesh. A point that is nearer than this to another is not made a node.


class Variance(Hashable, Protocol):
    """The parameters of ``dV = kappa (theta - V) dt + sigma sqrt(V) dW``; ``rho`` correlates W with the spot."""

    @property
    def v0(self) -> float: ...
    @property
    def kappa(self) -> float: ...
    @property
    def theta(self) -> float: ...
    @property
    def sigma(self) -> float: ...
    @property
    def rho(self) -> float: ...


class Mesh(NamedTuple):
    """The map from evenly spaced numbers to nodes, as a table. At a fineness of one they are the whole numbers."""

    #: The whole numbers of the points that must be nodes, and those points.
    indices: Array
    points: Array
    #: Many values, and the cells up to each if no point had to be a node.
    values: Array
    cells: Array

    @classmethod
    def of(cls, values: Array, cells: Array, wanted: Sequence[float]) -> "Mesh":
        """From the first of ``values`` to the last, through those of ``wanted`` that are clear of the earlier ones."""
        points, marks = [values[0], values[-1]], [cells[0], cells[-1]]
        for point, mark in zip(wanted, np.interp(wanted, values, cells), strict=True):
            if min(abs(mark - other) for other in marks) > _CLOSEST:
                points.append(point)
                marks.append(mark)
        counts = np.maximum(np.round(np.diff(np.sort(marks))), 1.0)
        return cls(np.append(0.0, counts.cumsum()), np.sort(points), values, cells)

    def nodes(self, fineness: int) -> Array:
        """Those at some fineness."""
        from scipy.interpolate import PchipInterpolator

        evenly = np.arange(round(self.indices[-1]) * fineness + 1) / fineness
        cells = PchipInterpolator(self.indices, np.interp(self.points, self.values, self.cells))(evenly)
        nodes = PchipInterpolator(self.cells, self.values)(cells)
        nodes[(self.indices * fineness).astype(int)] = self.points
        return nodes


class Focus(NamedTuple):
    """The log of a spot around which the nodes are dense, the distance over which they stay so, and its weight."""

    centre: float
    width: float
    weight: float = 1.0


def spot_mesh(low: float, high: float, foci: Sequence[Focus], cells: float, wanted: Sequence[float]) -> Mesh:
    """Between two logs of the spot, with so many ``cells`` for each factor of e in the distance from a focus.

    Far from a focus the cells are in proportion to that distance, so a density that spreads from it has as many
    nodes at all times.
    """
    near = (_stretched(low, high, centre, width) for centre, width, _ in foci)
    values = np.unique(np.clip(np.concatenate([[low, high], *near]), low, high))
    values = values[np.append(np.diff(values) > 1e-9 * (high - low), True)]
    values[0] = low
    density = cells * np.sqrt(sum(weight**2 / ((values - x) ** 2 + w**2) for x, w, weight in foci))
    totals = np.append(0.0, np.cumsum(0.5 * (density[1:] + density[:-1]) * np.diff(values)))
    return Mesh.of(values, totals, [point for point in wanted if low < point < high])


def variance_mesh(periods: Sequence[tuple[Variance, float]]) -> Mesh:
    """That of the square root of the variance, for parameters that each hold for some time.

    It is even near zero, where much of the mass is if the Feller condition fails, and geometric in the tail.
    """
    v0 = mean = periods[0][0].v0
    spread, means, lows, highs = 0.0, [v0], [v0], [v0]
    for p, length in periods:
        for dt in np.diff(length * np.linspace(0.0, 1.0, 9) ** 2):
            kept, decayed = math.exp(-p.kappa * dt), -math.expm1(-p.kappa * dt) / p.kappa
            inflow = p.kappa * p.theta * decayed
            spread = spread * kept**2 + p.sigma**2 * decayed * (mean * kept + 0.5 * inflow)
            means.append(mean := mean * kept + inflow)
            lows.append(mean - _DEVIATIONS * math.sqrt(spread))
            highs.append(mean + _DEVIATIONS * math.sqrt(spread) + _TAIL_SCALES * spread / max(mean, 1e-300))
    margin = _MARGIN * (max(means) - min(means)) + 1e-2 * max(means)
    low, high, usual = (
        math.sqrt(max(min(lows) - margin, 0.0)),
        math.sqrt(max(highs) + margin),
        math.sqrt(np.mean(means)),
    )
    values = _stretched(low, high, 0.0, 0.5 * usual)
    return Mesh.of(values, np.linspace(0.0, _VARIANCE_CELLS, _SAMPLES), [math.sqrt(v0)])


def _stretched(low: float, high: float, centre: float, width: float) -> Array:
    """Many values, which are even within the width of the centre and geometric beyond."""
    evenly = np.linspace(math.asinh((low - centre) / width), math.asinh((high - centre) / width), _SAMPLES)
    return np.clip(centre + width * np.sinh(evenly), low, high)
