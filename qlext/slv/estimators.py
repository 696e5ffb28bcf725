"""Estimates of E[V | S] from the particles, at the nodes of a leverage table."""

from collections.abc import Sequence

import numpy as np

from qlext.sampling.jit import TILE, Array, kernel, lanes
from qlext.sampling.maths import larger
from qlext.slv.leverage import position

_STIFFNESS = 2000.0  # With 128 cells: a second difference of the log is worth this many particles.
_FEWEST_IN_A_TAIL = 16.0
_ITERATIONS = 2
_SHAPE_RANGE = np.log([1e-3, 1e3])


@kernel
def share_out(log_spots: Array, variances: Array, scale: float, out: Array) -> None:
    """Set each row of ``out`` to a node's count of particles and sum of their variances. Neighbours share each."""
    where, cells = lanes(), len(out) - 1.0
    for node in range(len(out)):
        out[node, 0] = out[node, 1] = 0.0
    for column in range(0, len(log_spots), TILE):
        x, v = log_spots[column:], variances[column:]
        for i in range(TILE):
            where[i] = position(x[i] * scale, cells)
        for i in range(TILE):
            cell = np.int64(where[i])
            share, variance = where[i] - cell, larger(v[i], 0.0)
            low, high = np.uint64(cell), np.uint64(cell + 1)
            out[low, 0] += 1.0 - share
            out[low, 1] += (1.0 - share) * variance
            out[high, 0] += share
            out[high, 1] += share * variance


class SmoothEstimator:
    """Penalised gamma regression for ``log(E[V | S] / E[V])``, each step starting from the last one's fit.

    The gamma likelihood makes the particles' ``V / E[V | S]`` average one in every neighbourhood, which is just what
    the local volatility asks. The penalty on second differences smooths most where particles are few.
    """

    def __init__(self, cells: int) -> None:
        stiffness = _STIFFNESS * (cells / 128) ** 3
        ones = np.ones(cells - 1)
        self._bands = stiffness * np.array(
            [np.pad(ones, (2, 0)), np.pad(np.convolve(ones, [-2, -2]), (1, 0)), np.convolve(ones, [1, 4, 1])]
        )
        self._fit = np.zeros(cells + 1)

    def log_shape(self, counts: Array, sums: Array) -> Array:
        """The fit, flat beyond the last few particles on each side."""
        from scipy.linalg.lapack import dpbsv

        if not sums.sum() > 0:
            return self._fit
        relative, fit = sums * (counts.sum() / sums.sum()), self._fit
        tail = min(_FEWEST_IN_A_TAIL, 0.25 * counts.sum())
        core = np.flatnonzero((np.cumsum(counts) > tail) & (np.cumsum(counts[::-1])[::-1] > tail))
        for _ in range(_ITERATIONS):
            bands, observed = self._bands.copy(), relative * np.exp(-fit)
            weights = np.maximum(counts, observed) + 1e-6  # Newton's where they exceed Fisher's: it never overshoots.
            bands[2] += weights
            fit = np.clip(dpbsv(bands, weights * fit + observed - counts)[1], *_SHAPE_RANGE)
        self._fit = fit[np.clip(np.arange(len(fit)), core[0], core[-1])]
        return self._fit


def binned_means(log_spots: Sequence[Array], variances: Sequence[Array], count: int, bins: int, at: Array) -> Array:
    """The paper's estimate at the points ``at``: the mean variance in each of ``bins`` bins of equal count."""
    x, v = (np.concatenate(parts)[:count] for parts in (log_spots, variances))
    order, starts = np.argsort(x), np.arange(bins) * count // bins
    means = np.add.reduceat(np.maximum(v[order], 0.0), starts) / np.diff(starts, append=count)
    return means[np.searchsorted(x[order[starts[1:]]], at)]
