"""The Monte Carlo engine for the Heston stochastic-local volatility model."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import QuantLib as ql

from qlext.dynamics.heston.planning import scheme_for
from qlext.engines.monte_carlo import MonteCarloEngine
from qlext.models.given_leverage import slv_model
from qlext.models.slv import HestonSLVModel
from qlext.montecarlo.payoff import Payoff
from qlext.montecarlo.refinement import Refinement, fixing_grid
from qlext_adapters.quantlib.curves import Curves


class MCHestonSLVEngine(MonteCarloEngine):
    """Monte Carlo for the Heston stochastic-local volatility model, for every instrument of :class:`MCHestonEngine`.

    Parameters
    ----------
    slvModel : HestonSLVModel, ql.HestonSLVMCModel, ql.HestonSLVFDMModel or ql.HestonSLVProcess
        The last three bring QuantLib's leverage function and mixing factor.

    The other parameters are those of :class:`MCHestonEngine`. By default the steps and the scheme are the model's;
    with a tolerance, the steps are halved until their bias is small.

    Warnings
    --------
    The error estimate is that of the pricing paths, and does not hold the calibration's noise: see
    :meth:`HestonSLVModel.fitReport`. Greeks keep the leverage function as it is, as QuantLib's PDE engines do.

    Notes
    -----
    It is tested against QuantLib's finite-difference engines for local volatility, and for Heston with a leverage.
    """

    _needs_whole_curves = True

    def __init__(self, slvModel: Any, *args: Any, **options: Any) -> None:
        super().__init__(slvModel, *args, **options)

    def _set_model(self, process: Any) -> None:
        self._model = slv_model(process)

    def _observables(self) -> Iterable[Any]:
        return self._model._observables()

    def _curves(self, reference: ql.Date | None) -> Curves:
        return self._model._curves(reference)

    def _refinements(self, payoffs: Sequence[Payoff], smooth: bool, reference: ql.Date) -> Sequence[Refinement]:
        fixings = fixing_grid(payoffs)
        dynamics, given = self._model._dynamics(fixings.maturity, reference), self._stepping.grid(fixings)
        grid = given.with_nodes(dynamics.leverage.breaks) if given else fixings.with_nodes(dynamics.leverage.grid.times)
        scheme = scheme_for([(dynamics.parameters, grid.steps)], self._scheme or dynamics.scheme)
        dynamics = replace(dynamics, scheme=scheme)
        # A model's own steps were chosen with its leverage. Those for a leverage from QuantLib are only a guess.
        trusted = isinstance(self._model, HestonSLVModel) and self._target.tolerance is None
        if given or trusted or dynamics.leverage.frozen or fixings.maturity == 0:
            return [Refinement.fixed(dynamics, grid)]
        return [Refinement.of_steps(dynamics, grid, min(scheme._weak_order, 1.0))]
