"""The paths on which a policy is trained and bounded."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from qlext.errors import Error
from qlext.montecarlo.cash_dividends import path_generator
from qlext.montecarlo.dynamics import Dynamics
from qlext.montecarlo.exercise.payoff import Stopping
from qlext.montecarlo.exercise.regression import LOG_SPOT, VARIANCE
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import Market
from qlext.montecarlo.paths import Needs, PathGenerator, State
from qlext.montecarlo.payoff import Context
from qlext.montecarlo.samplers import Source
from qlext.montecarlo.statistics import OVERFLOW
from qlext.sampling.jit import TILE, Array

_NEEDS = Needs(conditional=True)  # The spots are drawn all the same, and a row of zeros is saved.


@dataclass(frozen=True, eq=False)
class Paths:
    """A model on a grid whose observed nodes are a policy's dates. Only the fields are pickled."""

    dynamics: Dynamics
    grid: Grid
    markets: Sequence[Market]

    def __reduce__(self) -> tuple[Any, ...]:
        return Paths, (self.dynamics, self.grid, self.markets)

    @property
    def context(self) -> Context:
        """For a pricer that sees every date."""
        return Context(self.grid.times[self.grid.observed], self.markets, self.dynamics, True, True)

    @cached_property
    def generator(self) -> PathGenerator:
        """For whole paths."""
        return path_generator(self.dynamics, self.grid, self.markets, _NEEDS)

    @property
    def work(self) -> float:
        """That of one whole path."""
        return self.generator.cost * len(self.grid.steps)

    @cached_property
    def _stepwise(self) -> PathGenerator:
        grid = self.grid.stopping_at(np.flatnonzero(self.grid.observed))
        return path_generator(self.dynamics, grid, self.markets, _NEEDS)

    def fill(self, stopping: Stopping, source: Source, first: int, start: Array, out: Any) -> None:
        """Write the position at each date of the paths from ``first`` on, which start at the position ``start``."""
        size = start.shape[2]
        out[0] = start
        for segments in self.generator.segments(source.shocks(first, size), size, _state(stopping, 0, start)):
            span = segments[0].span
            for asset, segment in enumerate(segments):
                out[span, LOG_SPOT, asset] = segment.log_spot[1:] + stopping.log_forwards[span, asset]
                out[span, VARIANCE, asset] = segment.variance[1:]
        if not np.isfinite(out[-1]).all():
            raise Error(OVERFLOW)

    def step(self, stopping: Stopping, source: Source, first: int, date: int, position: Array) -> Array:
        """The position at the next date, on the random numbers of the paths from ``first`` on."""
        count = position.shape[2]
        padded = np.empty((*position.shape[:2], -(-count // TILE) * TILE))
        padded[..., :count], padded[..., count:] = position, position[..., :1]
        size = padded.shape[2]
        segments = next(self._stepwise.segments(source.shocks(first, size), size, _state(stopping, date, padded)))
        return stopping.position_at(date + 1, segments, 1, count)


def _state(stopping: Stopping, date: int, position: Array) -> State:
    return State(date, position[LOG_SPOT] - stopping.log_forwards[date], position[VARIANCE])
