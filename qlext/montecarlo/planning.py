"""From what the user has fixed to a ladder of schemes and grids for the Heston model."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qlext.errors import AccuracyWarning, Error
from qlext.montecarlo.accuracy import Ladder
from qlext.montecarlo.dynamics import Dynamics
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.heston import HestonDynamics
from qlext.montecarlo.samplers import MAX_TABLE_STEPS
from qlext.payoffs.base import Payoff
from qlext.sampling.jit import Array
from qlext.schemes.base import Scheme
from qlext.schemes.euler import Euler
from qlext.schemes.limits import step_diffusion
from qlext.schemes.parameters import HestonParameters
from qlext.schemes.poisson_gamma_expansion import PoissonGammaExpansion
from qlext.schemes.quadratic_exponential import QuadraticExponential
from qlext.schemes.transition import MAX_TERMS

_REVERSION, _DIFFUSION = 0.5, 4.0  # A step is short if kappa h and the variance's relative move are within these.
_FEWEST_STEPS, _MOST_STEPS = 16, 1024  # On the first rung of a ladder of steps.
_MOST_TERMS_A_PATH = 4096


@dataclass(frozen=True)
class Stepping:
    """What the user has fixed; None leaves it open."""

    scheme: Scheme | None = None
    steps: int | None = None
    steps_per_year: float | None = None

    def grid(self, fixings: Grid) -> Grid | None:
        """The steps that were asked for, counted as QuantLib counts them."""
        if self.steps_per_year is not None:
            return fixings.with_steps(max(int(self.steps_per_year * fixings.maturity + 1e-9), 1))
        return None if self.steps is None else fixings.with_steps(self.steps)


def fixing_grid(payoffs: Sequence[Payoff]) -> Grid:
    """The grid that steps from fixing to fixing of all the payoffs."""
    return Grid.through(np.concatenate([payoff.fixings for payoff in payoffs]))


def heston_ladder(p: HestonParameters, stepping: Stepping, payoffs: Sequence[Payoff], smooth: bool) -> Ladder:
    """The choices that are left. With ``smooth``, prefer a scheme whose paths move continuously with ``p``."""
    fixings, scheme = fixing_grid(payoffs), stepping.scheme
    continuous = any(payoff.continuous for payoff in payoffs)
    grid = stepping.grid(fixings)
    if grid is None and (fixings.maturity == 0 or (scheme is not None and scheme.longSteps and not continuous)):
        grid = fixings
    if grid is not None:
        return Ladder.fixed(HestonDynamics(p, scheme_for(p, grid.steps, scheme, smooth)), grid)
    if scheme is None and not continuous and not smooth:
        return _ladder_of_terms(p, fixings)
    scheme = scheme or QuadraticExponential()
    return ladder_of_steps(HestonDynamics(p, scheme), first_grid(p, fixings, scheme))


def scheme_for(p: HestonParameters, h: Array, scheme: Scheme | None, smooth: bool = False) -> Scheme:
    """A scheme that can take the steps ``h``: the user's, once it is checked, or else one that suits them."""
    if len(h) == 0:
        return scheme or QuadraticExponential()
    if scheme is None:
        scheme = QuadraticExponential()
        short = p.kappa * h.max() <= _REVERSION and step_diffusion(p, h) <= _DIFFUSION
        if (short or smooth) and not _objection(scheme, p, h):
            return scheme
        terms, most = _first_terms(p, h), _most_terms(h)
        if terms > most:
            message = "the variance is so volatile for its level that these steps leave a bias; let the engine choose"
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        return PoissonGammaExpansion(min(3 * terms + 2, most))
    advice = "take more time steps, or use PoissonGammaExpansion, which can take any step"
    if reason := scheme._refusal(p, h):
        raise Error(f"{type(scheme).__name__} cannot take these steps: {reason}; {advice}")
    if reason := scheme._doubt(p, h):
        message = f"{type(scheme).__name__} is badly biased on these steps: {reason}; {advice}"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return scheme


def first_grid(p: HestonParameters, fixings: Grid, scheme: Scheme, finer: float = 1.0) -> Grid:
    """Steps short enough for the bias of a short-step scheme to fall at its usual rate; or so much finer."""
    maturity = fixings.maturity
    wanted = max(p.kappa * maturity / _REVERSION, step_diffusion(p, np.array([maturity])) / _DIFFUSION)
    grid = fixings.with_longest(maturity / min(max(finer * wanted, _FEWEST_STEPS), finer * _MOST_STEPS))
    while _objection(scheme, p, grid.steps) and 4 * len(grid.steps) <= MAX_TABLE_STEPS:
        grid = grid.split(2)
    scheme_for(p, grid.steps, scheme)
    return grid


def ladder_of_steps(dynamics: Dynamics, grid: Grid) -> Ladder:
    """Halve the steps at each rung."""
    top = max(int(math.log2(MAX_TABLE_STEPS / len(grid.steps))), 0)
    ratio = 0.7 if isinstance(dynamics.scheme, Euler) else 0.5  # Its order is below one unless Feller holds.
    return Ladder(lambda level: (dynamics, grid.split(2**level)), top, ratio)


def _objection(scheme: Scheme, p: HestonParameters, h: Array) -> str | None:
    return scheme._refusal(p, h) or scheme._doubt(p, h)


def _first_terms(p: HestonParameters, h: Array) -> int:
    """So many terms that the bias falls steadily from there on; with fewer it can even grow.

    The rest must be on a smaller scale than the integrated variance itself, and faster than the mean reversion.
    """
    terms = math.hypot(math.sqrt(step_diffusion(p, h) / 2), min(0.5 * p.kappa * h.max(), 100.0)) / math.pi
    return 0 if terms < 0.5 else math.ceil(min(max(terms, 2), MAX_TERMS // 2))


def _most_terms(h: Array) -> int:
    return min(max(_MOST_TERMS_A_PATH // len(h), 8), MAX_TERMS)


def _ladder_of_terms(p: HestonParameters, fixings: Grid) -> Ladder:
    """Multiply the terms of the Poisson gamma expansion at each rung. Its bias falls at least with their square."""
    grid = fixings
    if len(fixings.steps) > 1:  # One long step among many short ones is cheaper to cut than to give many terms.
        candidates = (fixings.with_longest(fixings.steps.max() / 4**k) for k in range(5))
        grid = min(candidates, key=lambda each: len(each.steps) * (1 + _first_terms(p, each.steps)))
    most = _most_terms(grid.steps)
    terms = [min(_first_terms(p, grid.steps), most // 2)]
    factor, ratio = (2, 0.3) if terms[0] else (4, 0.1)  # Over short steps, the first term is nearly the whole series.
    while (more := max(factor * terms[-1], 1)) <= most:
        terms.append(more)
    return Ladder(lambda level: (HestonDynamics(p, PoissonGammaExpansion(terms[level])), grid), len(terms) - 1, ratio)
