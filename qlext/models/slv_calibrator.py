"""Choosing the steps of an SLV model's calibration and its method, and running it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from qlext.dynamics.heston.planning import scheme_for
from qlext.dynamics.heston.schemes.base import Scheme
from qlext.dynamics.slv.calibration import Calibration, Problem
from qlext.dynamics.slv.density_calibration import DensityCalibration, DensityMethod
from qlext.dynamics.slv.dynamics import SLVDynamics
from qlext.dynamics.slv.particle_calibration import ParticleCalibration, ParticleMethod, default_cloud
from qlext.dynamics.slv.steps import default_steps_a_year, equal_grid, fewest_steps_a_year, graded_grid, refined
from qlext.dynamics.slv.surfaces import Surface
from qlext.errors import Error
from qlext.montecarlo import progress as progress_bar
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.kinks import kinks_of
from qlext.pde.heston.meshes import variance_mesh

#: The cells of the leverage's table under each estimator; or the paper's bins.
DEFAULT_BINS = {"density": 256, "smooth": 128, "bins": 20}
#: Limits that keep a calibration within a few gigabytes; the last is on steps times bins.
MAX_STEPS, _MAX_TABLE = 100_000, 2**23
_PILOT_PATHS = 2**15  # Enough to see where the leverage is steep.
#: A leverage for which the pilot multiplies the steps by so much also bends between the usual nodes, in the wings.
_STEEP, _BINS_IF_STEEP = 1.5, 384
_UNRESOLVED = (
    "the forward equation's mesh cannot resolve this model, as happens when rho is near 1 or -1 or the local volatility"
    ' is very rough, so it was calibrated with particles; estimator="smooth" asks for those'
)


class Outcome(NamedTuple):
    """A calibration, and how to repeat it for other inputs."""

    dynamics: SLVDynamics
    calibration: Calibration
    method: DensityMethod | ParticleMethod
    complaints: list[str | None]


@dataclass(frozen=True)
class Calibrator:
    """The settings of a :class:`HestonSLVModel`. None leaves one open."""

    estimator: str
    steps_a_year: float | None
    bins: int | None
    paths: int | None
    scheme: Scheme | None
    seed: int
    threads: int
    progress: progress_bar.Progress

    def run(self, problem: Problem, new_surface: Callable[[], Surface], mandatory: Grid, halvings: int) -> Outcome:
        """The forward equation's steps and cells are halved so many times. Each run reads a ``new_surface``."""
        if self.estimator != "density":
            return self._by_particles(problem, new_surface, mandatory)
        for finer in range(halvings, max(halvings, 1) + 1):
            if outcome := self._by_density(problem._replace(local_vol=new_surface()), mandatory, finer):
                return outcome
        outcome = replace(self, estimator="smooth", bins=None)._by_particles(problem, new_surface, mandatory)
        return outcome._replace(complaints=[_UNRESOLVED, *outcome.complaints])

    def _grid(self, problem: Problem, mandatory: Grid, steps_a_year: float) -> Grid:
        count, bins = steps_a_year * mandatory.maturity, self.bins or DEFAULT_BINS[self.estimator]
        if count > min(MAX_STEPS, _MAX_TABLE / bins):
            raise Error(
                f"{count:,.0f} time steps with {bins} bins are past the limits of {MAX_STEPS:,} steps and"
                f" {_MAX_TABLE:,} steps times bins"
            )
        grid = (equal_grid if self.estimator == "bins" else graded_grid)(mandatory, steps_a_year, problem.scan)
        return grid.with_nodes(kinks_of(problem.market, grid, problem.scan.variances_by(grid.times)))

    def _by_density(self, problem: Problem, mandatory: Grid, halvings: int) -> Outcome | None:
        p, end = problem.parameters, mandatory.maturity
        usual = self._grid(problem, mandatory, self.steps_a_year or fewest_steps_a_year(end))
        variances, cells = variance_mesh([(p, end)]), (self.bins or DEFAULT_BINS["density"]) << halvings
        how = DensityMethod(scheme_for([(p, usual.steps)], self.scheme, bumpable=True), cells, variances, halvings)
        with progress_bar.reporting(self.progress, "Calibration steps") as report:
            calibration = DensityCalibration(problem, grid := usual.split(2**halvings), how, report)
        if (error := calibration.error()) is None:
            return None
        dynamics = calibration.dynamics(error)
        if self.steps_a_year is None:  # A simulation needs shorter steps than the forward equation does.
            steps = refined(grid, calibration.stiffness(), calibration.variances)[0]
            dynamics = replace(dynamics, finer_times=steps.with_longest(1 / default_steps_a_year(p, end)).times)
        return Outcome(dynamics, calibration, how, [problem.local_vol.complaint()])

    def _by_particles(self, problem: Problem, new_surface: Callable[[], Surface], mandatory: Grid) -> Outcome:
        p, as_in_paper, too_steep = problem.parameters, self.estimator == "bins", None
        grid = self._grid(problem, mandatory, self.steps_a_year or default_steps_a_year(p, mandatory.maturity))
        scheme, bins = scheme_for([(p, grid.steps)], self.scheme, bumpable=True), DEFAULT_BINS[self.estimator]
        how = ParticleMethod(scheme, _PILOT_PATHS, bins, as_in_paper, self.seed, self.threads)
        if self.steps_a_year is None and not as_in_paper:
            pilot = ParticleCalibration(problem._replace(local_vol=new_surface()), grid, how, progress_bar.silent)
            first_steps = len(grid.steps)
            grid, too_steep = refined(grid, pilot.stiffness(), pilot.variances)
            bins = _BINS_IF_STEEP if len(grid.steps) > _STEEP * first_steps else bins
        paths, halvings = (self.paths, ()) if self.paths else default_cloud(p, grid)
        surface, how = new_surface(), replace(how, bins=self.bins or bins, paths=paths, halvings=halvings)
        with progress_bar.reporting(self.progress, "Calibration steps") as report:
            calibration = ParticleCalibration(problem._replace(local_vol=surface), grid, how, report)
        complaints = [surface.complaint(), too_steep, calibration.complaint()]
        return Outcome(calibration.dynamics(), calibration, how, complaints)
