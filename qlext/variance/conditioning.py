"""Sampling the shocks given a few variables that nearly decide the realised variance.

Merener and Vicchi integrate over the squared norm of the spot's shocks Z, and over the variance's own shocks W along
one direction v. Under correlation Z moves the variance too, so the correlated design also integrates over Z along v,
and does all this for each of a few stretches of the contract.

The variables take their values from scrambled Sobol points. Those put the same number of paths in each dyadic cell of
equal probability, tails included, which is proportional allocation; and independent scramblings give the error.
"""

import itertools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qlext.dynamics.discrete.dynamics import DiscreteModel
from qlext.montecarlo.market import Market
from qlext.montecarlo.paths import Needs, PathGenerator
from qlext.montecarlo.samplers import Sampler, Source, TabulatedSource
from qlext.sampling.draws import pseudo_normals, to_normals
from qlext.sampling.jit import TILE, Array, Integers, kernel, lanes
from qlext.sampling.maths import larger
from qlext.sampling.sobol import Words, directions, sobol_uniforms
from qlext.variance.chi_square import chi_square_table, to_chi_squares
from qlext.variance.directions import Sensitivity, unit

_MOST_STRETCHES, _SHORTEST_STRETCH = 4, 12
_NORM, _ALONG_W, _ALONG_Z = range(3)  # The variables of a stretch.
_XI_SLOT, _LAMBDA_SLOT, _FIRST_SPLIT_SLOT = range(1, 4)


@dataclass(frozen=True, eq=False)
class ConditioningSampler(Sampler):
    """The design. ``guide`` is the model itself, or a discrete one like it, from which the direction is taken."""

    guide: DiscreteModel
    market: Market
    #: 1 if the contract starts at the first observed node after today, and 0 if it has started.
    opening: int
    correlated: bool
    second_order: bool

    def source(self, seed: int, generator: PathGenerator) -> Source:
        return _ConditionedSource(seed, generator, self) if len(generator.grid.steps) else Source(seed, generator)


class _Design(NamedTuple):
    #: The first interval of each stretch, and the end of the last.
    edges: Integers
    #: For each interval, its part of its stretch's unit direction.
    direction: Array
    #: From the normals of the Sobol dimensions to each stretch's variables, as normals: (stretches, 3, dimensions).
    mixing: Array
    chi_square_tables: Array
    correlated: bool
    rho: float


def _design(sampler: ConditioningSampler, generator: PathGenerator) -> _Design:
    sensitivity = Sensitivity(sampler.guide.path_generator(generator.grid, [sampler.market], Needs()), sampler.opening)
    gradient, rho, end = sensitivity.gradient, sampler.guide.rho, len(sensitivity.gradient)
    stretches = min(max((end - sampler.opening) // _SHORTEST_STRETCH, 1), _MOST_STRETCHES) if sampler.correlated else 1
    edges = np.unique(np.append(0, np.linspace(sampler.opening, end, stretches + 1).astype(np.int64)))
    spans = list(itertools.starmap(slice, itertools.pairwise(edges)))
    overall = sensitivity.second_order_direction() if sampler.second_order else gradient
    direction = np.concatenate([unit(overall[span]) for span in spans])
    degrees = np.diff(edges) - sampler.correlated

    if sampler.correlated:  # Turn the variables so that the first Sobol dimension moves realised variance most.
        by_norm, by_shocks = np.zeros((2, len(spans), 3))
        by_norm[:, _NORM] = np.sqrt(2 * degrees) * [sensitivity.levels[span].mean() for span in spans]
        slopes = [gradient[span] @ direction[span] for span in spans]
        by_shocks[:, _ALONG_W:] = np.outer(slopes, [math.sqrt(1 - rho**2), rho])
        leading = [unit((by_norm + by_shocks).ravel()), unit(by_norm.ravel())]
        mixing = np.linalg.qr(np.column_stack([*leading, np.eye(by_norm.size)]))[0]
    else:
        mixing = np.kron(np.eye(len(spans)), np.eye(3, 2))
    mixing = np.ascontiguousarray(mixing.reshape(len(spans), 3, -1))
    tables = np.array([chi_square_table(int(n)) for n in degrees])
    return _Design(edges, direction, mixing, tables, sampler.correlated, rho)


class _ConditionedSource(TabulatedSource):
    def __init__(self, seed: int, generator: PathGenerator, sampler: ConditioningSampler) -> None:
        super().__init__(seed, generator)
        self._design, self._slots = _design(sampler, generator), generator.drivers[0].leading
        self._parts = np.diff(np.flatnonzero(generator.grid.observed))
        self._splits_spot = len(generator.drivers[1].steps) > len(self._parts)
        self.stored = len(generator.grid.steps) * self._slots + len(generator.drivers[1].steps)
        self.cost = 0.3 * self.stored + 2.0 * self._design.mixing.shape[2]

    def _tables(self, first: int, size: int) -> tuple[Array, Array]:
        b, c = np.empty((2, len(self._parts), 1, size))
        scratch = np.empty((self._design.mixing.shape[2], TILE))
        _condition(self._design, directions(), self._scrambling, first, scratch, b, c)
        if self._slots > 1 or self._parts.max() > 1:
            b = self._split(b, self._slots, _FIRST_SPLIT_SLOT + 1, first)
        return b, self._split(c, 1, _FIRST_SPLIT_SLOT, first) if self._splits_spot else c

    def _split(self, totals: Array, slots: int, slot: int, first: int) -> Array:
        out = np.empty((self._parts.sum() * slots, totals.shape[2]))
        _split(totals, self._parts * slots, self._scrambling, first, slot, out)
        return out.reshape(-1, slots, totals.shape[2])


@kernel
def _mix(weights: Array, normals: Array, out: Array) -> None:
    for i in range(TILE):
        out[i] = 0.0
    for dimension in range(len(weights)):
        weight, row = weights[dimension], normals[dimension]
        for i in range(TILE):
            out[i] += weight * row[i]


@kernel
def _condition(design: _Design, words: Words, key: int, first: int, points: Array, b: Array, c: Array) -> None:
    """Draw free normals, and move them onto the chosen norm and components. That is their exact conditional law."""
    rho, rest, correlated = design.rho, math.sqrt(1.0 - design.rho**2), 1.0 if design.correlated else 0.0
    scale, along_w, along_z, norm, free_w, free_z = lanes(), lanes(), lanes(), lanes(), lanes(), lanes()
    for column in range(0, b.shape[2], TILE):
        for dimension in range(len(points)):
            sobol_uniforms(words[dimension], key, dimension, first + column, points[dimension])
            to_normals(points[dimension], TILE)
        for stretch in range(len(design.mixing)):
            _mix(design.mixing[stretch, _NORM], points, scale)
            _mix(design.mixing[stretch, _ALONG_W], points, along_w)
            _mix(design.mixing[stretch, _ALONG_Z], points, along_z)
            to_chi_squares(design.chi_square_tables[stretch], scale)
            for i in range(TILE):
                norm[i] = free_w[i] = free_z[i] = 0.0
            for k in range(design.edges[stretch], design.edges[stretch + 1]):
                w, z, v = b[k, 0, column:], c[k, 0, column:], design.direction[k]
                pseudo_normals(key, first + column, k, _XI_SLOT, z)
                pseudo_normals(key, first + column, k, _LAMBDA_SLOT, w)
                for i in range(TILE):
                    norm[i] += z[i] * z[i]
                    free_z[i] += correlated * v * z[i]
                    free_w[i] += v * w[i]
            for i in range(TILE):
                scale[i] = math.sqrt(scale[i] / larger(norm[i] - free_z[i] * free_z[i], 1e-30))
                along_z[i] -= scale[i] * free_z[i]
                along_w[i] -= free_w[i]
            for k in range(design.edges[stretch], design.edges[stretch + 1]):
                w, z, v = b[k, 0, column:], c[k, 0, column:], design.direction[k]
                for i in range(TILE):
                    spot, own = scale[i] * z[i] + v * along_z[i], w[i] + v * along_w[i]
                    w[i], z[i] = rho * spot + rest * own, rest * spot - rho * own


@kernel
def _split(totals: Array, parts: Integers, key: int, first: int, slot: int, out: Array) -> None:
    """For each of the normals ``totals``, so many independent ones whose scaled sum it is."""
    shift = lanes()
    for column in range(0, out.shape[1], TILE):
        start = 0
        for k in range(len(parts)):
            total, share = totals[k, 0, column:], 1.0 / parts[k]
            for i in range(TILE):
                shift[i] = math.sqrt(share) * total[i]
            for part in range(start, start + parts[k]):
                row = out[part, column:]
                pseudo_normals(key, first + column, part, slot, row)
                for i in range(TILE):
                    shift[i] -= share * row[i]
            for part in range(start, start + parts[k]):
                row = out[part, column:]
                for i in range(TILE):
                    row[i] += shift[i]
            start += parts[k]
