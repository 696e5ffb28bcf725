"""A basis for any number of assets, from a few factors that the payoff names.

With the factors standardised to z, it holds every monomial in them up to some degree; the truncated squares
``max(z[0] - knot, 0)**2`` and their products with the other factors; and each asset's spot and variance. A hedge is the
derivative of the fitted function along the moves of the spots and of the variances.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any

import numpy as np

from qlext.montecarlo.exercise.regression import LOG_SPOT, RETURN, VARIANCE, VARIANCE_MOVE, Basis, Design, Space
from qlext.sampling.jit import Array

Factors = Callable[[Array, Array], Array]

_PATHS_A_FUNCTION = 60  # With fewer, a function adds more noise to a fit than it takes away bias.
_HIGHEST_DEGREE, _MOST_KNOTS, _MOST_FUNCTIONS = 4, 8, 120
_RIDGE = 1e-4  # The functions are of order one, so this is a small part of one path.
_FLATTEST = 1e-3  # A factor that varies by a smaller share of its size is not magnified further.
_DIFFERENCE_STEP = 1e-7
_TIE_BREAK = 1e-5  # Equal spots are moved apart by this share, since the greatest of them has no derivative there.


@dataclass(frozen=True, eq=False)
class FactorBasis(Basis):
    """``factors(spots, variances)`` has a row for each factor."""

    factors: Factors
    cost: float

    def holding_space(self, date: int, position: Array) -> Space:
        return _Polynomials.over(self.factors, position)

    def hedging_space(self, date: int, position: Array, controlled: bool) -> Space:
        return _Polynomials.over(self.factors, position)


def _variables(factors: Factors, log_spots: Array, variances: Array) -> Array:
    spots = np.exp(log_spots)
    return np.vstack([factors(spots, variances), spots, variances])


@dataclass(frozen=True, eq=False)
class _Polynomials(Space):
    factors: Factors
    #: Of the factors, the spots and the variances.
    centres: Array
    scales: Array
    #: Each monomial after the constant is an earlier one times a factor.
    products: tuple[tuple[int, int], ...]
    knots: Array
    #: How many factors there are, and how many of the variables after them are basis functions.
    count: int
    linear: int

    @classmethod
    def over(cls, factors: Factors, position: Array) -> "_Polynomials":
        """As many functions as these paths can decide."""
        variables = _variables(factors, *position)
        count, paths = len(variables) - 2 * position.shape[1], position.shape[2]
        if paths == 0:
            return cls(factors, np.zeros((len(variables), 1)), np.ones((len(variables), 1)), (), np.empty(0), count, 0)
        centres = variables.mean(axis=1, keepdims=True)
        scales = np.maximum(variables.std(axis=1, keepdims=True), _FLATTEST * abs(centres)) + 1e-300
        room = min(paths // _PATHS_A_FUNCTION, _MOST_FUNCTIONS)
        linear = len(variables) - count if 3 * (len(variables) - count) <= room else 0
        knots = min(room // (4 * count), _MOST_KNOTS)
        monomials: list[tuple[int, ...]] = [()]
        for degree in range(1, _HIGHEST_DEGREE + 1):
            more = list(combinations_with_replacement(range(count), degree))
            if degree > 1 and len(monomials) + len(more) + linear + knots * count > room:
                break
            monomials += more
        products = tuple((monomials.index(each[:-1]), each[-1]) for each in monomials[1:])
        quantiles = np.quantile((variables[0] - centres[0]) / scales[0], np.arange(1, knots + 1) / (knots + 1))
        return cls(factors, centres, scales, products, quantiles, count, linear)

    @property
    def _size(self) -> int:
        return 1 + len(self.products) + len(self.knots) * self.count + self.linear

    def penalty(self) -> Any:
        return _RIDGE * np.eye(self._size)

    def design(self, position: Array, moves: Array | None = None, level: bool = True) -> Design:
        log_spots, variances = position[LOG_SPOT], position[VARIANCE]
        if moves is None:
            return Design(self._functions(log_spots, variances))
        log_spots = log_spots + _TIE_BREAK * np.arange(len(log_spots))[:, None]
        here = self._functions(log_spots, variances)
        gains = self._functions(
            log_spots + _DIFFERENCE_STEP * moves[RETURN], variances + _DIFFERENCE_STEP * moves[VARIANCE_MOVE]
        )
        gains -= here
        gains *= 1 / _DIFFERENCE_STEP
        return Design(np.add(gains, here, out=gains) if level else gains)

    def _functions(self, log_spots: Array, variances: Array) -> Array:
        z = (_variables(self.factors, log_spots, variances) - self.centres) / self.scales
        out = np.empty((self._size, z.shape[1]))
        out[0] = 1.0
        for row, (earlier, factor) in enumerate(self.products, 1):
            np.multiply(out[earlier], z[factor], out=out[row])
        first = 1 + len(self.products)
        for knot in self.knots:
            out[first] = np.maximum(z[0] - knot, 0.0) ** 2
            np.multiply(out[first], z[1 : self.count], out=out[first + 1 : first + self.count])
            first += self.count
        out[first:] = z[self.count : self.count + self.linear]
        return out
