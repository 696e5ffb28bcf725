"""Stochastic-local volatility models whose leverage function comes from QuantLib."""

from typing import Any

import numpy as np

from qlext.dynamics.heston.parameters import mean_integrated_variance
from qlext.dynamics.heston.planning import scheme_for
from qlext.dynamics.slv.dynamics import SLVDynamics
from qlext.dynamics.slv.steps import default_steps_a_year, graded_grid
from qlext.dynamics.slv.surfaces import Surface, tabulate
from qlext.errors import Error, real
from qlext.models.dividends import Schedule
from qlext.models.slv import HestonSLVModel, check_horizon, mixed_parameters
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import Market
from qlext_adapters.quantlib.curves import Curves, reading
from qlext_adapters.quantlib.heston import HestonSource
from qlext_adapters.quantlib.local_vol import SurfaceReader
from qlext_adapters.quantlib.patching import quantlib_name
from qlext_adapters.quantlib.signals import Lazy
from qlext_adapters.quantlib.terms import terms_of

_KINDS = ("HestonSLVProcess", "HestonSLVMCModel", "HestonSLVFDMModel")
_SHORTEST_HORIZON = 1 / 365


class GivenLeverage:
    """A ``ql.HestonSLVProcess``, or one of QuantLib's two models, read as a :class:`HestonSLVModel` is."""

    def __init__(self, given: Any) -> None:
        self._given, self._terms = given, terms_of(given).arguments
        self._heston = HestonSource(self._terms.get("model") or self._terms["process"])
        self._mixing = real("mixingFactor", self._terms.get("mixing", 1.0), 0.0)
        surface = self._terms.get("local_vol") or self._terms["leverage"]
        self._lazy = Lazy[dict[float, SLVDynamics]]([self._heston.observable, surface])

    def _observables(self) -> list[Any]:
        return [self._lazy.trigger]

    def _dynamics(self, horizon: float) -> SLVDynamics:
        kept = self._lazy.get(dict)
        if (dynamics := kept.get(horizon)) is None:
            kept.clear()
            dynamics = kept[horizon] = self._tabulate(max(horizon, _SHORTEST_HORIZON))
        return dynamics

    def _tabulate(self, horizon: float) -> SLVDynamics:
        p, curves = mixed_parameters(self._heston, self._mixing), Curves(self._heston.process)
        if "end" in self._terms:
            check_horizon(horizon, curves, self._terms["end"])
        with reading("the leverage function"):
            function = self._terms.get("leverage") or self._given.leverageFunction()
        reader = SurfaceReader(function, "the leverage function", 0.0 if "end" in self._terms else horizon)
        grid = graded_grid(Grid.through([horizon]), default_steps_a_year(p, horizon))
        market, means = Market(*curves.snapshot_at(grid.times)), np.diff(mean_integrated_variance(p, grid.times))
        leverage = tabulate(Surface(reader, "the leverage function", strict=False), grid, market, means)
        return SLVDynamics(p, scheme_for([(p, grid.steps)], None, smooth=True), leverage)


def is_slv_model(given: Any) -> bool:
    """Whether `slv_model` takes it."""
    return isinstance(given, HestonSLVModel) or quantlib_name(given) in _KINDS


def slv_model(given: Any) -> HestonSLVModel | GivenLeverage:
    """The model behind what an SLV engine or generator was given."""
    if isinstance(given, HestonSLVModel):
        return given
    if not is_slv_model(given):
        raise Error(f"slvModel must be a qlext.HestonSLVModel or a ql.{', '.join(_KINDS)}; got {type(given).__name__}")
    return GivenLeverage(given)


def schedule_under(model: Any, given: Schedule | None) -> Schedule:
    """The dividends to simulate with. A model that is calibrated here has its own, and any given must agree."""
    if isinstance(model, HestonSLVModel) and given and given.payments:
        raise Error("these dividends differ from those that the SLV model is calibrated with")
    return given or Schedule()
