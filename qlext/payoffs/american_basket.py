"""American and Bermudan calls and puts on a basket."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qlext.montecarlo.exercise.dates import Dates
from qlext.montecarlo.exercise.payoff import ROUNDING, EarlyExercise
from qlext.montecarlo.exercise.regression import Basis
from qlext.montecarlo.market import Market, pays_cash
from qlext.montecarlo.payoff import Context, Payoff, Traits
from qlext.payoffs.basket import Basket, BasketOption
from qlext.payoffs.regression.exchange import ExchangeBasis
from qlext.payoffs.striked import Striked
from qlext.sampling.jit import TILE, Array, kernel, lanes, lanewise
from qlext.sampling.maths import TINY, larger, smaller

_ADDED_VARIANCE = 0.005  # A variance of zero soon reverts, so the value's slope there is finite.


@dataclass(frozen=True, eq=False)
class EarlyBasket(EarlyExercise):
    """Exercise pays a plain payoff of the basket's level."""

    basket: Basket
    payoff: Striked

    @property
    def traits(self) -> Traits:
        return super().traits._replace(multi_asset=True)

    @property
    def unbounded(self) -> bool:
        return self.payoff.unbounded or min(self.basket.weights, default=0.0) < 0

    def exercise_value(self, spots: Array) -> Array:
        return np.maximum(self.payoff.sign * (self.basket(spots) - self.payoff.strike), 0.0)

    def delivery(self, spots: Array) -> Array:
        if self.basket.kind == "sum":
            units = np.array(self.basket.weights)
        else:
            chosen = spots == self.basket(spots)
            units = chosen / chosen.sum()
        return self.payoff.sign * np.append(-self.payoff.strike, units)

    def european(self) -> Payoff:
        return BasketOption(self.basket, self.payoff, float(self.exercise.times[-1]))

    def idle(self, markets: Sequence[Market], start: float, end: float) -> bool:
        """By Jensen's inequality, a convex payoff is worth holding if nothing that it delivers loses by the wait."""
        convex = self.basket.kind in ("sum", "max" if self.payoff.sign > 0 else "min")
        signs = np.sign(self.delivery(np.ones(len(markets))))
        return convex and bool((signs[:, None] * self.gains_by_waiting(markets, start, end)).min() >= -ROUNDING)

    def basis(self, context: Context, dates: Dates) -> Basis:
        """An exchange of two assets depends on their ratio alone, unless the model or a dividend knows their levels."""
        amounts = self.delivery(np.ones(len(context.markets)))
        exchange = amounts[0] == 0 and sorted(np.sign(amounts[amounts != 0])) == [-1, 1]
        if not exchange or not context.dynamics.homogeneous or pays_cash(context.markets):
            return super().basis(context, dates)
        log_forwards = self.log_discounted_forwards(context.markets, dates.times)[1:]
        return ExchangeBasis.of(amounts[1:], context, dates, log_forwards)

    def factors(self, spots: Array, variances: Array) -> Array:
        """The level; where the other assets stand; and volatilities. All but the first have light tails, on which
        polynomials take no extreme values."""
        if self.basket.kind == "sum":
            shares = abs(np.array(self.basket.weights))[:, None] * spots
            shares /= shares.sum(axis=0) + TINY
            rows = [self.basket(spots), shares[0], _volatility((shares * variances).sum(axis=0))]
            return np.array([*rows, _volatility(variances[0])])
        out, sign = np.empty((4, spots.shape[1])), 1.0 if self.basket.kind == "max" else -1.0
        _rank(sign, np.ascontiguousarray(spots), np.ascontiguousarray(variances), out)
        if len(spots) <= 2:  # There are no later spots, which leaves room for another volatility.
            out[2] = _volatility(variances.mean(axis=0))
        out[3] = _volatility(out[3])
        return out


def _volatility(variance: Array) -> Array:
    return np.sqrt(variance + _ADDED_VARIANCE)


@kernel
def _rank(sign: float, spots: Array, variances: Array, out: Array) -> None:
    """The first spot in order, which is the greatest if ``sign`` is 1; the root of the second's nearness to it; the
    total nearness of the later ones; and the mean of the variances, weighted by nearness."""
    first, second, weights, variance = lanes(), lanes(), lanes(), lanes()
    for column in range(0, spots.shape[1], TILE):
        size = min(TILE, spots.shape[1] - column)
        for i in range(size):
            first[i] = second[i] = -math.inf
            weights[i] = variance[i] = 0.0
        for asset in range(len(spots)):
            spot = spots[asset, column:]
            for i in range(size):
                second[i] = larger(second[i], smaller(first[i], sign * spot[i]))
                first[i] = larger(first[i], sign * spot[i])
        for asset in range(len(spots)):
            spot, own = spots[asset, column:], variances[asset, column:]
            for i in range(size):
                weight = _nearness(spot[i], sign * first[i])
                weights[i] += weight
                variance[i] += weight * own[i]
        for i in range(size):
            level = sign * first[i]
            near = _nearness(sign * second[i], level) if len(spots) > 1 else 0.0
            out[0, column + i], out[1, column + i] = level, math.sqrt(near)
            out[2, column + i], out[3, column + i] = weights[i] - 1.0 - near, variance[i] / weights[i]


@lanewise
def _nearness(a: float, b: float) -> float:
    """It is one for equal spots, and a half for spots that are about one yearly deviation apart."""
    return ((smaller(a, b) + TINY) / (larger(a, b) + TINY)) ** 4
