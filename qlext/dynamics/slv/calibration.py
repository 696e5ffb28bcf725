"""The particle method: ``L(t, S)**2 = sigma_LV(t, S)**2 / E[V(t) | S]``, one step at a time.

Van der Stoep, Grzelak and Oosterlee (2014), "The Heston stochastic-local volatility model: efficient Monte Carlo
simulation", International Journal of Theoretical and Applied Finance 17.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from qlext.dynamics.heston.parameters import HestonParameters, mean_variance
from qlext.dynamics.heston.schemes.base import VARIANCE, Scheme
from qlext.dynamics.slv.dynamics import SLVPathGenerator
from qlext.dynamics.slv.estimators import SmoothEstimator, binned_means, reweighted
from qlext.dynamics.slv.leverage import Leverage, node_offsets, row_times, step_means, widths
from qlext.dynamics.slv.particles import LOG_SPOT, Particles
from qlext.dynamics.slv.scan import Scan
from qlext.dynamics.slv.surfaces import Surface
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import Market
from qlext.montecarlo.progress import Report
from qlext.montecarlo.threads import pool
from qlext.sampling.jit import Array
from qlext.sampling.philox import Stream, derive_key

_BINS_TABLE_CELLS = 512
_ALWAYS_SAMPLED = 2.5  # Within so many widths the local volatility is read even if no particle is there yet.
_LARGEST_TREND = 0.1
_LARGEST_DRIFT, _LEAST_REACHED = 0.002, 0.75
_NOT_CALIBRATED = "the particles did not calibrate: {}; take more steps and paths, or lower mixingFactor"
_SMALLEST_SHARE = 1e-3  # Of the mean variance.


@dataclass(frozen=True)
class Method:
    """How to calibrate."""

    scheme: Scheme
    paths: int
    bins: int
    #: The paper's estimator and step, in place of the smooth and second-order ones.
    as_in_paper: bool
    seed: int
    threads: int


class Calibration:
    """One run over the steps of ``grid``. Memory holds one state of each particle, and a row of sums for each step."""

    def __init__(
        self,
        p: HestonParameters,
        local_vol: Surface,
        scan: Scan,
        grid: Grid,
        market: Market,
        method: Method,
        report: Report,
    ) -> None:
        self._p, self._local_vol, self._method = p, local_vol, method
        times = row_times(grid, method.as_in_paper)
        self._variances = variances = scan.variances(grid.times)
        self._offsets = node_offsets(_BINS_TABLE_CELLS if method.as_in_paper else method.bins)
        values, self._estimates = np.empty((2, len(times), len(self._offsets)))
        self._totals = np.zeros((len(times), 3, len(self._offsets)))
        nodes = market.log_forward(times), widths(grid, variances, times)
        self.leverage = Leverage(grid, *nodes, values, step_means(p, grid), scan.breaks, method.as_in_paper)
        self._spots, self._quadrature = self.leverage.spots(), scan.quadrature(grid.times)
        if method.as_in_paper and not len(scan.breaks):  # The paper reads the local volatility as a step starts.
            self._quadrature[1:] = [(np.array([time]), np.ones(1)) for time in times[1:]]
        generator, seed = (
            SLVPathGenerator(p, method.scheme, self.leverage, market),
            derive_key(method.seed, Stream.CALIBRATION),
        )
        particles = Particles(generator, p.v0, method.paths, seed, values, widths(grid, variances, grid.times))
        self._run(particles, report)
        growth = np.exp(np.minimum(particles.row(LOG_SPOT), 50.0))
        self._drift, self._drift_noise = growth.mean() - 1, growth.std() / np.sqrt(len(growth))

    def complaint(self) -> str | None:
        """Why the particles plainly did not follow the local volatility, if they did not."""
        if not abs(self._drift) <= 6 * self._drift_noise + _LARGEST_DRIFT:
            return _NOT_CALIBRATED.format(f"their mean spot is off the forward by {self._drift:.2%}")
        weights = self.leverage.values**2 * self.leverage.grid.steps[:, None]
        reached, wanted = np.sum(weights * self._totals[:, 1]), np.sum(weights * self._estimates * self._totals[:, 0])
        if not reached >= _LEAST_REACHED * wanted:
            return _NOT_CALIBRATED.format(f"they had only {reached / wanted:.0%} of the local variance")
        return None

    def local_volatility(self) -> Leverage:
        """The local volatility that each step was given, as the leverage of a variance of one."""
        values = self.leverage.values * np.sqrt(self._estimates)
        return replace(self.leverage, values=values, mean_variances=np.ones(len(values)))

    def stiffness(self) -> Array:
        """At each step, the variance of ``log E[V | S] / 2`` along a path, for each unit of the spot's variance."""
        inner = slice(1, -1)
        slopes = 0.5 * np.gradient(np.log(self._estimates[:, inner]), self._offsets[inner], axis=1)
        squares = self.leverage.values[:, inner] ** 2
        weights = np.maximum((squares * self._totals[:, 1, inner]).sum(axis=1), 1e-300)
        rates = ((slopes * squares) ** 2 * self._totals[:, 2, inner]).sum(axis=1) / weights / self.leverage.widths**2
        return rates * self.leverage.grid.steps / self._variances

    def _run(self, particles: Particles, report: Report) -> None:
        estimates = self._binned_estimates(particles) if self._method.as_in_paper else self._smooth_estimates()
        steps, helpers = len(self._quadrature), min(self._method.threads, particles.blocks) - 1
        volatilities = self._local_vols(0)
        with pool(self._method.threads) as executor:
            for k, estimate in enumerate(estimates):
                self._estimates[k], self.leverage.values[k] = estimate, volatilities / np.sqrt(estimate)
                report(k + 1, steps)
                if k + 1 < steps:
                    blocks = iter(range(particles.blocks))
                    tasks = [executor.submit(particles.step, k, blocks) for _ in range(helpers) if executor]
                    particles.step(k, blocks)
                    volatilities = self._local_vols(k + 1)
                    for task in tasks:
                        task.result()
                    self._totals[k + 1] = particles.totals()

    def _local_vols(self, k: int) -> Array:
        """The local volatility where the particles are or soon will be, and flat beyond."""
        reached = np.flatnonzero((self._totals[max(k - 1, 0), 0] > 0) | (abs(self._offsets) <= _ALWAYS_SAMPLED))
        low, high = max(reached[0] - 1, 1), min(reached[-1] + 2, len(self._offsets) - 1)
        values = np.empty(len(self._offsets))
        values[low:high] = self._local_vol.average(*self._quadrature[k], self._spots[k, low:high])
        values[:low], values[high:] = values[low], values[high - 1]
        return values

    def _binned_estimates(self, particles: Particles) -> Iterator[Array]:
        """E[V | S] for each step in turn, from the particles at its start."""
        means = mean_variance(self._p, self.leverage.grid.times[1:])
        yield np.full(len(self._offsets), self._p.v0 or 0.5 * means[0])
        for width, mean in zip(self.leverage.widths[1:], means[1:], strict=True):
            binned = binned_means(
                particles.row(LOG_SPOT), particles.row(VARIANCE), self._method.bins, width * self._offsets
            )
            yield np.maximum(binned, _SMALLEST_SHARE * mean)

    def _smooth_estimates(self) -> Iterator[Array]:
        """Likewise, but smooth, and carried on by its trend to the middle of the step."""
        grid, estimator = self.leverage.grid, SmoothEstimator(self._method.bins)
        h, starts = grid.steps, mean_variance(self._p, grid.times)
        means, shape = self.leverage.mean_variances, np.zeros(len(self._offsets))
        # Half a step over the last one, in time or in variance: an event's trend ends with the event.
        reaches = np.minimum(0.5 * np.minimum(h[1:] / h[:-1], self._variances[1:] / self._variances[:-1]), 1.0)
        yield means[0] * np.exp(shape)
        for k in range(1, len(h)):
            counts, sums = reweighted(self._totals[k], starts[k])
            last, shape = shape, estimator.log_shape(counts, sums)
            trend = ((shape - last) * reaches[k - 1]).clip(-_LARGEST_TREND, _LARGEST_TREND)
            level = max(sums.sum() / counts.sum() / starts[k], _SMALLEST_SHARE)
            yield level * means[k] * np.exp(shape + trend)
