"""Uniform and normal numbers for one tile of paths at one step.

A kernel numbers the variates that it needs in a step, the most influential first, and asks for each by that *slot*.
It does not know whether they are pseudorandom, low-discrepancy, mirrored, or shared with a run on a finer grid.
"""

import math
from typing import NamedTuple

import numpy as np

from qlext.sampling.jit import TILE, Array, index_lanes, kernel, lanes, lanewise, polynomial, select
from qlext.sampling.maths import (
    central_inverse_normal,
    is_central,
    log,
    normal_cdf,
    short_unit_interval,
    smaller,
    tail_inverse_normal,
    unit_interval,
)
from qlext.sampling.packing import scatter, whole_vectors
from qlext.sampling.philox import philox, philox_twice

_HALF, _QUARTER = TILE // 2, TILE // 4
# Taylor series, which have every digit within an eighth of a turn.
_SIN = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(8))
_COS = tuple((-1) ** k / math.factorial(2 * k) for k in range(9))
_SPARE_SLOTS = 2**16  # Slots are below this; their multiples of it address the spare draws.
_BELOW_ONE = 1.0 - 2.0**-53

NO_TABLE: Array = np.empty((0, 0, 0))


class Draws(NamedTuple):
    """The address of some random numbers."""

    key: int
    #: The index of the block's first path, a multiple of ``TILE``.
    first: int
    #: Given normals for the leading slots, of shape (steps, slots, paths in the block).
    table: Array = NO_TABLE
    #: Multiplies the normals, and the normal scores of the uniforms: -1 for the antithetic paths.
    scale: float = 1.0
    #: How many steps of a finer run one step covers; their Brownian increments are added up.
    merge: int = 1
    step: int = 0
    #: The tile's first path, counted from the start of the block.
    column: int = 0


@lanewise
def at(draws: Draws, step: int, column: int) -> Draws:
    """The same source at another step and tile."""
    return Draws(draws.key, draws.first, draws.table, draws.scale, draws.merge, step, column)


@lanewise
def spare_pair(draws: Draws, slot: int, attempt: int, lane: int) -> tuple[float, float]:
    """Two more pseudorandom uniforms for one path, for attempt 1, 2, ... of a rejection sampler."""
    path = draws.first + draws.column + lane
    a, b = philox(draws.key, path, draws.step * draws.merge, slot + attempt * _SPARE_SLOTS)
    return unit_interval(a), unit_interval(b)


@kernel
def pseudo_uniforms(key: int, path: int, step: int, slot: int, out: Array) -> None:
    """Fill a tile with pseudorandom uniforms."""
    for i in range(_QUARTER):
        a, b, c, d = philox_twice(key, path + i, path + _QUARTER + i, step, slot)
        out[i], out[_HALF + i] = unit_interval(a), unit_interval(b)
        out[_QUARTER + i], out[_HALF + _QUARTER + i] = unit_interval(c), unit_interval(d)


@kernel
def pseudo_normals(key: int, path: int, step: int, slot: int, out: Array) -> None:
    """Fill a tile with pseudorandom normals, by Box and Muller's transform."""
    pseudo_uniforms(key, path, step, slot, out)
    for i in range(_HALF):
        out[i] = math.sqrt(-2.0 * log(out[i]))
    for i in range(_HALF):
        # Pick one of the four quarter circles that are centred on the axes, then an angle within it.
        turn = 4.0 * out[_HALF + i]
        quarter = np.floor(turn)
        angle = (turn - quarter - 0.5) * (math.pi / 2)
        sine, cosine = angle * polynomial(angle * angle, _SIN), polynomial(angle * angle, _COS)
        radius = select(quarter < 2.0, out[i], -out[i])
        swap = (quarter == 1.0) | (quarter == 3.0)
        out[i], out[_HALF + i] = radius * select(swap, sine, cosine), radius * select(swap, cosine, sine)


@kernel
def to_normals(values: Array, size: int) -> None:
    """Turn the first ``size`` of a tile of uniforms into normals, in place. The next few may be overwritten."""
    lane, tails = index_lanes(), lanes()
    count = 0
    for i in range(size):
        tails[np.uint64(count)], lane[np.uint64(count)] = values[i], i
        count += not is_central(values[i])
    for i in range(whole_vectors(size)):
        values[i] = central_inverse_normal(values[i])
    for j in range(whole_vectors(count)):
        tails[j] = tail_inverse_normal(tails[j])
    scatter(tails, lane, count, values)


@kernel
def to_uniforms(values: Array) -> None:
    """Turn a tile of normals into uniforms, in place."""
    for i in range(TILE):
        values[i] = smaller(normal_cdf(values[i]), _BELOW_ONE)


@kernel
def _merged_normals(draws: Draws, slot: int, by_inversion: bool, out: Array) -> None:
    """The scaled sum of the fine steps' normals."""
    scale = draws.scale / math.sqrt(draws.merge)
    fine = lanes()
    for i in range(TILE):
        out[i] = 0.0
    for step in range(draws.step * draws.merge, (draws.step + 1) * draws.merge):
        source = fine
        if slot < draws.table.shape[1]:
            source = draws.table[step, slot, draws.column :]
        elif by_inversion:
            pseudo_uniforms(draws.key, draws.first + draws.column, step, slot, fine)
            to_normals(fine, TILE)
        else:
            pseudo_normals(draws.key, draws.first + draws.column, step, slot, fine)
        for i in range(TILE):
            out[i] += scale * source[i]


@kernel
def normals(draws: Draws, slot: int, out: Array) -> None:
    """Fill a tile with standard normals."""
    if slot < draws.table.shape[1] or draws.merge > 1 or draws.scale != 1.0:
        _merged_normals(draws, slot, False, out)
    else:
        pseudo_normals(draws.key, draws.first + draws.column, draws.step, slot, out)


@kernel
def uniforms(draws: Draws, slot: int, out: Array) -> None:
    """Fill a tile with uniforms strictly between 0 and 1."""
    if slot < draws.table.shape[1] or draws.merge > 1 or abs(draws.scale) != 1.0:
        _merged_normals(draws, slot, True, out)
        to_uniforms(out)
        return
    pseudo_uniforms(draws.key, draws.first + draws.column, draws.step, slot, out)
    if draws.scale < 0:
        for i in range(TILE):
            out[i] = 1.0 - out[i]


@kernel
def spare_uniforms(draws: Draws, slot: int, out: Array) -> None:
    """Fill a tile with pseudorandom uniforms, for the first accept-or-reject decision about a slot's variate.

    They have 32 bits, which is plenty for that.
    """
    path, step, spare, size = draws.first + draws.column, draws.step * draws.merge, slot + _SPARE_SLOTS // 2, TILE // 8
    for i in range(size):
        words = philox_twice(draws.key, path + i, path + size + i, step, spare)
        for k in range(4):
            out[2 * k * size + i] = short_unit_interval(words[k])
            out[(2 * k + 1) * size + i] = short_unit_interval(words[k] >> np.uint64(32))


@kernel
def block_normals(draws: Draws, step: int, slot: int, out: Array) -> None:
    """Fill a whole block, any multiple of ``TILE`` long, with standard normals."""
    for column in range(0, len(out), TILE):
        normals(at(draws, step, column), slot, out[column:])
