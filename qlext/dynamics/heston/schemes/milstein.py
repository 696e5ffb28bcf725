"""The Milstein scheme."""

from dataclasses import dataclass
from typing import ClassVar

from qlext.dynamics.heston.schemes.euler import Euler


@dataclass(frozen=True)
class Milstein(Euler):
    """Euler's scheme plus Milstein's term for the variance, and for the spot unless ``logSpot``. Weak order one.

    The parameters are those of :class:`Euler`. The cross term between the two Brownian motions is left out.

    References
    ----------
    Mekrami, "Pricing under stochastic volatility: simulation of the Heston model", section 1.2.2.
    """

    _second_order: ClassVar[bool] = True
