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
from qlext.dynamics.slv.leverage import LeverageError
from qlext.dynamics.slv.particles import GROUPS, node_totals
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import Market
from qlext.montecarlo.run import Run, Workers
from qlext.montecarlo.samplers import Sampler
from qlext.montecarlo.simulation import Job, Simulation
from qlext.pde.heston.pricing import FINENESSES, Meshes
from qlext.sampling.jit import Array

#: The noise is averaged over periods that each add this share to the spot's variance, since prices see no finer.
_PERIOD_GROWTH = 0.2
#: The samples grow until the noise of the differences is under their spread over the groups. A payoff that jumps needs
#: more than the first of these.
_SAMPLES, _NOISE_SHARE = (2**10, 2**12, 2**14), 0.2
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

    def noise(self) -> LeverageError | None:
        """None if there were too few particles to make two groups, or only one step."""
        if len(self._draws) == 1:
            return None
        return LeverageError(np.array(self._starts), np.stack(np.broadcast_arrays(*self._draws), axis=1))

    def _errors(self, sums: Array) -> Array:
        """For each group, a draw of the error in the log of the leverage."""
        count = min(len(sums), GROUPS)
        groups = node_totals(np.array([sums[group::count].sum(axis=0) for group in range(count)]))
        counts, variances, _ = groups.sum(axis=1)
        mean = variances.sum() / counts.sum()
        own_counts, own_variances = reweighted(groups, mean) if self._reweights else groups[:2]
        residuals = own_variances * (counts / np.maximum(variances, 1e-300)) - own_counts
        return -0.5 * self._estimator.responses(counts, residuals) * count / math.sqrt(count - 1)


def solved_calibration_error(meshes: Meshes, dynamics: SLVDynamics, market: Market) -> float:
    """The root mean square change of a price by finite differences, which has no noise, over the draws."""
    return float(np.std([meshes.figures(each.equation(), market, FINENESSES[0])[0] for each in dynamics.drawn()]))


def calibration_errors(simulation: Simulation, workers: Workers, enough: float, most: int) -> Array:
    """For each value of a simulation, its root mean square change over the draws of the leverages' errors.

    A coarse grid will do. The samples stop once the noise is a small share of ``enough``, or at ``most``.

    Several assets take their draws group by group, so their errors are as dependent as their seeds make them.
    """
    grid = simulation.grid
    grid = grid.all_observed() if any(payoff.traits.monitors for payoff in simulation.payoffs) else grid
    assets, noisy, sizes = simulation.dynamics.assets, {}, []
    for index, asset in enumerate(assets):
        if isinstance(asset, SLVDynamics) and asset.error is not None:
            noisy[index] = model = replace(asset, leverage=asset.leverage.on(grid))
            draws = asset.error.at(model.leverage.times)
            sizes.append(np.mean(draws[..., abs(model.leverage.offsets) <= 1] ** 2))
    gain = _PERTURBATION / max(math.sqrt(max(sizes)), 1e-9)
    drawn = {index: model.drawn(gain) for index, model in noisy.items()}
    count = max(map(len, drawn.values()))
    estimator = replace(simulation.estimator, sampler=Sampler(None), antithetic=False)

    def perturbed(group: int) -> Simulation:
        moved = [drawn[k][group % len(drawn[k])] if k in drawn else asset for k, asset in enumerate(assets)]
        return replace(simulation, dynamics=simulation.dynamics.with_assets(moved), grid=grid, estimator=estimator)

    run = Run(Job(list(map(perturbed, range(count))), (np.eye(count) - 1 / count).tolist()), workers, _SAMPLES[0])
    for samples in (each for each in _SAMPLES if each <= max(most, _SAMPLES[0])):
        if samples > run.samples:
            run.extend(samples)
        spread, noise = (np.mean(each.reshape(count, -1) ** 2, axis=0) for each in (run.values, run.errors))
        if ((spread >= 2 * noise) | (noise <= (_NOISE_SHARE * enough * gain) ** 2))[simulation.price_rows()[0]].all():
            break
    # A spread that is lost in the noise is known only to be under the standard error of that subtraction.
    return np.sqrt(np.maximum(spread - noise, noise * math.sqrt(2 / count))) / gain
