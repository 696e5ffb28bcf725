"""Where a simulation's random numbers come from."""

from dataclasses import dataclass

import numpy as np

from qlext.errors import Error
from qlext.montecarlo.dynamics import Shocks, Walker
from qlext.sampling.draws import NO_TABLE, Draws
from qlext.sampling.jit import Array
from qlext.sampling.philox import Stream, derive_key
from qlext.sampling.sobol import MAX_POINTS, Bridge

MAX_SAMPLES = MAX_POINTS
#: Sobol's points need a block's normals for all steps at once, so memory limits the steps.
MAX_TABLE_STEPS = 50_000
_MOST_STEPS_BY_DEFAULT = 5_000
_TABLE_NORMALS = 24  # More slots than the leading ones get Sobol points while they fit in this.


class Source:
    """The pseudorandom numbers of one simulation."""

    #: Whether only the replicates are independent of each other, and not the paths.
    replicated = False
    #: How many numbers it stores for each path, and the time that takes, in quadratic-exponential steps.
    stored = 0
    cost = 0.0

    def __init__(self, seed: int) -> None:
        self._keys = [derive_key(seed, stream) for stream in (Stream.VARIANCE, Stream.SPOT, Stream.PAYOFF)]

    def shocks(self, first: int, size: int) -> Shocks:
        """The numbers for the paths from ``first`` on."""
        tables = (*self._tables(first, size), NO_TABLE)
        return Shocks(*(Draws(key, first, table) for key, table in zip(self._keys, tables, strict=True)))

    def _tables(self, first: int, size: int) -> tuple[Array, Array]:
        """The given normals for the variance and for the spot."""
        return NO_TABLE, NO_TABLE


class TabulatedSource(Source):
    """A source that makes normals from scrambled Sobol points."""

    replicated = True

    def __init__(self, seed: int, walker: Walker) -> None:
        if (steps := len(walker.grid.steps)) > MAX_TABLE_STEPS:
            raise Error(f"{steps:,} time steps are more than the limit of {MAX_TABLE_STEPS:,} for Sobol points")
        super().__init__(seed)
        self._scrambling = derive_key(seed, Stream.SCRAMBLING)


class SobolSource(TabulatedSource):
    """A Brownian bridge over the steps for each leading slot, and one for the spot. Other slots are pseudorandom."""

    def __init__(self, seed: int, walker: Walker) -> None:
        super().__init__(seed, walker)
        steps, noise_steps = walker.grid.steps, walker.noise_steps
        self._slots = min(max(_TABLE_NORMALS // len(steps), walker.leading), walker.slots)
        self._leading = walker.leading
        self._steps, self._noise_steps = len(steps), len(noise_steps)
        self._bridge = Bridge.over(steps)
        self._noise_bridge = Bridge.over(noise_steps) if len(noise_steps) else None
        self.stored = self._steps * self._slots + self._noise_steps
        self.cost = 0.8 * self.stored

    def _tables(self, first: int, size: int) -> tuple[Array, Array]:
        variance, spot = np.empty((self._steps, self._slots, size)), NO_TABLE
        noise = int(self._noise_bridge is not None)
        for slot in range(self._slots):
            factor = slot if slot < self._leading else slot + noise
            self._bridge.fill(self._scrambling, first, factor, self._slots + noise, variance, slot)
        if self._noise_bridge is not None:
            spot = np.empty((self._noise_steps, 1, size))
            self._noise_bridge.fill(self._scrambling, first, self._leading, self._slots + 1, spot, 0)
        return variance, spot


@dataclass(frozen=True)
class Sampler:
    """QuantLib's traits: pseudorandom, low-discrepancy, or None for the better of them."""

    traits: str | None

    def source(self, seed: int, walker: Walker) -> Source:
        """Set up for one simulation."""
        steps = len(walker.grid.steps)
        if steps == 0 or self.traits == "pseudorandom" or (self.traits is None and steps > _MOST_STEPS_BY_DEFAULT):
            return Source(seed)
        return SobolSource(seed, walker)
