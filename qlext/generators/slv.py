"""The path generator for the Heston stochastic-local volatility model."""

from collections.abc import Sequence
from typing import Any

from qlext.dynamics.heston.schemes.base import Scheme
from qlext.dynamics.slv.planning import on_steps
from qlext.generators.base import Generator
from qlext.marketdata.dividends import Schedule
from qlext.models.given_leverage import schedule_under, slv_model
from qlext.montecarlo.dynamics import Dynamics
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import Market
from qlext_adapters.quantlib.curves import Curves


class HestonSLVPathGenerator(Generator):
    """Stochastic-local volatility paths, as :class:`HestonPathGenerator` gives Heston's.

    ``slvModel`` is as for :class:`MCHestonSLVEngine`. No scheme is accurate over a long step here, so without
    ``timeStepsPerYear`` the model's own steps are taken between ``times``. The variance is Heston's, with no leverage.
    ``times`` are on the model's clock: that of its local-volatility term structure, or else of the risk-free curve.
    """

    def __init__(
        self,
        slvModel: Any,
        times: Any,
        *,
        scheme: Scheme | None = None,
        timeStepsPerYear: int | None = None,
        traits: str | None = None,
        seed: int = 0,
        threads: int | None = None,
        dividends: Any = None,
    ) -> None:
        self._slv = slv_model(slvModel)
        schedules = [schedule_under(self._slv, Schedule.if_given(dividends))]
        super().__init__(self._slv._observables(), times, scheme, timeStepsPerYear, traits, seed, threads, schedules)

    def _curves(self) -> Curves:
        return self._slv._curves(None)

    def _model(self) -> tuple[Dynamics, Grid, Sequence[Market]]:
        model = self._slv._dynamics(self._grid.maturity)
        dynamics, grid = on_steps(model, self._grid, self._has_sub_steps, self._scheme)
        return dynamics, grid, [self._slv._market(grid.times)]
