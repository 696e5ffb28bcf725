"""The Milstein scheme. Its equations and its step are with Euler's."""

from dataclasses import dataclass
from typing import ClassVar

from qlext.dynamics.heston.schemes.euler import Euler


@dataclass(frozen=True)
class Milstein(Euler):
    """Euler's scheme plus Milstein's term for the variance, and for the spot unless ``logSpot``.

    The parameters and the weak order are those of :class:`Euler`. The cross term between the two Brownian motions is
    left out.

    References
    ----------
    Mekrami, "Pricing under stochastic volatility: simulation of the Heston model", section 1.2.2.
    """

    _milstein: ClassVar[bool] = True
    _weak_order: ClassVar[float] = 0.5  # As for Euler's scheme.
