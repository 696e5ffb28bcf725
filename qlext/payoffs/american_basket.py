"""American and Bermudan calls and puts on a basket."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from qlext.montecarlo.exercise.payoff import EarlyExercise
from qlext.montecarlo.payoff import Payoff
from qlext.payoffs.basket import Basket, BasketOption
from qlext.payoffs.striked import Striked
from qlext.sampling.jit import Array

_RANKED_SPOTS = 3  # An asset that is further down the order is seldom the one that the option ends on.


@dataclass(frozen=True, eq=False)
class EarlyBasket(EarlyExercise):
    """Exercise pays a plain payoff of the basket's level."""

    basket: Basket
    payoff: Striked

    multi_asset: ClassVar[bool] = True

    @property
    def unbounded(self) -> bool:
        return self.payoff.unbounded or min(self.basket.weights, default=0.0) < 0

    def exercise_value(self, spots: Array) -> Array:
        return np.maximum(self.payoff.sign * (self.basket(spots) - self.payoff.strike), 0.0)

    def european(self) -> Payoff:
        return BasketOption(self.basket, self.payoff, float(self.exercise.times[-1]))

    def factors(self, spots: Array, variances: Array) -> Array:
        """The level; what decides how far it may move, which is the next spots in order or the gross sum; and the
        variance of the assets that it is made of."""
        level = self.basket(spots)
        if self.basket.kind == "sum":
            shares = abs(np.array(self.basket.weights))[:, None] * spots
            others = [shares[0] / (shares.sum(axis=0) + 1e-300)][: len(spots) - 1]
        else:
            ranked = np.sort(spots, axis=0)
            others = list((ranked[::-1] if self.basket.kind == "max" else ranked)[1:_RANKED_SPOTS])
            shares = np.minimum(spots, level) / (np.maximum(spots, level) + 1e-300)
            for _ in range(3):  # The eighth power, so that an asset 10% from the level counts for about half.
                shares *= shares
        return np.array([level, *others, (shares * variances).sum(axis=0) / (shares.sum(axis=0) + 1e-300)])
