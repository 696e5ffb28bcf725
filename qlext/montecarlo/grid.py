"""Time grids."""

from bisect import bisect_right
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qlext.errors import Error
from qlext.sampling.jit import Array

MAX_STEPS = 1_000_000


@dataclass(frozen=True, eq=False)
class Grid:
    """The nodes of a simulation, from time zero on, and at which of them the payoffs see the paths."""

    times: Array
    observed: NDArray[np.bool_]
    #: The indices, in order, of observed nodes at which paths end. They go on only by being started again there.
    stops: tuple[int, ...] = ()

    @classmethod
    def through(cls, fixings: ArrayLike) -> "Grid":
        """The grid that steps from fixing to fixing."""
        times = np.union1d([0.0], np.asarray(fixings, float))
        return cls(times, np.ones(len(times), bool))

    @cached_property
    def steps(self) -> Array:
        """The lengths of the steps."""
        return np.diff(self.times)

    @property
    def maturity(self) -> float:
        """The last time."""
        return float(self.times[-1])

    def split(self, parts: ArrayLike) -> "Grid":
        """Cut each step into so many equal parts. The new nodes are not observed."""
        counts = np.broadcast_to(np.maximum(parts, 1), self.steps.shape)
        if counts.sum() > MAX_STEPS:
            raise Error(f"{counts.sum():,.0f} time steps are more than the limit of {MAX_STEPS:,}")
        old = np.append(0, np.cumsum(counts.astype(int)))
        observed = np.zeros(old[-1] + 1, bool)
        observed[old] = self.observed
        return Grid(np.interp(np.arange(len(observed)), old, self.times), observed)

    def with_steps(self, count: int) -> "Grid":
        """About ``count`` steps in all, as ``ql.TimeGrid`` places them."""
        return self.split(np.floor(self.steps * count / (self.maturity or 1.0) + 0.5))

    def with_longest(self, step: float) -> "Grid":
        """No step longer than ``step``."""
        return self.split(np.ceil(self.steps / step - 1e-9))

    def with_nodes(self, times: Array) -> "Grid":
        """Add those of ``times`` that lie inside and are not next to a node. They are not observed."""
        times = times[(times > 0) & (times < self.maturity)]
        after = np.searchsorted(self.times, times)
        merged = np.union1d(
            self.times, times[np.minimum(self.times[after] - times, times - self.times[after - 1]) > 1e-7]
        )
        return Grid(merged, np.isin(merged, self.times[self.observed]))

    def all_observed(self) -> "Grid":
        """The same nodes, all of them observed."""
        return replace(self, observed=np.ones(len(self.times), bool))

    def stopping_at(self, nodes: ArrayLike) -> "Grid":
        """The same with more stops."""
        return replace(self, stops=tuple(np.union1d(self.stops, nodes).astype(int).tolist()))

    def end_from(self, start: int) -> int:
        """The node at which paths stop, if they start from the node ``start``."""
        index = bisect_right(self.stops, start)
        return self.stops[index] if index < len(self.stops) else len(self.steps)
