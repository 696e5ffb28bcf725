"""Mergeable summaries of samples, and the estimates that follow from them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qlext.sampling.jit import Array, kernel, lanes
from qlext.sampling.sobol import REPLICATES

OVERFLOW = "the simulation overflowed; the parameters are too extreme for this scheme and these steps"
_ROUNDING = 1e-16  # Where the controls explain everything, this share of the variance is what a subtraction leaves.
_COLLINEAR = 1e-10  # A combination of standardised controls with less variance than this says nothing new.
_FEWEST_FOR_CONTROLS = 8 * REPLICATES  # With fewer samples, the bias from fitting the slopes would show.
_SMALLEST_CONTROL = 1e-9  # A control that varies less is rounding noise.
_FAR_CONTROLS = 2.0  # Past so many deviations of one sample from their true mean, a regression on them extrapolates.
_BIASED_CONTROLS = 1.0  # The leverage past which their means are plainly not zero: some five standard errors.


class Estimates(NamedTuple):
    """What follows from some samples. Each array has a row for each value."""

    values: Array
    errors: Array
    #: The slopes on the controls.
    slopes: Array
    #: What the controls leave: the standard deviation of one sample, and the residual of each replicate's mean.
    deviations: Array
    residuals: Array


class Statistics(NamedTuple):
    """A summary of rows of samples: first some values, then controls whose true mean is zero."""

    paths: int
    #: For each row, the sum over each replicate. Path ``p`` is in replicate ``p % REPLICATES``.
    sums: Array
    #: For each row, the sum of its centred products with itself, then with each control.
    products: Array

    @classmethod
    def of(cls, samples: Array, width: int, paths: int) -> "Statistics":
        """Summarise the first ``paths`` columns, of which ``width`` rows are values. ``samples`` is used up."""
        rows = len(samples)
        summary = cls(paths, np.empty((rows, REPLICATES)), np.empty((rows, 1 + rows - width)))
        _summarise(samples, paths, summary.sums, summary.products)
        return summary

    @property
    def width(self) -> int:
        """How many rows are values."""
        return len(self.sums) + 1 - self.products.shape[1]

    @property
    def means(self) -> Array:
        """The mean of each row."""
        return self.sums.sum(axis=1) / self.paths

    @property
    def finite(self) -> bool:
        """Whether all the samples were."""
        return bool(np.isfinite(self.sums).all() and np.isfinite(self.products).all())

    def merged(self, other: "Statistics") -> "Statistics":
        """The summary of both sets of samples. This one's must fill whole rounds of the replicates."""
        paths = self.paths + other.paths
        shift = _products((other.means - self.means)[:, None], self.width) * (self.paths * other.paths / paths)
        return Statistics(paths, self.sums + other.sums, self.products + other.products + shift)

    def estimate(self, replicated: bool) -> Estimates:
        """The values, corrected by regression on the controls, and their standard errors.

        If ``replicated``, only the replicates are independent, and the errors come from the spread of their means.
        """
        width, means = self.width, self.means
        if width == len(means):
            return self.estimate_with(np.empty((width, 0)), replicated)
        spread = np.sqrt(self.products[np.arange(width, len(means)), np.arange(1, self.products.shape[1])] / self.paths)
        usable = (spread > _SMALLEST_CONTROL) & (self.paths >= _FEWEST_FOR_CONTROLS)
        slopes, errors, leverage = _regress(self.products, self.paths, means[width:], usable)
        if leverage * self.paths > _FAR_CONTROLS**2:
            return self.estimate_with(0.0 * slopes, replicated)
        deviations = errors * np.sqrt(self.paths)
        if replicated and self.paths > REPLICATES:
            own_slopes, errors, leverage = _regress(_products(self._centred, width), REPLICATES, means[width:], usable)
            if leverage > _BIASED_CONTROLS:  # That bias would be multiplied by the error of so few replicates' slopes.
                return self.estimate_with(slopes, replicated)
            slopes = own_slopes
        return self.estimate_with(slopes, replicated)._replace(errors=errors, deviations=deviations)

    def estimate_with(self, slopes: Array, replicated: bool) -> Estimates:
        """The same with given slopes on the first controls, and none on any others."""
        width, means, centred, controls = self.width, self.means, self._centred, self.products.shape[1] - 1
        if slopes.shape[1] != controls:
            slopes = np.pad(slopes, ((0, 0), (0, controls)))[:, :controls]
        explained = ((2 * self.products[:width, 1:] - slopes @ self.products[width:, 1:]) * slopes).sum(axis=1)
        squares = np.maximum(self.products[:width, 0] - explained, _ROUNDING * self.products[:width, 0])
        deviations, residuals = np.sqrt(squares / max(self.paths - 1, 1)), centred[:width] - slopes @ centred[width:]
        errors = deviations / np.sqrt(self.paths)
        if replicated and self.paths > REPLICATES:
            errors = np.sqrt((residuals**2).sum(axis=1) / (REPLICATES * (REPLICATES - 1)))
        return Estimates(means[:width] - slopes @ means[width:], errors, slopes, deviations, residuals)

    @property
    def _centred(self) -> Array:
        """Each replicate's mean, less the mean of all."""
        counts = self.paths // REPLICATES + (np.arange(REPLICATES) < self.paths % REPLICATES)
        return (self.sums - counts * self.means[:, None]) / np.maximum(counts, 1)


def _products(centred: Array, width: int) -> Array:
    return np.column_stack([(centred**2).sum(axis=1), (centred[:, None] * centred[width:]).sum(axis=2)])


def _regress(products: Array, count: int, offsets: Array, usable: NDArray[np.bool_]) -> tuple[Array, Array, float]:
    """The slopes on the controls, the standard errors of the intercepts, and the leverage of the origin."""
    width = len(products) - len(offsets)
    residual, slopes, leverage, rank = products[:width, 0], np.zeros((width, len(offsets))), 0.0, 0
    if usable.any():
        gram, cross = products[width:, 1:], products[:width, 1:]
        scale = usable / np.sqrt(np.maximum(np.diag(gram), 1e-300))
        sizes, axes = np.linalg.eigh(scale[:, None] * gram * scale)
        kept = sizes > _COLLINEAR
        root = scale[:, None] * axes[:, kept] / np.sqrt(sizes[kept])
        slopes, leverage, rank = cross @ root @ root.T, float(np.sum((offsets @ root) ** 2)), int(kept.sum())
        residual = np.maximum(residual - np.sum((cross @ root) ** 2, axis=1), _ROUNDING * residual)
    return slopes, np.sqrt(residual / max(count - 1 - rank, 1) * (1 / count + leverage)), leverage


@kernel
def _summarise(samples: Array, paths: int, sums: Array, products: Array) -> None:
    total = lanes()
    rows, size = samples.shape
    for row in range(rows):
        x = samples[row]
        for i in range(paths, size):
            x[i] = 0.0
        for r in range(REPLICATES):
            total[r] = 0.0
        for start in range(0, size, REPLICATES):
            part = x[start:]
            for r in range(REPLICATES):
                total[r] += part[r]
        mean = 0.0
        for r in range(REPLICATES):
            sums[row, r] = total[r]
            mean += total[r]
        mean /= paths
        for i in range(paths):
            x[i] -= mean
    for row in range(rows):
        for k in range(products.shape[1]):
            x, y = samples[row], samples[rows - products.shape[1] + k if k > 0 else row]
            for r in range(REPLICATES):
                total[r] = 0.0
            for start in range(0, size, REPLICATES):
                left, right = x[start:], y[start:]
                for r in range(REPLICATES):
                    total[r] += left[r] * right[r]
            products[row, k] = 0.0
            for r in range(REPLICATES):
                products[row, k] += total[r]
