"""Jobs: all that a worker needs to turn a range of path indices into samples."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from qlext.montecarlo.cash_dividends import path_generator, pricer_of
from qlext.montecarlo.dynamics import Dynamics
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import Market, pays_cash
from qlext.montecarlo.paths import SEGMENT_NODES, Needs, PathGenerator, Shocks
from qlext.montecarlo.payoff import Context, PathPricer, Payoff, Traits
from qlext.montecarlo.samplers import Sampler, Source
from qlext.sampling.jit import Array, Integers

_LIGHT_FOURTH_MOMENT = math.log(100.0)  # Within this, a few thousand samples know the spot's variance.
_SEGMENT_ARRAYS = 5
_SET_UP = ("generator", "pricers", "cost", "stored")  # What a simulation works out, whatever its seed.
_MOST_NUMBERS = 2**22  # In a block that is larger than the cache would have it.


@dataclass(frozen=True)
class Estimator:
    """How the variance of the samples is reduced."""

    sampler: Sampler
    seed: int
    antithetic: bool = False
    conditional: bool = True
    controlled: bool = True
    #: Whether the spot's tail counts as light, if that is not left to the model. Bumped simulations must agree on it.
    light_tailed: bool | None = None
    #: Whether it samples to a tolerance, so that a control may cost more work a sample for fewer samples.
    to_tolerance: bool = False


@dataclass(frozen=True, eq=False)
class Simulation:
    """Some payoffs on one set of paths. Only the fields are pickled; a worker rebuilds the rest."""

    dynamics: Dynamics
    grid: Grid
    #: One for each asset.
    markets: tuple[Market, ...]
    payoffs: tuple[Payoff, ...]
    estimator: Estimator

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def with_seed(self, seed: int) -> "Simulation":
        """The same on other random numbers. It shares all that has been set up so far."""
        other = replace(self, estimator=replace(self.estimator, seed=seed))
        vars(other).update({name: vars(self)[name] for name in _SET_UP if name in vars(self)})
        return other

    @cached_property
    def generator(self) -> PathGenerator:
        """The model on the grid."""
        traits, conditional = (
            Traits(*np.any([each.traits for each in self.payoffs], axis=0).tolist()),
            self.estimator.conditional,
        )
        needs = Needs(traits.spots, conditional, traits.monitors, conditional and traits.uses_factor, traits.undropped)
        return path_generator(self.dynamics, self.grid, self.markets, needs)

    @cached_property
    def source(self) -> Source:
        """The random numbers."""
        return self.estimator.sampler.source(self.estimator.seed, self.generator)

    @cached_property
    def pricers(self) -> list[PathPricer]:
        """One for each payoff."""
        return [pricer_of(payoff, self.context(payoff)) for payoff in self.payoffs]

    def context(self, payoff: Payoff) -> Context:
        """What a payoff may know of this simulation."""
        times, how = self.grid.times[self.grid.observed], self.estimator
        return Context(times, self.markets, self.dynamics, how.controlled, self.light_tailed(payoff), how.to_tolerance)

    def light_tailed(self, payoff: Payoff) -> bool:
        """Whether the spot makes a safe control up to a payoff's last fixing."""
        if self.estimator.light_tailed is not None:
            return self.estimator.light_tailed
        return self._log_moment(payoff, 4.0, payoff.fixings.max(initial=0.0)) < _LIGHT_FOURTH_MOMENT

    def _log_moment(self, payoff: Payoff, power: float, time: float) -> float:
        conditional = self.estimator.conditional and not (payoff.traits.spots or pays_cash(self.markets))
        return max(asset.log_moment(power, time, conditional) for asset in self.dynamics.assets)

    def price_rows(self) -> tuple[Integers, Integers]:
        """Which of all the payoffs' values are prices; and for each value, itself or else its payoff's first price."""
        owners: list[int] = []
        for payoff in self.payoffs:
            owners += [len(owners) + (row if row < payoff.prices else 0) for row in range(payoff.width)]
        return np.unique(owners), np.array(owners)

    def log_second_moment(self) -> float:
        """The log of the largest moment of the spot that is left in any payoff's samples."""
        pairs = zip(self.payoffs, self.pricers, strict=True)
        return max(self._log_moment(payoff, 2 * pricer.power, pricer.tail_time) for payoff, pricer in pairs)

    @cached_property
    def cost(self) -> float:
        """The work that a sample takes."""
        nodes = np.count_nonzero(self.grid.observed) - 1
        payoffs = sum(pricer.cost_by_path + nodes * pricer.cost_by_node for pricer in self.pricers)
        return float((self.generator.cost * len(self.grid.steps) + payoffs) * (1 + self.estimator.antithetic))

    @cached_property
    def stored(self) -> int:
        """How many numbers a path holds in memory."""
        nodes = min(int(self.grid.observed.sum()), SEGMENT_NODES)
        rows = sum(pricer.rows for pricer in self.pricers) + sum(payoff.width for payoff in self.payoffs)
        return int(_SEGMENT_ARRAYS * nodes * len(self.markets) + self.generator.stored + rows)

    def samples(self, shocks: Shocks, size: int) -> list[Array]:
        """For each payoff, its rows of values and of controls."""
        samples = self.one_way(shocks, size)
        if self.estimator.antithetic:
            mirrored = self.one_way(shocks.scaled(-1.0), size)
            samples = [0.5 * (a + b) for a, b in zip(samples, mirrored, strict=True)]
        return samples

    def one_way(self, shocks: Shocks, size: int) -> list[Array]:
        """The same with no antithetic paths."""
        states = [(pricer, pricer.start(size)) for pricer in self.pricers]
        for segments in self.generator.segments(shocks, size):
            for pricer, state in states:
                pricer.observe(state, segments)
        return [pricer.finish(state) for pricer, state in states]


@dataclass(frozen=True, eq=False)
class Job:
    """Linear combinations of simulations that share the first one's random numbers.

    A price is one simulation. A Greek combines bumped ones, and an estimate of the bias a fine and a coarse one.
    """

    simulations: Sequence[Simulation]
    #: A row for each combination, and a column for each simulation.
    weights: Sequence[Sequence[float]] = ((1.0,),)
    #: Whether the controls are combined too, or are the first simulation's. Combining ones that hardly differ would
    #: magnify a scheme's bias in them.
    combines_controls: bool = True

    @property
    def replicated(self) -> bool:
        """Whether only the replicates are independent of each other."""
        return self.simulations[0].source.replicated

    @cached_property
    def cost(self) -> float:
        """The work that a sample takes."""
        return self.simulations[0].source.cost + sum(simulation.cost for simulation in self.simulations)

    @property
    def cost_of_a_pass(self) -> float:
        """The work for which Python's share of a block is paid once."""
        return self.cost

    @property
    def stored(self) -> int:
        """How many numbers a path holds in memory."""
        return self.simulations[0].source.stored + max(simulation.stored for simulation in self.simulations)

    @property
    def smallest_block(self) -> int:
        """The fewest paths that its generator and its pricers ask for in a block, as far as memory allows."""
        leader = self.simulations[0]
        asked = max(leader.generator.smallest_block, *(pricer.smallest_block for pricer in leader.pricers))
        return min(asked, _MOST_NUMBERS // self.stored)

    def samples(self, first: int, size: int) -> list[tuple[Array, int]]:
        """For each combination and then each payoff, the rows of samples and how many of them are values."""
        leader = self.simulations[0]
        shocks = leader.source.shocks(first, size)
        widths = [payoff.width for payoff in leader.payoffs]
        with np.errstate(all="ignore"):  # What is not finite is reported with the estimate.
            results = [
                each.samples(shared(shocks, leader.generator, each.generator), size) for each in self.simulations
            ]
            return [
                (self._combine(weights, parts, width), width)
                for weights in self.weights
                for parts, width in zip(zip(*results, strict=True), widths, strict=True)
            ]

    def _combine(self, weights: Sequence[float], parts: Sequence[Array], width: int) -> Array:
        if len(parts) == 1 and weights[0] == 1:
            return parts[0]
        rows = min(map(len, parts))  # Any combination of controls is a control, even of unlike ones.
        total = np.sum([weight * part[:rows] for weight, part in zip(weights, parts, strict=True) if weight], axis=0)
        if not self.combines_controls:
            total[width:] = parts[0][width:rows]
        return total


def shared(shocks: Shocks, fine: PathGenerator, coarse: PathGenerator) -> Shocks:
    """The same Brownian motions, over steps that may be a multiple of those they were made for."""
    parts = [len(a.steps) // max(len(b.steps), 1) or 1 for a, b in zip(fine.drivers, coarse.drivers, strict=True)]
    return shocks._replace(drivers=tuple(d._replace(merge=n) for d, n in zip(shocks.drivers, parts, strict=True)))
