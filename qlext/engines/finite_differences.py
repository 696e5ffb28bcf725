"""The finite-difference engine for one asset."""

import warnings
from collections.abc import Iterable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import QuantLib as ql

from qlext.arguments import checked_dates
from qlext.dynamics.slv.dynamics import SLVDynamics
from qlext.dynamics.slv.noise import solved_calibration_error
from qlext.dynamics.slv.steps import complaint_of_calibration
from qlext.engines.contracts import Conventions, read
from qlext.engines.results import Deferred, Estimate, Results, labelled
from qlext.engines.risk.greeks import Risk
from qlext.engines.risk.inputs import Inputs
from qlext.engines.risk.leverage import PARAMETERS
from qlext.engines.risk.outcomes import Expired, Priced
from qlext.errors import AccuracyWarning, Error, positive
from qlext.marketdata.dividends import Schedule, markets_of
from qlext.models.given_leverage import is_slv_model, schedule_under, slv_model
from qlext.models.heston import HestonFamily
from qlext.montecarlo.dynamics import Bumpable, Dynamics
from qlext.montecarlo.market import Market
from qlext.montecarlo.payoff import Payoff
from qlext.montecarlo.refinement import fixing_grid
from qlext.montecarlo.samplers import Sampler
from qlext.montecarlo.simulation import Estimator, Simulation
from qlext.payoffs.autocallable import AutocallableNote
from qlext.pde.heston.legs import FIGURES, legs_of
from qlext.pde.heston.plan import Equation, Solvable
from qlext.pde.heston.pricing import Meshes, Solution, converged, extrapolated
from qlext.risk.biases import Measurement, Sized
from qlext.risk.bumps import Bumps
from qlext.sampling.jit import Array
from qlext_adapters.quantlib.binding import Engine
from qlext_adapters.quantlib.curves import Curves
from qlext_adapters.quantlib.terms import Terms

_DEFAULT_TOLERANCE = 1e-4  # Of a contract's size.
#: The share of a tolerance that a calibration's bias may take, and how often its steps and cells are halved for that.
_CALIBRATION_SHARE, _MOST_HALVINGS = 0.5, 2
_BUMP_SIZE = 2.0**-3  # Of a bump that suits a simulation. It leaves a bias of under 1e-4 of a figure.
_OTHER_ENGINES = "MCHestonEngine, MCHestonSLVEngine or MCMultiAssetEngine"


class FdHestonEngine(Engine):
    """Finite differences for one asset under the Heston model, with or without a leverage function.

    It prices :class:`Autocallable`, ``ql.VanillaOption`` with any exercise, ``ql.BarrierOption`` and
    ``ql.DoubleBarrierOption``, by the conventions of :class:`MCHestonEngine`. Delta, gamma, vega and theta come with
    the price.

    Parameters
    ----------
    model : ql.HestonProcess, HestonModel or PiecewiseTimeDependentHestonModel, or as for :class:`MCHestonSLVEngine`
    requiredTolerance : float, optional
        The meshes are refined until ``errorEstimate()`` is within this. A calibration by the forward equation is
        refined until its ``calibrationError`` is within half of it. By default it is a basis point of a note's
        notional; and for an option, of what a move of the spot by one standard deviation changes in its payoff.
    dividends : ql.DividendSchedule or sequence of ql.Dividend, optional
    monitoringDates : sequence of ql.Date, optional
        Both as for :class:`MCHestonEngine`.

    Warnings
    --------
    Each error is an estimate from the change between meshes, and not a bound. The tolerance is the price's alone.

    Notes
    -----
    It is tested against QuantLib's analytic and finite-difference engines, and against the Monte Carlo engines.

    Examples
    --------
    >>> today = ql.Settings.instance().evaluationDate
    >>> curve = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.0, ql.Actual365Fixed()))
    >>> process = ql.HestonProcess(curve, curve, ql.QuoteHandle(ql.SimpleQuote(100.0)), 0.04, 0.5, 0.04, 1.0, -0.9)
    >>> option = ql.VanillaOption(ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(today + 3650))
    >>> option.setPricingEngine(FdHestonEngine(process, 0.005))
    >>> round(option.NPV(), 1)
    13.1
    """

    def __init__(
        self,
        model: Any,
        requiredTolerance: float | None = None,
        *,
        dividends: Any = None,
        monitoringDates: Iterable[ql.Date] | None = None,
    ) -> None:
        self._model: Any = _source(model)
        self._tolerance = None if requiredTolerance is None else positive("requiredTolerance", requiredTolerance)
        self._schedule = schedule_under(self._model, Schedule.if_given(dividends))
        if monitoringDates is not None:
            monitoringDates = checked_dates("monitoringDates", monitoringDates, 1, increasing=False)
        self._conventions = Conventions(monitoringDates, ex_dates=self._schedule.dates)

    def _observables(self) -> Iterable[Any]:
        return [self._model.observable] if isinstance(self._model, HestonFamily) else self._model._observables()

    def _curves(self, reference: ql.Date | None) -> Curves:
        model = self._model
        return Curves(model.process, reference) if isinstance(model, HestonFamily) else model._curves(reference)

    def _dynamics(self, payoff: Payoff, reference: ql.Date, halvings: int) -> Dynamics:
        """With every piece of a piecewise model, so that each can be bumped on the same meshes."""
        grid, model = fixing_grid([payoff]), self._model
        if isinstance(model, HestonFamily):
            return Bumpable.of(model.dynamics(grid.maturity)).for_bumps(grid)[0]
        return model._dynamics(grid.maturity, reference, halvings)

    def _input_names(self) -> list[str]:
        heston = isinstance(self._model, HestonFamily)
        return ["spot", *(self._model.dynamics(0.0).named_parameters(0.0) if heston else PARAMETERS)]

    def _calculate(self, instrument: Any) -> Expired | Priced:
        if not isinstance(instrument, Terms) and instrument.isExpired():
            return Expired(None, self._input_names)
        payoff, curves = read(instrument, self._curves, self._conventions)
        (market,) = markets_of(curves, [self._schedule], dense=True)
        if legs_of(payoff, market) is None:
            raise Error(
                f"FdHestonEngine does not price a {type(instrument).__name__}, since its value depends on more than the"
                " spot and the variance; use MCHestonEngine or MCHestonSLVEngine"
            )
        dynamics, meshes, tolerance, calibration_error = self._calibrated(payoff, market, curves.reference)
        equation = _equation(dynamics)
        solution = converged(cache(partial(meshes.figures, equation, market)), meshes.work, equation, tolerance)
        if solution.errors[0] > tolerance:
            self._fall_short(solution.errors[0], tolerance)
        (value, error), *greeks = map(Estimate, solution.values.tolist(), solution.errors.tolist())
        record = Results(
            max(value, 0.0) if payoff.traits.never_negative else value,
            error,
            timeSteps=meshes.steps(solution.finenesses[1]),
            additionalResults=Deferred(partial(_reports, meshes, equation, market, solution)) if payoff.labels else {},
            calibrationError=calibration_error,
        )

        def markets_now() -> list[Market]:
            now = self._curves(curves.reference)
            now.join(curves)
            return markets_of(now, [self._schedule], dense=True)

        terms = Simulation(dynamics, fixing_grid([payoff]), (market,), (payoff,), Estimator(Sampler(None), 0))
        inputs = Inputs(terms, curves.reference, markets_now, [self._model])
        evaluate, known = partial(_evaluate, meshes, solution), dict(zip(FIGURES[1:], greeks, strict=True))
        return Priced(record, payoff, market, Risk(lambda: Bumps(terms, 1, payoff), evaluate, inputs, known))

    def _calibrated(
        self, payoff: Payoff, market: Market, reference: ql.Date
    ) -> tuple[Dynamics, Meshes, float, float | None]:
        """The model on a calibration that is fine enough, the meshes, the tolerance, and the calibration's error."""
        for halvings in range(_MOST_HALVINGS + 1):
            dynamics = self._dynamics(payoff, reference, halvings)
            meshes = Meshes.of(payoff, _equation(dynamics), market)
            tolerance = self._tolerance or _DEFAULT_TOLERANCE * _size(payoff, dynamics, market)
            if not (isinstance(dynamics, SLVDynamics) and dynamics.error):
                return dynamics, meshes, tolerance, None
            error = solved_calibration_error(meshes, dynamics, market)
            if error <= _CALIBRATION_SHARE * tolerance or not dynamics.error.is_bias or self._tolerance is None:
                break
        else:
            warnings.warn(complaint_of_calibration(error, tolerance), AccuracyWarning, stacklevel=2)
        return dynamics, meshes, tolerance, error

    def _fall_short(self, error: float, tolerance: float) -> None:
        message = f"the finest meshes leave an error of {error:.2g}, which is over the tolerance of {tolerance:.2g}"
        if self._tolerance is not None:
            raise Error(f"{message}; loosen requiredTolerance")
        warnings.warn(message, AccuracyWarning, stacklevel=2)


def _source(model: Any) -> Any:
    if is_slv_model(model):
        return slv_model(model)
    if not isinstance(model, ql.HestonProcess | ql.HestonModel | ql.PiecewiseTimeDependentHestonModel):
        raise Error(
            "model must be a Heston process or model, a piecewise one or an SLV model of one asset, got"
            f" {type(model).__name__}; for any other use {_OTHER_ENGINES}"
        )
    if (source := HestonFamily(model))._jumps() is not None:
        raise Error("FdHestonEngine has no jumps, so it does not take a Bates model; use MCHestonEngine")
    return source


def _equation(dynamics: Dynamics) -> Equation:
    equation = Solvable.of(dynamics).equation()
    assert equation is not None
    return equation


def _size(payoff: Payoff, dynamics: Dynamics, market: Market) -> float:
    if isinstance(payoff, AutocallableNote):
        return payoff.notional
    legs, deviation = legs_of(payoff, market) or [], min(dynamics.deviation(payoff.fixings[-1]), 1.0)
    expiry = legs[0].events[-1]
    amounts = expiry.action(max(expiry.levels[0], market.spot) * np.exp([-deviation, deviation]))[1][0, 0]
    return max(abs(amounts).max(), *(abs(leg.rebate) for leg in legs)) or market.spot * deviation or 1.0


def _reports(meshes: Meshes, equation: Equation, market: Market, solution: Solution) -> dict[str, Any]:
    values, errors, _ = extrapolated(partial(meshes.reports, equation, market), solution.finenesses)
    return labelled(meshes.payoff.labels, map(Estimate, values[1:].tolist(), errors[1:].tolist()))


def _evaluate(meshes: Meshes, solution: Solution, figures: Sequence[Sized], how: Measurement) -> tuple[Array, Array]:
    """The rounds of a figure are its upward and downward differences, or else its calibrations by particles."""
    derivatives = [figure(_BUMP_SIZE).derivative for figure in figures]

    @cache
    def price(terms: Simulation, fineness: int) -> float:
        return meshes.figures(_equation(terms.dynamics), terms.markets[0], fineness)[0]

    def rounds(derivative: Any, fineness: int) -> Array:
        return np.array([np.dot(weights, [price(each, fineness) for each in own]) for weights, own in derivative])

    def means(fineness: int) -> Array:
        return np.array([rounds(each, fineness).mean() for each in derivatives])

    values, errors, (_, finest) = extrapolated(means, solution.finenesses)
    noise = [rounds(each, finest).var(ddof=1) / len(each) if len(each) > 2 else 0.0 for each in derivatives]
    return values, np.sqrt(errors**2 + noise)
