"""Reading again what a price was made from, on the plan of that price."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qlext.dynamics.multi_asset.dynamics import MultiAssetDynamics
from qlext.montecarlo.dynamics import Dynamics
from qlext.montecarlo.market import Market
from qlext.sampling.jit import Array

_CORRELATION_SCALE = 0.5


class Reading(NamedTuple):
    """All that a quote can move."""

    markets: Sequence[Market]
    #: Numbers that change if the model does, each in units of its scale.
    model: Array


@dataclass(frozen=True)
class Inputs:
    """The functions give things as they are now."""

    markets: Callable[[], Sequence[Market]]
    correlation: Callable[[], Array] = lambda: np.ones((1, 1))

    def read(self) -> Reading:
        """It calibrates nothing."""
        return Reading(self.markets(), self.correlation().ravel() / _CORRELATION_SCALE)

    def read_all(self) -> object:
        """Make every lazy object that the price depends on calculate."""
        return self.read()

    def follows(self, moved: Sequence[bool]) -> bool:
        """Whether the model changes if these assets' markets do."""
        return False

    def dynamics(self, base: Dynamics, before: Reading, horizon: float) -> list[Dynamics]:
        """The model as it is now, by the scheme and on the steps of ``base``; once for each round."""
        return [replace(base, correlation=self.correlation()) if isinstance(base, MultiAssetDynamics) else base]
