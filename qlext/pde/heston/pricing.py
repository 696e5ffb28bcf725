"""A price to a tolerance, from ever finer meshes.

With P(m) the solution at the fineness m, whose error goes as ``1 / m**2``, two finenesses m < n give

    E = P(n) + (P(n) - P(m)) / ((n / m)**2 - 1).

Its error is taken to be the change in E from the last pair, but no less than a share of ``|E - P(n)|``. The share is a
quarter, and rises to one as the Feller condition fails worse, since the error then has a term of a lower order.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from qlext.errors import Error
from qlext.montecarlo.market import TODAY, Market
from qlext.montecarlo.payoff import Payoff
from qlext.pde.heston.backward import Solver
from qlext.pde.heston.legs import FIGURES, Leg, legs_of, opening
from qlext.pde.heston.plan import Equation, Plan
from qlext.sampling.jit import Array

FINENESSES = (2, 3, 4, 6, 8, 12, 16, 24)
_LEAST_ERROR_SHARE, _LOW_FELLER_RATIO = 0.25, 0.06
_MOST_WORK = 3e9  # Nodes times steps at one fineness: some half a minute.


@dataclass(frozen=True, eq=False)
class Meshes:
    """The plans of a contract's legs, with None for one that has ended. They serve for bumped inputs too."""

    payoff: Payoff
    plans: Sequence[Plan | None]

    @classmethod
    def of(cls, payoff: Payoff, equation: Equation, market: Market) -> "Meshes":
        """The payoff must have legs."""
        legs = legs_of(payoff, market) or ()
        return cls(payoff, [Plan.of(leg, equation, market) if lasts(leg, market) else None for leg in legs])

    def figures(self, equation: Equation, market: Market, fineness: int) -> Array:
        """The price and its Greeks, in the order of `FIGURES`."""
        total = np.zeros(len(FIGURES))
        for leg, plan in zip(legs_of(self.payoff, market) or (), self.plans, strict=True):
            state, _, figures = opening(leg, market)
            total += figures if plan is None else figures + Solver(leg, plan, equation, market, fineness).figures(state)
        if not np.isfinite(total).all():
            raise Error("the finite differences overflowed for these parameters; use a Monte Carlo engine")
        return total

    def reports(self, equation: Equation, market: Market, fineness: int) -> Array:
        """All of the payoff's values."""
        total = np.zeros(self.payoff.width)
        for leg, plan in zip(legs_of(self.payoff, market, reports=True) or (), self.plans, strict=True):
            state, values, _ = opening(leg, market)
            total += values if plan is None else values + Solver(leg, plan, equation, market, fineness).reports(state)
        return total

    def steps(self, fineness: int) -> int:
        """The most that any leg takes."""
        return max((len(plan.steps(fineness)[0].steps) for plan in self.plans if plan), default=0)

    def work(self, fineness: int) -> float:
        """About the nodes times the steps."""
        cells = sum(plan.spots.indices[-1] * plan.variances.indices[-1] for plan in self.plans if plan)
        return cells * fineness**2 * self.steps(fineness)


def lasts(leg: Leg, market: Market) -> bool:
    """Whether anything of a leg is left after today."""
    return leg.events[-1].time > TODAY and bool(opening(leg, market).state.any())


class Solution(NamedTuple):
    """Some figures with their errors, and the last two finenesses that they come from."""

    values: Array
    errors: Array
    finenesses: tuple[int, int]


def extrapolated(solve: Callable[[int], Array], finenesses: tuple[int, int]) -> Solution:
    """From two finenesses alone, so the error is all of ``|E - P(n)|``."""
    (m, n), (coarse, fine) = finenesses, map(solve, finenesses)
    correction = (fine - coarse) / ((n / m) ** 2 - 1)
    return Solution(fine + correction, abs(correction), finenesses)


def converged(
    solve: Callable[[int], Array], work: Callable[[int], float], equation: Equation, tolerance: float
) -> Solution:
    """That of the first fineness at which the first figure is within the tolerance, or of the last that is allowed.

    ``solve`` is asked for each fineness twice, so it should keep its results.
    """
    violation = max(p.sigma**2 / max(2 * p.kappa * p.theta, 1e-300) for _, p in equation.pieces)
    last, share = extrapolated(solve, FINENESSES[:2]), np.clip(_LOW_FELLER_RATIO * violation, _LEAST_ERROR_SHARE, 1.0)
    for pair, following in zip(pairwise(FINENESSES[1:]), [*FINENESSES[3:], 1], strict=True):
        new = extrapolated(solve, pair)
        last = new._replace(errors=np.maximum(abs(new.values - last.values), share * new.errors))
        if last.errors[0] <= tolerance or work(following) > _MOST_WORK:
            break
    return last
