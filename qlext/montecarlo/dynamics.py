"""The interface of a model: it turns random numbers into segments of paths."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qlext.montecarlo.grid import Grid
from qlext.montecarlo.threads import checkpoint
from qlext.payoffs.base import Segment
from qlext.payoffs.market import Market
from qlext.sampling.draws import Draws
from qlext.sampling.jit import Array, Integers
from qlext.schemes.base import Scheme
from qlext.schemes.parameters import HestonParameters

#: The most nodes in a segment, after the one that it starts from.
SEGMENT_NODES = 16
_LEG_WORK = 2**22  # About 20 ms, so that an interrupt is soon seen.


class Shocks(NamedTuple):
    """The random numbers of a block of paths."""

    variance: Draws
    #: The part of the spot's that is independent of the variance's.
    spot: Draws
    payoff: Draws

    def with_sign(self, sign: float) -> "Shocks":
        """The same numbers, mirrored if ``sign`` is -1."""
        return Shocks(*(draws._replace(sign=sign) for draws in self))


class Walker(ABC):
    """A model, set up for one grid. Threads can share it."""

    #: The time of a step, with the quadratic-exponential scheme's as one.
    cost: float
    #: How many slots of the variance's draws a step takes, and how many of them decide the next variance.
    slots: int = 1
    leading: int = 1
    #: The lengths of the steps for which it draws the spot's own noise; none if it integrates that out.
    noise_steps: Array
    #: Whether segments have the spot's law given the variance path, with some noise left in it.
    leaves_noise = False

    def __init__(self, grid: Grid) -> None:
        self.grid = grid

    @abstractmethod
    def walk(self, shocks: Shocks, size: int) -> Iterator[Segment]:
        """The paths of a block. Each segment overwrites the last."""

    def legs(self, size: int, recorded: Integers) -> Iterator[tuple[int, int]]:
        """Runs of steps, each of bounded work and with at most ``SEGMENT_NODES`` of the nodes in ``recorded``."""
        longest = max(int(_LEG_WORK / (self.cost * size)), 1)
        start, end = 0, len(self.grid.steps)
        while start < end:
            checkpoint()
            last = int(np.searchsorted(recorded, start, "right")) + SEGMENT_NODES - 1
            stop = min(start + longest, int(recorded[last]) if last < len(recorded) else end)
            yield start, stop
            start = stop


class Dynamics(ABC):
    """A model and a scheme for it, as plain data."""

    scheme: Scheme

    @property
    def heston(self) -> HestonParameters | None:
        """The parameters, if this is the Heston model and its closed forms hold."""
        return None

    @abstractmethod
    def walker(self, grid: Grid, market: Market, spots: bool, conditional: bool) -> Walker:
        """Set up. The spot is drawn if ``spots``, and its noise integrated out where possible if ``conditional``."""

    @abstractmethod
    def deviation(self, time: float) -> float:
        """Roughly the standard deviation of the log of the spot."""

    @abstractmethod
    def with_volatility(self, volatility: float) -> "Dynamics":
        """The same with another square root of today's variance."""

    @property
    @abstractmethod
    def volatility(self) -> float:
        """The square root of today's variance."""

    def log_moment(self, power: float, time: float, conditional: bool) -> float:
        """Roughly ``log E[(S / F)**power]``, or that of its mean given the variance path."""
        return 0.5 * power * (power - 1) * self.deviation(time) ** 2
