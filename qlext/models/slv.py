"""The Heston stochastic-local volatility model. With F the forward and eta the mixing factor,

    d(S / F) / (S / F) = L(t, S) sqrt(V) dW,
    dV = kappa (theta - V) dt + eta sigma sqrt(V) dB,        dW dB = rho dt,
    L(t, S)**2 = sigma_LV(t, S)**2 / E[V(t) | S(t) = S].

This is the public class. The numerical methods are in `qlext.dynamics.slv`.
"""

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
from qlext.dynamics.slv import export, repricing
from qlext.dynamics.slv.calibration import Calibration, Method, Problem, default_cloud
from qlext.dynamics.slv.dividends import drop_times
from qlext.dynamics.slv.dynamics import SLVDynamics
from qlext.dynamics.slv.scan import Scan
from qlext.dynamics.slv.steps import default_steps_a_year, equal_grid, graded_grid, refined
from qlext.dynamics.slv.surfaces import warn_once
from qlext.errors import Error, choice, count, flag, positive, real
from qlext.marketdata.dividends import Schedule
from qlext.marketdata.fit_figures import spreads_bp
from qlext.marketdata.quotes import Quotes
from qlext.models.fit_report import FitReport, plot_leverage
from qlext.models.local_volatility import LocalVolatility, Options, around_forward, usual_expiries
from qlext.montecarlo import progress as progress_bar
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.kinks import kinks_of
from qlext.montecarlo.market import Market
from qlext.montecarlo.run import Workers
from qlext.montecarlo.samplers import MAX_SAMPLES, Sampler
from qlext.montecarlo.simulation import Estimator
from qlext.sampling.jit import Array
from qlext_adapters.quantlib.curves import Curves
from qlext_adapters.quantlib.heston import HestonSource
from qlext_adapters.quantlib.local_vol import fixed_surface
from qlext_adapters.quantlib.signals import Lazy

#: Limits that keep a calibration within a few gigabytes; the last is on steps times bins.
_MAX_STEPS, _MAX_BINS, _MAX_PATHS, _MAX_TABLE = 100_000, 2_000, 2**26, 2**23
_PILOT_PATHS = 2**15  # Enough to see where the leverage is steep.
_DEFAULT_BINS = {"smooth": 128, "bins": 20}
#: A leverage for which the pilot multiplies the steps by so much also bends between the usual nodes, in the wings.
_STEEP, _BINS_IF_STEEP = 1.5, 384
_REPORTED_STRIKES = np.linspace(-2, 2, 9)  # In standard deviations from the forward.


class _Calibrated(NamedTuple):
    dynamics: SLVDynamics
    market: Market
    scan: Scan
    method: Method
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
        By default at least 120, and more wherever a pilot run finds the leverage steep. The smooth estimator always
        adds some 20 short steps at the start.
    nBins : int, optional
        The cells of the smooth estimate, by default 128, or 384 if the leverage is steep; or the paper's bins, 20 by
        default.
    calibrationPaths : int, optional
        By default a million, or down to a quarter of that if there are many steps; and half as many from each of the
        times ``0.6 / kappa`` and ``2 / kappa`` on. That leaves a noise of one to three basis points of implied
        volatility, and a price's ``calibrationError`` says what it adds to that price.
    mandatoryDates : sequence of ql.Date
        Dates that must be nodes, such as the quotes' expiries.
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
        self._steps = None if timeStepsPerYear is None else real("timeStepsPerYear", timeStepsPerYear, 0.1, _MAX_STEPS)
        estimator = "smooth" if estimator is None else choice("estimator", estimator, _DEFAULT_BINS)
        self._as_in_paper = estimator == "bins"
        fewest_bins = 1 if self._as_in_paper else 8
        self._bins = _DEFAULT_BINS[estimator] if nBins is None else count("nBins", nBins, fewest_bins, _MAX_BINS)
        self._bins_are_open = nBins is None
        self._paths = (
            None if calibrationPaths is None else count("calibrationPaths", calibrationPaths, self._bins, _MAX_PATHS)
        )
        self._scheme, self._seed, self._threads = checked_scheme(scheme), checked_seed(seed), checked_threads(threads)
        if dividends is None:
            dividends = getattr(hestonModel, "dividends", None) or self._local_vol.quoted_dividends()
        self._progress, self._schedule = progress_bar.checked(progress), Schedule.of(dividends)
        mixed_parameters(self._heston, self._mixing)
        self._lazy = Lazy[dict[int, _Calibrated]]([self._heston.observable, *self._local_vol.observables])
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

    def _calibrated(self, reference: ql.Date | None = None) -> _Calibrated:
        """The calibration whose time is zero at ``reference``; or, for None, at the usual date."""
        with self._lock:
            curves, calibrations = self._curves(reference), self._lazy.get(dict)
            if (key := curves.reference.serialNumber()) not in calibrations:
                calibrations[key] = self._calibrate(curves)
            return calibrations[key]

    def _calibrate(self, curves: Curves) -> _Calibrated:
        p = mixed_parameters(self._heston, self._mixing)
        if self._end <= curves.reference or self._end < curves.today:
            raise Error(f"endDate {self._end.ISO()} is not after today, or after time zero at {curves.reference.ISO()}")
        end = curves.time(self._end)
        mandatory = Grid.through([end, *curves.times(d for d in self._mandatory if curves.reference < d < self._end)])
        steps = self._steps or default_steps_a_year(p, end)
        if steps * end > min(_MAX_STEPS, _MAX_TABLE / self._bins):
            raise Error(
                f"{steps * end:,.0f} time steps with {self._bins} bins are past the limits of {_MAX_STEPS:,} steps"
                f" and {_MAX_TABLE:,} steps times bins"
            )
        plain, market = self._markets(curves)
        mandatory = mandatory.with_nodes(drop_times(market))
        scan = self._local_vol.scan(curves, market, self._strict)
        grid = (equal_grid if self._as_in_paper else graded_grid)(mandatory, steps, scan)
        grid = grid.with_nodes(kinks_of(market, grid, np.append(0.0, scan.variances(grid.times).cumsum())))
        scheme = scheme_for([(p, grid.steps)], self._scheme, bumpable=True)
        how = Method(scheme, _PILOT_PATHS, self._bins, self._as_in_paper, self._seed, self._threads)
        too_steep = None
        if self._steps is None and not self._as_in_paper:
            pilot = replace(how, bins=_DEFAULT_BINS["smooth"])
            problem = Problem(p, self._local_vol.surface(curves, self._strict), scan, market)
            trial = Calibration(problem, grid, pilot, progress_bar.silent)
            first_steps = len(grid.steps)
            grid, too_steep = refined(grid, trial.stiffness(), trial.variances)
            if self._bins_are_open and len(grid.steps) > _STEEP * first_steps:
                how = replace(how, bins=_BINS_IF_STEEP)
        paths, halvings = (self._paths, ()) if self._paths else default_cloud(p, grid)
        surface, how = self._local_vol.surface(curves, self._strict), replace(how, paths=paths, halvings=halvings)
        with progress_bar.reporting(self._progress, "Calibration steps") as report:
            calibration = Calibration(Problem(p, surface, scan, market), grid, how, report)
        off_black = self._local_vol.complaint(calibration.local_volatility(), curves, plain)
        off_quotes = self._local_vol.dividend_complaint(self._schedule, curves)
        warn_once(surface.complaint(), off_black, off_quotes, too_steep, calibration.complaint())
        return _Calibrated(calibration.dynamics(), market, scan, how, plain)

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

    def _dynamics(self, horizon: float, reference: ql.Date | None = None) -> SLVDynamics:
        """The calibrated model, which must reach the time ``horizon``."""
        check_horizon(horizon, self._curves(reference), self._end)
        return self._calibrated(reference).dynamics

    def _dynamics_by_curve(self, horizon: float, reference: ql.Date | None = None) -> SLVDynamics:
        """The same on the clock of the risk-free curve, with the same variance by each date."""
        check_horizon(horizon, Curves(self._heston.process, reference), self._end)
        ours, theirs = self._clocks(reference)
        return self._on_clock(self._calibrated(ours.reference).dynamics, ours, theirs)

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
        p = dynamics.parameters
        leverage = export.on_another_clock(dynamics.leverage, p, ours.times(dates), theirs.times(dates))
        return SLVDynamics(p, dynamics.scheme, leverage)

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
