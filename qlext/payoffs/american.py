"""American and Bermudan calls and puts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qlext.montecarlo.exercise.dates import Dates
from qlext.montecarlo.exercise.payoff import Control, EarlyExercise
from qlext.montecarlo.exercise.regression import LOG_SPOT, VARIANCE, Basis
from qlext.montecarlo.market import Market
from qlext.montecarlo.payoff import Context, Payoff
from qlext.payoffs.claims import Claim, Transforms, Window
from qlext.payoffs.splines import SplineBasis
from qlext.payoffs.striked import Striked
from qlext.payoffs.vanilla import Vanillas
from qlext.sampling.jit import Array

# Of the control, for each standard deviation in half its window. More would remove no noise that a hedge leaves.
_TERMS_A_DEVIATION, _MOST_TERMS = 5.5, 96
_ROUNDING = 1e-13  # Of the log of a discount factor.


@dataclass(frozen=True, eq=False)
class EarlyVanilla(EarlyExercise):
    """Exercise pays ``max(sign * (S - strike), 0)``."""

    sign: float
    strike: float

    @property
    def unbounded(self) -> bool:
        return self.sign > 0

    def exercise_value(self, spots: Array) -> Array:
        return np.maximum(spots[0] - self.strike if self.sign > 0 else self.strike - spots[0], 0.0)

    def european(self) -> Payoff:
        return Vanillas(float(self.exercise.times[-1]), (Striked.plain(self.sign, self.strike),))

    def idle(self, markets: Sequence[Market], start: float, end: float) -> bool:
        """By Jensen's inequality, holding until ``end`` is worth at least the exercise value on the forward."""
        (market,) = markets
        times = np.union1d([start, end], market.times[(market.times > start) & (market.times < end)])
        discounts = np.log(self.payment_discounts(market, times))
        spots = discounts + market.log_forward(times)
        of_spot, of_strike = self.sign * (spots[-1] - spots), self.sign * (discounts - discounts[-1])
        # The gain from holding is linear in the spot: it must not be negative at the strike, nor far in the money.
        far = of_spot if self.sign > 0 else of_strike
        return bool(min(far.min(), (of_spot + of_strike).min()) >= -_ROUNDING)

    def basis(self, context: Context, dates: Dates) -> Basis:
        discounts = self.payment_discounts(context.market, dates.times)
        return SplineBasis.of(self.sign, self.strike, context, dates, discounts)

    def control(self, context: Context, times: Array) -> Control | None:
        if (law := context.dynamics.affine_law(times)) is None:
            return None
        log_forwards, discount = context.market.log_forward(times), float(context.market.discount(times[-1]))
        window = Window.around(log_forwards[-1], law, times)
        terms = _TERMS_A_DEVIATION * window.half_width / context.dynamics.deviation(times[-1])
        window = window._replace(terms=min(16 * math.ceil(terms / 16), _MOST_TERMS))
        claim = Claim.like(Striked.plain(self.sign, self.strike), window)
        valuation = Transforms(window, law, log_forwards).valuation(claim.coefficients)

        def control(date: int, position: Array) -> Array:
            log_spots = position[LOG_SPOT, 0]
            if date == len(times) - 1:
                return discount * claim(log_spots)
            variances = np.ascontiguousarray(position[VARIANCE, 0])
            return discount * valuation(np.full(len(log_spots), date), log_spots, variances)

        return control
