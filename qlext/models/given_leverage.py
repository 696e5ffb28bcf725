"""Stochastic-local volatility models whose leverage function comes from QuantLib."""

from functools import partial
from typing import Any

import numpy as np
import QuantLib as ql

from qlext.dynamics.heston.parameters import mean_variance
from qlext.dynamics.heston.planning import scheme_for
from qlext.dynamics.slv.dynamics import SLVDynamics
from qlext.dynamics.slv.leverage import step_means
from qlext.dynamics.slv.scan import scanned
from qlext.dynamics.slv.steps import default_steps_a_year, graded_grid
from qlext.dynamics.slv.surfaces import warn_once
from qlext.dynamics.slv.tabulation import tabulate
from qlext.errors import Error, real
from qlext.marketdata.dividends import Schedule
from qlext.models.slv import HestonSLVModel, check_horizon, mixed_parameters
from qlext.models.surface_source import day_times, surface_on
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import Market
from qlext.sampling.jit import Array
from qlext_adapters.quantlib.curves import Curves, reading
from qlext_adapters.quantlib.heston import HestonSource
from qlext_adapters.quantlib.patching import quantlib_name
from qlext_adapters.quantlib.signals import Lazy
from qlext_adapters.quantlib.terms import terms_of

_KINDS = ("HestonSLVProcess", "HestonSLVMCModel", "HestonSLVFDMModel")
_SHORTEST_HORIZON = 1 / 365  # A table needs some steps, even for a contract that expires today.
_NAME = "the leverage function"


class GivenLeverage:
    """A ``ql.HestonSLVProcess``, or one of QuantLib's two models, read as a :class:`HestonSLVModel` is.

    As in QuantLib, the leverage's time is that of the risk-free curve.
    """

    def __init__(self, given: Any) -> None:
        self._given, self._terms = given, terms_of(given).arguments
        self._heston = HestonSource(self._terms.get("model") or self._terms["process"])
        self._mixing = real("mixingFactor", self._terms.get("mixing", 1.0), 0.0)
        self._surface = self._terms.get("local_vol") or self._terms["leverage"]
        self._lazy = Lazy[dict[tuple[float, int], SLVDynamics]]([self._heston.observable, self._surface])

    def _observables(self) -> list[Any]:
        return [self._lazy.trigger]

    def _curves(self, reference: ql.Date | None) -> Curves:
        return Curves(self._heston.process, reference)

    def _market(self, times: Array) -> Market:
        return Market(*self._curves(None).snapshots_at(times)[0])

    def _dynamics(self, horizon: float, reference: ql.Date | None = None, halvings: int = 0) -> SLVDynamics:
        kept, curves = self._lazy.get(dict), self._curves(reference)
        if (dynamics := kept.get(key := (horizon, curves.reference.serialNumber()))) is None:
            kept.clear()
            dynamics = kept[key] = self._tabulate(max(horizon, _SHORTEST_HORIZON), curves)
        return dynamics

    _dynamics_by_curve = _dynamics

    def _tabulate(self, horizon: float, curves: Curves) -> SLVDynamics:
        p, has_end = mixed_parameters(self._heston, self._mixing), "end" in self._terms
        if has_end:
            check_horizon(horizon, self._curves(curves.reference), self._terms["end"])
        with reading(_NAME):
            function = self._terms.get("leverage") or self._given.leverageFunction()
        surface = surface_on(curves, self._curves(None).reference, function, _NAME, 0.0 if has_end else horizon)
        dates = np.minimum(day_times(curves, horizon), horizon)
        market = Market(*curves.snapshot(dense=True))
        scan = scanned(surface, dates, market, partial(mean_variance, p))
        grid = graded_grid(Grid.through([horizon]), default_steps_a_year(p, horizon), scan)
        leverage = tabulate(surface, scan, grid, market, step_means(p, grid))
        warn_once(surface.complaint())
        return SLVDynamics(p, scheme_for([(p, grid.steps)], None, bumpable=True), leverage)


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
    if isinstance(model, HestonSLVModel):
        return model._agreed(given)
    return given or Schedule.of(getattr(model, "dividends", None))
