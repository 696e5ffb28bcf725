"""The particle method: ``L(t, S)**2 = sigma_LV(t, S)**2 / E[V(t) | S]``, one step at a time.

Van der Stoep, Grzelak and Oosterlee (2014), "The Heston stochastic-local volatility model: efficient Monte Carlo
simulation", International Journal of Theoretical and Applied Finance 17.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from qlext.dynamics.heston.parameters import HestonParameters, mean_variance
from qlext.dynamics.heston.schemes.base import Scheme
from qlext.dynamics.slv.calibration import Calibration, Problem
from qlext.dynamics.slv.dynamics import SLVDynamics, SLVPathGenerator
from qlext.dynamics.slv.estimators import SmoothEstimator, binned_means, reweighted
from qlext.dynamics.slv.leverage import widths
from qlext.dynamics.slv.noise import NoiseRecorder
from qlext.dynamics.slv.particles import LOG_SPOT, SPOT_VARIANCE, Particles, node_totals
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.progress import Report
from qlext.montecarlo.threads import pool
from qlext.sampling.jit import Array
from qlext.sampling.philox import Stream, derive_key

#: The default paths leave a noise of one to three basis points. Within their range, a calibration takes seconds.
_DEFAULT_PATHS, _DEFAULT_PATH_STEPS = (2**18, 2**20), 2.2e8
#: In units of 1 / kappa. The wings of short expiries need the most particles; later, the errors of times that are
#: further apart than the variance's memory average out in a price.
_HALVINGS = (0.6, 2.0)
_BINS_TABLE_CELLS = 512  # So many that the edges of the paper's bins stay sharp.
_LARGEST_TREND = 0.1  # In the log of E[V | S]. A greater change in half a step is noise, or a tail just reached.
_SMALLEST_SHARE = 1e-3  # Of the mean variance. It keeps the leverage finite where every particle has V = 0.
#: A calibration has plainly failed if the mean spot is off the forward by so many standard errors and this share, or
#: if the particles had less than this share of the local variance. The fit report shows lesser faults.
_DRIFT_ERRORS, _LARGEST_DRIFT, _LEAST_REACHED = 6, 0.002, 0.75
_NOT_CALIBRATED = "the particles did not calibrate: {}; take more steps and paths, or lower mixingFactor"


@dataclass(frozen=True)
class ParticleMethod:
    """How to calibrate."""

    scheme: Scheme
    paths: int
    bins: int
    #: The paper's estimator and step, in place of the smooth and second-order ones.
    as_in_paper: bool
    seed: int
    threads: int
    #: The times at each of which half of the particles go on.
    halvings: tuple[float, ...] = ()


def default_cloud(p: HestonParameters, grid: Grid) -> tuple[int, tuple[float, ...]]:
    """The number of particles to start with, and the times at which to halve it."""
    halvings = tuple(memories / p.kappa for memories in _HALVINGS) if p.kappa > 0 else ()
    steps = np.sum(0.5 ** np.searchsorted(halvings, grid.times[:-1]))
    return int(np.clip(_DEFAULT_PATH_STEPS / steps, *_DEFAULT_PATHS)), halvings


class ParticleCalibration(Calibration):
    """One run over the steps of ``grid``. Memory holds one state of each particle, and a row of sums for each step."""

    def __init__(self, problem: Problem, grid: Grid, method: ParticleMethod, report: Report) -> None:
        cells = _BINS_TABLE_CELLS if method.as_in_paper else method.bins
        super().__init__(problem, grid, cells, frozen=method.as_in_paper)
        self._method, p = method, self._p
        #: At each step's start, the sums of 1, V and V squared at each node.
        self._totals = np.zeros((len(grid.steps), 3, cells + 1))
        if method.as_in_paper and not len(
            problem.scan.breaks
        ):  # The paper reads the local volatility as a step starts.
            self._quadrature[1:] = [(np.array([time]), np.ones(1)) for time in grid.times[1:-1]]
        self._recorder = NoiseRecorder(grid, self.variances, cells, reweights=not method.as_in_paper)

        generator = SLVPathGenerator(p, method.scheme, self._leverage, self._market)
        seed = derive_key(method.seed, Stream.CALIBRATION)
        particles = Particles(generator, p.v0, method.paths, seed, widths(grid, self.variances, grid.times))
        self._run(particles, report)
        growth = np.exp(np.minimum(particles.row(LOG_SPOT), 50.0))
        self._drift, self._drift_error = growth.mean() - 1, growth.std() / np.sqrt(len(growth))

    def dynamics(self) -> SLVDynamics:
        """The calibrated model. Its leverage makes up for the bias of whole steps, so it takes no parts."""
        return SLVDynamics(
            self._p, self._method.scheme, self._leverage, self._estimates, self._recorder.noise(), parts=1
        )

    def complaint(self) -> str | None:
        """Why the particles plainly did not follow the local volatility, if they did not."""
        if not abs(self._drift) <= _DRIFT_ERRORS * self._drift_error + _LARGEST_DRIFT:
            return _NOT_CALIBRATED.format(f"their mean spot is off the forward by {self._drift:.2%}")
        counts, variances, _ = self._totals.swapaxes(0, 1)
        weights = self._leverage.values**2 * self._leverage.grid.steps[:, None]
        reached, wanted = np.sum(weights * variances), np.sum(weights * self._estimates * counts)
        if not reached >= _LEAST_REACHED * wanted:
            return _NOT_CALIBRATED.format(f"they had only {reached / wanted:.0%} of the local variance")
        return None

    def stiffness(self) -> Array:
        """That of each step."""
        tables = (each[..., 1:-1] for each in (self._estimates, self._leverage.values, self._totals[:, 1:]))
        return self._stiffness(self._offsets[1:-1], self._leverage.widths, *tables)

    def _run(self, particles: Particles, report: Report) -> None:
        estimates = self._binned_estimates(particles) if self._method.as_in_paper else self._smooth_estimates()
        count, threads = len(self._quadrature), self._method.threads
        halvings = self._leverage.grid.times.searchsorted(self._method.halvings).tolist()
        with pool(threads) as executor:
            steps = particles.steps(self._drops[:-1], executor, threads)
            for k, estimate in enumerate(estimates):
                local_vols = self._local_vols(k, self._totals[max(k - 1, 0), 0] > 0)
                self._estimates[k], self._leverage.values[k] = estimate, local_vols / np.sqrt(estimate)
                report(k + 1, count)
                for _ in range(halvings.count(k)):
                    particles.halve()
                if (sums := next(steps, None)) is not None:
                    self._totals[k + 1] = node_totals(sums.sum(axis=0))
                    self._recorder.add(k + 1, sums)

    def _binned_estimates(self, particles: Particles) -> Iterator[Array]:
        """E[V | S] for each step in turn, from the particles at its start."""
        means = mean_variance(self._p, self._leverage.grid.times[1:])
        yield np.full(len(self._offsets), self._p.v0 or 0.5 * means[0])
        for width, mean in zip(self._leverage.widths[1:], means[1:], strict=True):
            log_spots, variances = particles.row(LOG_SPOT), particles.row(SPOT_VARIANCE)
            binned = binned_means(log_spots, variances, self._method.bins, width * self._offsets)
            yield np.maximum(binned, _SMALLEST_SHARE * mean)

    def _smooth_estimates(self) -> Iterator[Array]:
        """Likewise, but smooth, and carried on by its trend to the middle of the step."""
        grid, estimator = self._leverage.grid, SmoothEstimator(self._method.bins)
        h, starts, means = grid.steps, mean_variance(self._p, grid.times), self._leverage.mean_variances
        # Half a step over the last one, in time or in variance: an event's trend ends with the event.
        reaches = np.minimum(0.5 * np.minimum(h[1:] / h[:-1], self.variances[1:] / self.variances[:-1]), 1.0)
        reaches[self._drops[:-1] > 0] = 0.0  # A drop is no trend.
        shape = np.zeros(len(self._offsets))
        yield means[0] * np.exp(shape)
        for k in range(1, len(h)):
            counts, sums = reweighted(self._totals[k], starts[k])
            last, shape = shape, estimator.log_shape(counts, sums)
            trend = ((shape - last) * reaches[k - 1]).clip(-_LARGEST_TREND, _LARGEST_TREND)
            level = max(sums.sum() / counts.sum() / starts[k], _SMALLEST_SHARE)
            yield level * means[k] * np.exp(shape + trend)
