"""Finding out how far the spot may be bumped under a user's function, of which nothing else is known.

It may jump at any fixing, so the bump should suit the first one, and a bump that narrow is noisy. But often the early
fixings cannot matter, as when a barrier is too far to be reached by then. So the function is tried on some rough paths
with only those fixings moved. These paths choose a bump, and never enter a figure.
"""

import math
from collections.abc import Callable

import numpy as np

from qlext.errors import Error
from qlext.montecarlo.dynamics import Correlated
from qlext.montecarlo.market import TODAY
from qlext.montecarlo.payoff import Context
from qlext.sampling.jit import Array

_PATHS, _MOST_NUMBERS = 1024, 2**21
_STRESS = 1.5  # The paths move this many times as much as the model's, which covers its tails.
_REACH = 1.2  # Of the widest difference, in resolutions.
# Today's fixing takes so many steps each way. A jump changes this share of the paths in one of them, by this many times
# what the others do.
_STEPS, _JUMPING_SHARE, _JUMP = 16, 0.1, 10.0


class Probe:
    """``amounts`` is the function, of ``S / F`` by asset, time and path. The spot of one ``asset`` is moved."""

    def __init__(self, amounts: Callable[[Array], Array], times: Array, context: Context, asset: int) -> None:
        self._amounts, self._times, self._asset = amounts, times, asset
        self._model, assets = context.dynamics.assets[asset], context.dynamics.assets
        ends = np.append(0.0, times.max(initial=0.0) * np.linspace(0.0, 1.0, 9)[1:] ** 2)
        variances = [
            np.interp(times, ends, [0.0, *(model.deviation(end) ** 2 for end in ends[1:])]) for model in assets
        ]
        steps = _STRESS * np.sqrt(np.maximum(np.diff(variances, prepend=0.0), 0.0))
        paths = min(_PATHS, max(_MOST_NUMBERS // max(steps.size, 1), 2))
        normals = np.random.default_rng(0).standard_normal((*steps.shape, paths))
        self._growth = np.exp(
            np.cumsum(steps[..., None] * np.tensordot(Correlated.of(context.dynamics).correlation_root, normals, 1), 1)
        )

    def _moved(self, fixings: slice, change: float) -> Array:
        """The amounts of each path, in a row, with some fixings moved by a share of themselves."""
        growth = self._growth.copy()
        growth[self._asset, fixings] *= 1.0 + change
        return self._amounts(growth).reshape(growth.shape[2], -1)

    def _reach(self, time: float) -> float:
        return min(_REACH * self._model.resolution(time), 0.5)

    def first_felt(self) -> float:
        """The time of the first fixing after today on which the amounts may depend, within a bump that suits it."""
        first = felt = int(self._times.searchsorted(TODAY))
        try:
            while felt < len(self._times) - 1:
                later = int(np.clip(self._times.searchsorted(2 * self._times[felt]), felt + 1, len(self._times) - 1))
                reach, early = self._reach(self._times[later]), slice(first, later)
                down, middle, up = (self._moved(early, change) for change in (-reach, 0.0, reach))
                if not (np.array_equal(down, middle) and np.array_equal(up, middle)):
                    break
                felt = later
        except Error:  # A user's function need not hold on paths that the model hardly gives.
            pass
        return float(self._times[felt]) if felt < len(self._times) else math.inf

    def smooth_range(self) -> tuple[float, float]:
        """Between which multiples of the spot the amounts do not jump with today's fixing."""
        today = slice(int(self._times.searchsorted(TODAY)))
        if today.stop == 0:
            return 0.0, math.inf
        changes = np.arange(-_STEPS, _STEPS + 1) / _STEPS * max(self._reach(self._times[-1]), TODAY)
        try:
            sizes = abs(np.diff([self._moved(today, change) for change in changes], axis=0)).sum(axis=2)
        except Error:
            return 0.0, math.inf
        means = sizes.mean(axis=1)
        jumps = np.flatnonzero((means > _JUMP * np.median(means)) & ((sizes > 0).mean(axis=1) > _JUMPING_SHARE))
        below, above = changes[jumps[jumps < _STEPS] + 1], changes[jumps[jumps >= _STEPS]]
        return 1.0 + below.max(initial=-1.0), 1.0 + above.min(initial=math.inf)
