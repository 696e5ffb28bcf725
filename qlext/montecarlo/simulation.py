"""Jobs: all that a worker needs to turn a range of path indices into samples."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from qlext.montecarlo.dynamics import SEGMENT_NODES, Dynamics, Shocks, Walker
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.samplers import Sampler, Source
from qlext.payoffs.base import PathPricer, Payoff, Scene
from qlext.payoffs.market import Market
from qlext.sampling.jit import Array

_TAME_FOURTH_MOMENT = math.log(100.0)


@dataclass(frozen=True)
class Estimator:
    """How the variance of the samples is reduced."""

    sampler: Sampler
    seed: int
    antithetic: bool = False
    conditional: bool = True
    controlled: bool = True


@dataclass(frozen=True, eq=False)
class Simulation:
    """Some payoffs on one set of paths. Only the fields are pickled; a worker rebuilds the rest."""

    dynamics: Dynamics
    grid: Grid
    market: Market
    payoffs: tuple[Payoff, ...]
    estimator: Estimator

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def walker(self) -> Walker:
        """The model on the grid."""
        spots = any(payoff.spots for payoff in self.payoffs)
        return self.dynamics.walker(self.grid, self.market, spots, self.estimator.conditional)

    @cached_property
    def source(self) -> Source:
        """The random numbers."""
        return self.estimator.sampler.source(self.estimator.seed, self.walker)

    @cached_property
    def pricers(self) -> list[PathPricer]:
        """One for each payoff."""
        times, pricers = self.grid.times[self.grid.observed], []
        for payoff in self.payoffs:
            tame = self._log_moment(payoff, 4.0, payoff.fixings.max(initial=0.0)) < _TAME_FOURTH_MOMENT
            scene = Scene(times, self.market, self.dynamics.heston, self.estimator.controlled, tame)
            pricers.append(payoff.pricer(scene))
        return pricers

    def _log_moment(self, payoff: Payoff, power: float, time: float) -> float:
        return self.dynamics.log_moment(power, time, self.estimator.conditional and not payoff.spots)

    def wildness(self) -> float:
        """The log of the largest moment of the spot that is left in any payoff's samples."""
        pairs = zip(self.payoffs, self.pricers, strict=True)
        return max(self._log_moment(payoff, 2 * pricer.power, pricer.exposure) for payoff, pricer in pairs)

    @cached_property
    def cost(self) -> float:
        """The time that a sample takes, in quadratic-exponential steps."""
        nodes = np.count_nonzero(self.grid.observed) - 1
        payoffs = sum(pricer.cost_by_path + nodes * pricer.cost_by_node for pricer in self.pricers)
        return float((self.walker.cost * len(self.grid.steps) + payoffs) * (1 + self.estimator.antithetic))

    @cached_property
    def stored(self) -> int:
        """How many numbers a path holds in memory."""
        nodes = min(int(self.grid.observed.sum()), SEGMENT_NODES)
        rows = sum(pricer.rows for pricer in self.pricers) + sum(payoff.width for payoff in self.payoffs)
        return int(5 * nodes + rows)

    def samples(self, shocks: Shocks, size: int) -> list[Array]:
        """For each payoff, its rows of values and of controls."""
        samples = self._one_way(shocks, size)
        if self.estimator.antithetic:
            mirrored = self._one_way(shocks.with_sign(-1.0), size)
            samples = [0.5 * (a + b) for a, b in zip(samples, mirrored, strict=True)]
        return samples

    def _one_way(self, shocks: Shocks, size: int) -> list[Array]:
        states = [(pricer, pricer.start(size)) for pricer in self.pricers]
        for segment in self.walker.walk(shocks, size):
            for pricer, state in states:
                pricer.observe(state, segment)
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

    @property
    def cost(self) -> float:
        """The time that a sample takes, in quadratic-exponential steps."""
        return self.simulations[0].source.cost + sum(simulation.cost for simulation in self.simulations)

    @property
    def stored(self) -> int:
        """How many numbers a path holds in memory."""
        return self.simulations[0].source.stored + max(simulation.stored for simulation in self.simulations)

    def samples(self, first: int, size: int) -> list[tuple[Array, int]]:
        """For each combination and then each payoff, the rows of samples and how many of them are values."""
        leader = self.simulations[0]
        shocks = leader.source.shocks(first, size)
        widths = [payoff.width for payoff in leader.payoffs]
        with np.errstate(all="ignore"):  # What is not finite is reported when it is tallied.
            results = [each.samples(_shared(shocks, leader.walker, each.walker), size) for each in self.simulations]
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


def _shared(shocks: Shocks, fine: Walker, coarse: Walker) -> Shocks:
    """The same Brownian motions, over steps that may be a multiple of those they were made for."""
    if len(fine.grid.steps) == len(coarse.grid.steps):
        return shocks
    return shocks._replace(
        variance=shocks.variance._replace(merge=len(fine.grid.steps) // len(coarse.grid.steps)),
        spot=shocks.spot._replace(merge=len(fine.noise_steps) // max(len(coarse.noise_steps), 1)),
    )
