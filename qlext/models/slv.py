"""The Heston stochastic-local volatility model."""

import threading
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from qlext.arguments import checked_date, checked_dates, checked_scheme, checked_seed, checked_threads, listed
from qlext.dynamics.heston.parameters import HestonParameters
from qlext.dynamics.heston.planning import scheme_for
from qlext.dynamics.heston.schemes.base import Scheme
from qlext.dynamics.slv import repricing
from qlext.dynamics.slv.calibration import Calibration, Method
from qlext.dynamics.slv.dynamics import SLVDynamics
from qlext.dynamics.slv.leverage import node_offsets
from qlext.dynamics.slv.steps import default_steps_a_year, graded_grid, refined
from qlext.dynamics.slv.surfaces import Surface, warn_once
from qlext.errors import Error, choice, count, flag, positive, real
from qlext.marketdata.quotes import Quotes
from qlext.models.fit_report import FitReport, plot_leverage
from qlext.montecarlo import progress as progress_bar
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import Market
from qlext.montecarlo.run import Workers
from qlext.montecarlo.samplers import MAX_SAMPLES, Sampler
from qlext.montecarlo.simulation import Estimator
from qlext.sampling.jit import Array
from qlext_adapters.quantlib.curves import Curves
from qlext_adapters.quantlib.heston import HestonSource
from qlext_adapters.quantlib.local_vol import SurfaceReader, fixed_surface, is_local_vol
from qlext_adapters.quantlib.signals import Lazy

_MAX_STEPS, _MAX_BINS, _MAX_PATHS, _MAX_TABLE = 100_000, 2_000, 2**26, 2**23
_DEFAULT_PATHS, _DEFAULT_PATH_STEPS, _PILOT_PATHS = (2**19, 2**20), 1.5e9, 2**15
_DEFAULT_BINS = {"smooth": 128, "bins": 20}
_FARTHEST_EXPORTED = 8.0  # Widths from the forward.


class _Calibrated(NamedTuple):
    dynamics: SLVDynamics
    market: Market


class HestonSLVModel:
    """Heston's variance times a leverage function L(t, S), calibrated so that vanillas are the local volatility's.

    It calibrates when first needed, and again after any of its inputs or the evaluation date has moved.

    Parameters
    ----------
    localVol : ql.LocalVolTermStructure, its handle, or callable
        A callable takes a time and an array of spots. Times are those of the Heston model's risk-free curve.
    hestonModel : ql.HestonModel or ql.HestonProcess
        It also gives the spot and the curves.
    endDate : ql.Date
    timeStepsPerYear : float, optional
        By default at least 120, and more wherever a pilot run finds the leverage steep. The smooth estimator always
        adds some 20 short steps at the start.
    nBins : int, optional
        The cells of the smooth estimate, 128 by default; or the paper's bins, 20 by default.
    calibrationPaths : int, optional
        By default a million, or down to half that if there are many steps. That leaves a noise of a basis point or
        two in implied volatility.
    mandatoryDates : sequence of ql.Date
        Dates that must be nodes, such as those at which the local volatility jumps.
    mixingFactor : float
        Multiplies sigma, as in QuantLib. Zero gives the local-volatility model.
    scheme : Scheme, optional
        For the variance; quadratic-exponential by default.
    estimator : {"smooth", "bins"}, optional
        ``"bins"`` is the paper's method: equal-count bins, equal steps, and a leverage that is frozen over each.
    seed : int
        Zero draws one at construction. Pricing paths are independent of these, whatever the engine's seed.
    threads : int, optional
    progress : bool or callable, optional
        As for :class:`MCHestonEngine`.
    strict : bool
        Whether a point at which the local volatility fails is an error. If not, it is filled from its neighbours,
        and one warning says how many were and where.

    References
    ----------
    Van der Stoep, Grzelak and Oosterlee (2014), "The Heston stochastic-local volatility model: efficient Monte Carlo
    simulation", International Journal of Theoretical and Applied Finance 17.
    """

    def __init__(
        self,
        localVol: Any,
        hestonModel: Any,
        endDate: ql.Date,
        *,
        timeStepsPerYear: float | None = None,
        nBins: int | None = None,
        calibrationPaths: int | None = None,
        mandatoryDates: Iterable[ql.Date] = (),
        mixingFactor: float = 1.0,
        scheme: Scheme | None = None,
        estimator: str | None = None,
        seed: int = 0,
        threads: int | None = None,
        progress: progress_bar.Progress = None,
        strict: bool = False,
    ) -> None:
        if not (is_local_vol(localVol) or callable(localVol)):
            raise Error(
                "localVol must be a ql.LocalVolTermStructure, its handle or a function of (t, spots);"
                f" got {type(localVol).__name__}"
            )
        self._local_vol, self._heston = localVol, HestonSource(hestonModel, "hestonModel")
        self._end = checked_date("endDate", endDate)
        self._mandatory = checked_dates("mandatoryDates", mandatoryDates, increasing=False)
        self._mixing, self._strict = real("mixingFactor", mixingFactor, 0.0), flag("strict", strict)
        self._steps = None if timeStepsPerYear is None else real("timeStepsPerYear", timeStepsPerYear, 0.1, _MAX_STEPS)
        estimator = "smooth" if estimator is None else choice("estimator", estimator, _DEFAULT_BINS)
        self._as_in_paper = estimator == "bins"
        fewest_bins = 1 if self._as_in_paper else 8
        self._bins = _DEFAULT_BINS[estimator] if nBins is None else count("nBins", nBins, fewest_bins, _MAX_BINS)
        self._paths = (
            None if calibrationPaths is None else count("calibrationPaths", calibrationPaths, self._bins, _MAX_PATHS)
        )
        self._scheme, self._seed, self._threads = checked_scheme(scheme), checked_seed(seed), checked_threads(threads)
        self._progress = progress_bar.checked(progress)
        mixed_parameters(self._heston, self._mixing)
        self._lazy = Lazy[_Calibrated]([self._heston.observable, *([localVol] if is_local_vol(localVol) else [])])
        self._lock = threading.RLock()

    @property
    def seed(self) -> int:
        """The seed, which is the one drawn at construction if zero was given."""
        return self._seed

    def asObservable(self) -> Any:
        """What a ``ql.Observer`` registers with."""
        return self._lazy.trigger.asObservable()

    def hestonProcess(self) -> ql.HestonProcess:
        """The Heston process, with no mixing factor in it."""
        given = self._heston.observable
        return given.process() if isinstance(given, ql.HestonModel) else given

    def localVol(self) -> Any:
        """The local volatility, as it was given."""
        return self._local_vol

    def leverageFunction(self) -> ql.LocalVolTermStructure:
        """The leverage as it is now, for QuantLib's engines and processes. Give those the mixing factor too."""
        leverage, curves = self._calibrated().dynamics.leverage, Curves(self._heston.process)
        rows = np.append(np.arange(len(leverage.times)), -1)
        offsets = abs(node_offsets(leverage.values.shape[1] - 1))
        nodes = np.flatnonzero(offsets * max(leverage.widths.max() / 4, 1.0) <= _FARTHEST_EXPORTED)[1:-1]
        times = np.append(leverage.times, leverage.grid.maturity)
        spots, values = (table[rows[:, None], nodes] for table in (leverage.spots(), leverage.values))
        return fixed_surface(curves.reference, curves.day_counter, times, spots, values)

    def fitReport(
        self,
        quotes: Quotes | None = None,
        *,
        expiries: Iterable[ql.Date] | None = None,
        strikes: Iterable[float] | None = None,
        samples: int = 2**19,
    ) -> FitReport:
        """Reprice vanillas on fresh paths, and compare their implied volatilities with the target's.

        The target is ``quotes``, up to the end date. Without them it is the local volatility, solved by finite
        differences, at each of ``expiries`` and ``strikes``: by default four expiries, and strikes within two
        standard deviations.
        """
        if quotes is not None and not (isinstance(quotes, Quotes) and expiries is None and strikes is None):
            raise Error("give either quotes from readQuotes, or expiries and strikes")
        samples, curves = count("samples", samples, 2, MAX_SAMPLES), Curves(self._heston.process)
        dynamics, market = self._calibrated()
        if quotes is None:
            dates, levels = self._options(curves, expiries, strikes)
        else:
            kept = np.array([curves.reference < date <= self._end for date in quotes.expiries])
            dates, levels = [d for d, keep in zip(quotes.expiries, kept, strict=True) if keep], quotes.strikes[kept]
        times = curves.times(dates)
        if len(times) == 0 or times.min() <= 0 or max(dates) > self._end:
            raise Error(f"there must be options to reprice, expiring after today and by the end date {self._end.ISO()}")
        if quotes is None:
            deviations = np.array([dynamics.deviation(time) for time in times])
            targets = repricing.local_volatilities(self._surface(times.max(), False), market, times, levels, deviations)
        else:  # The quotes are by Actual/365.
            targets = quotes.volatilities[kept] * np.sqrt([(d - quotes.referenceDate) / 365 for d in dates] / times)
        with progress_bar.reporting(self._progress, "Paths") as report:
            how = Estimator(Sampler(None), self._seed), samples, Workers(self._threads, None, report)
            volatilities, errors = repricing.simulated_volatilities(dynamics, market, times, levels, *how)
        return FitReport(tuple(dates), levels, targets, 1e4 * (volatilities - targets), 1e4 * errors)

    def plotLeverage(self, ax: Any = None) -> Any:
        """Draw the leverage by time and spot, and return the Matplotlib axes. It needs the ``plot`` extra."""
        return plot_leverage(self._calibrated().dynamics.leverage, ax)

    def _options(self, curves: Curves, expiries: Any, strikes: Any) -> tuple[list[ql.Date], Array]:
        if expiries is None:
            days = {-(-(self._end - curves.reference) // part) for part in (8, 4, 2, 1)}
            expiries = [curves.reference + each for each in days]
        dates, (dynamics, market) = checked_dates("expiries", expiries, 1, increasing=False), self._calibrated()
        if strikes is None:
            spans = [(market.log_forward(t), dynamics.deviation(t)) for t in curves.times(dates)]
            rows = [np.exp(centre + deviation * np.linspace(-2, 2, 9)) for centre, deviation in spans]
        else:
            rows = [np.array([positive("each of strikes", k) for k in listed("strikes", strikes, "numbers")])] * len(
                dates
            )
        return [date for date, row in zip(dates, rows, strict=True) for _ in row], np.concatenate(rows)

    def _surface(self, horizon: float, strict: bool) -> Surface:
        name = "the local volatility"
        read = SurfaceReader(self._local_vol, name, horizon) if is_local_vol(self._local_vol) else self._call_function
        return Surface(read, name, strict)

    def _call_function(self, time: float, spots: Array) -> tuple[Array, None]:
        try:
            with np.errstate(all="ignore"):
                return np.broadcast_to(np.asarray(self._local_vol(time, spots.copy()), float), spots.shape), None
        except Exception as cause:
            raise Error(f"localVol failed with {type(cause).__name__}: {cause}") from cause

    def _calibrated(self) -> _Calibrated:
        with self._lock:
            return self._lazy.get(self._calibrate)

    def _calibrate(self) -> _Calibrated:
        p, curves = mixed_parameters(self._heston, self._mixing), Curves(self._heston.process)
        if (end := curves.time(self._end)) <= 0 or self._end < curves.today:
            raise Error(f"endDate {self._end.ISO()} is not after today")
        mandatory = Grid.through([end, *curves.times(date for date in self._mandatory if date < self._end)])
        steps = self._steps or default_steps_a_year(p, end)
        if steps * end > min(_MAX_STEPS, _MAX_TABLE / self._bins):
            raise Error(
                f"{steps * end:,.0f} time steps with {self._bins} bins are past the limits of {_MAX_STEPS:,} steps"
                f" and {_MAX_TABLE:,} steps times bins"
            )
        grid = mandatory.with_longest(1 / steps) if self._as_in_paper else graded_grid(mandatory, steps)
        scheme, market = scheme_for([(p, grid.steps)], self._scheme, smooth=True), Market(*curves.snapshot(dense=True))
        how = Method(scheme, _PILOT_PATHS, self._bins, self._as_in_paper, self._seed, self._threads)
        too_steep = None
        if self._steps is None and not self._as_in_paper:
            pilot = replace(how, bins=_DEFAULT_BINS["smooth"])
            rough = Calibration(p, self._surface(end, self._strict), grid, market, pilot, progress_bar.silent)
            grid, too_steep = refined(grid, rough.stiffness())
        paths = self._paths or int(np.clip(_DEFAULT_PATH_STEPS / len(grid.steps), *_DEFAULT_PATHS))
        surface, how = self._surface(end, self._strict), replace(how, paths=paths)
        with progress_bar.reporting(self._progress, "Calibration steps") as report:
            calibration = Calibration(p, surface, grid, market, how, report)
        warn_once(surface.complaint(), too_steep, calibration.complaint())
        return _Calibrated(SLVDynamics(p, scheme, calibration.leverage), market)

    def _observables(self) -> list[Any]:
        return [self._lazy.trigger]

    def _dynamics(self, horizon: float) -> SLVDynamics:
        """The calibrated model, which must reach the time ``horizon``."""
        check_horizon(horizon, Curves(self._heston.process), self._end)
        return self._calibrated().dynamics


def mixed_parameters(heston: HestonSource, mixing: float) -> HestonParameters:
    """The Heston parameters as they are now, with the mixing factor in their sigma."""
    p = HestonParameters(*heston.parameters())
    return replace(p, sigma=mixing * p.sigma)


def check_horizon(horizon: float, curves: Curves, end: ql.Date) -> None:
    """Refuse a time past the end of a calibration."""
    if horizon > curves.time(end) + 1e-9:
        raise Error(f"the maturity, at time {horizon:.4g}, is past the SLV model's endDate {end.ISO()}")
