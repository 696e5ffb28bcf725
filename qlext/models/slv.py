"""The Heston stochastic-local volatility model. With F the forward and eta the mixing factor,

    d(S / F) / (S / F) = L(t, S) sqrt(V) dW,
    dV = kappa (theta - V) dt + eta sigma sqrt(V) dB,        dW dB = rho dt,
    L(t, S)**2 = sigma_LV(t, S)**2 / E[V(t) | S(t) = S].

This is the public class. The numerical methods are in `qlext.dynamics.slv`.
"""

import threading
from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from qlext.arguments import checked_date, checked_dates, checked_scheme, checked_seed, checked_threads, listed
from qlext.dynamics.heston.parameters import HestonParameters
from qlext.dynamics.heston.schemes.base import Scheme
from qlext.dynamics.slv import export, repricing
from qlext.dynamics.slv.calibration import Problem
from qlext.dynamics.slv.density_calibration import DensityMethod
from qlext.dynamics.slv.dividends import drop_times
from qlext.dynamics.slv.dynamics import SLVDynamics
from qlext.dynamics.slv.particle_calibration import ParticleMethod
from qlext.dynamics.slv.scan import Scan
from qlext.dynamics.slv.surfaces import warn_once
from qlext.errors import Error, choice, count, flag, positive, real
from qlext.marketdata.dividends import Schedule
from qlext.marketdata.fit_figures import spreads_bp
from qlext.marketdata.quotes import Quotes
from qlext.models.fit_report import FitReport, plot_leverage
from qlext.models.local_volatility import LocalVolatility, Options, around_forward, usual_expiries
from qlext.models.slv_calibrator import DEFAULT_BINS, MAX_STEPS, Calibrator
from qlext.montecarlo import progress as progress_bar
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import Market
from qlext.montecarlo.run import Workers
from qlext.montecarlo.samplers import MAX_SAMPLES, Sampler
from qlext.montecarlo.simulation import Estimator
from qlext.sampling.jit import Array
from qlext_adapters.quantlib.curves import Curves
from qlext_adapters.quantlib.heston import HestonSource
from qlext_adapters.quantlib.local_vol import fixed_surface
from qlext_adapters.quantlib.signals import Lazy

_MAX_BINS, _MAX_PATHS = 2_000, 2**26  # These keep a calibration within a few gigabytes.
_REPORTED_STRIKES = np.linspace(-2, 2, 9)  # In standard deviations from the forward.


class _Calibrated(NamedTuple):
    dynamics: SLVDynamics
    market: Market
    scan: Scan
    method: DensityMethod | ParticleMethod
    without_dividends: Market


class HestonSLVModel:
    """Heston's variance times a leverage function L(t, S), calibrated so that vanillas are the local volatility's.

    It calibrates when first needed, and again after any of its inputs or the evaluation date has moved.

    Parameters
    ----------
    localVol : ql.LocalVolTermStructure, its handle, or callable
        The model's time is a term structure's own, by its reference date and day counter. A callable takes a time of
        the Heston model's risk-free curve, and an array of spots. Jumps in time are found, and become nodes.
    hestonModel : ql.HestonModel or ql.HestonProcess
        It also gives the spot and the curves.
    endDate : ql.Date
    timeStepsPerYear : float, optional
        The steps of the calibration, and of a simulation that has no tolerance. By default at least 120; particles and
        simulations take more wherever the leverage is steep. All estimators but the paper's add some 20 short steps at
        the start.
    nBins : int, optional
        The cells of the leverage's table: by default 256; for the smooth estimator 128, or 384 if the leverage is
        steep. Or the paper's bins, 20 by default.
    calibrationPaths : int, optional
        The particles. By default a million, or down to a quarter of that if there are many steps; and half as many
        from each of the times ``0.6 / kappa`` and ``2 / kappa`` on. That leaves a noise of one to three basis points of
        implied volatility, and a price's ``calibrationError`` says what it adds to that price.
    mandatoryDates : sequence of ql.Date
        Dates that must be nodes, such as the quotes' expiries.
    mixingFactor : float
        Multiplies sigma, as in QuantLib. Zero gives the local-volatility model.
    scheme : Scheme, optional
        For the variance; quadratic-exponential by default.
    estimator : {"density", "smooth", "bins"}, optional
        ``"density"`` solves the forward equation, and has no noise. It is the default, unless ``calibrationPaths``,
        ``nBins`` or ``scheme`` is given; and it warns and turns to particles if its mesh cannot resolve the model.
        ``"smooth"`` is a regression on particles. ``"bins"`` is the paper's method: equal-count bins of particles,
        equal steps, and a leverage that is frozen over each.
    seed : int
        For the particles and the fit report. Zero draws one at construction. Pricing paths are independent of these,
        whatever the engine's seed.
    threads : int, optional
    progress : bool or callable, optional
        As for :class:`MCHestonEngine`.
    strict : bool
        Whether a point at which the local volatility fails is an error. If not, it is filled from its neighbours,
        and one warning says how many were and where.
    dividends : ql.DividendSchedule or sequence of ql.Dividend, optional
        As for :class:`MCHestonEngine`. ``localVol`` is then the spot's volatility between its drops, as it is in
        ``ql.FdBlackScholesVanillaEngine``; :func:`fitLocalVol` fits one if given the same dividends. Engines and
        generators take them from the model, and refuse any others. By default they are the dividends that were given to
        :func:`readQuotes`, which :func:`calibrateHeston` and :func:`fitLocalVol` pass on.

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
        dividends: Any = None,
    ) -> None:
        self._heston, self._end = HestonSource(hestonModel, "hestonModel"), checked_date("endDate", endDate)
        self._local_vol = LocalVolatility(localVol, self._heston.process, self._end)
        self._mandatory = checked_dates("mandatoryDates", mandatoryDates, increasing=False)
        self._mixing, self._strict = real("mixingFactor", mixingFactor, 0.0), flag("strict", strict)
        steps = None if timeStepsPerYear is None else real("timeStepsPerYear", timeStepsPerYear, 0.1, MAX_STEPS)
        usual = "density" if calibrationPaths is None and nBins is None and scheme is None else "smooth"
        estimator = usual if estimator is None else choice("estimator", estimator, DEFAULT_BINS)
        if estimator == "density" and calibrationPaths is not None:
            raise Error('estimator="density" has no particles, so it takes no calibrationPaths')
        bins = None if nBins is None else count("nBins", nBins, 1 if estimator == "bins" else 8, _MAX_BINS)
        fewest = bins or DEFAULT_BINS[estimator]
        paths = None if calibrationPaths is None else count("calibrationPaths", calibrationPaths, fewest, _MAX_PATHS)
        self._seed, self._threads = checked_seed(seed), checked_threads(threads)
        if dividends is None:
            dividends = getattr(hestonModel, "dividends", None) or self._local_vol.quoted_dividends()
        self._progress, self._schedule = progress_bar.checked(progress), Schedule.of(dividends)
        self._calibrator = Calibrator(
            estimator, steps, bins, paths, checked_scheme(scheme), self._seed, self._threads, self._progress
        )
        mixed_parameters(self._heston, self._mixing)
        self._lazy = Lazy[dict[tuple[int, int], _Calibrated]]([self._heston.observable, *self._local_vol.observables])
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
        return self._local_vol.given

    def leverageFunction(self) -> ql.LocalVolTermStructure:
        """The leverage as it is now, for QuantLib's engines and processes. Give those the mixing factor too.

        Its time is that of the risk-free curve, as theirs is.
        """
        theirs, leverage = Curves(self._heston.process), self._dynamics_by_curve(0.0).leverage
        return fixed_surface(theirs.reference, theirs.day_counter, *export.linear_in_time(leverage))

    def fitReport(
        self,
        quotes: Quotes | None = None,
        *,
        expiries: Iterable[ql.Date] | None = None,
        strikes: Iterable[float] | None = None,
        samples: int = 2**19,
    ) -> FitReport:
        """Reprice vanillas on fresh paths, and compare their implied volatilities with the target's.

        The target is ``quotes``, up to the end date. Without them it is the Black surface behind a
        ``ql.LocalVolSurface``, or else the local volatility solved by finite differences, at each of ``expiries`` and
        ``strikes``: by default four expiries, and strikes within two standard deviations. With dividends the Black
        surface is no target, and volatilities are implied on the forward net of them. Expiries within the first eighth
        of the steps take four times the ``samples``.
        """
        if quotes is not None and not (isinstance(quotes, Quotes) and expiries is None and strikes is None):
            raise Error("give either quotes from readQuotes, or expiries and strikes")
        samples, curves = count("samples", samples, 2, MAX_SAMPLES), self._curves(None)
        calibrated = dynamics, market, scan, *_ = self._calibrated()
        if quotes is None:
            dates, levels = self._options(calibrated, curves, expiries, strikes)
        else:
            kept = np.array([curves.reference < date <= self._end for date in quotes.expiries])
            dates, levels = [d for d, keep in zip(quotes.expiries, kept, strict=True) if keep], quotes.strikes[kept]
        times = curves.times(dates)
        if len(times) == 0 or times.min() <= 0 or max(dates) > self._end:
            raise Error(f"there must be options to reprice, expiring after today and by the end date {self._end.ISO()}")
        if quotes is None:
            targets = self._local_vol.implied_volatilities(Options(dates, levels), scan, market)
        else:  # The quotes are by Actual/365.
            targets = quotes.volatilities[kept] * np.sqrt([(d - quotes.referenceDate) / 365 for d in dates] / times)
        with progress_bar.reporting(self._progress, "Paths") as report:
            how = Estimator(Sampler(None), self._seed), samples, Workers(self._threads, None, report)
            volatilities, errors = repricing.simulated_volatilities(dynamics, market, times, levels, *how)
        spreads = None if quotes is None else spreads_bp(quotes)[:, kept]
        return FitReport(tuple(dates), levels, targets, 1e4 * (volatilities - targets), 1e4 * errors, spreads)

    def plotLeverage(self, ax: Any = None) -> Any:
        """Draw the leverage by time and spot, and return the Matplotlib axes. It needs the ``plot`` extra."""
        return plot_leverage(self._calibrated().dynamics.leverage, ax)

    def _options(self, calibrated: _Calibrated, curves: Curves, expiries: Any, strikes: Any) -> Options:
        expiries = usual_expiries(curves, self._end) if expiries is None else expiries
        dates, leverage = checked_dates("expiries", expiries, 1, increasing=False), calibrated.dynamics.leverage
        if strikes is None:
            return around_forward(curves, calibrated.market, leverage, dates, _REPORTED_STRIKES)
        levels = [positive("each of strikes", strike) for strike in listed("strikes", strikes, "numbers")]
        return Options([date for date in dates for _ in levels], np.tile(levels, len(dates)))

    def _calibrated(self, reference: ql.Date | None = None, halvings: int = 0) -> _Calibrated:
        """The calibration whose time is zero at ``reference``; or, for None, at the usual date.

        If it is by the forward equation, its steps and cells are halved so many times.
        """
        with self._lock:
            curves, calibrations = self._curves(reference), self._lazy.get(dict)
            if halvings and not isinstance((usual := self._calibrated(reference)).method, DensityMethod):
                return usual
            if (key := (curves.reference.serialNumber(), halvings)) not in calibrations:
                calibrations[key] = self._calibrate(curves, halvings)
            return calibrations[key]

    def _calibrate(self, curves: Curves, halvings: int) -> _Calibrated:
        p = mixed_parameters(self._heston, self._mixing)
        if self._end <= curves.reference or self._end < curves.today:
            raise Error(f"endDate {self._end.ISO()} is not after today, or after time zero at {curves.reference.ISO()}")
        dates = [self._end, *(date for date in self._mandatory if curves.reference < date < self._end)]
        mandatory, (plain, market) = Grid.through(curves.times(dates)), self._markets(curves)
        scan, surface = (
            self._local_vol.scan(curves, market, self._strict),
            partial(self._local_vol.surface, curves, self._strict),
        )
        problem = Problem(p, surface(), scan, market)
        outcome = self._calibrator.run(problem, surface, mandatory.with_nodes(drop_times(market)), halvings)
        if not halvings:
            off_black = self._local_vol.complaint(outcome.calibration.local_volatility(), curves, plain)
            warn_once(*outcome.complaints, off_black, self._local_vol.dividend_complaint(self._schedule, curves))
        return _Calibrated(outcome.dynamics, market, scan, outcome.method, plain)

    def _markets(self, curves: Curves) -> tuple[Market, Market]:
        """Up to the end date, without the dividends and with them."""
        curves.time(self._end)
        dividends = self._schedule.timed(curves, self._end)
        plain = Market(*curves.snapshot(dense=True))
        return plain, plain.paying(dividends)

    def _agreed(self, given: Schedule | None) -> Schedule:
        """Its own dividends, with which any that are given must agree from today to the end date."""
        dates = ql.Settings.instance().evaluationDate, self._end
        if given is not None and (date := given.between(*dates).first_difference(self._schedule.between(*dates))):
            raise Error(
                f"these dividends differ on {date.ISO()} from those that the SLV model is calibrated with; give them to"
                " qlext.HestonSLVModel, whose engines and generators then need none"
            )
        return self._schedule

    def _observables(self) -> list[Any]:
        return [self._lazy.trigger]

    def _curves(self, reference: ql.Date | None) -> Curves:
        """The market on the model's clock, with time zero at ``reference`` or else at the usual date."""
        return self._local_vol.curves(reference)

    def _dynamics(self, horizon: float, reference: ql.Date | None = None, halvings: int = 0) -> SLVDynamics:
        """The calibrated model, which must reach the time ``horizon``."""
        check_horizon(horizon, self._curves(reference), self._end)
        return self._calibrated(reference, halvings).dynamics

    def _dynamics_by_curve(self, horizon: float, reference: ql.Date | None = None, halvings: int = 0) -> SLVDynamics:
        """The same on the clock of the risk-free curve, with the same variance by each date."""
        check_horizon(horizon, Curves(self._heston.process, reference), self._end)
        ours, theirs = self._clocks(reference)
        return self._on_clock(self._calibrated(ours.reference, halvings).dynamics, ours, theirs)

    def _clocks(self, reference: ql.Date | None) -> tuple[Curves, Curves]:
        """The market on the model's clock, and on that of the risk-free curve."""
        theirs = Curves(self._heston.process, reference)
        return self._curves(None if theirs.reference == Curves(self._heston.process).reference else reference), theirs

    def _on_clock(self, dynamics: SLVDynamics, ours: Curves, theirs: Curves) -> SLVDynamics:
        if ours.has_clock_of(theirs):
            return dynamics
        if self._end <= theirs.reference:
            raise Error(f"endDate {self._end.ISO()} is not after the date of the risk-free curve")
        dates = [ours.reference + day for day in range(self._end - ours.reference + 1)]
        p, clocks, error = dynamics.parameters, (ours.times(dates), theirs.times(dates)), dynamics.error
        leverage = export.on_another_clock(dynamics.leverage, p, *clocks)
        error = error and error._replace(starts=np.append(0.0, np.interp(error.starts[1:], *clocks)))
        own = np.unique(np.interp(dynamics.own_times, *clocks).round(6))
        times = None if dynamics.finer_times is None else leverage.grid.with_nodes(own).times
        return replace(dynamics, leverage=leverage, conditional_means=None, error=error, finer_times=times)

    def _market(self, times: Array) -> Market:
        """The curves for paths through ``times``. They are by date, since the leverage was made for those forwards."""
        return self._calibrated().without_dividends


def mixed_parameters(heston: HestonSource, mixing: float) -> HestonParameters:
    """The Heston parameters as they are now, with the mixing factor in their sigma."""
    p = HestonParameters(*heston.parameters())
    return replace(p, sigma=mixing * p.sigma)


def check_horizon(horizon: float, curves: Curves, end: ql.Date) -> None:
    """Refuse a time past the end of a calibration."""
    if horizon > curves.time(end) + 1e-9:
        raise Error(f"the maturity, at time {horizon:.4g}, is past the SLV model's endDate {end.ISO()}")
