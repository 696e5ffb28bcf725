"""Choosing the time steps of a stochastic-local volatility simulation."""

import math
from dataclasses import replace

import numpy as np

from qlext.dynamics.heston.parameters import HestonParameters
from qlext.dynamics.heston.schemes.limits import step_diffusion
from qlext.dynamics.heston.steps import objection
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
_COARSENING, _FEWEST_COARSE_STEPS_A_YEAR, _FEWEST_COARSE_STEPS = 32, 20, 12
_TIME_SHARE = 0.5
#: The spot takes a step in up to so many parts, until the log of the leverage departs from its chord over one part's
#: deviation by no more than this mean square. On real surfaces a note's bias is a tenth of its notional times that.
_MOST_PARTS_OF_A_STEP, _LARGEST_WIGGLE = 8, 5e-4
_SCORES = np.linspace(-2.0, 2.0, 41)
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

    The steps are even in the spot's deviation, and so in the root of its variance. The leverage is steepest at first,
    and a day with an event gets the steps that its variance needs. On real surfaces, steps that follow the leverage's
    own leave up to twice the bias.
    """
    leverage, p, scheme = dynamics.leverage, dynamics.parameters, dynamics.scheme
    own = Grid.through([fixings.maturity]).with_nodes(dynamics.own_times)
    count = max(len(own.steps) / _COARSENING, _FEWEST_COARSE_STEPS_A_YEAR * own.maturity, _FEWEST_COARSE_STEPS)
    # The time itself has a share, since the variance moves even while the spot is idle.
    variances = np.append(0.0, leverage.deviations(own.times[1:]) ** 2)
    progress = count * np.sqrt((1 - _TIME_SHARE) * variances / variances[-1] + _TIME_SHARE * own.times / own.maturity)
    mandatory = fixings.with_nodes(leverage.breaks)
    marks = np.interp(mandatory.times, own.times, progress)
    spread = Grid(marks, mandatory.observed).split(np.ceil(np.diff(marks) - _SLACK))
    grid = mandatory.with_nodes(np.interp(spread.times, progress, own.times))
    while len(grid.steps) < len(otherwise.steps):
        if not objection(scheme, [(p, grid.steps)]):
            return grid
        grid = grid.split(2)
    return otherwise


def with_parts(dynamics: SLVDynamics, grid: Grid) -> SLVDynamics:
    """With the parts that the spot needs in the steps of ``grid``, unless they have been chosen."""
    if dynamics.parts is not None or grid.maturity == 0:
        return dynamics
    leverage, parts = dynamics.leverage.on(grid), 1
    variances = np.maximum(np.diff(dynamics.leverage.deviations(grid.times) ** 2), 1e-300)
    log_spots = leverage.log_forwards[:, None] + np.outer(leverage.deviations(leverage.times), _SCORES)
    weights, rows = np.outer(variances, np.exp(-0.5 * _SCORES**2)), np.arange(len(variances))
    while parts < _MOST_PARTS_OF_A_STEP:
        moves = np.sqrt(variances / parts)[:, None]
        below, here, above = (np.log(leverage.at(rows, log_spots + side * moves)) for side in (-1, 0, 1))
        if np.average((0.5 * (below + above) - here) ** 2, weights=weights) <= _LARGEST_WIGGLE:
            break
        parts += 1
    return replace(dynamics, parts=parts)


def complaint_of_refinement(fixings: Grid, dynamics: SLVDynamics, grid: Grid) -> str | None:
    """Complain if a tolerance took far more steps than the calibration did.

    A leverage from particles makes up for the bias of the steps that they took. Finer steps undo that.
    """
    own = len(fixings.with_nodes(dynamics.leverage.grid.times).steps)
    if (dynamics.error and dynamics.error.is_bias) or len(grid.steps) <= _MOST_REFINEMENT * own:
        return None
    return (
        f"the tolerance took {len(grid.steps):,} time steps, and the leverage was calibrated on {own:,}, so the"
        " calibration's bias may be several tolerances; raise the model's timeStepsPerYear, or requiredTolerance"
    )


def complaint_of_bridge(dynamics: SLVDynamics) -> str | None:
    """A bridge does not see the wiggles within a step. Where they need the most parts, its bias falls very slowly."""
    if dynamics.parts != _MOST_PARTS_OF_A_STEP:
        return None
    return (
        "the leverage is so rough that watching the spot continuously may leave a bias of two or three tolerances,"
        " which biasEstimate does not show; for one asset use FdHestonEngine, or else lower requiredTolerance"
    )


def complaint_of_calibration(bias: float, tolerance: float | None) -> str:
    """That the finest calibration by the forward equation is still too coarse."""
    return (
        f"the calibration's mesh may leave a bias of {bias:.2g} even at its finest, which is too much for a tolerance"
        f" of {tolerance:g}; raise the model's timeStepsPerYear, or requiredTolerance"
    )
