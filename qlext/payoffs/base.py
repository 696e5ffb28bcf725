"""The interface of a payoff.

A `Payoff` is a contract's terms. For one simulation it makes a `PathPricer`, which is shown each block of paths a few
nodes at a time and keeps only a few running figures a path.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qlext.payoffs.market import Market
from qlext.sampling.draws import Draws
from qlext.sampling.jit import Array, Integers
from qlext.schemes.parameters import HestonParameters


@dataclass(frozen=True, eq=False)
class Scene:
    """What a path pricer may know of the simulation."""

    #: The nodes at which the paths are shown, from time zero on.
    times: Array
    market: Market
    #: The model's parameters, if it is Heston's, so that its closed forms give the means of controls.
    heston: HestonParameters | None
    #: Whether known means may be used at all.
    controlled: bool
    #: Whether the spot's tail is so light that the spot itself makes a safe control.
    tame: bool

    @property
    def spot_controls(self) -> bool:
        """Whether to return unbounded controls, such as the forward."""
        return self.controlled and self.tame

    @property
    def parity(self) -> bool:
        """Whether to take a payoff's unbounded part out of the samples, and put its known mean in."""
        return self.controlled and not self.tame

    def nodes(self, times: ArrayLike) -> Integers:
        """The indices of some of the nodes."""
        return np.searchsorted(self.times, np.asarray(times, float))


class Segment(NamedTuple):
    """A block of paths at consecutive nodes. Each array has a row a node; row 0 ended the last segment."""

    #: The index of the node in row 0.
    first: int
    variance: Array
    integrated_variance: Array
    #: Of the log of the spot.
    quadratic_variation: Array
    #: ``log(S / F)``, if any payoff asked for spots.
    log_spot: Array
    #: The mean and the variance of ``log(S / F)`` given the variance path; or, without conditioning, itself and zero.
    mean: Array
    noise: Array
    #: Random numbers that nothing else uses.
    draws: Draws
    #: A running total with mean zero that follows realised variance, if the model has one.
    surprise: Array | None = None

    @property
    def span(self) -> slice:
        """The nodes in rows 1, 2, ..."""
        return slice(self.first + 1, self.first + len(self.mean))

    def rows_at(self, nodes: Integers) -> Iterator[tuple[int, int]]:
        """For each of the sorted ``nodes`` that is in rows 1, 2, ..., its position in ``nodes`` and its row."""
        low, high = np.searchsorted(nodes, (self.span.start, self.span.stop))
        return ((position, nodes[position] - self.first) for position in range(low, high))


class PathPricer(ABC):
    """Values blocks of paths. All that changes is in the ``state`` of a block, so threads can share a pricer."""

    #: How many running figures a path needs.
    rows: int
    #: The samples grow as this power of the spot's move over this time. If that has no variance, nor have they.
    exposure, power = 0.0, 1.0
    #: The time that a path takes at each node and at its end, with a quadratic-exponential step as one.
    cost_by_node, cost_by_path = 0.3, 1.0

    def start(self, size: int) -> Array:
        """The state of ``size`` paths at time zero."""
        return np.zeros((self.rows, size))

    @abstractmethod
    def observe(self, state: Array, segment: Segment) -> None:
        """Update the state."""

    @abstractmethod
    def finish(self, state: Array) -> Array:
        """A row of discounted samples for each of the payoff's values, then a row for each control of mean zero."""


class Payoff(ABC):
    """The terms of a contract, as plain data."""

    #: Whether it watches every step of the grid, and not just its fixings.
    continuous = False
    #: Whether it accrues by the day, so that its time must start today whatever the curve's date.
    accrues: ClassVar[bool] = False
    #: Whether it needs the spot itself, and not just its law given the variance path.
    spots: ClassVar[bool] = True

    @property
    def width(self) -> int:
        """How many values it has."""
        return 1

    @property
    @abstractmethod
    def fixings(self) -> Array:
        """The times, from zero on and in order, that must be nodes of the grid."""

    @abstractmethod
    def pricer(self, scene: Scene) -> PathPricer:
        """Prepare for one simulation."""

    def spot_range(self) -> tuple[float, float]:
        """Between which values of today's spot the price is smooth."""
        return 0.0, math.inf


class ScheduledPayoff(Payoff):
    """A payoff whose fixings are its ``times``."""

    times: Array

    @property
    def fixings(self) -> Array:
        return self.times
