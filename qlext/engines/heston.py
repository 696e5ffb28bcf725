"""The Monte Carlo engine for the Heston model."""

from collections.abc import Iterable, Sequence
from typing import Any

import QuantLib as ql

from qlext.engines.monte_carlo import MonteCarloEngine
from qlext.marketdata.dividends import Schedule
from qlext.models.heston import HestonFamily
from qlext.montecarlo.payoff import Payoff
from qlext.montecarlo.refinement import Refinement
from qlext_adapters.quantlib.curves import Curves


class MCHestonEngine(MonteCarloEngine):
    """Monte Carlo for the Heston and Bates models. Its positional arguments are ``ql.MCEuropeanHestonEngine``'s.

    Parameters
    ----------
    process : ql.HestonProcess, HestonModel, BatesProcess, BatesModel or PiecewiseTimeDependentHestonModel
        A model is followed through recalibration. A process's ``discretization`` is for QuantLib's own engines;
        here ``scheme`` takes its place.
    traits : {"pseudorandom", "pr", "lowdiscrepancy", "ld"}, optional
        By default scrambled Sobol points, except for the textbook estimator, a few samples, or over 5,000 steps.
    timeSteps, timeStepsPerYear : int, optional
        With neither, the engine chooses and estimates the bias; but an exact ``scheme`` goes from fixing to fixing.
        Fixings are always nodes.
    antitheticVariate : bool
        Whether a sample is the mean of a path and its mirror image.
    requiredSamples : int, optional
    requiredTolerance : float, optional
        The standard error to reach. If the engine chooses the steps, it also keeps the estimated bias under half.
        With both, ``requiredSamples`` is the least.
    maxSamples : int, optional
        Reaching it on any level before the tolerance is an error.
    seed : int
        Zero draws one at construction, so that bumped prices share their random numbers.
    scheme : Scheme, optional
    conditional : bool
        Whether the spot's own noise is integrated out where the payoff allows.
    controlVariate : bool
        Whether known means are used. With this and ``conditional`` off, the estimator is the textbook one.
    threads : int, optional
        All cores by default. The result has the same bits for any number.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Does the work in place of the threads, with the same bits.
    progress : bool or callable, optional
        By default a bar appears after a second in a terminal or a notebook. A callable gets ``(done, total)``.
    monitoringDates : sequence of ql.Date, optional
        Barriers are then watched at these dates alone. Other instruments are not affected.
    maxWork : float
        The most work that a tolerance may take, in quadratic-exponential steps; by default some 20 core-minutes.
    averageStrike : bool
        Whether Asian options pay the spot at expiry against the average, and not the average against their strike.
        QuantLib too says that by the choice of engine.
    dividends : ql.DividendSchedule, or sequence of ql.FixedDividend and ql.FractionalDividend, optional
        On each date the spot drops by the cash or by that share of itself, but not under zero, as in
        ``ql.FdHestonVanillaEngine``. They are on top of the dividend yield. Those before today are left out.
        By default a model from :func:`calibrateHeston` has those of its quotes.

    Warnings
    --------
    Given steps, the error estimate says nothing of their bias. ``vega()`` is to the square root of ``v0``.

    Notes
    -----
    It is tested against QuantLib's analytic and finite-difference Heston engines, and its error estimate against the
    spread of its prices over many seeds.

    Examples
    --------
    >>> today = ql.Settings.instance().evaluationDate
    >>> curve = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))
    >>> spot = ql.QuoteHandle(ql.SimpleQuote(100.0))
    >>> process = ql.HestonProcess(curve, curve, spot, 0.04, 0.5, 0.04, 1.0, -0.9)
    >>> option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(today + 3650))
    >>> option.setPricingEngine(MCHestonEngine(process, requiredTolerance=0.005, seed=1))
    >>> round(option.NPV(), 1)
    13.1
    """

    def _set_model(self, process: Any) -> None:
        self._model = HestonFamily(process)

    def _schedules_of(self, dividends: Any) -> Sequence[Schedule]:
        return [self._model.schedule(dividends)]

    def _observables(self) -> Iterable[Any]:
        return [self._model.observable]

    def _input_names(self) -> list[str]:
        return ["spot", *self._model.dynamics(0.0).named_parameters(0.0)]

    def _curves(self, reference: ql.Date | None) -> Curves:
        return Curves(self._model.process, reference)

    def _refinements(self, payoffs: Sequence[Payoff], bumpable: bool, reference: ql.Date) -> Sequence[Refinement]:
        return self._model.refinements(self._scheme, self._stepping, payoffs, bumpable)
