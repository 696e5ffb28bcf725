"""How much a price would move if the leverage were calibrated with another seed.

Each of G disjoint groups of the particles would give its own estimate of E[V | S]. Its gap to the estimate of them all,
over the square root of G - 1, is a draw of the error of the latter. A price is taken again on common paths with each
draw in the leverage, and the spread of those prices is its calibration error.
"""

import math
from dataclasses import replace

import numpy as np

from qlext.dynamics.slv.dynamics import SLVDynamics
from qlext.dynamics.slv.estimators import SmoothEstimator, reweighted
from qlext.dynamics.slv.leverage import LeverageNoise
from qlext.dynamics.slv.particles import GROUPS, node_totals
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.run import Run, Workers
from qlext.montecarlo.samplers import Sampler
from qlext.montecarlo.simulation import Job, Simulation
from qlext.sampling.jit import Array

#: The noise is averaged over periods that each add this share to the spot's variance, since prices see no finer.
_PERIOD_GROWTH = 0.2
#: The samples grow until the noise of the differences is under their spread over the groups. A payoff that jumps needs
#: more than the first of these.
_SAMPLES = (2**10, 2**12, 2**14)
#: The draws are scaled to this root mean square, so that enough paths cross a strike or a barrier. Prices are still
#: linear in them.
_PERTURBATION = 0.02


class NoiseRecorder:
    """Gathers the sums of the groups over each period of a calibration."""

    def __init__(self, grid: Grid, variances: Array, cells: int, reweights: bool) -> None:
        self._grid, self._variances, self._totals = grid, variances, variances.cumsum()
        self._estimator, self._reweights = SmoothEstimator(cells), reweights
        self._starts, self._draws = [0.0], [np.zeros(cells + 1)]
        self._sums: Array | float = 0.0
        self._first = 1

    def add(self, k: int, sums: Array) -> None:
        """Take the sums of each part of the cloud that the leverage of step ``k`` is estimated from."""
        self._sums = self._sums + self._variances[k] * sums
        variance = self._totals[k] - self._totals[self._first - 1]
        if len(sums) > 1 and (variance > _PERIOD_GROWTH * self._totals[self._first - 1] or k + 1 == len(self._totals)):
            self._starts.append(self._grid.times[self._first])
            self._draws.append(self._errors(np.divide(self._sums, self._variances[self._first : k + 1].sum())))
            self._sums, self._first = 0.0, k + 1

    def noise(self) -> LeverageNoise | None:
        """None if there were too few particles to make two groups, or only one step."""
        if len(self._draws) == 1:
            return None
        return LeverageNoise(np.array(self._starts), np.stack(np.broadcast_arrays(*self._draws), axis=1))

    def _errors(self, sums: Array) -> Array:
        """For each group, a draw of the error in the log of the leverage."""
        count = min(len(sums), GROUPS)
        groups = node_totals(np.array([sums[group::count].sum(axis=0) for group in range(count)]))
        counts, variances, _ = groups.sum(axis=1)
        mean = variances.sum() / counts.sum()
        own_counts, own_variances = reweighted(groups, mean) if self._reweights else groups[:2]
        residuals = own_variances * (counts / np.maximum(variances, 1e-300)) - own_counts
        return -0.5 * self._estimator.responses(counts, residuals) * count / math.sqrt(count - 1)


def calibration_errors(simulation: Simulation, grid: Grid, workers: Workers) -> Array:
    """For each value of a simulation, its standard deviation over calibrations. A coarse ``grid`` will do.

    Several assets take their draws group by group, so their errors are as dependent as their seeds make them.
    """
    grid = grid.all_observed() if any(payoff.traits.monitors for payoff in simulation.payoffs) else grid
    assets, noisy = simulation.dynamics.assets, {}
    for index, asset in enumerate(assets):
        if isinstance(asset, SLVDynamics) and asset.noise is not None:
            leverage = asset.leverage.on(grid)
            draws = asset.noise.draws[:, asset.noise.starts.searchsorted(leverage.times, "right") - 1]
            noisy[index] = SLVDynamics(asset.parameters, asset.scheme, leverage), draws
    size = max(np.mean(draws[..., abs(model.leverage.offsets) <= 1] ** 2) for model, draws in noisy.values())
    gain, count = _PERTURBATION / max(math.sqrt(size), 1e-9), min(len(draws) for _, draws in noisy.values())
    estimator = replace(simulation.estimator, sampler=Sampler(None), antithetic=False)

    def perturbed(group: int) -> Simulation:
        moved = list(assets)
        for index, (model, draws) in noisy.items():
            values = model.leverage.values * np.exp(np.clip(gain * draws[group], -1.0, 1.0))
            moved[index] = replace(model, leverage=replace(model.leverage, values=values))
        return replace(simulation, dynamics=simulation.dynamics.with_assets(moved), grid=grid, estimator=estimator)

    run = Run(Job(list(map(perturbed, range(count))), (np.eye(count) - 1 / count).tolist()), workers, _SAMPLES[0])
    for samples in _SAMPLES:
        if samples > run.samples:
            run.extend(samples)
        spread, noise = (np.mean(each.reshape(count, -1) ** 2, axis=0) for each in (run.values, run.errors))
        if (spread >= 2 * noise)[simulation.price_rows()[0]].all():
            break
    # A spread that is lost in the noise is known only to be under the standard error of that subtraction.
    return np.sqrt(np.maximum(spread - noise, noise * math.sqrt(2 / count))) / gain
