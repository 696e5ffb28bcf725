"""The path generator for the Heston stochastic-local volatility model."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from qlext.dynamics.heston.schemes.base import Scheme
from qlext.dynamics.slv.planning import on_steps
from qlext.dynamics.slv.steps import with_parts
from qlext.generators.base import Generator
from qlext.marketdata.dividends import Schedule
from qlext.models.given_leverage import schedule_under, slv_model
from qlext.montecarlo.dynamics import Dynamics
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import Market
from qlext.sampling.jit import Array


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
        self._slv = slv = slv_model(slvModel)
        curves, schedules = partial(slv._curves, None), [schedule_under(slv, Schedule.if_given(dividends))]
        super().__init__(slv._observables(), curves, times, scheme, timeStepsPerYear, traits, seed, threads, schedules)

    def _model(self, grid: Grid) -> tuple[Dynamics, Grid]:
        model, grid = on_steps(self._slv._dynamics(grid.maturity), grid, self._steps_a_year is not None, self._scheme)
        return with_parts(model, grid), grid

    def _markets(self, times: Array) -> Sequence[Market]:
        return [self._slv._market(times)]
