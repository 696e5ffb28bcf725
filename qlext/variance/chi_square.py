"""The chi-square quantile as a function of the normal score. SciPy's takes a hundred times as long as a table."""

from functools import lru_cache

import numpy as np

from qlext.sampling.jit import TILE, Array, kernel
from qlext.sampling.maths import exp, larger, smaller

_REACH, _CELLS = 9.0, 512


@lru_cache(maxsize=64)
def chi_square_table(degrees: int) -> Array:
    """For each cell of normal scores, a cubic for the log of the quantile. The relative error is under 1e-8."""
    from scipy import special

    if degrees == 0:
        return np.tile([-1000.0, 0.0, 0.0, 0.0], (_CELLS, 1))
    z, shape = np.linspace(-_REACH, _REACH, _CELLS + 1), degrees / 2
    tail = special.ndtr(-abs(z))
    half = np.where(z < 0, special.gammaincinv(shape, tail), special.gammainccinv(shape, tail))
    slope = np.exp(special.gammaln(shape) + half - shape * np.log(half) - z**2 / 2) / np.sqrt(2 * np.pi)
    y, m = np.log(2 * half), slope * (z[1] - z[0])
    rise = np.diff(y)
    return np.column_stack([y[:-1], m[:-1], 3 * rise - 2 * m[:-1] - m[1:], m[:-1] + m[1:] - 2 * rise])


@kernel
def to_chi_squares(table: Array, values: Array) -> None:
    """Turn a tile of normals into chi-square variates, in place."""
    for i in range(TILE):
        position = smaller(larger((values[i] + _REACH) * (_CELLS / (2 * _REACH)), 0.0), _CELLS - 1e-9)
        cell = np.uint64(position)
        t = position - cell
        values[i] = table[cell, 0] + t * (table[cell, 1] + t * (table[cell, 2] + t * table[cell, 3]))
    for i in range(TILE):
        values[i] = exp(values[i])
