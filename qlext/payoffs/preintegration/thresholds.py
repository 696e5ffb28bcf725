"""How far a path's `Factor` would have to be shifted for its spot to be above a level.

A shift x moves the log of the spot at a node by x times that node's *slope*. The *threshold* of an event is the least
shift at which it holds. That of several events at once is the largest of theirs.
"""

import math
from typing import Any

import numpy as np

from qlext.montecarlo.paths import Factor, Pieces, Segment
from qlext.payoffs.monitoring.bridge import NO_JUMPS, clearing_shift
from qlext.sampling.draws import Draws, at, normals, to_uniforms
from qlext.sampling.jit import TILE, Array, Integers, kernel, lanes, select
from qlext.sampling.maths import TINY, larger

#: Stands for a slope of zero. Thresholds are then huge and of the right sign, and its square does not underflow.
NO_SLOPE = 1e-100


def factor_of(segment: Segment) -> Factor:
    """The one that the assets have in common; or, of one asset, its own noise given the variance path."""
    return segment.factor or Factor(segment.log_spot - segment.log_mean, segment.log_variance, segment.log_variance)


@kernel
def accumulate(weights: Array, totals: Array, running: Array, out: Array) -> None:
    """Add to ``running`` each weighted increment of a segment's ``totals``, and put it in ``out`` at each row."""
    for row in range(len(totals)):
        if row > 0:
            weight, before, after = weights[row], totals[row - 1], totals[row]
            for i in range(len(running)):
                running[i] += weight * (after[i] - before[i])
        target = out[row]
        for i in range(len(running)):
            target[i] = running[i]


@kernel
def raise_to_level(
    log_spot: Array, offsets: Array, slopes: Array, rows: Integers, levels: Array, targets: Integers, out: Array
) -> None:
    """Raise each of the ``targets`` among the rows of ``out``, to the threshold at which ``log_spot + offsets`` is at
    its level at its row."""
    for k in range(len(rows)):
        spot, slope, threshold = log_spot[rows[k]], slopes[rows[k]], out[targets[k]]
        level = levels[k] - offsets[rows[k]]
        for i in range(len(threshold)):
            threshold[i] = larger(threshold[i], (level - spot[i]) / slope[i])


def bridge_uniforms(segment: Segment, root: Array) -> Array:
    """A uniform for each asset, row and path, which draws the least value of the bridge that ends there.

    The assets' have a Gaussian copula with the spots' correlations ``root root'``. That is exact for a correlation of
    zero or one, and in between it errs only on the steps in which two assets are near their levels at once.
    """
    out = np.empty((len(root), *segment.log_spot.shape))
    _draw_uniforms(segment.draws._replace(step=segment.first), root, np.empty((len(root), TILE)), out)
    return out


def raise_to_bridges(steps: Any, segment: Segment, slopes: Array, uniforms: Array, threshold: Array) -> None:
    """Raise ``threshold`` to that at which the spot stays above a level between the nodes too.

    ``steps`` has, for the segment's rows as far as they are watched, the ``level`` of ``log(S / F)`` and the ``skew``.
    """
    jumped = NO_JUMPS
    if segment.pieces is not None:
        jumped = np.full(segment.log_spot.shape, -np.inf)
        _clear_pieces(steps, segment.pieces, slopes, jumped)
    _clear_steps(steps, segment.log_spot, segment.quadratic_variation, slopes, uniforms, jumped, threshold)


@kernel
def _draw_uniforms(draws: Draws, root: Array, independent: Array, out: Array) -> None:
    for column in range(0, out.shape[2], TILE):
        for row in range(1, out.shape[1]):
            for asset in range(len(root)):
                normals(at(draws, draws.step + row, column), asset, independent[asset])
            for asset in range(len(root)):
                target = out[asset, row, column:]
                for i in range(TILE):
                    target[i] = 0.0
                for other in range(len(root)):
                    weight, z = root[asset, other], independent[other]
                    for i in range(TILE):
                        target[i] += weight * z[i]
                to_uniforms(target)


@kernel
def _clear_steps(
    steps: Any, log_spot: Array, variation: Array, slopes: Array, uniforms: Array, jumped: Array, out: Array
) -> None:
    """``jumped`` has the thresholds of the steps with jumps, and minus infinity elsewhere."""
    shift = lanes()
    for column in range(0, len(out), TILE):
        threshold = out[column:]
        for k in range(1, len(steps)):
            first, last, skew, u = steps[k - 1].level, steps[k].level, steps[k].skew, uniforms[k, column:]
            before, after = log_spot[k - 1, column:], log_spot[k, column:]
            earlier, later = variation[k - 1, column:], variation[k, column:]
            p, q = slopes[k - 1, column:], slopes[k, column:]
            for i in range(TILE):
                variance = larger(later[i] - earlier[i], TINY)
                shift[i] = clearing_shift(before[i] - first, after[i] - last, p[i], q[i], variance, skew, u[i])
            if len(jumped):
                given = jumped[k, column:]
                for i in range(TILE):
                    shift[i] = select(given[i] > -math.inf, given[i], shift[i])
            for i in range(TILE):
                threshold[i] = larger(shift[i], threshold[i])


@kernel
def _clear_pieces(steps: Any, pieces: Pieces, slopes: Array, out: Array) -> None:
    for j in range(len(pieces.rows)):
        row, path, opening, closing = pieces.rows[j], pieces.paths[j], pieces.shares[0, j], pieces.shares[1, j]
        if row < len(steps):
            level, drift = steps[row - 1].level, steps[row].level - steps[row - 1].level
            slope, rise = slopes[row - 1, path], slopes[row, path] - slopes[row - 1, path]
            a, b = pieces.log_spots[0, j] - level - opening * drift, pieces.log_spots[1, j] - level - closing * drift
            p, q, skew = slope + opening * rise, slope + closing * rise, steps[row].skew * (closing - opening)
            shift = clearing_shift(a, b, p, q, max(pieces.variances[j], TINY), skew, pieces.uniforms[j])
            out[row, path] = max(out[row, path], shift)
