"""Lognormal jumps, and their moments."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from qlext.errors import real

_LARGEST_JUMP = 10.0  # In the log of the spot. Its fourth moment still fits in a float.


@dataclass(frozen=True)
class Jumps:
    """They come at the rate ``intensity``, and each adds a normal of mean ``nu`` and deviation ``delta`` to log S."""

    intensity: float
    nu: float
    delta: float

    def __post_init__(self) -> None:
        real("the jump intensity lambda", self.intensity, 0.0)
        real("the mean jump nu", self.nu, -_LARGEST_JUMP, _LARGEST_JUMP)
        real("the jump volatility delta", self.delta, 0.0, _LARGEST_JUMP / 2)

    @property
    def compensator(self) -> float:
        """``lambda m``: the rate at which they make the spot grow."""
        return self.intensity * math.expm1(self.nu + 0.5 * self.delta**2)

    @property
    def variance(self) -> float:
        """The rate at which they add to the variance, and to the quadratic variation, of the log of the spot."""
        return self.intensity * (self.nu**2 + self.delta**2)

    def psi(self, z: Any) -> Any:
        """The rate at which they add to ``log E[exp(z Y)]``, their compensator included."""
        return self.intensity * np.expm1(z * self.nu + 0.5 * (z * self.delta) ** 2) - z * self.compensator
