"""The steps on which a short-step scheme for the variance converges at its usual rate."""

from collections.abc import Callable, Sequence

import numpy as np

from qlext.dynamics.heston.parameters import HestonParameters
from qlext.dynamics.heston.schemes.base import Scheme
from qlext.dynamics.heston.schemes.limits import step_diffusion
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.samplers import MAX_TABLE_STEPS
from qlext.sampling.jit import Array

#: Parameters, whose ``v0`` is the mean variance when they take effect, and the lengths of the steps that they rule.
Period = tuple[HestonParameters, Array]
Periods = Callable[[Grid], Sequence[Period]]

# A step is short if kappa h and the variance's squared relative move are within these. From there on, the bias of a
# short-step scheme falls at its usual rate.
_REVERSION, _DIFFUSION = 0.5, 4.0
_FEWEST_STEPS, _MOST_STEPS = 16, 1024  # On level 0.
# A sensitivity has no levels to measure its bias on. So its steps are a quarter of level 0's, down to this many.
_BUMPED_PARTS, _ENOUGH_BUMPED_STEPS = 4, 256


def are_short(periods: Sequence[Period]) -> bool:
    """Whether all the steps are."""
    return all(p.kappa * h.max() <= _REVERSION and step_diffusion(p, h) <= _DIFFUSION for p, h in periods)


def grid_for_bumps(periods: Periods, grid: Grid, scheme: Scheme) -> Grid:
    """Steps through the nodes of ``grid`` on which the scheme's bias is small."""
    finer = min(max(_ENOUGH_BUMPED_STEPS / len(first_grid(periods, grid, scheme).steps), 1.0), _BUMPED_PARTS)
    return first_grid(periods, grid, scheme, finer, round(finer * _FEWEST_STEPS))


def first_grid(
    periods: Periods, fixings: Grid, scheme: Scheme, finer: float = 1.0, fewest: int = _FEWEST_STEPS
) -> Grid:
    """Steps short enough for the bias of a short-step scheme to fall at its usual rate; or so much finer."""
    maturity, rates = fixings.maturity, []
    for p, h in periods(fixings):
        rate = max(p.kappa / _REVERSION, step_diffusion(p, np.array([h.sum()])) / h.sum() / _DIFFUSION)
        rates += [min(max(finer * rate, fewest / maturity), finer * _MOST_STEPS / maturity)] * len(h)
    grid = fixings.split(np.ceil(fixings.steps * rates - 1e-9))
    while objection(scheme, periods(grid)) and 4 * len(grid.steps) <= MAX_TABLE_STEPS:
        grid = grid.split(2)
    return grid


def objection(scheme: Scheme, periods: Sequence[Period]) -> str | None:
    """Why the scheme cannot take the steps, or takes them badly, if that is so."""
    return next(filter(None, (scheme._refusal(p, h) or scheme._doubt(p, h) for p, h in periods)), None)
