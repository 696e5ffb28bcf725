"""The path generator for several assets."""

from typing import Any

from qlext.dynamics.heston.schemes.base import Scheme
from qlext.dynamics.multi_asset.planning import check_scheme, first_steps, stepped, with_breaks
from qlext.generators.base import Generator
from qlext.models.multi_asset import MultiAssetModel, checked_model
from qlext.montecarlo.dynamics import Dynamics
from qlext.montecarlo.grid import Grid

#: Nothing measures the bias here, so the steps are those of an engine that has halved its first ones four times.
_FINER = 16.0


class MultiAssetPathGenerator(Generator):
    """Paths of a :class:`MultiAssetModel`, as :class:`HestonPathGenerator` gives those of one asset.

    ``paths(n)`` has arrays of shape ``(n, len(times), assets)``. ``next().value()`` has the spot of each asset, as a
    ``ql.StochasticProcessArray``'s paths do, and then the variance of each.

    The correlations are right only over short steps, so without ``timeStepsPerYear`` it chooses sub-steps itself. The
    schemes and the ``dividends`` are those of :class:`MCMultiAssetEngine`.
    """

    def __init__(
        self,
        model: MultiAssetModel,
        times: Any,
        *,
        scheme: Scheme | None = None,
        timeStepsPerYear: int | None = None,
        traits: str | None = None,
        seed: int = 0,
        threads: int | None = None,
        dividends: Any = None,
    ) -> None:
        self._assets = checked_model(model)
        observables, schedules = model._observables(), model._schedules(dividends)
        super().__init__(observables, model._curves, times, scheme, timeStepsPerYear, traits, seed, threads, schedules)
        self._asset_axis = (model.size(),)
        check_scheme(self._scheme)

    def _model(self, grid: Grid) -> tuple[Dynamics, Grid]:
        dynamics = self._assets._dynamics(grid.maturity)
        grid = with_breaks(dynamics, grid)
        grid = grid if self._steps_a_year else first_steps(dynamics, grid, self._scheme, _FINER)
        return stepped(dynamics, grid, self._scheme), grid
