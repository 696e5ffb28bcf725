"""Scrambled Sobol points, and Brownian increments built from them in bridge order.

Path ``p`` is point ``p // REPLICATES`` of scrambling ``p % REPLICATES``. The scramblings are independent, so the
spread of their means is a valid error estimate, and a run can be extended at any time.

The scrambling is Owen's, by the hash of Burley (2020), "Practical hash-based Owen scrambling", JCGT 9.

The direction numbers are Joe and Kuo's, in a table beside this file. SciPy has the same, but shows them only through
the points of ``scipy.stats.qmc``, whose import would make every start half as long again.
"""

from dataclasses import dataclass
from functools import cache
from importlib import resources

import numpy as np
from numpy.typing import NDArray

from qlext.sampling.draws import pseudo_normals, to_normals
from qlext.sampling.jit import TILE, Array, Integers, index_lanes, kernel, lanewise
from qlext.sampling.maths import short_unit_interval
from qlext.sampling.philox import philox

#: With so many scramblings, the error estimate is itself good to about an eighth.
REPLICATES = 32
#: The later splits of a bridge carry too little of its variance to gain from more.
DIMENSIONS = 256
MAX_POINTS = REPLICATES * 2**32
_BITS = 32
_TILE_BITS = (TILE // REPLICATES).bit_length() - 1  # Those of a point's index that vary within a tile.

Words = NDArray[np.uint32]


@cache
def directions() -> Words:
    """Direction numbers of shape (DIMENSIONS, 32), with their bits reversed."""
    table = [[1] * _BITS]
    for line in resources.files(__package__).joinpath("joe_kuo.txt").read_text().splitlines():
        if line.startswith("#"):
            continue
        primitive, *m = map(int, line.split())
        degree = len(m)
        taps = [j for j in range(1, degree + 1) if primitive >> (degree - j) & 1]
        while len(m) < _BITS:
            value = m[-degree]
            for j in taps:
                value ^= m[-j] << j
            m.append(value)
        table.append(m)
    words = [[int(f"{m:0{k + 1}b}"[::-1], 2) for k, m in enumerate(row)] for row in table]
    return np.array(words, dtype=np.uint32)


@lanewise
def _scramble(reversed_bits: np.uint32, seed: np.uint32, multiplier: np.uint32) -> np.uint32:
    """Flip each binary digit by a hash of the digits before it, and put the digits in their usual order."""
    x = np.uint32(np.uint32(reversed_bits + seed) * multiplier)
    for constant in (0x6C50B47C, 0xB82F1E52, 0xC7AFE638, 0x8D22F6E6):
        x = np.uint32(x ^ np.uint32(x * np.uint32(constant)))
    for shift, mask in ((1, 0x55555555), (2, 0x33333333), (4, 0x0F0F0F0F), (8, 0x00FF00FF), (16, 0x0000FFFF)):
        x = np.uint32(((x >> shift) & mask) | ((x & mask) << shift))
    return x


@kernel
def sobol_uniforms(direction: Words, key: int, dimension: int, path: int, out: Array) -> None:
    """Fill a tile with one coordinate of the scrambled points. ``direction`` is a row of ``directions()``."""
    seeds = index_lanes()
    for r in range(REPLICATES):
        seeds[r] = philox(key, r, dimension, 0)[0]
    index, base = path // REPLICATES, np.uint32(0)
    for bit in range(_BITS):
        if index >> bit & 1:
            base = np.uint32(base ^ direction[bit])
    for offset in range(TILE // REPLICATES):
        point = base
        for bit in range(_TILE_BITS):
            if offset >> bit & 1:
                point = np.uint32(point ^ direction[bit])
        row = out[offset * REPLICATES :]
        for r in range(REPLICATES):
            word = _scramble(point, np.uint32(seeds[r]), np.uint32((seeds[r] >> np.uint64(32)) | np.uint64(1)))
            row[r] = short_unit_interval(np.uint64(word))


@dataclass(frozen=True)
class Bridge:
    """The order in which a Brownian motion is built over some steps: its total first, then halves, and so on.

    Split ``k`` takes the increment over steps ``[left, right)``, held at ``left``, and leaves the parts before and
    after ``middle`` at ``left`` and ``middle``. Increments are kept scaled to unit variance, so a split is a rotation.
    """

    #: Rows of (left, middle).
    splits: Integers
    #: Rows of (cosine, sine).
    rotations: Array

    @classmethod
    def over(cls, steps: Array) -> "Bridge":
        """The bridge over steps of the given positive lengths."""
        times = np.concatenate([[0.0], np.cumsum(steps)])
        left, right = np.array([0]), np.array([len(steps)])
        splits, shares = [np.empty((0, 2), np.int64)], [np.empty(0)]
        while (wide := right - left > 1).any():
            left, right = left[wide], right[wide]
            middle = (left + right) // 2
            splits.append(np.column_stack([left, middle]))
            shares.append((times[middle] - times[left]) / (times[right] - times[left]))
            left, right = np.column_stack([left, middle]).ravel(), np.column_stack([middle, right]).ravel()
        share = np.concatenate(shares)
        return cls(np.concatenate(splits), np.sqrt(np.column_stack([share, 1 - share])))

    def fill(self, key: int, first: int, dimensions: Integers, table: Array, slot: int) -> None:
        """Fill ``table[:, slot]`` with independent normals, one a step, for the paths from ``first`` on.

        The total and then each split take the next of ``dimensions``. Those past Sobol's last are pseudorandom.
        """
        _fill(directions(), self.splits, self.rotations, key, first, dimensions, table, slot)


@kernel
def _fill(
    direction: Words,
    splits: Integers,
    rotations: Array,
    key: int,
    first: int,
    dimensions: Integers,
    table: Array,
    slot: int,
) -> None:
    for column in range(0, table.shape[2], TILE):
        for rank in range(len(splits) + 1):
            dimension = dimensions[rank]
            after = table[splits[rank - 1, 1] if rank > 0 else 0, slot, column:]
            if dimension < len(direction):
                sobol_uniforms(direction[dimension], key, dimension, first + column, after)
                to_normals(after, TILE)
            else:
                pseudo_normals(key, first + column, dimension, 1, after)
            if rank > 0:
                before = table[splits[rank - 1, 0], slot, column:]
                cosine, sine = rotations[rank - 1, 0], rotations[rank - 1, 1]
                for i in range(TILE):
                    whole, z = before[i], after[i]
                    before[i], after[i] = cosine * whole + sine * z, sine * whole - cosine * z
