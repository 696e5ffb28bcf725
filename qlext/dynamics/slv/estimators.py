"""Estimates of E[V | S] from the particles, at the nodes of a leverage table."""

import numpy as np

from qlext.sampling.jit import Array

#: With so many cells, a second difference of the log is worth this many particles. It scales with their cube, so that
#: the penalty is the same on a smooth function.
_PENALTY_CELLS, _PENALTY = 128, 2000.0
_FEWEST_IN_A_TAIL = 16.0  # Fewer particles say too little of a slope for it to be carried on.
_LARGEST_SHAPE = 7.0  # E[V | S] is kept within a factor of about 1,000 of E[V].
_NEWTON_STEPS = 2  # The last step's fit is so near that this converges.
_LEAST_WEIGHT = 1e-6  # Of a node with no particle, so that the system is never singular.
#: The weights correct a gap in the mean of V of up to so many standard errors, given so many particles.
_LARGEST_GAP, _FEWEST_TO_REWEIGHT = 4.0, 1000


class SmoothEstimator:
    """Penalised gamma regression for ``log(E[V | S] / E[V])``, each step starting from the last one's fit.

    The gamma likelihood makes the particles' ``V / E[V | S]`` average one in every neighbourhood, which is just what
    the local volatility asks. The penalty on second differences smooths most where particles are few.
    """

    def __init__(self, cells: int) -> None:
        penalty = _PENALTY * (cells / _PENALTY_CELLS) ** 3
        ones = np.ones(cells - 1)
        self._bands = penalty * np.array(
            [np.pad(ones, (2, 0)), np.pad(np.convolve(ones, [-2, -2]), (1, 0)), np.convolve(ones, [1, 4, 1])]
        )
        self._fit = np.zeros(cells + 1)

    def log_shape(self, counts: Array, sums: Array) -> Array:
        """The fit, flat beyond the last few particles on each side."""
        from scipy.linalg.lapack import dpbsv

        total, fit = sums.sum(), self._fit
        if not total > 1e-200:
            return fit
        relative = sums * (counts.sum() / total)
        for _ in range(_NEWTON_STEPS):
            bands, observed = self._bands.copy(), relative * np.exp(-fit)
            # Newton's weights where they exceed Fisher's, so that it never overshoots.
            weights = np.maximum(counts, observed) + _LEAST_WEIGHT
            bands[2] += weights
            fit = dpbsv(bands, weights * fit + observed - counts)[1].clip(-_LARGEST_SHAPE, _LARGEST_SHAPE)
        self._fit = _flat_in_tails(fit, counts)
        return self._fit

    def responses(self, counts: Array, residuals: Array) -> Array:
        """How the fit moves for each row of small changes to the sums of ``V / E[V | S] - 1``."""
        from scipy.linalg.lapack import dpbsv

        bands = self._bands.copy()
        bands[2] += counts + _LEAST_WEIGHT
        return _flat_in_tails(dpbsv(bands, residuals.T)[1], counts).T


def _flat_in_tails(values: Array, counts: Array) -> Array:
    below = counts.cumsum()
    tail = min(_FEWEST_IN_A_TAIL, 0.25 * below[-1])
    low, high = below.searchsorted((tail, below[-1] - tail))
    values[:low], values[high:] = values[low], values[high]
    return values


def reweighted(totals: Array, mean: float) -> tuple[Array, Array]:
    """The counts and the sums of V, with particles weighted linearly in V so that they have its known ``mean``.

    A gap of many standard errors is the scheme's own bias, and is left. Each total may have a row for each of several
    groups, which are weighted apart.
    """
    count, total, square = totals.sum(axis=-1, keepdims=True)
    average = total / count
    gap, spread = mean - average, square / count - average**2
    is_noise = (count * gap**2 < _LARGEST_GAP**2 * spread) & (spread > 1e-6 * average**2)
    slope = gap * (is_noise & (count.sum() > _FEWEST_TO_REWEIGHT)) / np.maximum(spread, 1e-300)
    counts, sums = np.maximum(totals[:2] + slope * (totals[1:] - average * totals[:2]), 0.0)
    return counts, sums


def binned_means(x: Array, v: Array, bins: int, at: Array) -> Array:
    """The paper's estimate at the points ``at``: the mean variance in each of ``bins`` bins of equal count."""
    count = len(x)
    order, starts = np.argsort(x), np.arange(bins) * count // bins
    means = np.add.reduceat(np.maximum(v[order], 0.0), starts) / np.diff(starts, append=count)
    return means[np.searchsorted(x[order[starts[1:]]], at)]
