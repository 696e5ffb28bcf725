"""Ever finer ways to simulate a model."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from qlext.montecarlo.dynamics import Dynamics
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.payoff import Payoff
from qlext.montecarlo.samplers import MAX_TABLE_STEPS


class Refinement(NamedTuple):
    """Levels 0 to ``finest`` of a simulation. Each has the steps of the last, or each of them halved."""

    level: Callable[[int], tuple[Dynamics, Grid]]
    finest: int = 0
    #: The most that a level keeps of the bias of the one before.
    bias_ratio: float = 0.5
    #: The first level whose difference from the one before bounds the bias. An earlier one may be small by chance.
    trusted: int = 1

    @classmethod
    def fixed(cls, dynamics: Dynamics, grid: Grid) -> "Refinement":
        """No choice at all."""
        return cls(lambda level: (dynamics, grid))

    @classmethod
    def of_steps(cls, dynamics: Dynamics, grid: Grid, weak_order: float) -> "Refinement":
        """Halve the steps at each level. The bias is at most of the order of the step to the power ``weak_order``."""
        finest = max(int(math.log2(MAX_TABLE_STEPS / len(grid.steps))), 0)
        return cls(lambda level: (dynamics, grid.split(2**level)), finest, 0.5**weak_order)

    def wrapped(self, wrap: Callable[[Dynamics], Dynamics]) -> "Refinement":
        """The same levels for a model that is built on this one."""

        def level(index: int) -> tuple[Dynamics, Grid]:
            dynamics, grid = self.level(index)
            return wrap(dynamics), grid

        return self._replace(level=level)

    def levels_to_divide_bias(self, factor: float) -> int:
        """How many more levels divide the bias by ``factor``."""
        return math.ceil(math.log(min(factor, 1e100)) / -math.log(self.bias_ratio)) if factor > 1 else 0


@dataclass(frozen=True)
class Stepping:
    """The steps that the user has fixed; None leaves them open."""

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
