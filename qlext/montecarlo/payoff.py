"""The interface of a payoff.

A `Payoff` is a contract's terms. For one simulation it makes a `PathPricer`, which is shown each block of paths a few
nodes at a time and keeps only a few running figures a path. The pricer discounts each payment from its own date.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qlext.montecarlo.dynamics import Dynamics
from qlext.montecarlo.market import TODAY, Market, pays_cash
from qlext.montecarlo.paths import Segment
from qlext.sampling.jit import Array, Integers


@dataclass(frozen=True, eq=False)
class Context:
    """What a path pricer may know of the simulation."""

    #: The nodes at which the paths are shown, from time zero on.
    times: Array
    #: One for each asset. They share the risk-free curve.
    markets: Sequence[Market]
    dynamics: Dynamics
    #: Whether the user allows controls.
    allows_controls: bool
    #: Whether the spot's tail is so light that the spot itself makes a safe control.
    light_tailed: bool
    #: Whether the samples are not fixed, so that a control is worth its work if it saves enough of them.
    to_tolerance: bool = False

    @property
    def market(self) -> Market:
        """That of the first asset."""
        return self.markets[0]

    @property
    def controlled(self) -> bool:
        """Whether the forward and the model's known means may be used. With cash dividends they do not hold."""
        return self.allows_controls and not pays_cash(self.markets)

    @property
    def spot_controls(self) -> bool:
        """Whether to return unbounded controls, such as the forward."""
        return self.controlled and self.light_tailed

    @property
    def parity(self) -> bool:
        """Whether to take a payoff's unbounded part out of the samples, and put its known mean in."""
        return self.controlled and not self.light_tailed

    def nodes(self, times: ArrayLike) -> Integers:
        """The indices of some of the nodes."""
        return np.searchsorted(self.times, np.asarray(times, float))


class PathPricer(ABC):
    """Values blocks of paths. All that changes is in the ``state`` of a block, so threads can share a pricer."""

    #: How many running figures a path needs.
    rows: int
    #: The samples grow as this power of the spot's move over this time. If that has no variance, nor have they.
    tail_time, power = 0.0, 1.0
    #: The work that a path takes at each node and at its end.
    cost_by_node, cost_by_path = 0.3, 1.0
    #: The fewest paths in a block for which its own Python takes a small share of the time.
    smallest_block = 1

    def start(self, size: int) -> Array:
        """The state of ``size`` paths at time zero."""
        return np.zeros((self.rows, size))

    @abstractmethod
    def observe(self, state: Array, segments: Sequence[Segment]) -> None:
        """Update the state, from a segment for each asset."""

    @abstractmethod
    def finish(self, state: Array) -> Array:
        """A row of discounted samples for each of the payoff's values, then a row for each control of mean zero."""


class Label(NamedTuple):
    """What the results call a value that is not a price."""

    name: str
    #: The serial number of its date, if there is a value of that name for each of some dates.
    day: int | None = None


class Payoff(ABC):
    """The terms of a contract, as plain data."""

    #: Whether it needs the spot itself, and not just its law given the variance path.
    spots: ClassVar[bool] = True
    #: Whether it accrues by the day, so that its time must start today whatever the curve's date.
    accrues: ClassVar[bool] = False
    #: Whether it reads every asset of a model. If not, the model must have only one.
    multi_asset: ClassVar[bool] = False
    #: Whether it integrates out a factor that the assets have in common.
    uses_factor: ClassVar[bool] = False

    @property
    @abstractmethod
    def fixings(self) -> Array:
        """The times, from zero on and in order, that must be nodes of the grid."""

    @abstractmethod
    def pricer(self, context: Context) -> PathPricer:
        """Set up for one simulation."""

    @property
    def width(self) -> int:
        """How many values it has: first its prices, and then any other means that it reports."""
        return 1 + len(self.labels)

    @property
    def prices(self) -> int:
        """How many of its values are prices, to which a tolerance applies."""
        return self.width - len(self.labels)

    @property
    def labels(self) -> Sequence[Label]:
        """One for each of its last values, which the results give beside its price."""
        return ()

    @property
    def monitors(self) -> bool:
        """Whether it watches the spot continuously, and not just at its fixings."""
        return False

    @property
    def reads_whole_curves(self) -> bool:
        """Whether it needs the curves between the dates that its terms name."""
        return self.monitors

    @property
    def never_negative(self) -> bool:
        """Whether its terms rule out a negative price, which an estimate with controls could still give."""
        return False

    @property
    def discontinuous(self) -> bool:
        """Whether it may pay very differently on two paths that are nearly the same."""
        return False

    def prepared(self, dynamics: Dynamics, markets: Sequence[Market], controlled: bool) -> "Payoff":
        """The same, with whatever it works out once for all the simulations of a price and of its Greeks."""
        return self

    @property
    def jumps_when_bumped(self) -> bool:
        """Whether a sample can jump when an input is bumped, so that a small bump is noisy."""
        return self.discontinuous

    def preintegrated(self, context: Context) -> "Payoff":
        """One with the same price and smoother samples, on paths that have a normal part to integrate out."""
        return self

    def spot_range(self, context: Context, asset: int) -> tuple[float, float]:
        """Between which values of an asset's spot today the price is smooth."""
        return 0.0, math.inf

    @property
    def spot_errors(self) -> tuple[float, float]:
        """What its own approximations add to the standard errors of delta and of gamma, which no bump shows."""
        return 0.0, 0.0

    def spot_derivative(self, order: int) -> "Payoff | None":
        """A payoff whose price is that derivative of this one's by the spot, on paths that are homogeneous in it."""
        return None

    def spot_features(self, context: Context, asset: int) -> tuple[Array, Array]:
        """The times at which it has a kink or a jump in an asset's spot, and how far its log is from that today."""
        return np.array([self.first_date]), np.zeros(1)

    @property
    def first_date(self) -> float:
        """The first time after today that its terms name; infinite if there is none."""
        return float(self.fixings[self.fixings > TODAY].min(initial=math.inf))


class ScheduledPayoff(Payoff):
    """A payoff whose fixings are its ``times``."""

    times: Array

    @property
    def fixings(self) -> Array:
        return self.times
