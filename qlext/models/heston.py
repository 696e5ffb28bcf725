"""QuantLib's Heston, Bates and piecewise Heston models, as the engines and the generators read them."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import QuantLib as ql

from qlext.dynamics.bates.dynamics import BatesDynamics
from qlext.dynamics.bates.jumps import Jumps
from qlext.dynamics.heston.dynamics import HestonDynamics
from qlext.dynamics.heston.parameters import HestonParameters
from qlext.dynamics.heston.planning import refinements, scheme_for
from qlext.dynamics.heston.schemes.base import Scheme
from qlext.dynamics.piecewise_heston.dynamics import PiecewiseHestonDynamics
from qlext.errors import Error
from qlext.marketdata.dividends import Schedule
from qlext.montecarlo.dynamics import Bumpable, Dynamics
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.payoff import Payoff
from qlext.montecarlo.refinement import Refinement, Stepping, fixing_grid
from qlext_adapters.quantlib.heston import HestonSource
from qlext_adapters.quantlib.jumps import jump_parameters
from qlext_adapters.quantlib.piecewise import PiecewiseSource


class HestonFamily:
    """A process, or a model that is followed through recalibration.

    Attributes
    ----------
    observable
        What moves when the parameters or the market do.
    process
        What has the spot and the curves.
    dividends
        Those that `calibrateHeston` has left out of the yield, or None.
    """

    def __init__(self, given: Any) -> None:
        self.observable, self.dividends = given, getattr(given, "dividends", None)
        self._source: HestonSource | PiecewiseSource
        if isinstance(given, ql.PiecewiseTimeDependentHestonModel):
            self._source = self.process = PiecewiseSource(given)
        elif isinstance(given, ql.HestonProcess | ql.HestonModel):
            self._source = HestonSource(given, jumps=True)
            self.process = self._source.process
        else:
            raise Error(
                "process must be a ql.HestonProcess, HestonModel, BatesProcess, BatesModel or"
                f" PiecewiseTimeDependentHestonModel, got {type(given).__name__}"
            )
        self.dynamics(0.0)

    def schedule(self, given: Any) -> Schedule:
        """The dividends that are given, or for None its own."""
        return Schedule.of(self.dividends if given is None else given)

    def dynamics(self, horizon: float) -> Bumpable:
        """The model as it is now, up to the time ``horizon``."""
        return _with_jumps(self._diffusion(horizon), self._jumps())

    def refinements(
        self, scheme: Scheme | None, stepping: Stepping, payoffs: Sequence[Payoff], bumpable: bool
    ) -> list[Refinement]:
        """The ways to simulate it for some payoffs, given what the user has fixed."""
        choices = refinements(self._diffusion(fixing_grid(payoffs).maturity), scheme, stepping, payoffs, bumpable)
        return [choice.wrapped(partial(_with_jumps, jumps=self._jumps())) for choice in choices]

    def on(self, grid: Grid, scheme: Scheme | None) -> tuple[Dynamics, Grid]:
        """The model with a scheme that suits given steps, and those steps with any nodes that the model needs."""
        diffusion = self._diffusion(grid.maturity)
        grid = grid.with_nodes(diffusion.breaks)
        return _with_jumps(replace(diffusion, scheme=scheme_for(diffusion.periods(grid), scheme)), self._jumps()), grid

    def _diffusion(self, horizon: float) -> HestonDynamics:
        if isinstance(self._source, HestonSource):
            return HestonDynamics(HestonParameters(*self._source.parameters()))
        (_, first), *changes = ((time, HestonParameters(*values)) for time, values in self._source.pieces(horizon))
        numbered = tuple((time, HestonParameters(*values)) for time, values in self._source.numbered_pieces())
        return PiecewiseHestonDynamics(first, changes=tuple(changes), numbered=numbered)

    def _jumps(self) -> Jumps | None:
        given = jump_parameters(self.observable) if isinstance(self._source, HestonSource) else None
        return None if given is None else Jumps(*given)


def _with_jumps(diffusion: Any, jumps: Jumps | None) -> Bumpable:
    return diffusion if jumps is None else BatesDynamics(diffusion, jumps)


def refuse_dividends(engine: object, model: Any) -> None:
    """For an engine that has no discrete dividends, and would otherwise leave out those of a calibrated model."""
    if getattr(model, "dividends", None):
        raise Error(f"{type(engine).__name__} has no discrete dividends, and this model has some; use MCHestonEngine")
