"""The path generator for several assets."""

from collections.abc import Sequence
from typing import Any

from qlext.dynamics.heston.schemes.base import Scheme
from qlext.dynamics.multi_asset.planning import check_scheme, first_steps, stepped, with_breaks
from qlext.generators.base import Generator
from qlext.models.multi_asset import MultiAssetModel, checked_model
from qlext.montecarlo.dynamics import Dynamics
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import Market
from qlext_adapters.quantlib.curves import Curves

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
        super().__init__(
            model._observables(), times, scheme, timeStepsPerYear, traits, seed, threads, model._schedules(dividends)
        )
        self._asset_axis = (model.size(),)
        check_scheme(self._scheme)

    def _curves(self) -> Curves:
        return self._assets._curves()

    def _model(self) -> tuple[Dynamics, Grid, Sequence[Market]]:
        dynamics = self._assets._dynamics(self._grid.maturity)
        grid = with_breaks(dynamics, self._grid)
        grid = grid if self._has_sub_steps else first_steps(dynamics, grid, self._scheme, _FINER)
        markets = [Market(*snapshot) for snapshot in self._assets._curves().snapshots_at(grid.times)]
        return stepped(dynamics, grid, self._scheme), grid, markets
