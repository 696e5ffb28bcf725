"""The implied volatilities that a local volatility gives some options, and their derivatives by its parameters."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from qlext.pde.dupire import black
from qlext.pde.dupire.basis import Basis
from qlext.pde.dupire.equation import ForwardEquation, Resolution
from qlext.pde.dupire.forward import Forward

# Prices need a fine grid. Derivatives, which cost a solution for each parameter, only steer the search: a coarse grid
# that does not resolve the ramps gives them well enough, with a third of the nodes and of the steps.
_FINE = Resolution(nodes=401, steps_to_first_stop=48, min_steps_between_stops=2, steps_per_log_time=24)
_COARSE = Resolution(nodes=141, steps_to_first_stop=12, min_steps_between_stops=2, steps_per_log_time=6)
_MOST_EXACT_DERIVATIVES = 250  # For so few parameters the fine grid is quick enough, and fits a little better.
_MIN_VEGA = 1e-12


class _Grid:
    """The forward equation at one resolution, and the basis at its steps and nodes."""

    def __init__(self, equation: ForwardEquation, basis: Basis, forward: Forward):
        self.equation, self.drops = equation, forward.drops(equation.times)
        log_strikes = equation.log_moneyness + forward.log(equation.midpoints)[:, None]
        self._shape, self._matrix = log_strikes.shape, basis.matrix(basis.over_steps(equation.times), log_strikes)

    def variance(self, parameters: np.ndarray) -> np.ndarray:
        return np.exp(self._matrix @ (2 * parameters)).reshape(self._shape)

    @cached_property
    def blocks(self) -> list[tuple[int, np.ndarray]]:
        """For each step, the first parameter that log(sigma) depends on, and its derivatives from that one on."""
        matrix, nodes, blocks = self._matrix, self._shape[1], []
        for start in range(0, matrix.shape[0], nodes):
            ends = matrix.indptr[start : start + nodes + 1]
            columns, values = matrix.indices[ends[0] : ends[-1]], matrix.data[ends[0] : ends[-1]]
            first, width = int(columns.min()), np.ptp(columns) + 1
            cells = (columns - first) * nodes + np.arange(nodes).repeat(np.diff(ends))
            blocks.append((first, np.bincount(cells, values, width * nodes).reshape(width, nodes).T))
        return blocks


class SmileModel:
    """A map from the parameters of a `Basis` to implied volatilities. The quoted ones only shape its grids."""

    def __init__(
        self,
        expiries: np.ndarray,
        strikes: np.ndarray,
        volatilities: np.ndarray,
        forward: Forward,
        basis: Basis | None = None,
    ) -> None:
        self.expiries, self.log_strikes, self._root_times = expiries, np.log(strikes), np.sqrt(expiries)
        self.log_moneyness = self.log_strikes - forward.log(expiries)
        self.deviations = volatilities * self._root_times
        self.basis = basis = basis or Basis(expiries, self.log_strikes, self.log_moneyness, self.deviations)
        options = expiries, self.log_moneyness, self.deviations
        self._fine = _Grid(
            ForwardEquation(*options, np.append(basis.corners, forward.drop_times), _FINE), basis, forward
        )
        self._coarse = self._fine
        if basis.size > _MOST_EXACT_DERIVATIVES:
            self._coarse = _Grid(ForwardEquation(*options, forward.drop_times, _COARSE), basis, forward)

    def volatilities(self, parameters: np.ndarray) -> np.ndarray:
        """Return each option's implied volatility."""
        prices = self._fine.equation.prices(self._fine.variance(parameters), self._fine.drops)
        return self._implied(prices) / self._root_times

    def normal_equations(
        self, parameters: np.ndarray, weights: np.ndarray
    ) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """Return J' W J, and the map from errors e to J' W e, for J = d volatilities / d p and W = diag(weights).

        J is never formed, so the work and the memory hardly grow with the number of options.
        """
        variance = self._coarse.variance(parameters)
        deviations = self._implied(self._coarse.equation.prices(variance, self._coarse.drops))
        vegas = black.vega(self.log_moneyness, deviations) * self._root_times
        per_price = np.divide(1, vegas, out=np.zeros(len(vegas)), where=vegas > _MIN_VEGA)
        runs = self._coarse.equation.tangents(variance, self._coarse.drops, self._coarse.blocks)
        matrix, scales = np.zeros((self.basis.size, self.basis.size)), per_price * np.sqrt(weights)
        for run in runs:
            square = np.zeros(run.expiries[-1][2].shape[1:] * 2)
            for options, readout, tangent in run.expiries:
                rows = _fewest_rows(readout.toarray() * scales[options, None]) @ tangent
                square[: rows.shape[1], : rows.shape[1]] += rows.T @ rows
            square = run.by_parameters(run.by_parameters(square).T)
            matrix[: len(square), : len(square)] += square

        def gradient(errors: np.ndarray) -> np.ndarray:
            result, scaled = np.zeros(self.basis.size), weights * errors * per_price
            for run in runs:
                own = np.zeros(run.expiries[-1][2].shape[1])
                for options, readout, tangent in run.expiries:
                    own[: tangent.shape[1]] += scaled[options] @ readout @ tangent
                own = run.by_parameters(own)
                result[: len(own)] += own
            return result

        return matrix, gradient

    def _implied(self, prices: np.ndarray) -> np.ndarray:
        return black.implied_deviation_near(self.log_moneyness, prices, self.deviations)


def _fewest_rows(matrix: np.ndarray) -> np.ndarray:
    """Return a matrix with the same square: with more rows than columns, the triangle of a QR decomposition."""
    return np.asarray(np.linalg.qr(matrix, "r")) if len(matrix) > matrix.shape[1] else matrix
