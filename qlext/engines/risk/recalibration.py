"""An SLV model as it would be with other inputs. The model itself, and what it has cached, are left alone.

A calibration is repeated on the steps and with the quadrature of the model's own, so that the leverage moves smoothly
with the inputs. The noise of particles is then in the differences too. To measure that, there are a few independent
calibrations of each variant, each with a share of the particles.
"""

from collections import defaultdict
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from qlext.dynamics.heston.parameters import HestonParameters
from qlext.dynamics.heston.schemes.quadratic_exponential import QuadraticExponential
from qlext.dynamics.slv.calibration import Problem
from qlext.dynamics.slv.density_calibration import DensityCalibration, DensityMethod
from qlext.dynamics.slv.dynamics import SLVDynamics
from qlext.dynamics.slv.particle_calibration import ParticleCalibration, ParticleMethod
from qlext.dynamics.slv.surfaces import Surface
from qlext.errors import Error
from qlext.marketdata.local_vol import _FittedLocalVol
from qlext.models.given_leverage import GivenLeverage
from qlext.models.local_volatility import LocalVolatility
from qlext.models.slv import HestonSLVModel, mixed_parameters
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.progress import silent
from qlext.sampling.jit import Array
from qlext.sampling.philox import Stream, derive_key
from qlext_adapters.quantlib.curves import reading
from qlext_adapters.quantlib.local_vol import black_surface, is_local_vol, linked

#: So many calibrations of each variant. Each has this share of the particles, but not fewer than these.
ROUNDS, _SHARE_OF_PARTICLES, _FEWEST_PARTICLES = 4, 16, 2**14
# The most by which a quoted volatility moves, and a forward variance with it, as shares of themselves.
_VOLATILITY_BUMP, _FORWARD_VARIANCE_BUMP = 0.02, 0.15
_NAME = "the local volatility"


class Change(NamedTuple):
    """What differs from the model's inputs as they are now."""

    #: Heston's parameters, with the mixing factor in sigma.
    parameters: Mapping[str, float] = {}
    local_vol: Any = None
    #: Added to the spot.
    spot: float = 0.0


class Variants:
    """Those of a model whose leverage comes from QuantLib, and is an input like any other.

    They are for paths whose time is zero at ``reference`` and ends at ``horizon``.
    """

    def __init__(self, model: Any, reference: ql.Date, horizon: float) -> None:
        self._model, self._reference, self._horizon = model, reference, horizon
        #: Sigma as it was given, and the mixing factor.
        self.sigma, self.mixing = HestonParameters(*model._heston.parameters()).sigma, model._mixing

    def version(self) -> float:
        """It changes whenever an input of the model does."""
        return self._model._lazy.trigger.value()

    def read_inputs(self) -> None:
        """Make a lazy surface calculate."""
        if is_local_vol(surface := self._surface()):
            with suppress(RuntimeError):  # It may fail at this one point, and has calculated all the same.
                linked(surface, _NAME).localVol(0.5 * self._horizon, self._model._curves(None).spot, True)

    def _surface(self) -> Any:
        return self._model._surface

    def changed(self, base: SLVDynamics, change: Change) -> list[SLVDynamics]:
        """One for each round, by the scheme of ``base``."""
        return [replace(base, parameters=replace(base.parameters, **change.parameters))]

    def as_now(self, base: SLVDynamics) -> list[SLVDynamics]:
        """The same after a quote has moved."""
        curves = self._model._curves(self._reference)
        return [replace(base, leverage=self._model._tabulate(base.leverage.grid.maturity, curves).leverage)]

    def expiries(self) -> dict[str, list[tuple[float, Change]]]:
        """For each quoted expiry, parallel moves of its volatilities up and down; none if the paths end well before."""
        raise _not_fitted("vega by expiry needs a HestonSLVModel on fitLocalVol's surface")

    def sticky_strike(self, added: float) -> Change:
        """So much is added to the spot, and each strike keeps its implied volatility."""
        raise _not_fitted("a sticky-strike delta needs a HestonSLVModel")


class _Recalibrations(Variants):
    """Those of a model that calibrates its own leverage. With ``by_curve`` they are on the risk-free curve's clock."""

    _model: HestonSLVModel

    def __init__(self, model: HestonSLVModel, reference: ql.Date, horizon: float, by_curve: bool) -> None:
        super().__init__(model, reference, horizon)
        self._clocks = model._clocks(reference) if by_curve else (model._curves(reference),) * 2
        self._calibrated = model._calibrated(self._clocks[0].reference)

    def _surface(self) -> Any:
        return self._model.localVol()

    def as_now(self, base: SLVDynamics) -> list[SLVDynamics]:
        return self.changed(base, Change())

    def changed(self, base: SLVDynamics, change: Change) -> list[SLVDynamics]:
        model, own, (ours, theirs) = self._model, self._calibrated, self._clocks
        p = replace(mixed_parameters(model._heston, self.mixing), **change.parameters)
        given = self._surface() if change.local_vol is None else change.local_vol
        curves = model._curves(ours.reference)
        surface = _remembering(LocalVolatility(given, model._heston.process, model._end).surface(curves))
        _, market = model._markets(curves)
        problem = Problem(p, surface, own.scan, replace(market, spot=market.spot + change.spot))

        grid = own.dynamics.leverage.grid
        if isinstance(change.local_vol, _FittedLocalVol):  # A move of one expiry bends the surface at each of these.
            elapsed = curves.day_counter.yearFraction(change.local_vol.referenceDate(), curves.reference)
            grid = grid.with_nodes(change.local_vol._turning_times() - elapsed)
        if ours.has_clock_of(theirs):
            grid = Grid.through(grid.times[: max(int(grid.times.searchsorted(self._horizon)), 1) + 1])
        found = _repeated(problem, grid, own.method)
        moved = (model._on_clock(each, ours, theirs) for each in found)
        return [replace(each, scheme=base.scheme, parts=base.parts, error=None) for each in moved]

    def expiries(self) -> dict[str, list[tuple[float, Change]]]:
        if (surface := self._model._local_vol.fitted()) is None:
            return super().expiries()
        quotes, curves = surface._quotes, self._clocks[1]
        times, firsts, owners = np.unique(quotes._times, return_index=True, return_inverse=True)
        dates, gaps = [quotes.expiries[first] for first in firsts], np.diff(times, prepend=0.0)
        gaps = np.minimum(gaps, np.append(gaps[1:], np.inf))
        # The fit joins the first expiry that reaches the horizon to the next one. Those after that have no effect.
        felt = 2 + sum(date <= curves.reference or curves.time(date) < self._horizon for date in dates)
        moves: dict[str, list[tuple[float, Change]]] = {date.ISO(): [] for date in dates}
        for index, (date, time, gap) in enumerate(zip(dates[:felt], times, gaps, strict=False)):
            own = owners == index
            share = min(_VOLATILITY_BUMP, 0.5 * _FORWARD_VARIANCE_BUMP * gap / time)
            bump = share * float(np.median(quotes.volatilities[own]))
            moves[date.ISO()] = [(h, Change(local_vol=surface._refitted(h * own))) for h in (bump, -bump)]
        return moves

    def sticky_strike(self, added: float) -> Change:
        process = self._model._heston.process
        spot = process.s0().value()
        if (surface := self._model._local_vol.fitted()) is not None:
            return Change(local_vol=surface._after_move(spot, spot + added), spot=added)
        if (black := black_surface(self._surface(), _NAME)) is None:
            raise _not_fitted("a sticky-strike delta needs fitLocalVol's surface or a ql.LocalVolSurface")
        with reading(_NAME):
            surface = ql.LocalVolSurface(black, process.riskFreeRate(), process.dividendYield(), spot + added)
        surface.enableExtrapolation()
        return Change(local_vol=surface, spot=added)


def _repeated(problem: Problem, grid: Grid, how: DensityMethod | ParticleMethod) -> list[SLVDynamics]:
    """A calibration for each round."""
    if isinstance(how, DensityMethod):
        return [DensityCalibration(problem, grid, how, silent).dynamics()]
    paths = min(max(how.paths // _SHARE_OF_PARTICLES, _FEWEST_PARTICLES), how.paths)
    scheme = how.scheme if how.scheme._bumpable else QuadraticExponential()
    how = replace(how, paths=paths, scheme=scheme, halvings=how.halvings if paths > 2 * _FEWEST_PARTICLES else ())
    methods = (replace(how, seed=derive_key(how.seed, Stream.ROUND, index)) for index in range(ROUNDS))
    return [ParticleCalibration(problem, grid, method, silent).dynamics() for method in methods]


def variants_of(model: Any, reference: ql.Date, horizon: float, by_curve: bool) -> Variants | None:
    """Those of an asset's model, if it has a leverage."""
    if isinstance(model, HestonSLVModel):
        return _Recalibrations(model, reference, horizon, by_curve)
    return Variants(model, reference, horizon) if isinstance(model, GivenLeverage) else None


def _remembering(surface: Surface) -> Surface:
    """The rounds read nearly the same points, so each is asked of the surface once."""
    known: dict[float, dict[float, float]] = defaultdict(dict)

    def read(time: float, spots: Array) -> tuple[Array, None]:
        row, wanted = known[time], spots.tolist()
        if missing := [spot for spot in wanted if spot not in row]:
            row.update(zip(missing, surface.raw(time, np.array(missing)).tolist(), strict=True))
        return np.array([row[spot] for spot in wanted]), None

    return Surface(read, _NAME)


def _not_fitted(need: str) -> Error:
    return Error(f"{need}, since nothing else knows the implied volatilities that it stands for")
