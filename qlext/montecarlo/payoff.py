"""The interface of a payoff.

A `Payoff` is a contract's terms. For one simulation it makes a `PathPricer`, which is shown each block of paths a few
nodes at a time and keeps only a few running figures a path. The pricer discounts each payment from its own date.
A payoff may also mix in any of the *offers* at the end, which give it better controls and steadier Greeks.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from qlext.montecarlo.dynamics import Dynamics
from qlext.montecarlo.market import TODAY, Market, pays_cash
from qlext.montecarlo.offers import Offer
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
    #: Whether it has a hedge that is valued in the middle of each step, so that it has a bias even under a normal law.
    hedged = False
    #: Whether nearly all of its variance comes from the paths as they would be without their cash dividends.
    undropped = False

    def largest_surprise(self, slopes: Array) -> float:
        """The most by which a price's sample is expected to miss, with these slopes on its controls."""
        return math.inf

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


class Traits(NamedTuple):
    """What a simulation must know of a payoff before it sets it up."""

    #: Whether it needs the spot itself, and not just its law given the variance path.
    spots: bool = True
    #: Whether it watches the spot continuously, and not just at its fixings.
    monitors: bool = False
    #: Whether it may pay very differently on two paths that are nearly the same.
    discontinuous: bool = False
    #: Whether its terms rule out a negative price, which an estimate with controls could still give.
    never_negative: bool = False
    #: Whether it accrues by the day, so that its time must start today whatever the curve's date.
    accrues: bool = False
    #: Whether it reads every asset of a model; if not, the model must have only one. And whether it integrates out a
    #: factor that they have in common.
    multi_asset: bool = False
    uses_factor: bool = False
    #: Whether it also reads the paths as they would be without their cash dividends.
    undropped: bool = False
    #: Whether the holder may stop it early; and at any time.
    exercisable: bool = False
    american: bool = False

    @property
    def reads_whole_curves(self) -> bool:
        """Whether it needs the curves between the dates that its terms name."""
        return self.monitors or self.american

    @property
    def jumps_when_bumped(self) -> bool:
        """Whether a sample can, so that a small bump is noisy."""
        return self.discontinuous or self.exercisable


class Payoff(ABC):
    """The terms of a contract, as plain data."""

    @property
    @abstractmethod
    def fixings(self) -> Array:
        """The times, from zero on and in order, that must be nodes of the grid."""

    @abstractmethod
    def pricer(self, context: Context) -> PathPricer:
        """Set up for one simulation."""

    @property
    def traits(self) -> Traits:
        """By default it is continuous in one asset's spots at its fixings."""
        return Traits()

    @property
    def prices(self) -> int:
        """How many prices it has, to which a tolerance applies."""
        return 1

    @property
    def labels(self) -> Sequence[Label]:
        """One for each of the other means that it reports, after its prices."""
        return ()

    @property
    def width(self) -> int:
        """How many values it has in all."""
        return self.prices + len(self.labels)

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


class ExpiringPayoff(Payoff):
    """A payoff whose one fixing is its ``expiry``."""

    expiry: float

    @property
    def fixings(self) -> Array:
        return np.array([self.expiry])


class Prepared(Offer):
    """Work that is done once for all the simulations of a price and of its Greeks, such as fitting a hedge."""

    def prepared(self, dynamics: Dynamics, markets: Sequence[Market], controlled: bool) -> Payoff | None:
        """The same with that work done, if there is any."""
        return None


class Preintegrable(Offer):
    """Jumps that can be integrated out, on paths that have a normal part."""

    def preintegrated(self, context: Context) -> Payoff | None:
        """A payoff with the same price and continuous samples, if there is one."""
        return None


class Pathwise(Offer):
    """Delta and gamma with no bump, on paths that are homogeneous in the spot."""

    def spot_derivative(self, order: int) -> Payoff | None:
        """A payoff whose price is that derivative of this one's by the spot."""
        return None


class Edged(Offer):
    """Where the price is not smooth in the spot, which a bump must heed."""

    def spot_range(self, context: Context, asset: int) -> tuple[float, float]:
        """Between which values of an asset's spot today the price is smooth."""
        return 0.0, math.inf

    def spot_features(self, context: Context, asset: int) -> tuple[Array, Array] | None:
        """The times at which it has a kink or a jump in an asset's spot, and how far its log is from that today.

        None stands for one at the spot, on its first date.
        """
        return None

    @property
    def spot_errors(self) -> tuple[float, float]:
        """What its own approximations add to the standard errors of delta and of gamma, which no bump shows."""
        return 0.0, 0.0


class Wrapped(Payoff, Edged):
    """A contract that is sampled in another way. It has the terms and the values of its ``option``."""

    option: Payoff

    @property
    def fixings(self) -> Array:
        return self.option.fixings

    @property
    def traits(self) -> Traits:
        return self.option.traits

    @property
    def prices(self) -> int:
        return self.option.prices

    @property
    def labels(self) -> Sequence[Label]:
        return self.option.labels

    @property
    def first_date(self) -> float:
        return self.option.first_date

    def spot_range(self, context: Context, asset: int) -> tuple[float, float]:
        return Edged.of(self.option).spot_range(context, asset)

    def spot_features(self, context: Context, asset: int) -> tuple[Array, Array] | None:
        return Edged.of(self.option).spot_features(context, asset)
