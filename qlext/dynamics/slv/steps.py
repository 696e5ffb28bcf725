"""Choosing the time steps of a stochastic-local volatility simulation."""

import math

import numpy as np

from qlext.dynamics.heston.parameters import HestonParameters
from qlext.dynamics.heston.schemes.limits import step_diffusion
from qlext.montecarlo.grid import Grid
from qlext.sampling.jit import Array

_STEPS_A_YEAR, _FEWEST_STEPS = (120, 1000), 64
_REVERSION, _DIFFUSION = 0.1, 0.5  # The most for kappa h, and for the variance's squared relative move in a step.
_GROWTH, _FIRST_STEP = 1 / 8, 1 / 16
_STIFFNESS = 0.003  # The most for the squared relative move of the leverage in a step.
_MOST_ADDED_STEPS, _TOLERATED_EXCESS = 2500, 6


def default_steps_a_year(p: HestonParameters, maturity: float) -> float:
    """Enough for the variance to move little in a step."""
    wanted = max(p.kappa / _REVERSION, step_diffusion(p, np.array([maturity])) / maturity / _DIFFUSION)
    return max(float(np.clip(wanted, *_STEPS_A_YEAR)), _FEWEST_STEPS / maturity)


def graded_grid(mandatory: Grid, steps_a_year: float) -> Grid:
    """Steps that start tiny and grow in proportion to the time, since E[V | S] changes fastest at first."""
    step = 1 / steps_a_year
    early = step / _GROWTH / (1 + _GROWTH) ** np.arange(math.ceil(math.log(_FIRST_STEP) / -math.log1p(_GROWTH)))
    first = early[-1] * (np.arange(1, 6) / 6) ** 1.5
    return mandatory.with_nodes(np.concatenate([first, early])).with_longest(step)


def refined(grid: Grid, stiffness: Array) -> tuple[Grid, str | None]:
    """Cut the steps over which a path's leverage would change much; and complain if far more cuts are wanted."""
    window = np.ones(min(9, len(stiffness)))
    parts = np.convolve(stiffness, window, "same") / np.convolve(np.ones(len(stiffness)), window, "same")
    parts *= grid.steps / _STIFFNESS
    excess = parts.sum() / (len(parts) + _MOST_ADDED_STEPS)
    complaint = (
        f"the leverage is so steep that it wants about {parts.sum():,.0f} time steps, as it is when the local"
        " volatility is rough or the Feller condition badly violated; check fitReport(), and lower mixingFactor or"
        " give timeStepsPerYear"
    )
    return grid.split(np.ceil(parts / max(excess, 1.0) - 0.25)), complaint if excess > _TOLERATED_EXCESS else None
