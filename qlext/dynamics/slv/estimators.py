"""Estimates of E[V | S] from the particles, at the nodes of a leverage table."""

import numpy as np

from qlext.sampling.jit import Array, kernel
from qlext.sampling.maths import exp, larger, smaller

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
        #: The penalty's diagonal, and the two next to it.
        self._bands = penalty * np.array(
            [np.convolve(ones, [1, 4, 1]), np.pad(np.convolve(ones, [-2, -2]), (1, 0)), np.pad(ones, (2, 0))]
        )
        self._fit = np.zeros(cells + 1)

    def log_shape(self, counts: Array, sums: Array) -> Array:
        """The fit, flat beyond the last few particles on each side."""
        self._fit = self._fit.copy()
        _newton(self._bands, counts, sums, self._fit, np.empty((4, len(counts))))
        return self._fit

    def responses(self, counts: Array, residuals: Array) -> Array:
        """How the fit moves for each row of small changes to the sums of ``V / E[V | S] - 1``."""
        responses = residuals.copy()
        _respond(self._bands, counts, counts + _LEAST_WEIGHT, responses, np.empty((3, len(counts))))
        return responses


@kernel
def _newton(bands: Array, counts: Array, sums: Array, fit: Array, scratch: Array) -> None:
    """It is compiled since, through NumPy and LAPACK, it took a seventh of a small calibration."""
    count, total, weights = 0.0, 0.0, scratch[3]
    for j in range(len(fit)):
        count, total = count + counts[j], total + sums[j]
    if not total > 1e-200:
        return
    for _ in range(_NEWTON_STEPS):
        for j in range(len(fit)):
            observed = sums[j] * (count / total) * exp(-fit[j])
            # Newton's weights where they exceed Fisher's, so that it never overshoots.
            weights[j] = larger(counts[j], observed) + _LEAST_WEIGHT
            fit[j] = weights[j] * fit[j] + observed - counts[j]
        _solve(bands, weights, fit, scratch)
        for j in range(len(fit)):
            fit[j] = smaller(larger(fit[j], -_LARGEST_SHAPE), _LARGEST_SHAPE)
    _flatten_tails(fit, counts)


@kernel
def _respond(bands: Array, counts: Array, weights: Array, rows: Array, scratch: Array) -> None:
    for row in range(len(rows)):
        _solve(bands, weights, rows[row], scratch)
        _flatten_tails(rows[row], counts)


@kernel
def _solve(bands: Array, weights: Array, x: Array, factors: Array) -> None:
    """Divide ``x`` by the penalty plus the weights, through the factors L D L' of that five-diagonal matrix."""
    diagonal, first, second = factors[0], factors[1], factors[2]
    for j in range(len(x)):
        one, two = j - (j > 0), j - (j > 0) - (j > 1)  # Before the first row, the bands are zero.
        far = bands[2, j]
        near = bands[1, j] - (far * first[one] if j > 1 else 0.0)
        second[j], first[j] = far / diagonal[two] if j > 1 else 0.0, near / diagonal[one] if j > 0 else 0.0
        diagonal[j] = bands[0, j] + weights[j] - first[j] * near - second[j] * far
        x[j] -= first[j] * x[one] + second[j] * x[two]
    for j in range(len(x)):
        x[j] /= diagonal[j]
    for j in range(len(x) - 1, 0, -1):
        x[j - 1] -= first[j] * x[j]
        if j > 1:
            x[j - 2] -= second[j] * x[j]


@kernel
def _flatten_tails(values: Array, counts: Array) -> None:
    total, below, low, high = 0.0, 0.0, 0, 0
    for j in range(len(counts)):
        total += counts[j]
    tail = smaller(_FEWEST_IN_A_TAIL, 0.25 * total)
    for j in range(len(counts) - 1):
        below += counts[j]
        low, high = low + (below < tail), high + (below < total - tail)
    for j in range(low):
        values[j] = values[low]
    for j in range(high, len(values)):
        values[j] = values[high]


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
