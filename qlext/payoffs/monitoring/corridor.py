"""The probability that a path stays between two levels over a step, given its nodes. One level may be infinite."""

import math
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qlext.montecarlo.paths import Pieces, Segment
from qlext.montecarlo.payoff import Context
from qlext.payoffs.monitoring.bridge import IMAGES, LONGEST_STEP, NO_JUMPS, reflections, skews, touch_probability
from qlext.sampling.jit import TILE, Array, kernel, select
from qlext.sampling.maths import larger, smaller
from qlext.sampling.tables import per_step

_NEGLIGIBLE_IMAGES = 10.0  # Past this many variances, the first pair of reflections adds under 1e-8.


def corridor(context: Context, low: float, high: float, **columns: ArrayLike) -> NDArray[Any]:
    """A table with a row for each node: both levels as values of ``log(S / F)``, the step's skew, and ``columns``."""
    log_forwards = context.market.log_forward(context.times)
    log_low = math.log(low) if low > 0 else -math.inf
    skew = skews(context, level=low if high == math.inf else high if low == 0 else None)
    return per_step(low=log_low - log_forwards, high=math.log(high) - log_forwards, skew=skew, **columns)


def survival_of_jumps(levels: NDArray[Any], segment: Segment) -> Array:
    """By row and path, the survival of the steps that have jumps, and -1 elsewhere. It is empty if none has."""
    if segment.pieces is None:
        return NO_JUMPS
    survival = np.full(segment.log_spot.shape, -1.0)
    _survive_pieces(levels, segment.pieces, survival)
    return survival


@kernel
def survive(start: Any, end: Any, before: Array, after: Array, variance: Array, survival: Array, upper: Array) -> None:
    """Fill ``survival`` for a tile's step between two rows of a `corridor`.

    If both levels are finite, ``upper`` gets the share of the hits that are of the high one.
    """
    skew, width = end.skew, end.high - end.low
    sign, first, last = (1.0, start.high, end.high) if math.isfinite(end.high) else (-1.0, start.low, end.low)
    for i in range(TILE):
        upper[i] = touch_probability(first - before[i], last - after[i], variance[i], skew)
        survival[i] = select(sign * (last - after[i]) > 0.0, 1.0 - upper[i], 0.0)
    if not math.isfinite(width):
        return
    first, last, both = start.low, end.low, 0
    for i in range(TILE):
        lower = touch_probability(first - before[i], last - after[i], variance[i], skew)
        survival[i] = select(after[i] > last, survival[i] - lower, -1.0)
        upper[i] /= upper[i] + lower + 1e-300
        both += width * (width - abs(after[i] - before[i])) < _NEGLIGIBLE_IMAGES * variance[i]
    for image in range(1, IMAGES + 1 if both > 0 else 0):
        for i in range(TILE):
            a, b = smaller(larger(before[i] - first, 0.0), width), smaller(larger(after[i] - last, 0.0), width)
            inside = (b > 0.0) & (b < width) & (variance[i] < LONGEST_STEP * width * width)
            survival[i] = select(inside, survival[i] + reflections(a, b, width, variance[i], image), -1.0)
    for i in range(TILE):
        survival[i] = smaller(larger(survival[i], 0.0), 1.0)


@kernel
def _survive_pieces(levels: Any, pieces: Pieces, out: Array) -> None:
    """Put in ``out`` the probability that all the pieces of a step survive. A jump past a barrier hits it."""
    for j in range(len(pieces.rows)):
        row, path, variance = pieces.rows[j], pieces.paths[j], pieces.variances[j]
        start, end = levels[row - 1], levels[row]
        width, skew = end.high - end.low, end.skew * (pieces.shares[1, j] - pieces.shares[0, j])
        # Measure the spot against the barriers as they stand at the end of the step.
        drift = end.low - start.low if math.isfinite(end.low) else end.high - start.high
        a = pieces.log_spots[0, j] + drift * (1.0 - pieces.shares[0, j])
        b = pieces.log_spots[1, j] + drift * (1.0 - pieces.shares[1, j])
        survival = 0.0
        if end.low < min(a, b) and max(a, b) < end.high and variance < LONGEST_STEP * width * width:
            survival = 1.0
            for level in (end.low, end.high):
                survival -= touch_probability(level - a, level - b, variance, skew) if math.isfinite(level) else 0.0
            for image in range(1, IMAGES + 1 if math.isfinite(width) else 0):
                survival += reflections(a - end.low, b - end.low, width, variance, image)
        out[row, path] = abs(out[row, path]) * min(max(survival, 0.0), 1.0)
