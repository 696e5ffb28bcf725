"""The particle method: ``L(t, S)**2 = sigma_LV(t, S)**2 / E[V(t) | S]``, one step at a time.

Van der Stoep, Grzelak and Oosterlee (2014), "The Heston stochastic-local volatility model: efficient Monte Carlo
simulation", International Journal of Theoretical and Applied Finance 17.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qlext.montecarlo.dynamics import Shocks
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.progress import Report
from qlext.montecarlo.samplers import Source
from qlext.montecarlo.threads import checkpoint, pool
from qlext.payoffs.market import Market
from qlext.sampling.jit import TILE, Array
from qlext.sampling.philox import Stream, derive_key
from qlext.schemes.base import VARIANCE, Scheme
from qlext.schemes.limits import step_diffusion
from qlext.schemes.parameters import HestonParameters, mean_integrated_variance
from qlext.slv.dynamics import LOG_SPOT, SLV_ROWS, SLVWalker
from qlext.slv.estimators import SmoothEstimator, binned_means, share_out
from qlext.slv.leverage import Leverage, node_offsets, row_times
from qlext.slv.surfaces import Surface, widths

_BLOCK = 2**13
_BINS_TABLE_CELLS = 512
_ALWAYS_SAMPLED = 2.5  # Within so many widths the local volatility is read even if no particle is there yet.
_LARGEST_TREND = 0.1
_SMALLEST_SHARE = 1e-3  # Of the mean variance, in a bin.
# The default steps: their number a year, their least number, kappa h, the variance's relative move, and their growth.
_STEPS_A_YEAR, _FEWEST_STEPS, _REVERSION, _DIFFUSION, _GROWTH = (100, 1000), 64, 0.05, 0.25, 1 / 8


def default_steps_a_year(p: HestonParameters, maturity: float) -> float:
    """Enough for the variance to move little in a step."""
    wanted = max(p.kappa / _REVERSION, step_diffusion(p, np.array([maturity])) / maturity / _DIFFUSION)
    return max(float(np.clip(wanted, *_STEPS_A_YEAR)), _FEWEST_STEPS / maturity)


def graded_grid(mandatory: Grid, steps_a_year: float) -> Grid:
    """Steps that start tiny and grow in proportion to the time, since E[V | S] changes fastest at first."""
    step = 1 / steps_a_year
    early = step / _GROWTH / (1 + _GROWTH) ** np.arange(math.ceil(math.log(16) / math.log1p(_GROWTH)))
    first = early[-1] * (np.arange(1, 6) / 6) ** 1.5
    return mandatory.with_nodes(np.concatenate([first, early])).with_longest(step)


@dataclass(frozen=True)
class Particles:
    """How to calibrate."""

    scheme: Scheme
    paths: int
    bins: int
    #: The paper's estimator and step, in place of the smooth and second-order ones.
    as_in_paper: bool
    #: Whether the scheme's variance has its true mean, so that only the shape of E[V | S] need be estimated.
    exact_mean: bool
    seed: int
    threads: int


def calibrate(
    p: HestonParameters, local_vol: Surface, grid: Grid, market: Market, how: Particles, report: Report
) -> Leverage:
    """The leverage on the steps of ``grid``. Memory holds each particle's present state alone."""
    times, cells = row_times(grid, how.as_in_paper), _BINS_TABLE_CELLS if how.as_in_paper else how.bins
    middles = row_times(grid, frozen=False)
    variances = local_vol.near_forward(middles, market.log_forward(middles)) ** 2 * grid.steps
    values = np.empty((len(times), cells + 1))
    leverage = Leverage(grid, market.log_forward(times), widths(grid, variances, times), values, how.as_in_paper)
    cloud = _Cloud(SLVWalker(p, how.scheme, leverage, market), how, cells, widths(grid, variances, grid.times))
    means = np.diff(mean_integrated_variance(p, grid.times)) / grid.steps
    estimate = (_PaperEstimate if how.as_in_paper else _SmoothEstimate)(cloud, how, leverage, means)
    spots, offsets = leverage.spots(), node_offsets(cells)

    def local_vols(k: int, counts: Array) -> Array:
        reached = np.flatnonzero((counts > 0) | (abs(offsets) <= _ALWAYS_SAMPLED))
        low, high = max(reached[0] - 1, 1), min(reached[-1] + 1, cells - 1)
        sampled = local_vol(float(max(times[k], middles[0])), spots[k, low : high + 1])
        return sampled[np.clip(np.arange(cells + 1), low, high) - low]

    threads = min(how.threads, len(cloud.blocks))
    with pool(threads) as executor:
        volatilities = local_vols(0, np.zeros(cells + 1))
        for k in range(len(times)):
            values[k] = volatilities / np.sqrt(estimate(k))
            report(k + 1, len(times))
            if k + 1 < len(times):
                counts = cloud.tallies[:, :, 0].sum(axis=0)
                tasks = [executor.submit(cloud.step, k, part, threads) for part in range(threads)] if executor else []
                volatilities = local_vols(k + 1, counts)  # While the particles move.
                for task in tasks:
                    task.result()
                if executor is None:
                    cloud.step(k, 0, 1)
    local_vol.report()
    return leverage


class _Cloud:
    """The particles, in blocks of a fixed size so that the number of threads changes no bit."""

    def __init__(self, walker: SLVWalker, how: Particles, cells: int, node_widths: Array) -> None:
        source = Source(derive_key(how.seed, Stream.CALIBRATION))
        total = -(-how.paths // TILE) * TILE
        sizes = {first: min(_BLOCK, total - first) for first in range(0, total, _BLOCK)}
        self.blocks: Sequence[tuple[Shocks, Array]] = [
            (source.shocks(*each), walker.start(each[1])) for each in sizes.items()
        ]
        #: For each block and node, the count of particles and the sum of their variances after the last step.
        self.tallies = np.zeros((len(self.blocks), cells + 1, 2))
        self._walker, self._widths = walker, node_widths
        self._records: dict[tuple[int, int], Array] = {}

    def step(self, k: int, part: int, parts: int) -> None:
        """Move one of so many parts of the particles over step ``k``."""
        for (shocks, state), tally in zip(self.blocks[part::parts], self.tallies[part::parts], strict=True):
            checkpoint()
            if (key := (part, state.shape[1])) not in self._records:
                self._records[key] = np.empty((SLV_ROWS, 2, state.shape[1]))
            self._walker.advance(shocks, k, k + 1, state, self._records[key])
            share_out(state[LOG_SPOT], state[VARIANCE], 1 / self._widths[k + 1], tally)


class _Estimate:
    """E[V | S] for step ``k``, from the particles at its start. ``means`` is the true mean variance over each step."""

    def __init__(self, cloud: _Cloud, how: Particles, leverage: Leverage, means: Array) -> None:
        self._cloud, self._how, self._leverage, self._means = cloud, how, leverage, means
        self._smoother = SmoothEstimator(leverage.values.shape[1] - 1)
        self._last_shape = np.zeros(leverage.values.shape[1])


class _PaperEstimate(_Estimate):
    def __call__(self, k: int) -> Array:
        states, leverage = [state for _, state in self._cloud.blocks], self._leverage
        if k == 0:
            return np.full(leverage.values.shape[1], states[0][VARIANCE, 0] or self._means[0])
        at = leverage.widths[k] * node_offsets(leverage.values.shape[1] - 1)
        x, v = ([state[row] for state in states] for row in (LOG_SPOT, VARIANCE))
        return np.maximum(binned_means(x, v, self._how.paths, self._how.bins, at), _SMALLEST_SHARE * self._means[k])


class _SmoothEstimate(_Estimate):
    def __call__(self, k: int) -> Array:
        if k == 0:
            return np.full(len(self._last_shape), self._means[0])
        counts, sums = self._cloud.tallies.sum(axis=0).T
        shape, h = self._smoother.log_shape(counts, sums), self._leverage.grid.steps
        trend = np.clip((shape - self._last_shape) * min(0.5 * h[k] / h[k - 1], 1.0), -_LARGEST_TREND, _LARGEST_TREND)
        self._last_shape = shape
        mean = (
            self._means[k] if self._how.exact_mean else max(sums.sum() / counts.sum(), _SMALLEST_SHARE * self._means[k])
        )
        return mean * np.exp(shape + trend)  # Carried on to the middle of the step.
