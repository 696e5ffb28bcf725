"""Correlated paths, from each asset's own path generator.

A scheme draws the variance first, from a normal B, and then what is left of the spot, from an independent normal C.
Correlating the C alone would leave out most of each spot's noise. So each step draws the spots' own normals
``Y = L e``, where ``L L'`` is the correlation matrix, and independent normals Z, and gives an asset

    B = rho Y + sqrt(1 - rho**2) Z,    C = sqrt(1 - rho**2) Y - rho Z.

These are independent standard normals, so on any steps the asset has exactly the law that it has alone. Its spot is
driven by ``rho B + sqrt(1 - rho**2) C = Y`` as far as its variance is linear in B, so the correlations have a bias of
the order of the step.
"""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from qlext.dynamics.multi_asset.correlation import common_direction
from qlext.errors import Error
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.paths import SEGMENT_NODES, Driver, Factor, Needs, PathGenerator, Segment, Shocks, State
from qlext.sampling.draws import Draws, at, normals
from qlext.sampling.jit import TILE, Array, Integers, kernel, lanes
from qlext.sampling.maths import larger
from qlext.sampling.philox import derive_key

#: The normals of all the steps are drawn at once. At this many steps times assets, those of one tile take 400 MB.
MAX_ASSET_STEPS = 100_000
#: An asset's own segments have a node at every step. With fewer than this, Python takes a third of the time.
OWN_SEGMENT_NODES = 64
_WORK_AN_ASSET, _WORK_A_PAIR = 1.5, 0.02  # For each step: to draw and turn the normals, and to correlate them.

#: An asset's record has the first four arrays of a segment, and then the factor's covariance with its log spot.
_COVARIANCE = 4


class CorrelatedPathGenerator(PathGenerator):
    """Its first driver is e and its second Z, with a slot for each asset.

    ``assets`` observe every node, and their two drivers are B and C.
    ``root`` is L, and ``rho`` has a row a step and a column an asset.
    """

    smallest_block = 8 * TILE

    def __init__(
        self, grid: Grid, assets: Sequence[PathGenerator], root: Array, rho: Array, needs: Needs, swapped: bool
    ) -> None:
        super().__init__(grid)
        count, steps = len(assets), len(grid.steps)
        if count * steps > MAX_ASSET_STEPS:
            raise Error(
                f"{steps:,} time steps for {count} assets are more than the limit of {MAX_ASSET_STEPS:,} in all"
            )
        self._assets, self._root, self._rho = assets, root, np.ascontiguousarray(rho)
        self._nodes = np.flatnonzero(grid.observed)
        #: The step of the drivers that each step reads.
        self._sources = np.arange(steps) ^ swapped
        self.drivers = (Driver(grid.steps, count, count),) * 2
        self.cost = sum(asset.cost for asset in assets) + count * (_WORK_AN_ASSET + _WORK_A_PAIR * count)
        self.stored = count * (2 * steps + (_COVARIANCE + 1) * min(steps, OWN_SEGMENT_NODES))

        # The factor is a Brownian motion. Its step is that of (e, Z) along a direction, and moves C by so much.
        linear = needs.factor and steps > 0 and all(asset.conditionally_normal for asset in assets)
        directions = _directions(self._root, rho) if linear else None
        self.has_factor = directions is not None
        self._directions, self._loadings = np.empty((0, 0)), np.empty((count, 0))
        if directions is not None:
            self._directions = directions * np.sqrt(grid.steps)[:, None]
            moves = (self._directions[:, None, :count] * self._root).sum(axis=2)
            self._loadings = np.ascontiguousarray((moves / np.sqrt(1 - rho**2)).T)

    def segments(self, shocks: Shocks, size: int, start: State | None = None) -> Iterator[Sequence[Segment]]:
        node = 0 if start is None else start.node
        first = int(self._nodes[node])
        steps = self.grid.end_from(first)
        tables = np.empty((len(self._assets), 2, steps, 1, size))
        levels = np.zeros((steps + 1 if self.has_factor else 0, size))
        (e, z), rows = shocks.drivers, tables.reshape(len(tables), 2, steps, size)
        _correlate(e, z, self._sources[:steps], self._root, self._rho, self._directions, first, rows, levels)

        records = []
        for index, asset in enumerate(self._assets):
            keys = (derive_key(given.key, index) for given in shocks.drivers)  # For any numbers beyond B and C.
            drivers = tuple(Draws(key, e.first, table) for key, table in zip(keys, tables[index], strict=True))
            own = start and State(first, start.log_spots[index : index + 1], start.variances[index : index + 1])
            records.append(self._record(asset.segments(Shocks(drivers, shocks.payoff), size, own), index, node, size))

        zeros = np.zeros((min(len(self._nodes), SEGMENT_NODES + 1), size))
        for together in zip(*records, strict=True):
            nodes, segments = self._nodes[node : node + together[0].shape[1]], []
            if self.has_factor:
                level, elapsed = levels[nodes], (self.grid.times[nodes, None] - self.grid.times[first]).repeat(size, 1)
            for variance, integrated, quadratic, log_spot, covariance in together:
                factor = Factor(level, elapsed, covariance) if self.has_factor else None
                law = log_spot, zeros[: len(nodes)]
                segment = Segment(node, variance, integrated, quadratic, log_spot, *law, shocks.payoff)
                segments.append(segment._replace(factor=factor))
            yield segments
            node += len(nodes) - 1

    def _record(self, own: Iterator[Sequence[Segment]], asset: int, node: int, size: int) -> Iterator[Array]:
        """An asset's rows at the observed nodes, in runs of a fixed length, so that all the assets keep in step."""
        record = np.empty((_COVARIANCE + 1, min(len(self._nodes), SEGMENT_NODES + 1), size))
        covariance, done = np.zeros(size), int(self._nodes[node]) - 1
        nodes, length = self._nodes[self._nodes <= self.grid.end_from(done + 1)], SEGMENT_NODES + 1
        wanted = nodes[node : node + length]
        for (segment,) in own:
            rows = segment.variance, segment.integrated_variance, segment.quadratic_variation, segment.log_spot
            while done < segment.span.stop - 1 and len(wanted) > 1:
                last = min(segment.span.stop - 1, int(wanted[-1]))
                law = segment.log_variance, self._loadings[asset], covariance
                _keep(rows, *law, segment.first, done + 1, last, wanted, record)
                if (done := last) == wanted[-1]:
                    yield record[:, : len(wanted)]
                    node += len(wanted) - 1
                    record[:, 0] = record[:, len(wanted) - 1]
                    wanted = nodes[node : node + length]


def _directions(root: Array, rho: Array) -> Array | None:
    """The `common_direction` of each step, if each has one."""
    changes = np.append(True, np.diff(rho, axis=0).any(axis=1))
    found = [common_direction(root, row) for row in rho[changes]]
    return None if any(each is None for each in found) else np.array(found)[changes.cumsum() - 1]


@kernel
def _correlate(
    spots: Draws,
    variances: Draws,
    sources: Integers,
    root: Array,
    rho: Array,
    directions: Array,
    first: int,
    out: Array,
    levels: Array,
) -> None:
    """Put B and C in ``out[asset, :, step]`` from step ``first`` on, and the factor in ``levels`` if it has rows."""
    count, y, z = len(root), lanes(), lanes()
    for step in range(first, len(sources)):
        for column in range(0, out.shape[3], TILE):
            # The rows for B hold e, and those for C hold Y, until all of Y is known.
            for j in range(count):
                normals(at(spots, sources[step], column), j, out[j, 0, step, column:])
            for asset in range(count):
                for i in range(TILE):
                    y[i] = 0.0
                for j in range(count):
                    weight, e = root[asset, j], out[j, 0, step, column:]
                    for i in range(TILE):
                        y[i] += weight * e[i]
                c = out[asset, 1, step, column:]
                for i in range(TILE):
                    c[i] = y[i]
            for i in range(TILE):
                y[i] = 0.0
            for asset in range(count):
                normals(at(variances, sources[step], column), asset, z)
                b, c = out[asset, 0, step, column:], out[asset, 1, step, column:]
                if len(levels):
                    by_e, by_z = directions[step, asset], directions[step, count + asset]
                    for i in range(TILE):
                        y[i] += by_e * b[i] + by_z * z[i]
                along, across = rho[step, asset], math.sqrt(1.0 - rho[step, asset] ** 2)
                for i in range(TILE):
                    b[i] = along * c[i] + across * z[i]
                for i in range(TILE):
                    c[i] = across * c[i] - along * z[i]
            if len(levels):
                before, after = levels[step, column:], levels[step + 1, column:]
                for i in range(TILE):
                    y[i] += before[i]
                for i in range(TILE):
                    after[i] = y[i]


@kernel
def _keep(
    rows: tuple[Array, ...],
    log_variance: Array,
    loadings: Array,
    covariance: Array,
    origin: int,
    first: int,
    last: int,
    wanted: Integers,
    record: Array,
) -> None:
    """Go over nodes ``first`` to ``last`` of a segment that starts at ``origin``, and record the ``wanted`` ones."""
    position, size = 0, len(covariance)
    for node in range(first, last + 1):
        row = node - origin
        if len(loadings) and row > 0:
            loading, earlier, later = loadings[node - 1], log_variance[row - 1], log_variance[row]
            for i in range(size):
                covariance[i] += loading * math.sqrt(larger(later[i] - earlier[i], 0.0))
        while wanted[position] < node:
            position += 1
        if wanted[position] == node:
            for field in range(_COVARIANCE + 1):
                source, target = rows[field][row] if field < _COVARIANCE else covariance, record[field, position]
                for i in range(size):
                    target[i] = source[i]
