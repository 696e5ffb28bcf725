"""The Monte Carlo engine for several assets."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import QuantLib as ql

from qlext.dynamics.multi_asset.planning import check_scheme, first_steps, refinement_of_steps, stepped, with_breaks
from qlext.dynamics.slv.dynamics import SLVDynamics
from qlext.engines.leveraged import LeveragedEngine
from qlext.engines.risk.inputs import Inputs
from qlext.marketdata.dividends import Schedule
from qlext.models.heston import HestonFamily
from qlext.models.multi_asset import MultiAssetModel, checked_model
from qlext.models.slv import HestonSLVModel
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.payoff import Payoff
from qlext.montecarlo.refinement import Refinement, fixing_grid
from qlext_adapters.quantlib.curves import Curves


class MCMultiAssetEngine(LeveragedEngine):
    """Monte Carlo for several correlated assets, each under the Heston or the stochastic-local volatility model.

    It prices ``ql.BasketOption``, ``ql.HimalayaOption``, ``ql.EverestOption``, :class:`Autocallable`,
    :class:`CashFlowContract` and :class:`PathDependentOption`.

    Parameters
    ----------
    model : MultiAssetModel

    The other parameters are those of :class:`MCHestonEngine`. The ``scheme`` is quadratic-exponential by default, and
    may be Euler's or Milstein's: the schemes for long steps have no Brownian increments to correlate.
    ``dividends`` holds a schedule, or None, for each asset.

    Warnings
    --------
    Given steps, the correlations have a bias of the order of the step, even where each asset's own is small.

    Notes
    -----
    It is tested against QuantLib's basket engines in the Black-Scholes limit, against a plain Euler simulation, and
    against each asset's own vanillas.
    """

    def __init__(self, model: MultiAssetModel, *args: Any, **options: Any) -> None:
        super().__init__(model, *args, **options)

    def _set_model(self, process: Any) -> None:
        self._model = checked_model(process)
        self._needs_whole_curves = not all(isinstance(source, HestonFamily) for source in self._model._sources)
        check_scheme(self._scheme)

    def _schedules_of(self, dividends: Any) -> Sequence[Schedule]:
        return self._model._schedules(dividends)

    def _observables(self) -> Iterable[Any]:
        return self._model._observables()

    def _input_names(self) -> list[str]:
        return [f"spot[{index}]" for index in range(self._model.size())]

    def _with_models(self, inputs: Inputs) -> Inputs:
        return replace(inputs, models=self._model._sources, correlation=self._model._matrix)

    def _curves(self, reference: ql.Date | None) -> Curves:
        return self._model._curves(reference)

    def _refinements(
        self, payoffs: Sequence[Payoff], bumpable: bool, reference: ql.Date, halvings: int = 0
    ) -> Sequence[Refinement]:
        fixings = fixing_grid(payoffs)
        dynamics = self._model._dynamics(fixings.maturity, reference, halvings)
        fixings = with_breaks(dynamics, fixings)
        given = self._stepping.grid(fixings)
        grid = given or first_steps(dynamics, fixings, self._scheme, coarse=self._target.tolerance is not None)
        dynamics = stepped(dynamics, grid, self._scheme)
        # As for one asset, an SLV model's own steps are trusted unless there is a tolerance.
        calibrated = any(isinstance(source, HestonSLVModel) for source in self._model._sources)
        frozen = all(isinstance(asset, SLVDynamics) and asset.leverage.frozen for asset in dynamics.members)
        if given or frozen or (calibrated and self._target.tolerance is None) or fixings.maturity == 0:
            return [Refinement.fixed(dynamics, grid)]
        return [refinement_of_steps(dynamics, grid)]

    def _coarsest_grid(self, fixings: Grid, dynamics: Any, own: Grid) -> Grid:
        return first_steps(dynamics, with_breaks(dynamics, fixings), self._scheme, coarse=True)
