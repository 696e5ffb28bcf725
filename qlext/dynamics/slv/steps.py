"""Choosing the time steps of a stochastic-local volatility simulation."""

import math

import numpy as np

from qlext.dynamics.heston.parameters import HestonParameters
from qlext.dynamics.heston.schemes.limits import step_diffusion
from qlext.dynamics.slv.scan import Scan
from qlext.montecarlo.grid import Grid
from qlext.sampling.jit import Array

_STEPS_A_YEAR, _FEWEST_STEPS = (120, 1000), 64
_REVERSION, _DIFFUSION = 0.1, 0.5  # The most for kappa h, and for the variance's squared relative move in a step.
_GROWTH, _FIRST_STEP = 1 / 8, 1 / 16
_STIFFNESS = 0.003  # The most for the squared relative move of the leverage in a step.
_MOST_VARIANCE = 2.0  # In a step, in usual steps' worth. An ordinary term structure stays under it.
_MOST_PARTS = 32  # Of one step, so that a spike of a rough surface takes few.
_MOST_ADDED_STEPS, _TOLERATED_EXCESS = 2500, 6


def fewest_steps_a_year(maturity: float) -> float:
    """Enough for a local volatility alone."""
    return max(_STEPS_A_YEAR[0], _FEWEST_STEPS / maturity)


def default_steps_a_year(p: HestonParameters, maturity: float) -> float:
    """Enough for the variance to move little in a step."""
    wanted = max(p.kappa / _REVERSION, step_diffusion(p, np.array([maturity])) / maturity / _DIFFUSION)
    return max(min(wanted, _STEPS_A_YEAR[1]), fewest_steps_a_year(maturity))


def graded_grid(mandatory: Grid, steps_a_year: float, scan: Scan) -> Grid:
    """Steps that start tiny and grow in proportion to the time, since E[V | S] changes fastest at first."""
    step = 1 / steps_a_year
    early = step / _GROWTH / (1 + _GROWTH) ** np.arange(math.ceil(math.log(_FIRST_STEP) / -math.log1p(_GROWTH)))
    first = early[-1] * (np.arange(1, 6) / 6) ** 1.5
    grid = mandatory.with_nodes(scan.breaks).with_nodes(np.concatenate([first, early])).with_longest(step)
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
    window = np.ones(min(9, len(stiffness)))
    parts = np.convolve(stiffness, window, "same") / np.convolve(np.ones(len(stiffness)), window, "same")
    parts *= variances / _STIFFNESS
    excess = parts.sum() / (len(parts) + _MOST_ADDED_STEPS)
    complaint = (
        f"the leverage is so steep that it wants about {parts.sum():,.0f} time steps, as it is when the local"
        " volatility is rough or the Feller condition badly violated; check fitReport(), and lower mixingFactor or"
        " give timeStepsPerYear"
    )
    return grid.split(np.ceil(parts / max(excess, 1.0) - 0.25)), complaint if excess > _TOLERATED_EXCESS else None
