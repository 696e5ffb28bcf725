"""Finite differences of simulations that share their random numbers.

With P the price, x an input and h its bump, a central difference takes two simulations. Many inputs need only one each:
half of the samples take ``(P(x + h) - P(x)) / h`` and the others ``(P(x) - P(x - h)) / h``. Their mean is the central
difference, with its bias of ``h**2 P''' / 6``, and all inputs share P(x).

Glasserman (2004), "Monte Carlo Methods in Financial Engineering", chapter 7.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qlext.montecarlo.dynamics import Parameter
from qlext.montecarlo.market import pays_cash
from qlext.montecarlo.payoff import PathPricer
from qlext.montecarlo.run import Run, Workers
from qlext.montecarlo.samplers import Source
from qlext.montecarlo.simulation import Job, Simulation, shared
from qlext.sampling.jit import Array
from qlext.sampling.philox import Stream, derive_key


class Difference(NamedTuple):
    """The sum of the prices of some simulations, each times its weight. With none it is zero."""

    weights: Sequence[float] = ()
    simulations: Sequence[Simulation] = ()


#: Differences whose mean is the derivative. Each is taken on an equal share of the samples.
Derivative = Sequence[Difference]
ZERO: Derivative = (Difference(),)


def weights_for(offsets: Sequence[float], order: int) -> list[float]:
    """The weights of the values at ``offsets`` in a derivative, at zero, of the polynomial through them."""
    unit = max(map(abs, offsets))
    coefficients = np.linalg.inv(np.vander(np.divide(offsets, unit), increasing=True))
    return (math.factorial(order) / unit**order * coefficients[order]).tolist()


def slope(moved: Callable[[float], Simulation], offsets: Sequence[float]) -> Derivative:
    """The derivative by an input, from some `offsets_within` its range. ``moved`` takes the change in the input."""
    if len(offsets) == 2:
        return [Difference((-1 / h, 1 / h), (moved(0.0), moved(h))) for h in offsets]
    return [Difference(weights_for(offsets, 1), list(map(moved, offsets)))]


def combined(*terms: tuple[float, Derivative]) -> Derivative:
    """The sum of some derivatives with the same rounds, each times its factor."""
    factors, derivatives = zip(*terms, strict=True)
    return [
        Difference(
            [factor * weight for factor, each in zip(factors, parts, strict=True) for weight in each.weights],
            [simulation for each in parts for simulation in each.simulations],
        )
        for parts in zip(*derivatives, strict=True)
    ]


def in_rounds(offsets: Sequence[float], simulations: Sequence[Sequence[Simulation]]) -> Derivative:
    """The derivative from the simulations at each offset, which are as many as there are rounds."""
    return [Difference(weights_for(offsets, 1), each) for each in zip(*simulations, strict=True)]


def offsets_within(x: Parameter, bump: float) -> tuple[float, ...]:
    """Those of a central difference; or, beside a bound of ``x``, of a one-sided one of the same order."""
    below, above = x.value - x.low, x.high - x.value
    bump = min(bump, max(below, above) / 2.5)
    if bump < min(below, above):
        return bump, -bump
    return (0.0, bump, 2 * bump) if above > below else (0.0, -bump, -2 * bump)


def joint(limits: Sequence[Parameter]) -> Parameter:
    """A change from zero that must suit all of these."""
    return Parameter(0.0, min(x.scale for x in limits), max(x.low for x in limits), min(x.high for x in limits))


def estimate(
    derivatives: Sequence[Derivative], samples: int, workers: Workers, combines_controls: bool = True
) -> tuple[Array, Array]:
    """Their values and standard errors, each from so many samples, in independent rounds.

    More rounds than an upward and a downward one differ by the noise of their calibrations, so their spread counts.
    """
    rounds = max(map(len, derivatives), default=1)
    values, errors = np.zeros((2, rounds, len(derivatives)))
    count, live = max(-(-samples // rounds), 2), [k for k, each in enumerate(derivatives) if each[0].simulations]
    for index in range(rounds if live else 0):
        job = _job([derivatives[k][index % len(derivatives[k])] for k in live], index, combines_controls)
        run = Run(job, _as_round(workers, index, rounds), count)
        values[index, live], errors[index, live] = np.array([(e.values[0], e.errors[0]) for e in run.estimates]).T
    variances = (errors**2).mean(axis=0)
    for k in (k for k, each in enumerate(derivatives) if len(each) > 2):
        variances[k] = max(variances[k], values[:, k].var(ddof=1))
    return values.mean(axis=0), np.sqrt(variances / rounds)


def _as_round(workers: Workers, index: int, rounds: int) -> Workers:
    return replace(workers, report=lambda done, total: workers.report(index * total + done, rounds * total))


def _job(differences: Sequence[Difference], index: int, combines_controls: bool) -> Job:
    simulations = list(dict.fromkeys(simulation for each in differences for simulation in each.simulations))
    simulations = [each for group in _by_paths(simulations) for each in group]
    weights = np.zeros((len(differences), len(simulations)))
    for row, each in zip(weights, differences, strict=True):
        np.add.at(row, [simulations.index(simulation) for simulation in each.simulations], each.weights)
    seed = simulations[0].estimator.seed
    seed = derive_key(seed, Stream.ROUND, index) if index else seed
    return _BumpedJob(simulations, weights.tolist(), combines_controls, seed)


def _by_paths(simulations: Sequence[Simulation]) -> list[list[Simulation]]:
    """In groups that have the same paths. The first has the most steps, and gives the others their random numbers."""
    groups: list[list[Simulation]] = []
    for each in sorted(simulations, key=lambda each: -len(each.grid.steps)):
        if (group := next((group for group in groups if _same_paths(group[0], each)), None)) is None:
            groups.append(group := [])
        group.append(each)
    return groups


def _same_paths(a: Simulation, b: Simulation) -> bool:
    """Whether their paths of ``log(S / F)`` are the same, because they differ in nothing that those depend on."""
    needs = {
        (payoff.traits.spots, payoff.traits.monitors, payoff.traits.uses_factor) for payoff in (*a.payoffs, *b.payoffs)
    }
    if not (a.dynamics is b.dynamics and a.dynamics.homogeneous and a.grid is b.grid and len(needs) == 1):
        return a is b
    if pays_cash(a.markets):  # The same cash is another share of another spot.
        return all(m is n for m, n in zip(a.markets, b.markets, strict=True))
    pairs = zip(a.markets, b.markets, strict=True)
    return all(m.log_discounts is n.log_discounts and m.log_dividends is n.log_dividends for m, n in pairs)


@dataclass(frozen=True, eq=False)
class _Together(Simulation):
    """Simulations with the same paths, which are generated once and shown to the pricers of them all."""

    members: tuple[Simulation, ...] = ()

    @classmethod
    def of(cls, members: Sequence[Simulation]) -> "_Together":
        first = members[0]
        return cls(first.dynamics, first.grid, first.markets, first.payoffs, first.estimator, tuple(members))

    @cached_property
    def pricers(self) -> list[PathPricer]:
        return [pricer for member in self.members for pricer in member.pricers]


@dataclass(frozen=True, eq=False)
class _BumpedJob(Job):
    """Simulations of one payoff's first value, on the same drivers. They are in the order of `_by_paths`."""

    seed: int = 0

    def __getstate__(self) -> dict[str, object]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}

    @cached_property
    def _source(self) -> Source:
        first = self.simulations[0]
        return first.estimator.sampler.source(self.seed, first.generator)

    @cached_property
    def _passes(self) -> list[Simulation]:
        return [_Together.of(group) if len(group) > 1 else group[0] for group in _by_paths(self.simulations)]

    @property
    def replicated(self) -> bool:
        return self._source.replicated

    @property
    def cost(self) -> float:
        return self._source.cost + sum(each.cost for each in self._passes)

    @property
    def cost_of_a_pass(self) -> float:
        return self.cost / len(self.simulations)

    @property
    def stored(self) -> int:
        return self._source.stored + max(each.stored for each in self._passes)

    def samples(self, first: int, size: int) -> list[tuple[Array, int]]:
        shocks, width = self._source.shocks(first, size), self.simulations[0].payoffs[0].width
        with np.errstate(all="ignore"):  # What is not finite is reported with the estimate.
            finest = self._passes[0].generator
            parts = [p for each in self._passes for p in each.samples(shared(shocks, finest, each.generator), size)]
            parts = parts if width == 1 else [np.delete(part, slice(1, width), axis=0) for part in parts]
            return [(self._combine(weights, parts, 1), 1) for weights in self.weights]
