"""The part of a pricer that keeps each asset's spots at some times."""

from collections.abc import Sequence

import numpy as np

from qlext.montecarlo.paths import Segment
from qlext.montecarlo.payoff import Context, PathPricer
from qlext.sampling.jit import Array

#: Each control costs the regression one of the 32 replicates of Sobol's points, so more assets than this share one.
_MOST_OWN_CONTROLS = 4


class FixingsPricer(PathPricer):
    """Its state has ``log(S / F)`` for each asset and then each time."""

    def __init__(self, times: Array, context: Context) -> None:
        self._nodes, markets = context.nodes(times), context.markets
        #: Of shape (assets, times, 1).
        self.forwards = np.exp([market.log_forward(times) for market in markets])[..., None]
        self.forwards[:, self._nodes == 0, 0] = [[market.spot] for market in markets]
        self._controlled = context.spot_controls and len(times) > 0
        self.rows = len(markets) * len(times)

    def observe(self, state: Array, segments: Sequence[Segment]) -> None:
        for position, row in segments[0].rows_at(self._nodes):
            for asset, segment in enumerate(segments):
                state[asset * len(self._nodes) + position] = segment.log_spot[row]

    def growth(self, state: Array) -> Array:
        """``S / F``, of shape (assets, times, paths)."""
        return np.exp(state).reshape(len(self.forwards), len(self._nodes), state.shape[1])

    def controls(self, growth: Array) -> list[Array]:
        """The last `growth` and its mean over the times, less one; or none, if they are not safe."""
        if not self._controlled:
            return []
        last = growth[:, -1] if len(growth) <= _MOST_OWN_CONTROLS else [growth[:, -1].mean(axis=0)]
        return [each - 1.0 for each in (*last, growth.mean(axis=(0, 1)))]
