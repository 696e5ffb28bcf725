"""Least squares on basis functions of which a path may touch only a few, as it does of splines."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from qlext.montecarlo.blas import one_blas_thread
from qlext.sampling.jit import Array, Integers, kernel, lanes

#: The rows of a position, each with a row for each asset: the log of the spot itself, and the variance.
LOG_SPOT, VARIANCE = range(2)
#: The rows of the moves over a step, each with a row for each asset and with mean zero given the step's start: the
#: spot's return, the variance's move, and then the square of the log return, its product with the variance's move, and
#: the square of that. A move whose mean the model does not offer is zero.
RETURN, VARIANCE_MOVE, RETURN_SQUARED, PRODUCT, VARIANCE_MOVE_SQUARED = range(5)
MOVES = 5
_TOUCHED, _WIDTH = 12, 14  # The functions that a path touches; and those with its targets, which are at most two.


class Design(NamedTuple):
    """The basis functions on some paths. On path i, function ``cells[i] + offsets[k]`` is ``weights[k, i]``."""

    weights: Array
    #: A part of the fitted function that is not regressed.
    known: Array | float = 0.0
    #: None if the rows of ``weights`` are all the functions. Otherwise there are 12 offsets, in runs of three.
    cells: Integers | None = None
    offsets: Integers | None = None
    #: Each path's error counts as a share of this, where the targets are of very different sizes.
    scales: Array | None = None

    def fit(self, targets: Array, penalty: Array) -> Array:
        """A row of coefficients c for each row of targets, with the least squared error plus ``c' penalty c``."""
        targets, weights = targets - self.known, self.weights
        if self.scales is not None:
            targets, weights = targets / self.scales, weights / self.scales
        if self.cells is None or self.offsets is None:
            with one_blas_thread():
                gram, moments = weights @ weights.T, targets @ weights.T
        else:
            gram, moments = np.zeros(penalty.shape), np.zeros((len(targets), len(penalty)))
            products = np.zeros((len(penalty) - self.offsets[-1], len(self.offsets), _WIDTH))
            _add_products(weights, self.cells, np.ascontiguousarray(targets), products)
            _assemble(products, self.offsets, gram, moments)
        with one_blas_thread():
            return np.ascontiguousarray(np.linalg.solve(gram + penalty, moments.T).T)

    def __call__(self, coefficients: Array) -> Array:
        """A row of fitted values for each row of coefficients."""
        if self.cells is None or self.offsets is None:
            return np.einsum("rk,ki->ri", coefficients, self.weights) + self.known
        out = np.empty((len(coefficients), len(self.cells)))
        _combine(self.weights, self.cells, self.offsets, coefficients, out)
        out += self.known
        return out


class Space(ABC):
    """The basis functions of one regression, as plain data."""

    @abstractmethod
    def design(self, position: Array, moves: Array | None = None, level: bool = True) -> Design:
        """The functions at a position, if ``level``; plus what they gain by ``moves``, which must be linear in them."""

    @abstractmethod
    def penalty(self) -> Any:
        """A positive definite matrix that decides the coefficients where the paths do not."""


class Fit(NamedTuple):
    """Some fitted functions."""

    space: Space
    coefficients: Array


class Basis(ABC):
    """What the regressions of one contract are made on, at each of its dates. It is plain data."""

    #: The work that a path takes at a date.
    cost: float
    #: The share of the way from a held path's target to the fitted value that training moves it at each date.
    smoothing = 0.0

    @abstractmethod
    def holding_space(self, date: int, position: Array) -> Space:
        """For the value of holding, given the training paths on which exercise is a `candidate`."""

    @abstractmethod
    def hedging_space(self, date: int, position: Array, controlled: bool) -> Space:
        """For a hedge until the next date. If ``controlled``, it is of the contract less its European control."""

    def candidate(self, date: int, spots: Array, values: Array) -> Any:
        """Whether exercise for ``values`` may be best. It must be true wherever it is."""
        return values > 0


@kernel
def _add_products(weights: Array, cells: Integers, targets: Array, products: Array) -> None:
    """For each path's cell, add the products of each of its weights with the later ones and then with its targets."""
    column = lanes()
    for k in range(_WIDTH):
        column[k] = 0.0
    for i in range(len(cells)):
        for k in range(_TOUCHED):
            column[k] = weights[k, i]
        for r in range(len(targets)):
            column[_TOUCHED + r] = targets[r, i]
        block = products[cells[i]]
        for k in range(_TOUCHED):
            row, weight = block[k], column[k]
            for other in range(k, _WIDTH):
                row[other] += weight * column[other]


@kernel
def _assemble(products: Array, offsets: Integers, gram: Array, moments: Array) -> None:
    count = len(offsets)
    for cell in range(len(products)):
        for k in range(count):
            for other in range(count):
                gram[cell + offsets[k], cell + offsets[other]] += products[cell, min(k, other), max(k, other)]
            for r in range(len(moments)):
                moments[r, cell + offsets[k]] += products[cell, k, count + r]


@kernel
def _combine(weights: Array, cells: Integers, offsets: Integers, coefficients: Array, out: Array) -> None:
    for r in range(len(out)):
        total = out[r]
        for i in range(len(total)):
            total[i] = 0.0
        for k in range(0, len(offsets), 3):
            first, second, third, shifted = weights[k], weights[k + 1], weights[k + 2], coefficients[r, offsets[k] :]
            for i in range(len(total)):
                near = shifted[np.uint64(cells[i]) :]
                total[i] += first[i] * near[0] + second[i] * near[1] + third[i] * near[2]
