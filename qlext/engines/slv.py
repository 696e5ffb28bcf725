"""The Monte Carlo engine for the Heston stochastic-local volatility model."""

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import QuantLib as ql

from qlext.dynamics.heston.planning import scheme_for
from qlext.dynamics.slv.dynamics import SLVDynamics
from qlext.dynamics.slv.hedging import Hedged, hedged
from qlext.dynamics.slv.noise import calibration_errors
from qlext.dynamics.slv.steps import coarsest_grid, complaint_of_refinement
from qlext.engines.dividend_nodes import with_dividend_nodes
from qlext.engines.monte_carlo import MonteCarloEngine
from qlext.engines.risk.inputs import Inputs
from qlext.engines.risk.leverage import PARAMETERS
from qlext.errors import AccuracyWarning
from qlext.marketdata.dividends import Schedule
from qlext.models.given_leverage import schedule_under, slv_model
from qlext.models.slv import HestonSLVModel
from qlext.montecarlo import progress
from qlext.montecarlo.payoff import Payoff
from qlext.montecarlo.pricing import Pricing
from qlext.montecarlo.refinement import Refinement, fixing_grid
from qlext.montecarlo.run import Workers
from qlext_adapters.quantlib.curves import Curves


class MCHestonSLVEngine(MonteCarloEngine):
    """Monte Carlo for the Heston stochastic-local volatility model, for every instrument of :class:`MCHestonEngine`.

    Parameters
    ----------
    slvModel : HestonSLVModel, ql.HestonSLVMCModel, ql.HestonSLVFDMModel or ql.HestonSLVProcess
        The last three bring QuantLib's leverage function and mixing factor.

    The other parameters are those of :class:`MCHestonEngine`. By default the steps and the scheme are the model's.
    With a tolerance the steps start far longer, and are halved until their bias is small. Steps that are given also
    stop at each jump of the volatility in time.

    Warnings
    --------
    The error estimate is that of the pricing paths, and the bias that of the steps. The calibration's noise is in the
    results' ``calibrationError``, and :meth:`HestonSLVModel.fitReport` shows its bias.
    Greeks keep the leverage function as it is, as QuantLib's PDE engines do.

    Notes
    -----
    It is tested against QuantLib's finite-difference engines for local volatility, and for Heston with a leverage.
    """

    _needs_whole_curves = True

    def __init__(self, slvModel: Any, *args: Any, **options: Any) -> None:
        super().__init__(slvModel, *args, **options)

    def _set_model(self, process: Any) -> None:
        self._model = slv_model(process)

    def _schedules_of(self, dividends: Any) -> Sequence[Schedule]:
        return [schedule_under(self._model, Schedule.if_given(dividends))]

    def _observables(self) -> Iterable[Any]:
        return self._model._observables()

    def _input_names(self) -> list[str]:
        return ["spot", *PARAMETERS]

    def _with_models(self, inputs: Inputs) -> Inputs:
        return replace(inputs, models=[self._model])

    def _curves(self, reference: ql.Date | None) -> Curves:
        return self._model._curves(reference)

    def _refinements(self, payoffs: Sequence[Payoff], bumpable: bool, reference: ql.Date) -> Sequence[Refinement]:
        fixings = fixing_grid(payoffs)
        dynamics, given = self._model._dynamics(fixings.maturity, reference), self._stepping.grid(fixings)
        p, leverage, scheme = dynamics.parameters, dynamics.leverage, self._scheme or dynamics.scheme
        grid = given.with_nodes(leverage.breaks) if given else fixings.with_nodes(leverage.grid.times)
        dynamics = replace(dynamics, scheme=scheme_for([(p, grid.steps)], scheme))
        # A model's own steps were chosen with its leverage. Those for a leverage from QuantLib are only a guess.
        trusted = isinstance(self._model, HestonSLVModel) and self._target.tolerance is None
        if given or trusted or leverage.frozen or fixings.maturity == 0:
            return [Refinement.fixed(dynamics, grid)]
        if self._target.tolerance is not None:
            grid = coarsest_grid(fixings, dynamics, grid)
        return [Refinement.of_steps(dynamics, grid, min(scheme._weak_order, 1.0))]

    def _simulate(self, payoffs: Sequence[Payoff], curves: Curves, bumpable: bool = False) -> Pricing:
        if bumpable:  # A calibration helper asks for many prices, and for nothing else.
            return super()._simulate(payoffs, curves, bumpable)
        pricing = super()._simulate([hedged(payoff) for payoff in payoffs], curves)
        finest, dynamics = pricing.simulation, pricing.simulation.dynamics
        if not isinstance(dynamics, SLVDynamics) or dynamics.noise is None or finest.grid.maturity == 0:
            return pricing
        # A hedge would take from the differences no more noise than it costs.
        options = tuple(each.option if isinstance(each, Hedged) else each for each in finest.payoffs)
        fixings = fixing_grid(with_dividend_nodes(options, finest.markets, True))
        if not self._stepping.grid(fixings) and (complaint := complaint_of_refinement(fixings, dynamics, finest.grid)):
            warnings.warn(complaint, AccuracyWarning, stacklevel=2)
        grid = coarsest_grid(fixings, dynamics, finest.grid)
        workers = Workers(self._threads, self._executor, progress.silent)
        errors = calibration_errors(replace(finest, payoffs=options), grid, workers)
        return replace(pricing, calibration_errors=errors)
