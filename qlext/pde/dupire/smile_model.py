"""The implied volatilities that a local volatility gives some options, and their derivatives by its parameters."""

from collections.abc import Callable, Iterator
from typing import Any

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
        self.equation, self._basis, self.drops = equation, basis, forward.drops(equation.times)
        self.weights = basis.over_steps(equation.times)
        self.log_strikes = equation.log_moneyness + forward.log(equation.midpoints)[:, None]

    def variance(self, parameters: np.ndarray) -> np.ndarray:
        return np.exp(2 * self._basis.log_volatility(parameters, self.weights, self.log_strikes))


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
        self._blocks = basis.blocks(self._coarse.weights, self._coarse.log_strikes)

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
        factors = list(_trimmed(self._coarse.equation.tangents(variance, self._coarse.drops, self._blocks)))
        matrix = np.zeros((self.basis.size, self.basis.size))
        for options, readout, tangent in factors:
            scaled = readout * (per_price * np.sqrt(weights))[options, None]
            # With more options than nodes, the triangle of a QR decomposition has the same square in fewer rows.
            rows = (np.linalg.qr(scaled, "r") if len(scaled) > len(tangent) else scaled) @ tangent
            matrix[: rows.shape[1], : rows.shape[1]] += rows.T @ rows

        def gradient(errors: np.ndarray) -> np.ndarray:
            result, scaled = np.zeros(self.basis.size), weights * errors * per_price
            for options, readout, tangent in factors:
                result[: tangent.shape[1]] += scaled[options] @ readout @ tangent
            return result

        return matrix, gradient

    def _implied(self, prices: np.ndarray) -> np.ndarray:
        return black.implied_deviation_near(self.log_moneyness, prices, self.deviations)


def _trimmed(tangents: Iterator[tuple[np.ndarray, Any, np.ndarray]]) -> Iterator[tuple[np.ndarray, ...]]:
    """Keep only the nodes that each expiry's options are read from."""
    for options, readout, tangent in tangents:
        nodes = np.unique(readout.indices)
        yield options, readout[:, nodes].toarray(), tangent[nodes]
