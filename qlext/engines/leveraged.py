"""What the engines share whose assets may have a leverage function."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

from qlext.dynamics.slv.dynamics import SLVDynamics
from qlext.dynamics.slv.hedging import Hedged, hedged
from qlext.dynamics.slv.noise import calibration_errors
from qlext.dynamics.slv.steps import complaint_of_refinement
from qlext.engines.dividend_nodes import with_dividend_nodes
from qlext.engines.monte_carlo import MonteCarloEngine
from qlext.errors import AccuracyWarning
from qlext.montecarlo import progress
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.payoff import Payoff
from qlext.montecarlo.pricing import Pricing
from qlext.montecarlo.refinement import fixing_grid
from qlext.montecarlo.run import Workers
from qlext.montecarlo.simulation import Simulation
from qlext_adapters.quantlib.curves import Curves


class LeveragedEngine(MonteCarloEngine):
    """It hedges what it can, and adds to each price the error of the calibrations."""

    def _coarsest_grid(self, fixings: Grid, finest: Simulation) -> Grid:
        raise NotImplementedError

    def _simulate(self, payoffs: Sequence[Payoff], curves: Curves, bumpable: bool = False) -> Pricing:
        if bumpable:  # A calibration helper asks for many prices, and for nothing else.
            return super()._simulate(payoffs, curves, bumpable)
        pricing = super()._simulate([hedged(payoff) for payoff in payoffs], curves)
        finest = pricing.simulation
        noisy = [each for each in finest.dynamics.assets if isinstance(each, SLVDynamics) and each.noise is not None]
        if not noisy or finest.grid.maturity == 0:
            return pricing
        # A hedge would take from the differences no more noise than it costs.
        options = tuple(each.option if isinstance(each, Hedged) else each for each in finest.payoffs)
        fixings = fixing_grid(with_dividend_nodes(options, finest.markets, True))
        complaints = [complaint_of_refinement(fixings, each, finest.grid) for each in noisy]
        if not self._stepping.grid(fixings) and all(complaints):
            warnings.warn(str(complaints[0]), AccuracyWarning, stacklevel=2)
        grid, workers = self._coarsest_grid(fixings, finest), Workers(self._threads, self._executor, progress.silent)
        return replace(pricing, calibration_errors=calibration_errors(replace(finest, payoffs=options), grid, workers))
