"""Where a simulation's random numbers come from."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qlext.errors import Error
from qlext.montecarlo.paths import PathGenerator, Shocks
from qlext.sampling.draws import NO_TABLE, Draws
from qlext.sampling.jit import Array
from qlext.sampling.philox import Stream, derive_key
from qlext.sampling.sobol import MAX_POINTS, Bridge

MAX_SAMPLES = MAX_POINTS
#: Sobol's points need a block's normals for all steps at once, so memory limits the steps.
MAX_TABLE_STEPS = 50_000
_MOST_STEPS_BY_DEFAULT = 5_000  # Past this, the table of one tile of paths is far larger than the cache.
_TABLE_NORMALS = 24  # More of a driver's slots than the leading ones get Sobol points while they fit in this.
_WORK_A_NORMAL = 0.8


class Source:
    """The pseudorandom numbers of one simulation."""

    #: Whether only the replicates are independent of each other, and not the paths.
    replicated = False
    #: How many numbers it stores for each path, and the work that takes.
    stored = 0
    cost = 0.0

    def __init__(self, seed: int, generator: PathGenerator) -> None:
        streams = [(Stream.FIRST_DRIVER,), (Stream.SECOND_DRIVER,)][: len(generator.drivers)]
        streams += [(Stream.OTHER_DRIVERS, k) for k in range(2, len(generator.drivers))]  # type: ignore[misc]
        self._keys = [derive_key(seed, *stream) for stream in streams]
        self._payoff_key = derive_key(seed, Stream.PAYOFF)

    def shocks(self, first: int, size: int) -> Shocks:
        """The numbers for the paths from ``first`` on."""
        tables = zip(self._keys, self._tables(first, size), strict=True)
        return Shocks(tuple(Draws(key, first, table) for key, table in tables), Draws(self._payoff_key, first))

    def _tables(self, first: int, size: int) -> Sequence[Array]:
        """The given normals of each driver."""
        return [NO_TABLE] * len(self._keys)


class TabulatedSource(Source):
    """A source that makes normals from scrambled Sobol points."""

    replicated = True

    def __init__(self, seed: int, generator: PathGenerator) -> None:
        if (steps := len(generator.grid.steps)) > MAX_TABLE_STEPS:
            raise Error(f"{steps:,} time steps are more than the limit of {MAX_TABLE_STEPS:,} for Sobol points")
        super().__init__(seed, generator)
        self._scrambling = derive_key(seed, Stream.SCRAMBLING)


class SobolSource(TabulatedSource):
    """A Brownian bridge over a driver's steps for each of its first slots. Other slots are pseudorandom.

    The Sobol dimensions are dealt to the bridges in turn: first every total, then every midpoint, and so on.
    """

    def __init__(self, seed: int, generator: PathGenerator) -> None:
        super().__init__(seed, generator)
        drivers = generator.drivers
        self._shapes = [
            (len(each.steps), min(max(_TABLE_NORMALS // len(each.steps), each.leading), each.slots))
            if len(each.steps)
            else (0, 0)
            for each in drivers
        ]
        self._bridges = [Bridge.over(each.steps) for each in drivers]
        self._factors = sorted(
            ((driver, slot) for driver, (_, slots) in enumerate(self._shapes) for slot in range(slots)),
            key=lambda factor: factor[1] >= drivers[factor[0]].leading,
        )
        lengths = np.array([self._shapes[driver][0] for driver, _ in self._factors])
        dealt = np.arange(lengths.max())[:, None] < lengths
        self._dimensions = np.ascontiguousarray((dealt.cumsum().reshape(dealt.shape) - 1).T)
        self.stored = int(lengths.sum())
        self.cost = _WORK_A_NORMAL * self.stored

    def _tables(self, first: int, size: int) -> Sequence[Array]:
        tables = [np.empty((*shape, size)) for shape in self._shapes]
        for (driver, slot), dimensions in zip(self._factors, self._dimensions, strict=True):
            self._bridges[driver].fill(self._scrambling, first, dimensions, tables[driver], slot)
        return tables


@dataclass(frozen=True)
class Sampler:
    """QuantLib's traits: pseudorandom, low-discrepancy, or None for the better of them."""

    traits: str | None

    def source(self, seed: int, generator: PathGenerator) -> Source:
        """Set up for one simulation."""
        steps = len(generator.grid.steps)
        if steps == 0 or self.traits == "pseudorandom" or (self.traits is None and steps > _MOST_STEPS_BY_DEFAULT):
            return Source(seed, generator)
        return SobolSource(seed, generator)
