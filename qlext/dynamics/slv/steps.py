"""Choosing the time steps of a stochastic-local volatility simulation."""

import math

import numpy as np

from qlext.dynamics.heston.parameters import HestonParameters
from qlext.dynamics.heston.schemes.limits import step_diffusion
from qlext.dynamics.slv.dynamics import SLVDynamics
from qlext.dynamics.slv.scan import Scan
from qlext.montecarlo.grid import Grid
from qlext.sampling.jit import Array

#: With these, the second-order step leaves about a basis point of implied volatility under a mild variance.
_FEWEST_STEPS_A_YEAR, _FEWEST_STEPS = 120, 64
_MOST_STEPS_A_YEAR = 1000  # More are added only where a pilot run finds that they are needed.
#: The most for kappa h, and for the variance's squared relative move in a step: V then changes little within it.
_REVERSION, _DIFFUSION = 0.1, 0.5
#: An early step is this share of the time so far, since E[V | S] changes in proportion to that; and at least this
#: share of a usual step.
_GROWTH, _FIRST_STEP = 1 / 8, 1 / 16
_OPENING = (np.arange(1, 6) / 6) ** 1.5  # The nodes before those, as shares of their time. The cloud is still a point.
_MOST_VARIANCE = 2.0  # In a step, in usual steps' worth. An ordinary term structure stays under it.
_MOST_PARTS = 32  # Of a step with an event, so that a spike of a rough surface takes few.
#: The most for the squared relative move of the leverage in a step. Four times this costs 10 bp on short expiries
#: where the Feller condition is badly violated.
_STIFFNESS = 0.003
_SMOOTHING_STEPS = 9  # A pilot's stiffness is noisy, so it is averaged over so many steps.
_SLACK = 0.25  # A step that wants only this much of one more part is not cut again.
#: The added steps are limited to about so many, and a need for this many times more is told to the user.
_MOST_ADDED_STEPS, _TOLERATED_EXCESS = 2500, 6
#: The first level of a price has this many times fewer steps than the leverage, but at least so many. On fewer the
#: bias does not yet fall steadily, and a small difference between two levels would understate it.
_COARSENING, _FEWEST_COARSE_STEPS = 8, 12
#: A price that needs over this many times the leverage's steps has a bias of several tolerances on those.
_MOST_REFINEMENT = 12


def fewest_steps_a_year(maturity: float) -> float:
    """Enough for a local volatility alone."""
    return max(_FEWEST_STEPS_A_YEAR, _FEWEST_STEPS / maturity)


def default_steps_a_year(p: HestonParameters, maturity: float) -> float:
    """Enough for the variance to move little in a step."""
    wanted = max(p.kappa / _REVERSION, step_diffusion(p, np.array([maturity])) / maturity / _DIFFUSION)
    return max(min(wanted, _MOST_STEPS_A_YEAR), fewest_steps_a_year(maturity))


def graded_grid(mandatory: Grid, steps_a_year: float, scan: Scan) -> Grid:
    """Steps that start tiny and grow in proportion to the time, since E[V | S] changes fastest at first."""
    step = 1 / steps_a_year
    early = step / _GROWTH / (1 + _GROWTH) ** np.arange(math.ceil(math.log(_FIRST_STEP) / -math.log1p(_GROWTH)))
    grid = mandatory.with_nodes(scan.breaks).with_nodes(np.append(early[-1] * _OPENING, early)).with_longest(step)
    return _cut_events(grid, np.clip(_GROWTH * grid.times[1:], _FIRST_STEP * step, step), scan)


def equal_grid(mandatory: Grid, steps_a_year: float, scan: Scan) -> Grid:
    """The paper's equal steps, wherever the surface has no event."""
    grid = mandatory.with_nodes(scan.breaks).with_longest(1 / steps_a_year)
    return _cut_events(grid, np.full(len(grid.steps), 1 / steps_a_year), scan) if len(scan.breaks) else grid


def _cut_events(grid: Grid, usual_steps: Array, scan: Scan) -> Grid:
    """Cut the steps that hold much more variance than one of the usual length does on a usual day."""
    shares = scan.activity(grid.times) * np.minimum(grid.steps / usual_steps, 1.0)
    return grid.split(np.minimum(np.ceil(shares / _MOST_VARIANCE), _MOST_PARTS))


def refined(grid: Grid, stiffness: Array, variances: Array) -> tuple[Grid, str | None]:
    """Cut the steps over which a path's leverage would change much; and complain if far more cuts are wanted."""
    window = np.ones(min(_SMOOTHING_STEPS, len(stiffness)))
    smoothed = np.convolve(stiffness, window, "same") / np.convolve(np.ones(len(stiffness)), window, "same")
    parts = smoothed * variances / _STIFFNESS
    excess = parts.sum() / (len(parts) + _MOST_ADDED_STEPS)
    complaint = (
        f"the leverage is so steep that it wants about {parts.sum():,.0f} time steps, as it is when the local"
        " volatility is rough or the Feller condition badly violated; check fitReport(), and lower mixingFactor or"
        " give timeStepsPerYear"
    )
    return grid.split(np.ceil(parts / max(excess, 1.0) - _SLACK)), complaint if excess > _TOLERATED_EXCESS else None


def coarsest_grid(fixings: Grid, dynamics: SLVDynamics, otherwise: Grid) -> Grid:
    """The first level of a price to a tolerance. It holds the breaks, and is coarser than ``otherwise`` or is that.

    The leverage's steps suit every expiry at once. For one, the bias is least if the density of the steps is the
    square root of theirs, since each step adds to it in proportion to its square.
    """
    leverage, p, scheme = dynamics.leverage, dynamics.parameters, dynamics.scheme
    own = Grid.through([fixings.maturity]).with_nodes(leverage.grid.times)
    count = max(len(own.steps) / _COARSENING, _FEWEST_COARSE_STEPS)
    progress = np.append(0.0, np.sqrt(own.steps).cumsum())
    progress *= count / progress[-1]
    mandatory = fixings.with_nodes(leverage.breaks)
    marks = np.interp(mandatory.times, own.times, progress)
    spread = Grid(marks, mandatory.observed).split(np.ceil(np.diff(marks) - _SLACK))
    grid = mandatory.with_nodes(np.interp(spread.times, progress, own.times))
    while len(grid.steps) < len(otherwise.steps):
        if not (scheme._refusal(p, grid.steps) or scheme._doubt(p, grid.steps)):
            return grid
        grid = grid.split(2)
    return otherwise


def complaint_of_refinement(fixings: Grid, dynamics: SLVDynamics, grid: Grid) -> str | None:
    """Complain if a tolerance took far more steps than the calibration did.

    A leverage makes up for the bias of the steps that it was calibrated on. Finer steps undo that.
    """
    own = len(fixings.with_nodes(dynamics.leverage.grid.times).steps)
    if len(grid.steps) <= _MOST_REFINEMENT * own:
        return None
    return (
        f"the tolerance took {len(grid.steps):,} time steps, and the leverage was calibrated on {own:,}, so the"
        " calibration's bias may be several tolerances; raise the model's timeStepsPerYear, or requiredTolerance"
    )
