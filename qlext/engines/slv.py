"""The Monte Carlo engine for the Heston stochastic-local volatility model."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import QuantLib as ql

from qlext.dynamics.slv.planning import on_steps
from qlext.dynamics.slv.steps import coarsest_grid, with_parts
from qlext.engines.leveraged import LeveragedEngine
from qlext.engines.risk.inputs import Inputs
from qlext.engines.risk.leverage import PARAMETERS
from qlext.marketdata.dividends import Schedule
from qlext.models.given_leverage import schedule_under, slv_model
from qlext.models.slv import HestonSLVModel
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.payoff import Payoff
from qlext.montecarlo.refinement import Refinement, fixing_grid
from qlext_adapters.quantlib.curves import Curves


class MCHestonSLVEngine(LeveragedEngine):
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
    The error estimate is that of the pricing paths. The bias is that of the steps and of a calibration by the forward
    equation. The noise of a calibration by particles is in neither, but in the results' ``calibrationError``.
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

    def _refinements(
        self, payoffs: Sequence[Payoff], bumpable: bool, reference: ql.Date, halvings: int = 0
    ) -> Sequence[Refinement]:
        fixings = fixing_grid(payoffs)
        given, model = self._stepping.grid(fixings), self._model._dynamics(fixings.maturity, reference, halvings)
        dynamics, grid = on_steps(model, given or fixings, given is not None, self._scheme)
        # A model's own steps were chosen with its leverage. Those for a leverage from QuantLib are only a guess.
        trusted = isinstance(self._model, HestonSLVModel) and self._target.tolerance is None
        if given or trusted or model.leverage.frozen or fixings.maturity == 0:
            return [Refinement.fixed(with_parts(dynamics, grid), grid)]
        if self._target.tolerance is not None:
            grid = coarsest_grid(fixings, dynamics, grid)
        return [Refinement.of_steps(with_parts(dynamics, grid), grid, min(dynamics.scheme._weak_order, 1.0))]

    def _coarsest_grid(self, fixings: Grid, dynamics: Any, own: Grid) -> Grid:
        return coarsest_grid(fixings, dynamics, own)
