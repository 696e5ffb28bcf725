"""Heston's model, calibrated to market quotes."""

import itertools
import os
import warnings

import numpy as np
import QuantLib as ql

from qlext.dynamics.heston.fourier import FourierPrices
from qlext.dynamics.heston.parameters import HestonParameters
from qlext.errors import AccuracyWarning, Error
from qlext.marketdata.dividends import Schedule
from qlext.marketdata.fit_figures import FitFigures, beyond_spreads, spreads_bp
from qlext.marketdata.net_forward import NetForward
from qlext.marketdata.quotes import Quotes
from qlext.marketdata.reader import as_quotes
from qlext.pde.dupire import black

# In the order of HestonModel.params(): theta, kappa, sigma, rho, v0. Wide enough for a crash and for a currency peg.
_LOWER = np.array([1e-6, 1e-3, 1e-3, -0.999, 1e-6])
_UPPER = np.array([25.0, 100.0, 20.0, 0.999, 25.0])
_RHO = 3  # The one parameter that is not searched by its logarithm.

# Five parameters learn no more from a whole chain than from this much of it.
_MOST_QUOTES, _MOST_EXPIRIES = 200, 14
_SHORTEST_EXPIRY = ql.Period(1, ql.Weeks)  # Shorter smiles are made by jumps and events, which the model lacks.
_CHAIN_DEVIATIONS = 2.5
_MAX_DEVIATIONS = 5.0  # Farther out, a price is lost in the rounding of the formula's integral.
_LEAST_PRICE = 1e-13  # On a forward of 1; likewise.

_STARTS = {"kappa": (1.0, 5.0), "sigma per volatility": (1.5, 5.0), "rho": (-0.7, 0.0, 0.5)}
_SEARCHES = 2  # From the best of the starts.
_MAX_STEPS = 60
_TOLERANCE = 1e-7  # A search ends when a step lowers the loss by less than this share.
_FIRST_DAMPING, _LARGEST_DAMPING, _DAMPING_FACTOR = 1e-2, 1e4, 5.0
_LONGEST_STEP = 1.0
_DIFFERENCE_STEP = 1e-5
_LARGE_ERROR = 0.1  # Beyond this an error counts by its size, and not by its square.
_OUTLIER_IN_MEDIAN_ERRORS, _LEAST_OUTLIER = 10.0, 0.01
_POOR_FIT = 0.15  # The RMS error as a share of the median volatility.


class _HestonWithDividends(ql.HestonModel):
    """QuantLib's model, with the dividends that its yield leaves out. Its process has them too."""

    def __init__(self, process: ql.HestonProcess, dividends: tuple[ql.Dividend, ...]) -> None:
        super().__init__(process)
        self.dividends = dividends

    def process(self) -> ql.HestonProcess:
        """Return the process at the present parameters."""
        process = super().process()
        process.dividends = self.dividends
        return process


def calibrateHeston(quotes: Quotes | str | os.PathLike[str]) -> ql.HestonModel:
    """Calibrate Heston's model to quotes, by least squares in implied volatility.

    Parameters
    ----------
    quotes : Quotes, str or os.PathLike
        At least five quotes, or the path of a sheet that `readQuotes` reads without further arguments.

    Returns
    -------
    ql.HestonModel
        On the quotes' spot and curves, with its fit to the quotes that it was calibrated to:
        ``rmsErrorBeyondSpreadBp``, ``medianErrorBp`` and ``rmsErrorBp``, as for :func:`fitLocalVol`. Make
        ``quotes.referenceDate`` the evaluation date before pricing. If the quotes have ``dividends``, so has the model,
        and its dividend yield is what they leave. qlext's engines and models then take the dividends from it;
        QuantLib's engines must be given them.

    Warns
    -----
    qlext.AccuracyWarning
        If the RMS error beyond the spreads is above 15% of the median volatility.

    Notes
    -----
    Prices are by Fourier's transform, and agree with ``ql.AnalyticHestonEngine``'s. The search is bounded, starts from
    the best of several guesses, and is repeated without any gross outliers. Of more than 200 quotes it takes a sample
    from one week on and within 2.5 standard deviations. Feller's condition is not imposed, as markets seldom meet it.

    Examples
    --------
    >>> model = calibrateHeston("samples/data/synthetic-quotes.csv")
    >>> model.rho() < 0
    True
    """
    quotes = as_quotes(quotes)
    sample, net = _sample(quotes), NetForward(quotes, Schedule.of(quotes.dividends))
    if net.schedule.payments:  # The formula for the prices has no drops.
        sample = net.without_drops(sample)
    if len(sample) < len(_LOWER):
        raise Error(f"Heston's five parameters need at least five quotes, but quotes has {len(sample)}")
    starts = _starts(sample)
    errors = _Errors(sample, np.array([sample.riskFreeRate.timeFromReference(expiry) for expiry in sample.expiries]))
    starts.sort(key=lambda start: np.abs(errors(start)).sum())
    everything = np.ones(len(sample), bool)
    _, best = min((_search(errors, start, everything) for start in starts[:_SEARCHES]), key=lambda each: each[0])
    misses = np.abs(errors(best))
    inliers = misses <= max(_OUTLIER_IN_MEDIAN_ERRORS * np.median(misses), _LEAST_OUTLIER)
    if not inliers.all():
        _, best = _search(errors, best, inliers)
    errors_bp = 1e4 * errors(best)[inliers]
    figures = FitFigures.of(errors_bp, beyond_spreads(errors_bp, spreads_bp(sample)[:, inliers]))
    theta, kappa, sigma, rho, v0 = best.tolist()
    process = ql.HestonProcess(sample.riskFreeRate, net.dividend_yield, sample.spot, v0, kappa, theta, sigma, rho)
    model = _HestonWithDividends(process, quotes.dividends) if quotes.dividends else ql.HestonModel(process)
    model.rmsErrorBeyondSpreadBp, model.medianErrorBp, model.rmsErrorBp = figures
    if 1e-4 * figures.rmsErrorBeyondSpreadBp > _POOR_FIT * np.median(sample.volatilities):
        warnings.warn(
            f"Heston's model misses the quotes by {model.rmsErrorBeyondSpreadBp:.0f} bp RMS beyond any spreads, with a"
            f" median error of {model.medianErrorBp:.0f} bp; check them with quotes.plot(), leave some out with"
            " quotes.select(), or use HestonSLVModel",
            AccuracyWarning,
            stacklevel=2,
        )
    return model


def _sample(quotes: Quotes) -> Quotes:
    """Return the quotes to calibrate to."""
    distances = np.abs(quotes._deviations_from_the_money)
    conditions = [distances <= _MAX_DEVIATIONS]
    if len(quotes) > _MOST_QUOTES:
        shortest = (quotes.referenceDate + _SHORTEST_EXPIRY - quotes.referenceDate) / 365
        conditions += [quotes._times >= shortest, distances <= _CHAIN_DEVIATIONS]
    kept = np.ones(len(quotes), bool)
    for condition in conditions:
        if np.count_nonzero(kept & condition) >= len(_LOWER):
            kept &= condition
    quotes = quotes._at(np.flatnonzero(kept))
    if len(quotes) <= _MOST_QUOTES:
        return quotes
    dates = sorted(set(quotes.expiries))
    ranks = np.unique(np.linspace(0, len(dates) - 1, _MOST_EXPIRIES).round().astype(int))
    return quotes.select(expiries=[dates[rank] for rank in ranks], maxStrikes=_MOST_QUOTES // len(ranks))


def _starts(quotes: Quotes) -> list[np.ndarray]:
    """Return guesses, with v0 and theta from the first and the last volatility at the money."""
    v0, theta = quotes.select(maxStrikes=1).volatilities[[0, -1]] ** 2
    guesses = (
        [theta, kappa, ratio * theta**0.5, rho, v0] for kappa, ratio, rho in itertools.product(*_STARTS.values())
    )
    return [np.clip(guess, _LOWER, _UPPER) for guess in guesses]


class _Errors:
    """Model minus market volatility, given the parameters. ``times`` are the expiries on the model's clock."""

    def __init__(self, quotes: Quotes, times: np.ndarray) -> None:
        self._log_moneyness, self._root_times = np.log(quotes.strikes / quotes.forwards), np.sqrt(quotes._times)
        self._deviations = quotes.volatilities * self._root_times
        self._fourier = FourierPrices(times, self._log_moneyness)

    def __call__(self, parameters: np.ndarray) -> np.ndarray:
        deviations = black.implied_deviation_near(self._log_moneyness, self._prices(parameters), self._deviations)
        return (deviations - self._deviations) / self._root_times

    def slopes(self, parameters: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Return a row for each coordinate of the search, given the ``errors`` at those parameters."""
        vegas = black.vega(self._log_moneyness, self._deviations + errors * self._root_times) * self._root_times
        moved = [self._prices(_moved(parameters, step)) for step in _DIFFERENCE_STEP * np.eye(len(parameters))]
        return (moved - self._prices(parameters)) / (_DIFFERENCE_STEP * np.maximum(vegas, _LEAST_PRICE))

    def _prices(self, parameters: np.ndarray) -> np.ndarray:
        theta, kappa, sigma, rho, v0 = parameters.tolist()
        return np.fmax(self._fourier(HestonParameters(v0, kappa, theta, sigma, rho)), _LEAST_PRICE)


def _moved(parameters: np.ndarray, step: np.ndarray) -> np.ndarray:
    return np.where(np.arange(len(step)) == _RHO, parameters + step, parameters * np.exp(step))


def _search(errors: _Errors, start: np.ndarray, used: np.ndarray) -> tuple[float, np.ndarray]:
    """Return the least of Huber's loss that is found from ``start``, and its parameters.

    The search is Levenberg and Marquardt's. It is written out because importing SciPy's takes longer than the fit.
    """

    def loss(misses: np.ndarray) -> float:
        sizes = np.abs(misses[used])
        return float(np.sum(sizes**2 - np.maximum(sizes - _LARGE_ERROR, 0.0) ** 2))

    parameters, misses, damping = start, errors(start), _FIRST_DAMPING
    for _ in range(_MAX_STEPS):
        slopes, before = errors.slopes(parameters, misses), loss(misses)
        weighted = slopes * used / np.maximum(np.abs(misses) / _LARGE_ERROR, 1.0)
        gradient = weighted @ misses
        free = np.where(gradient > 0, parameters > _LOWER, parameters < _UPPER)  # The others are held at a bound.
        curvature, step = weighted[free] @ slopes[free].T, np.zeros(len(start))
        unit = np.eye(len(curvature)) * (before + np.finfo(float).eps * np.trace(curvature) + np.finfo(float).tiny)
        while damping < _LARGEST_DAMPING:
            step[free] = -np.linalg.solve(curvature + damping * unit, gradient[free])
            trial = np.clip(_moved(parameters, step / max(np.abs(step).max() / _LONGEST_STEP, 1.0)), _LOWER, _UPPER)
            if loss(trial_misses := errors(trial)) < before:
                parameters, misses, damping = trial, trial_misses, damping / _DAMPING_FACTOR
                break
            damping = max(damping, _FIRST_DAMPING) * _DAMPING_FACTOR
        if loss(misses) >= (1 - _TOLERANCE) * before:
            break
    return loss(misses), parameters
