"""Adding jumps to the paths of a diffusion.

A path's jumps are drawn in continuous time: a Poisson count for the whole horizon, and then a uniform time and a size
for each. So they are exact, and the same on every grid. Where no payoff needs the spot itself the sizes are not drawn:
given their times, the jumps only add to the mean and to the variance of the spot's normal law.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qlext.dynamics.bates.jumps import Jumps
from qlext.errors import Error
from qlext.montecarlo.paths import Driver, Needs, PathGenerator, Pieces, Segment, Shocks, State
from qlext.sampling.draws import Draws, at, normals, uniforms
from qlext.sampling.jit import TILE, Array, Integers, kernel, lanes
from qlext.sampling.variates import poissons

# Slot 0 of the driver is the count. Each jump then takes these, of which the last three are for the bridge: the
# diffusion at the jump, and a uniform for the piece before it and for that after it.
_SIZE, _TIME, _DIFFUSION, _BEFORE, _AFTER = range(5)
_VARIATES = 5
_SOBOL_JUMPS = 2  # The first few take Sobol points.
_MOST_JUMPS = 2_000  # On average on a path. Their slots then fit in a driver's.
_WORK_A_JUMP, _WORK_A_NODE = 12.0, 0.5


class _JumpList(NamedTuple):
    """A block's jumps, in the order of the observed nodes that follow them, then of their paths, then of time."""

    nodes: Integers
    paths: Integers
    #: A row for each of their variates, as far as they are needed: the size, the time, and those of the bridge.
    variates: Array


class JumpPathGenerator(PathGenerator):
    """Its drivers are those of the diffusion, and then one for the jumps."""

    def __init__(self, diffusion: PathGenerator, jumps: Jumps, needs: Needs) -> None:
        super().__init__(grid := diffusion.grid)
        self._diffusion, self._jumps, self._times = diffusion, jumps, grid.times[grid.observed]
        self._sized, self._bridged = needs.spots or not needs.conditional, needs.continuous
        self._expected = jumps.intensity * grid.maturity
        if self._expected > _MOST_JUMPS:
            raise Error(f"lambda gives {self._expected:,.0f} jumps on a path, past the limit of {_MOST_JUMPS:,}")
        self.drivers = (*diffusion.drivers, Driver(np.array([1.0]), 1 + _VARIATES * _SOBOL_JUMPS))
        work = _WORK_A_JUMP * (1 + self._expected) + _WORK_A_NODE * len(self._times)
        self.cost = diffusion.cost + work / max(len(grid.steps), 1)
        self.conditionally_normal = diffusion.conditionally_normal
        self.stored = diffusion.stored + 2 * _VARIATES * math.ceil(self._expected)

    def segments(self, shocks: Shocks, size: int, start: State | None = None) -> Iterator[Sequence[Segment]]:
        first = 0 if start is None else start.node
        jumps, totals = self._draw(shocks.drivers[-1], size), np.zeros((3, size))
        drifts = -self._jumps.compensator * (self._times - self._times[first])
        for (segment,) in self._diffusion.segments(shocks._replace(drivers=shocks.drivers[:-1]), size, start):
            low, high = jumps.nodes.searchsorted((segment.span.start, segment.span.stop))
            rows, paths = jumps.nodes[low:high] - segment.first, jumps.paths[low:high]
            variates, nodes = jumps.variates[:, low:high], slice(segment.first, segment.span.stop)
            added = np.empty((3, *segment.log_mean.shape))
            _accumulate(rows, paths, self._effects(variates[_SIZE]), drifts[nodes], totals, added)
            shift, spread, squares = added
            log_spot = segment.log_spot + shift if self._sized else segment.log_spot
            pieces = None
            if self._bridged and len(rows):
                pieces = _pieces(rows, paths, variates, self._times[nodes], log_spot, segment.quadratic_variation)
            shift += segment.log_mean
            spread += segment.log_variance
            squares += segment.quadratic_variation
            changes = {"log_spot": log_spot, "log_mean": shift, "log_variance": spread, "quadratic_variation": squares}
            yield (segment._replace(**changes, pieces=pieces),)

    def _draw(self, draws: Draws, size: int) -> _JumpList:
        counts = np.empty(size)
        _draw_counts(draws, self._expected, counts)
        paths = np.repeat(np.arange(size), counts.astype(int))
        variates = np.empty((_VARIATES if self._bridged else _TIME + 1, len(paths)))
        _draw_variates(draws, counts, variates)
        variates[_SIZE] = self._jumps.nu + self._jumps.delta * variates[_SIZE]
        variates[_TIME] *= self.grid.maturity
        nodes = self._times.searchsorted(variates[_TIME])
        order = np.lexsort((variates[_TIME], paths, nodes)) if self._bridged else nodes.argsort(kind="stable")
        return _JumpList(nodes[order], paths[order], variates[:, order])

    def _effects(self, sizes: Array) -> Array:
        """What each jump adds to the mean and to the variance of the log of the spot, and to its variation."""
        if self._sized:
            return np.array([sizes, np.zeros(len(sizes)), sizes**2])
        nu, delta = self._jumps.nu, self._jumps.delta
        return np.repeat([[nu], [delta**2], [nu**2 + delta**2]], len(sizes), axis=1)


def _pieces(
    rows: Integers, paths: Integers, variates: Array, times: Array, log_spot: Array, variation: Array
) -> Pieces:
    """Cut the steps at their jumps. ``log_spot`` has the jumps in it, and ``variation`` has not."""
    opens = np.append(True, (np.diff(rows) != 0) | (np.diff(paths) != 0))
    firsts, counts = np.flatnonzero(opens), np.diff(np.append(np.flatnonzero(opens), len(rows)))
    row, path = rows[firsts], paths[firsts]
    starts, variances = log_spot[row - 1, path], variation[row, path] - variation[row - 1, path]
    diffused = log_spot[row, path] - starts - np.add.reduceat(variates[_SIZE], firsts)
    variates = variates.copy(order="C")
    variates[_TIME] = (variates[_TIME] - times[rows - 1]) / (times[rows] - times[rows - 1])
    out = np.empty((5, len(rows) + len(firsts)))
    _bridge_to_jumps(counts, np.array([starts, diffused, variances]), variates, out)
    piece_variances = np.repeat(variances, counts + 1) * (out[1] - out[0])
    return Pieces(np.repeat(row, counts + 1), np.repeat(path, counts + 1), out[:2], out[2:4], piece_variances, out[4])


@kernel
def _draw_counts(draws: Draws, expected: float, out: Array) -> None:
    rate = lanes()
    for column in range(0, len(out), TILE):
        for i in range(TILE):
            rate[i] = expected
        poissons(at(draws, 0, column), 0, rate, out[column:])


@kernel
def _draw_variates(draws: Draws, counts: Array, out: Array) -> None:
    """Fill a column for each jump, path by path."""
    variate, first = lanes(), 0
    for column in range(0, len(counts), TILE):
        count, most, total = counts[column:], 0, 0
        for i in range(TILE):
            most, total = max(most, int(count[i])), total + int(count[i])
        for jump in range(most):
            for kind in range(len(out)):
                if kind in (_SIZE, _DIFFUSION):
                    normals(at(draws, 0, column), 1 + _VARIATES * jump + kind, variate)
                else:
                    uniforms(at(draws, 0, column), 1 + _VARIATES * jump + kind, variate)
                position = first + jump
                for i in range(TILE):
                    if jump < count[i]:
                        out[kind, position] = variate[i]
                    position += int(count[i])
        first += total


@kernel
def _accumulate(rows: Integers, paths: Integers, effects: Array, drifts: Array, totals: Array, out: Array) -> None:
    """Add the jumps' ``effects`` to the running ``totals``, and write those at each row, the first with its drift."""
    jump = 0
    for row in range(len(drifts)):
        while jump < len(rows) and rows[jump] == row:
            for kind in range(3):
                totals[kind, paths[jump]] += effects[kind, jump]
            jump += 1
        for kind in range(3):
            total, target, drift = totals[kind], out[kind, row], drifts[row] if kind == 0 else 0.0
            for i in range(len(total)):
                target[i] = total[i] + drift


@kernel
def _bridge_to_jumps(counts: Integers, steps: Array, variates: Array, out: Array) -> None:
    """Draw the diffusion at each jump from its Brownian bridge. ``steps`` has each step's start, the diffusion's move
    and its variance. ``out`` gets each piece's shares and log spots at both ends, and its uniform."""
    jump = piece = 0
    for step in range(len(counts)):
        level, left, variance, share = steps[0, step], steps[1, step], steps[2, step], 0.0
        for _ in range(counts[step]):
            reached = variates[_TIME, jump]
            part = (reached - share) / max(1.0 - share, 1e-300)
            move = part * left + math.sqrt(max(variance * part * (1.0 - reached), 0.0)) * variates[_DIFFUSION, jump]
            out[0, piece], out[1, piece], out[2, piece], out[3, piece] = share, reached, level, level + move
            out[4, piece] = variates[_BEFORE, jump]
            level, left, share = level + move + variates[_SIZE, jump], left - move, reached
            jump, piece = jump + 1, piece + 1
        out[0, piece], out[1, piece], out[2, piece], out[3, piece] = share, 1.0, level, level + left
        out[4, piece] = variates[_AFTER, jump - 1]
        piece += 1
