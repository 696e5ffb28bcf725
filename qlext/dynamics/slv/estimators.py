"""Estimates of E[V | S] from the particles, at the nodes of a leverage table."""

import numpy as np

from qlext.sampling.jit import Array

_STIFFNESS = 2000.0  # With 128 cells: a second difference of the log is worth this many particles.
_FEWEST_IN_A_TAIL = 16.0
_LARGEST_SHAPE = 7.0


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

        below, total, fit = counts.cumsum(), sums.sum(), self._fit
        if not total > 1e-200:
            return fit
        relative, tail = sums * (below[-1] / total), min(_FEWEST_IN_A_TAIL, 0.25 * below[-1])
        low, high = below.searchsorted((tail, below[-1] - tail))
        for _ in range(2):
            bands, observed = self._bands.copy(), relative * np.exp(-fit)
            weights = np.maximum(counts, observed) + 1e-6  # Newton's where they exceed Fisher's: it never overshoots.
            bands[2] += weights
            fit = dpbsv(bands, weights * fit + observed - counts)[1].clip(-_LARGEST_SHAPE, _LARGEST_SHAPE)
        fit[:low], fit[high:] = fit[low], fit[high]
        self._fit = fit
        return fit


def reweighted(totals: Array, mean: float) -> tuple[Array, Array]:
    """The counts and the sums of V, with particles weighted linearly in V so that they have its known ``mean``.

    A gap of over four standard errors is the scheme's own bias, and is left.
    """
    count, total, square = totals.sum(axis=1)
    average = total / count
    gap, spread = mean - average, square / count - average**2
    slope = gap / spread if count * gap**2 < 16 * spread and spread > 1e-6 * average**2 and count > 1000 else 0.0
    counts, sums = np.maximum(totals[:2] + slope * (totals[1:] - average * totals[:2]), 0.0)
    return counts, sums


def binned_means(x: Array, v: Array, bins: int, at: Array) -> Array:
    """The paper's estimate at the points ``at``: the mean variance in each of ``bins`` bins of equal count."""
    count = len(x)
    order, starts = np.argsort(x), np.arange(bins) * count // bins
    means = np.add.reduceat(np.maximum(v[order], 0.0), starts) / np.diff(starts, append=count)
    return means[np.searchsorted(x[order[starts[1:]]], at)]
