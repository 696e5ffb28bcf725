"""Penalised least squares for the local volatility that reprices a set of implied volatilities."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from qlext.localvol import black
from qlext.localvol.dupire import ForwardEquation
from qlext.localvol.dupire_basis import Basis

_PENALTY = 1e-4  # the error in implied volatility that one unit of roughness is worth
_VOLATILITY_RANGE = (0.1, 5.0)  # times the lowest and the highest quote
_TRUSTED_DEVIATIONS = 4.0
_MIN_VEGA = 1e-12
_MAX_EVALUATIONS = 40


@dataclass(frozen=True)
class Fit:
    """A local volatility tabulated by time and strike, and the implied volatility that it gives each quote."""

    times: np.ndarray
    strikes: np.ndarray
    local_volatilities: np.ndarray
    implied_volatilities: np.ndarray


def fit(
    expiries: np.ndarray,
    strikes: np.ndarray,
    volatilities: np.ndarray,
    forward: Callable[[float], float],
    smoothing: float,
) -> Fit:
    """Fit all expiries at once. The first three arguments have one entry a quote."""
    from scipy.optimize import least_squares

    def log_forwards(times: np.ndarray) -> np.ndarray:
        return np.log([forward(float(t)) for t in times])

    log_strikes, root_times = np.log(strikes), np.sqrt(expiries)
    log_moneyness = log_strikes - log_forwards(expiries)
    deviations = volatilities * root_times
    basis = Basis(expiries, log_strikes)
    equation = ForwardEquation(expiries, log_moneyness, deviations, basis.corners)
    in_time = basis.in_time(equation.midpoints)
    in_space = basis.in_strike(equation.log_moneyness + log_forwards(equation.midpoints)[:, None])
    roughness = smoothing * _PENALTY * basis.roughness(np.median(volatilities) * np.sqrt(basis.times))

    # Far from the money an option is worth next to nothing, and its volatility says as little.
    excess = np.maximum(np.abs(log_moneyness) / deviations - _TRUSTED_DEVIATIONS, 0)
    weights = np.exp(-2 * excess**2) / np.sqrt(len(volatilities))

    def variance(parameters: np.ndarray) -> np.ndarray:
        return np.exp(2 * np.einsum("snk,sk->sn", in_space, in_time @ parameters.reshape(basis.shape)))

    def implied(parameters: np.ndarray) -> np.ndarray:
        return black.implied_deviation(log_moneyness, equation.prices(variance(parameters))) / root_times

    def residuals(parameters: np.ndarray) -> np.ndarray:
        return np.concatenate([weights * (implied(parameters) - volatilities), roughness @ parameters])

    def jacobian(parameters: np.ndarray) -> np.ndarray:
        vegas = np.maximum(black.vega(log_moneyness, implied(parameters) * root_times), _MIN_VEGA) * root_times
        sensitivities = equation.jacobian(variance(parameters), in_time, in_space)
        return np.vstack([(weights / vegas)[:, None] * sensitivities, roughness])

    # The solver sizes its first step by the length of the starting point, so count from the first guess.
    start = _first_guess(basis, expiries, log_strikes, volatilities)
    low, high = np.log(np.multiply(_VOLATILITY_RANGE, (volatilities.min(), volatilities.max())))
    parameters = (
        start
        + least_squares(
            lambda shift: residuals(start + shift),
            np.zeros_like(start),
            lambda shift: jacobian(start + shift),
            bounds=(low - start, high - start),
            ftol=1e-4,
            gtol=1e-12,
            max_nfev=_MAX_EVALUATIONS,
        ).x
    )

    return Fit(*basis.table(parameters), implied(parameters))


def _first_guess(basis: Basis, expiries: np.ndarray, log_strikes: np.ndarray, volatilities: np.ndarray) -> np.ndarray:
    """Take for local volatility the implied volatility of the next expiry."""
    smiles = (expiries == expiries[expiries >= time].min() for time in basis.times)
    return np.log([np.interp(basis.log_strikes, log_strikes[s], volatilities[s]) for s in smiles]).ravel()
