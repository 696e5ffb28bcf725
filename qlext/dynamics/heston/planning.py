"""From what the user has fixed to the refinements of the Heston model that are left to choose from."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace

from qlext.dynamics.heston.dynamics import HestonDynamics
from qlext.dynamics.heston.schemes.base import Scheme
from qlext.dynamics.heston.schemes.limits import step_diffusion
from qlext.dynamics.heston.schemes.poisson_gamma_expansion import PoissonGammaExpansion
from qlext.dynamics.heston.schemes.quadratic_exponential import QuadraticExponential
from qlext.dynamics.heston.schemes.transition import MAX_TERMS
from qlext.dynamics.heston.steps import Period, are_short, first_grid, objection
from qlext.errors import AccuracyWarning, Error
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.payoff import Payoff
from qlext.montecarlo.refinement import Refinement, Stepping, fixing_grid

_MONITORING_ORDER = 1.0  # The weak order of the bridge by which a payoff watches the spot between the nodes.
_MOST_TERMS_A_PATH = 4096  # A path then takes some 50 microseconds.
_FEWEST_TERMS_ALLOWED = 8
# The share of the bias that is left when the terms are doubled, and when they are quadrupled. It falls at least with
# their square, and these leave a margin.
_DOUBLED_TERMS, _QUADRUPLED_TERMS = 0.3, 0.1
_ADVICE = "take more time steps, or use PoissonGammaExpansion, which can take any step"


def refinements(
    model: HestonDynamics, scheme: Scheme | None, stepping: Stepping, payoffs: Sequence[Payoff], bumpable: bool
) -> list[Refinement]:
    """The choices that are left, the likeliest first. With ``bumpable``, paths move continuously with the model."""
    fixings, monitors = fixing_grid(payoffs).with_nodes(model.breaks), any(payoff.traits.monitors for payoff in payoffs)
    grid = stepping.grid(fixings)
    if grid is None and (fixings.maturity == 0 or (scheme is not None and scheme.longSteps and not monitors)):
        grid = fixings
    if grid is not None:
        return [Refinement.fixed(replace(model, scheme=scheme_for(model.periods(grid), scheme, bumpable)), grid)]
    if scheme is not None or monitors or bumpable:
        return [refinement_of_steps(model, scheme or QuadraticExponential(), fixings, monitors)]
    choices, stepped = [_refinement_of_terms(model, fixings)], QuadraticExponential()
    if not objection(stepped, model.periods(grid := first_grid(model.periods, fixings, stepped))):
        choices.append(Refinement.of_steps(replace(model, scheme=stepped), grid, stepped._weak_order))
    return choices


def scheme_for(
    periods: Sequence[Period], scheme: Scheme | None, bumpable: bool = False, advice: str = _ADVICE
) -> Scheme:
    """A scheme that can take the steps: the user's, once it is checked, or else one that suits them."""
    if not any(len(h) for _, h in periods):
        return scheme or QuadraticExponential()
    if scheme is None:
        scheme = QuadraticExponential()
        short = are_short(periods)
        if (short or bumpable) and not objection(scheme, periods):
            return scheme
        terms, most = _first_terms(periods), _most_terms(periods)
        if terms > most:
            message = "the variance is so volatile for its level that these steps leave a bias; let the engine choose"
            warnings.warn(message, AccuracyWarning, stacklevel=2)
        return PoissonGammaExpansion(min(3 * terms + 2, most))  # Nothing measures the bias here, so take plenty.
    for p, h in periods:
        if reason := scheme._refusal(p, h):
            raise Error(f"{type(scheme).__name__} cannot take these steps: {reason}; {advice}")
    if reason := objection(scheme, periods):
        message = f"{type(scheme).__name__} is badly biased on these steps: {reason}; {advice}"
        warnings.warn(message, AccuracyWarning, stacklevel=2)
    return scheme


def refinement_of_steps(
    model: HestonDynamics, scheme: Scheme, fixings: Grid, monitors: bool, finer: float = 1.0
) -> Refinement:
    """Halve the steps at each level, from those of `first_grid`."""
    grid = first_grid(model.periods, fixings, scheme, finer)
    order = min(scheme._weak_order, _MONITORING_ORDER) if monitors else scheme._weak_order
    return Refinement.of_steps(replace(model, scheme=scheme_for(model.periods(grid), scheme)), grid, order)


def _first_terms(periods: Sequence[Period]) -> int:
    """So many terms that the bias falls steadily from there on; with fewer it can even grow.

    Term k varies at the frequency ``k pi``. The rest must be on a smaller scale than the integrated variance itself,
    and faster than the mean reversion; but past a ``kappa h`` of 200 they are nearly normal whatever their number.
    """
    frequency = max(
        math.hypot(math.sqrt(step_diffusion(p, h) / 2), min(p.kappa * h.max(), 200) / 2) for p, h in periods
    )
    return 0 if frequency < math.pi / 2 else math.ceil(min(max(frequency / math.pi, 2), MAX_TERMS // 2))


def _most_terms(periods: Sequence[Period]) -> int:
    return min(max(_MOST_TERMS_A_PATH // sum(len(h) for _, h in periods), _FEWEST_TERMS_ALLOWED), MAX_TERMS)


def _refinement_of_terms(model: HestonDynamics, fixings: Grid) -> Refinement:
    """Multiply the terms of the Poisson gamma expansion at each level."""
    grid = fixings
    if len(fixings.steps) > 1:  # One long step among many short ones is cheaper to cut than to give many terms.
        candidates = (fixings.with_longest(fixings.steps.max() / 4**k) for k in range(5))
        grid = min(candidates, key=lambda each: len(each.steps) * (1 + _first_terms(model.periods(each))))
    periods = model.periods(grid)
    most = _most_terms(periods)
    terms = [min(_first_terms(periods), most // 2)]
    # Over short steps, the first term is nearly the whole series.
    factor, ratio = (2, _DOUBLED_TERMS) if terms[0] else (4, _QUADRUPLED_TERMS)
    while (more := max(factor * terms[-1], 1)) <= most:
        terms.append(more)
    return Refinement(lambda k: (replace(model, scheme=PoissonGammaExpansion(terms[k])), grid), len(terms) - 1, ratio)
