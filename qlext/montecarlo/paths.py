"""The interface of a path generator: it turns random numbers into paths, a few nodes at a time."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from qlext.montecarlo.grid import Grid
from qlext.montecarlo.threads import checkpoint
from qlext.sampling.draws import Draws
from qlext.sampling.jit import Array, Integers

#: The nodes in a segment of a large block, after the one that it starts from. The segment then stays in the cache.
SEGMENT_NODES = 16
#: A small block has more, up to so many nodes times paths. Kernels that return sooner spend the time of a second
#: thread on handing the interpreter to and fro.
_SEGMENT_SIZE = 2**15
_WORK_BETWEEN_CHECKPOINTS = 2**22  # About 20 ms, so that an interrupt is soon seen.


def segment_nodes(size: int) -> int:
    """The most nodes in a segment of so many paths, after the one that it starts from."""
    return max(SEGMENT_NODES, _SEGMENT_SIZE // size)


class Driver(NamedTuple):
    """A stream of random numbers that a generator takes, such as the increments of a Brownian motion."""

    #: The lengths of its steps. On a finer level each is cut into equal parts, whose normals add up to its own.
    steps: Array
    #: How many numbers a step takes. The ``leading`` ones matter most, and always get Sobol points.
    slots: int = 1
    leading: int = 1


class Shocks(NamedTuple):
    """The random numbers of a block of paths."""

    #: One for each of the generator's drivers.
    drivers: tuple[Draws, ...]
    payoff: Draws

    def scaled(self, scale: float) -> "Shocks":
        """The same with every normal multiplied by ``scale``. So -1 mirrors them."""
        return Shocks(tuple(draws._replace(scale=scale) for draws in self.drivers), self.payoff._replace(scale=scale))


class Needs(NamedTuple):
    """What the payoffs ask of the paths."""

    #: The spot itself at each node, and not just its law given the variance path.
    spots: bool = True
    #: That law, where the model has it.
    conditional: bool = False
    #: What happens between the nodes.
    continuous: bool = False
    #: The `Factor` that several assets have in common, where the model has one.
    factor: bool = False
    #: The paths as they would be without their cash dividends, too.
    undropped: bool = False
    #: The nodes in a segment that are wished for. A generator may give more or fewer.
    segment_nodes: int = SEGMENT_NODES


class State(NamedTuple):
    """Where paths stand at an observed node: all that their future depends on, with a row for each asset."""

    node: int
    log_spots: Array
    variances: Array


class Pieces(NamedTuple):
    """The continuous pieces of those steps of a segment in which the spot jumps. Each array has an entry a piece.

    The pieces of a step are adjacent and in order, and the steps are in the order of their rows.
    """

    #: The row at which the piece's step ends, and its path.
    rows: Integers
    paths: Integers
    #: At the piece's start and at its end, in two rows: the share of the step that has passed, and ``log(S / F)``.
    shares: Array
    log_spots: Array
    #: The quadratic variation over the piece, and a uniform variate that nothing else uses.
    variances: Array
    uniforms: Array


class Factor(NamedTuple):
    """Some noise that a payoff may integrate out. Each array is a running total, with a row a node.

    Given all the other noise, ``level`` has independent normal increments of mean zero. If one of them changes, the
    log of every later spot changes in proportion, by the increment of ``covariance`` over that of ``variance``, and
    nothing else does. All the assets have the same ``level`` and ``variance``.
    """

    level: Array
    variance: Array
    #: That of the level with the log of the spot. It never falls.
    covariance: Array


class Segment(NamedTuple):
    """One asset's block of paths at consecutive observed nodes. Each array has a row a node; row 0 ended the last."""

    #: The index, among the observed nodes, of that in row 0.
    first: int
    #: The stochastic factor of the spot's variance, and its integral.
    variance: Array
    integrated_variance: Array
    #: Of the log of the spot, jumps included.
    quadratic_variation: Array
    #: ``log(S / F)``, if any payoff needs the spots. Without cash dividends, ``S / F`` is a martingale.
    log_spot: Array
    #: The mean and the variance of ``log(S / F)`` given the variance path, under which it has independent normal
    #: increments. Without conditioning they are itself and zero.
    log_mean: Array
    log_variance: Array
    #: Random numbers that nothing else uses.
    draws: Draws
    #: A running total with mean zero that follows realised variance, if the model has one.
    innovation: Array | None = None
    #: If the spot jumps, and a payoff needs what happens between the nodes.
    pieces: Pieces | None = None
    #: Of a model with several assets, which has this in place of the law given the variance path.
    factor: Factor | None = None
    #: With cash dividends, their running total, each over the forward at its date. ``S / F`` plus this is a martingale.
    paid: Array | None = None
    #: With cash dividends, under a model whose returns do not depend on the spot: the same paths without the drops.
    undropped: "Segment | None" = None

    @property
    def span(self) -> slice:
        """The nodes in rows 1, 2, ..."""
        return slice(self.first + 1, self.first + len(self.log_mean))

    def rows_at(self, nodes: Integers) -> Iterator[tuple[int, int]]:
        """For each of the sorted ``nodes`` that is in rows 1, 2, ..., its position in ``nodes`` and its row."""
        low, high = nodes.searchsorted((self.span.start, self.span.stop))
        return ((position, nodes[position] - self.first) for position in range(low, high))


class PathGenerator(ABC):
    """A model, set up for one grid. Threads can share it."""

    drivers: tuple[Driver, ...]
    #: The time of a step. All work is counted in units of the cheapest sound step of one asset, some 5 ns.
    cost: float
    #: How many numbers it holds for each path, besides its segments.
    stored = 0
    #: The paths in a block for which Python's share of its time is small.
    smallest_block = 0
    #: Whether its segments' conditional law is wide enough for a payoff's mean to be differentiated under it.
    conditionally_normal = False
    #: Whether its segments have a `Factor`.
    has_factor = False

    def __init__(self, grid: Grid) -> None:
        self.grid = grid

    def smooths(self, undropped: bool) -> bool:
        """Whether a payoff can integrate out its jumps, if it reads the paths with or without their cash dividends."""
        return self.has_factor or self.conditionally_normal

    @abstractmethod
    def segments(self, shocks: Shocks, size: int, start: State | None = None) -> Iterator[Sequence[Segment]]:
        """The paths of a block, from today or from ``start`` to the grid's next stop, with a segment for each asset.

        Each segment overwrites the last. ``size`` is a multiple of ``TILE``, and running totals start from zero.
        """

    def step_ranges(self, size: int, recorded: Integers, most: int, node: int = 0) -> Iterator[tuple[int, int]]:
        """Runs of steps from an observed node on, each of bounded work and with at ``most`` so many ``recorded``."""
        longest = max(int(_WORK_BETWEEN_CHECKPOINTS / (self.cost * size)), 1)
        start = int(np.flatnonzero(self.grid.observed)[node])
        end = self.grid.end_from(start)
        while start < end:
            checkpoint()
            last = int(recorded.searchsorted(start, "right")) + most - 1
            stop = min(start + longest, int(recorded[last]) if last < len(recorded) else end, end)
            yield start, stop
            start = stop
