"""Heston's model, calibrated to market quotes."""

import itertools
import os
import warnings
from collections.abc import Callable

import numpy as np
import QuantLib as ql

from qlext.errors import AccuracyWarning, Error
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
_MAX_EVALUATIONS = 60
_TOLERANCE = 1e-6
_DIFFERENCE_STEP = 1e-5
_LARGE_ERROR = 0.1  # Beyond this an error counts by its size, and not by its square.
_OUTLIER_IN_MEDIAN_ERRORS, _LEAST_OUTLIER = 10.0, 0.01
_POOR_FIT = 0.15  # The RMS error as a share of the median volatility.


def calibrateHeston(quotes: Quotes | str | os.PathLike[str]) -> ql.HestonModel:
    """Calibrate Heston's model to quotes, by least squares in implied volatility.

    Parameters
    ----------
    quotes : Quotes, str or os.PathLike
        At least five quotes, or the path of a sheet that `readQuotes` reads without further arguments.

    Returns
    -------
    ql.HestonModel
        On the quotes' spot and curves, with one more attribute: ``rmsErrorBp``, in basis points of implied volatility,
        over the quotes that it was calibrated to. Make ``quotes.referenceDate`` the evaluation date before pricing.

    Warns
    -----
    qlext.AccuracyWarning
        If the RMS error is above 15% of the median volatility.

    Notes
    -----
    Prices are ``ql.AnalyticHestonEngine``'s. The search is bounded, starts from the best of several guesses, and is
    repeated without any gross outliers. Of more than 200 quotes it takes a sample from one week on and within 2.5
    standard deviations. Feller's condition is not imposed, as markets seldom meet it.

    Examples
    --------
    >>> model = calibrateHeston("samples/data/synthetic-quotes.csv")
    >>> model.rho() < 0
    True
    """
    sample = _sample(as_quotes(quotes))
    if len(sample) < len(_LOWER):
        raise Error(f"Heston's five parameters need at least five quotes, but quotes has {len(sample)}")
    starts = _starts(sample)
    theta, kappa, sigma, rho, v0 = starts[0]
    process = ql.HestonProcess(sample.riskFreeRate, sample.dividendYield, sample.spot, v0, kappa, theta, sigma, rho)
    model = ql.HestonModel(process)
    with ql.SavedSettings():  # QuantLib prices at zero the options that have expired by its evaluation date.
        ql.Settings.instance().evaluationDate = sample.referenceDate
        errors = _errors(model, sample)
        starts.sort(key=lambda start: np.abs(errors(start)).sum())
        everything = np.ones(len(sample), bool)
        _, best = min((_search(errors, start, everything) for start in starts[:_SEARCHES]), key=lambda each: each[0])
        misses = np.abs(errors(best))
        inliers = misses <= max(_OUTLIER_IN_MEDIAN_ERRORS * np.median(misses), _LEAST_OUTLIER)
        if not inliers.all():
            _, best = _search(errors, best, inliers)
        rms = float(np.sqrt(np.mean(errors(best)[inliers] ** 2)))  # This also leaves the model at the best parameters.
    model.rmsErrorBp = 1e4 * rms
    if rms > _POOR_FIT * np.median(sample.volatilities):
        warnings.warn(
            f"Heston's model misses the quotes by {model.rmsErrorBp:.0f} bp RMS; check them with quotes.plot(), leave"
            " some out with quotes.select(), or use HestonSLVModel",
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


def _errors(model: ql.HestonModel, quotes: Quotes) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function that gives the model some parameters, and returns model minus market volatility."""
    engine, forwards, root_times = ql.AnalyticHestonEngine(model), quotes.forwards, np.sqrt(quotes._times)
    options = []
    for expiry, strike, forward in zip(quotes.expiries, quotes.strikes, forwards, strict=True):
        payoff = ql.PlainVanillaPayoff(ql.Option.Call if strike >= forward else ql.Option.Put, strike)
        options.append(ql.VanillaOption(payoff, ql.EuropeanExercise(expiry)))
        options[-1].setPricingEngine(engine)
    units = forwards * [quotes.riskFreeRate.discount(expiry) for expiry in quotes.expiries]
    log_moneyness, deviations = np.log(quotes.strikes / forwards), quotes.volatilities * root_times

    def errors(parameters: np.ndarray) -> np.ndarray:
        model.setParams(ql.Array(parameters.tolist()))
        prices = np.fmax([option.NPV() for option in options] / units, _LEAST_PRICE)
        return (black.implied_deviation_near(log_moneyness, prices, deviations) - deviations) / root_times

    return errors


def _search(
    errors: Callable[[np.ndarray], np.ndarray], start: np.ndarray, used: np.ndarray
) -> tuple[float, np.ndarray]:
    """Return the least loss that is found from ``start``, and its parameters."""
    from scipy.optimize import least_squares

    is_scale = np.arange(len(start)) != _RHO

    def coordinates(parameters: np.ndarray) -> np.ndarray:
        # SciPy sizes its first step, and its differences, by the length of the point. So count from the start.
        point = parameters - start
        point[is_scale] = np.log(parameters[is_scale] / start[is_scale])
        return point + 1

    def parameters(point: np.ndarray) -> np.ndarray:
        return np.clip(np.where(is_scale, start * np.exp(point - 1), start + point - 1), _LOWER, _UPPER)

    result = least_squares(
        lambda point: errors(parameters(point))[used],
        np.ones(len(start)),
        bounds=(coordinates(_LOWER), coordinates(_UPPER)),
        loss="huber",
        f_scale=_LARGE_ERROR,
        diff_step=_DIFFERENCE_STEP,
        ftol=_TOLERANCE,
        gtol=_TOLERANCE**2,
        max_nfev=_MAX_EVALUATIONS,
    )
    return result.cost, parameters(result.x)
