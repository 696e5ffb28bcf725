"""What the engines share whose assets may have a leverage function."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import QuantLib as ql

from qlext.dynamics.slv.dynamics import SLVDynamics
from qlext.dynamics.slv.noise import calibration_errors, solved_calibration_error
from qlext.dynamics.slv.steps import complaint_of_bridge, complaint_of_calibration, complaint_of_refinement
from qlext.engines.dividend_nodes import with_dividend_nodes
from qlext.engines.monte_carlo import MonteCarloEngine
from qlext.errors import AccuracyWarning
from qlext.montecarlo.dynamics import Dynamics
from qlext.montecarlo.exercise.payoff import EarlyExercise
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import Market
from qlext.montecarlo.payoff import Payoff
from qlext.montecarlo.pricing import Pricing
from qlext.montecarlo.progress import silent
from qlext.montecarlo.refinement import Refinement, fixing_grid
from qlext.montecarlo.run import Workers
from qlext.montecarlo.samplers import MAX_SAMPLES
from qlext.montecarlo.simulation import Simulation
from qlext.pde.heston.hedge import Hedged, hedged
from qlext.pde.heston.pricing import Meshes
from qlext.sampling.jit import Array
from qlext_adapters.quantlib.curves import Curves

#: The share of a tolerance that a calibration's bias may take, and how often its steps and cells are halved for that.
_CALIBRATION_SHARE, _MOST_HALVINGS = 0.25, 2


class LeveragedEngine(MonteCarloEngine):
    """It hedges what it can, and counts the error of the calibrations in each price."""

    def _refinements(
        self, payoffs: Sequence[Payoff], bumpable: bool, reference: ql.Date, halvings: int = 0
    ) -> Sequence[Refinement]:
        """A calibration by the forward equation has its steps and cells halved so many times."""
        raise NotImplementedError

    def _coarsest_grid(self, fixings: Grid, dynamics: Any, own: Grid) -> Grid:
        """Few steps, but no more than ``own`` has, on which a small change of the leverage is still told rightly."""
        raise NotImplementedError

    def _simulate(self, payoffs: Sequence[Payoff], curves: Curves, bumpable: bool = False) -> Pricing:
        if bumpable or not self._needs_whole_curves:  # A calibration helper asks for many prices, and for nothing else.
            return super()._simulate(payoffs, curves, bumpable)
        markets, target = self._markets(payoffs, curves), self._target
        monitors = any(payoff.traits.monitors for payoff in payoffs)
        payoffs = list(map(hedged, payoffs)) if self._estimator.controlled else payoffs
        for halvings in range(_MOST_HALVINGS + 1):
            choose = partial(self._refinements, bumpable=False, reference=curves.reference, halvings=halvings)
            dynamics, grid = self._with_nodes(choose, markets, payoffs)[0].level(0)
            payoffs = [each.prepared(dynamics, markets, True) if isinstance(each, Hedged) else each for each in payoffs]
            errors, biases = self._calibration_errors(payoffs, markets, dynamics, grid)
            if target.tolerance is None or biases.max() <= _CALIBRATION_SHARE * target.tolerance:
                break
        else:
            warnings.warn(complaint_of_calibration(biases.max(), target.tolerance), AccuracyWarning, stacklevel=2)
        reserved = min(biases.max(), _CALIBRATION_SHARE * (target.tolerance or 0.0))
        pricing = self._price(payoffs, markets, choose, replace(target, reserved_bias=reserved, leaps=True))
        self._check_particles(pricing.simulation)
        if monitors and target.tolerance is not None and pricing.biases is not None:
            levered = (asset for asset in dynamics.assets if isinstance(asset, SLVDynamics))
            if complaint := next(filter(None, map(complaint_of_bridge, levered)), None):
                warnings.warn(complaint, AccuracyWarning, stacklevel=2)
        total = None if pricing.biases is None else pricing.biases + biases
        return replace(pricing, biases=total, calibration_errors=errors)

    def _calibration_errors(
        self, payoffs: Sequence[Payoff], markets: Sequence[Market], dynamics: Dynamics, grid: Grid
    ) -> tuple[Array | None, Array]:
        """That of each value, if any leverage is calibrated here; and that of each price, if it is a bias."""
        errors = [asset.error for asset in dynamics.assets if isinstance(asset, SLVDynamics) and asset.error]
        if not errors or grid.maturity == 0:
            return None, np.zeros(1)
        if all(error.is_bias for error in errors) and all(isinstance(each, Hedged) for each in payoffs):
            found = np.concatenate([np.full(each.width, _solved_error(each, dynamics, markets)) for each in payoffs])
            return found, found * np.concatenate([np.arange(each.width) == 0 for each in payoffs])
        # An exercise policy is trained later, and the European option feels the leverage at least as much.
        payoffs = [(each.european() if isinstance(each, EarlyExercise) else None) or each for each in payoffs]
        fixings = fixing_grid(with_dividend_nodes(payoffs, markets, True))
        coarse, workers = self._coarsest_grid(fixings, dynamics, grid), Workers(self._threads, self._executor, silent)
        simulation = Simulation(dynamics, coarse, tuple(markets), tuple(payoffs), self._estimator)
        tolerance = self._target.tolerance
        limits = (_CALIBRATION_SHARE * tolerance, MAX_SAMPLES) if tolerance else (0.0, self._target.samples or 0)
        found = calibration_errors(simulation, workers, *limits)
        is_price = np.isin(np.arange(len(found)), simulation.price_rows()[0])
        return found, found * is_price * all(error.is_bias for error in errors)

    def _check_particles(self, finest: Simulation) -> None:
        """Warn if a tolerance took far more steps than all the assets' particles did."""
        assets = [asset for asset in finest.dynamics.assets if isinstance(asset, SLVDynamics) and asset.error]
        if assets and finest.grid.maturity > 0 and not self._stepping.grid(fixings := fixing_grid(finest.payoffs)):
            complaints = [complaint_of_refinement(fixings, asset, finest.grid) for asset in assets]
            if all(complaints):
                warnings.warn(str(complaints[0]), AccuracyWarning, stacklevel=2)


def _solved_error(payoff: Any, dynamics: Dynamics, markets: Sequence[Market]) -> float:
    """A worst-of note feels a leverage less than the same note on that asset alone does, so those errors are added."""
    return sum(
        solved_calibration_error(Meshes.of(payoff.alone(index), asset.equation(), market), asset, market)
        for index, (asset, market) in enumerate(zip(dynamics.assets, markets, strict=True))
        if isinstance(asset, SLVDynamics) and asset.error
    )
