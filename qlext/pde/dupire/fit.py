"""Penalised, robust least squares for the local volatility that reprices a set of implied volatilities.

With e_i the error in quote i's implied volatility and p the parameters of a `Basis`, the fit minimises

    sum_i w_i rho(e_i, c_i) + (smoothing x penalty)^2 x roughness(p),

    rho(e, c) = e^2 if |e| <= c, and c^2 (1 + log(e^2 / c^2)) beyond,

where w_i goes as the inverse square of the quote's spread. Beyond c_i, the farther off a quote is, the less it pulls.
The search is Levenberg and Marquardt's, with the weights of rho renewed at each step. It is written out because SciPy's
takes the whole Jacobian and decomposes it at each step, which for a chain takes longer than all of this fit.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from qlext.pde.dupire.forward import Forward
from qlext.pde.dupire.smile_model import SmileModel

_PENALTY = 8e-5  # The RMS error in implied volatility that one unit of roughness is worth.
_VOLATILITY_RANGE = (0.1, 5.0)  # Times the lowest and the highest quote.
#: Farther from the money an option is worth next to nothing, and its volatility says as little.
_TRUSTED_DEVIATIONS = 4.0
_NARROWEST_SPREAD = 0.3  # As a share of the median, so that no locked market outweighs the rest.

_OUTLIER_IN_HALF_SPREADS = 1.5
_OUTLIER_WITHOUT_SPREAD = 0.01  # A hundred basis points, which noisy end-of-day marks stay within.
_OUTLIER_IN_MEDIAN_ERRORS = 4.0  # While the fit is still far off, no quote is an outlier for being so too.

_MAX_STEPS = 30
_MAX_TRIALS = 6
# The search ends when a step lowers the loss by less than a share of itself, or of the median half-spread's square.
_ENOUGH_OF_LOSS, _ENOUGH_OF_SPREAD = 0.002, 0.01
_FIRST_DAMPING, _DAMPING_FACTOR = 1e-4, 8.0
_LONGEST_STEP = 1.0  # In log(sigma).
_REFIT_STEPS = 4


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted local volatility, and the implied volatility that it gives each quote."""

    model: SmileModel
    parameters: np.ndarray
    implied_volatilities: np.ndarray
    weights: np.ndarray
    smoothing: float

    def table(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return times, strikes, and the local volatility by time and strike."""
        return self.model.basis.table(self.parameters)

    @cached_property
    def normal_equations(self) -> tuple[np.ndarray, Callable[[np.ndarray], np.ndarray]]:
        """Those of the model at the solution, which every `refit` shares."""
        return self.model.normal_equations(self.parameters, self.weights)

    def with_forward(self, forward: Forward) -> "Fit":
        """Return the same local volatility, with the implied volatilities that it gives under another forward."""
        old = self.model
        volatilities = old.deviations / np.sqrt(old.expiries)
        model = SmileModel(old.expiries, np.exp(old.log_strikes), volatilities, forward, old.basis)
        return replace(self, model=model, implied_volatilities=model.volatilities(self.parameters))


def fit(
    expiries: np.ndarray,
    strikes: np.ndarray,
    volatilities: np.ndarray,
    spreads: np.ndarray,
    forward: Forward,
    smoothing: float,
) -> Fit:
    """Fit all expiries at once. The arrays have one entry a quote; a spread that is not known is NaN."""
    model = SmileModel(expiries, strikes, volatilities, forward)
    weights, thresholds = _weights(model, spreads)
    roughness = _roughness(model, smoothing)
    bounds = np.log(np.multiply(_VOLATILITY_RANGE, (volatilities.min(), volatilities.max())))
    negligible = _ENOUGH_OF_SPREAD * np.median(spreads[spreads > 0] / 2) ** 2 if (spreads > 0).any() else 0.0

    def loss(parameters: np.ndarray, errors: np.ndarray, limits: np.ndarray) -> float:
        squares = (errors / limits) ** 2
        rho = limits**2 * (np.minimum(squares, 1) + np.log(np.maximum(squares, 1)))
        return float(weights @ rho + parameters @ roughness @ parameters)

    parameters, damping = _first_guess(model, volatilities), _FIRST_DAMPING
    errors = model.volatilities(parameters) - volatilities
    for _ in range(_MAX_STEPS):
        limits = thresholds * max(1, _OUTLIER_IN_MEDIAN_ERRORS * np.median(np.abs(errors) / thresholds))
        robust = weights / np.maximum((errors / limits) ** 2, 1)
        matrix, gradient = model.normal_equations(parameters, robust)
        slope, before = gradient(errors) + roughness @ parameters, loss(parameters, errors, limits)
        # A parameter that is held at a bound stays there.
        slope_out = ((parameters <= bounds[0]) & (slope > 0)) | ((parameters >= bounds[1]) & (slope < 0))
        free, level = np.flatnonzero(~slope_out), np.median(np.diag(matrix))
        curvature, after = (matrix + roughness)[np.ix_(free, free)], before
        for _ in range(_MAX_TRIALS):
            trial = parameters.copy()
            trial[free] -= np.clip(_solver(curvature, damping * level)(slope[free]), -_LONGEST_STEP, _LONGEST_STEP)
            trial = np.clip(trial, *bounds)
            trial_errors = model.volatilities(trial) - volatilities
            after = loss(trial, trial_errors, limits)
            if after < before:
                parameters, errors, damping = trial, trial_errors, damping / _DAMPING_FACTOR
                break
            damping = max(damping, _FIRST_DAMPING) * _DAMPING_FACTOR**2
        # A step that was held back by its damping says nothing of how much is left to gain.
        is_small = before - after < max(_ENOUGH_OF_LOSS * before, negligible)
        if after >= before or (is_small and (damping < _FIRST_DAMPING or before < negligible / _ENOUGH_OF_SPREAD)):
            break
    return Fit(model, parameters, volatilities + errors, robust, smoothing)


def refit(base: Fit, shifts: np.ndarray) -> Fit:
    """Return the fit to the quotes of ``base`` moved by small ``shifts``. It is ``base`` at zero, and smooth in them.

    It is the least change of the parameters, by the weights and the penalty of ``base``, that moves the model's
    volatilities by the shifts. The derivatives and the number of steps are fixed, so that nothing depends on a test.
    """
    model, roughness = base.model, _roughness(base.model, base.smoothing)
    matrix, gradient = base.normal_equations
    solve = _solver(matrix + roughness, 0.0)
    change, implied = np.zeros(len(base.parameters)), base.implied_volatilities
    for _ in range(_REFIT_STEPS):
        change -= solve(gradient(implied - base.implied_volatilities - shifts) + roughness @ change)
        implied = model.volatilities(base.parameters + change)
    return Fit(model, base.parameters + change, implied, base.weights, base.smoothing)


def _weights(model: SmileModel, spreads: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each quote's w and c."""
    excess = np.maximum(np.abs(model.log_moneyness) / model.deviations - _TRUSTED_DEVIATIONS, 0)
    weights = np.exp(-4 * excess**2) / len(spreads)
    if not (known := spreads > 0).any():
        return weights, np.full(len(spreads), _OUTLIER_WITHOUT_SPREAD)
    median = np.median(spreads[known]) / 2
    half_spreads = np.where(known, np.maximum(spreads / 2, _NARROWEST_SPREAD * median), median)
    return weights * (median / half_spreads) ** 2, _OUTLIER_IN_HALF_SPREADS * half_spreads


def _roughness(model: SmileModel, smoothing: float) -> np.ndarray:
    deviations = np.median(model.deviations / np.sqrt(model.expiries)) * np.sqrt(model.basis.times)
    return (smoothing * _PENALTY) ** 2 * model.basis.roughness(deviations)


def _solver(matrix: np.ndarray, damping: float) -> Callable[[np.ndarray], np.ndarray]:
    from scipy.linalg import cho_factor, cho_solve

    # Rounding can leave a barely determined direction with a curvature just under zero.
    least = np.finfo(float).eps * np.trace(matrix) + np.finfo(float).tiny
    factor = cho_factor(matrix + max(damping, least) * np.eye(len(matrix)), overwrite_a=True, check_finite=False)
    return lambda right: cho_solve(factor, right, check_finite=False)


def _first_guess(model: SmileModel, volatilities: np.ndarray) -> np.ndarray:
    """Take for local volatility the implied volatility at the end of each slice."""
    guesses = []
    for end, knots in zip(model.basis.ends, model.basis.knots, strict=True):
        smile = model.expiries == end
        guesses.append(np.interp(knots, model.log_strikes[smile], volatilities[smile]))
    return np.log(np.concatenate(guesses))
