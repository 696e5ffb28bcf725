"""American and Bermudan calls and puts."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qlext.montecarlo.dividends import LOG_OF_ZERO
from qlext.montecarlo.dynamics import Affine, AffineLaw, Dynamics, Skewed
from qlext.montecarlo.exercise.dates import Dates
from qlext.montecarlo.exercise.payoff import ROUNDING, Control, EarlyExercise
from qlext.montecarlo.exercise.regression import LOG_SPOT, VARIANCE, Basis
from qlext.montecarlo.market import Market
from qlext.montecarlo.payoff import Context, Payoff
from qlext.payoffs.controls.claims import Claim, Transforms, Window
from qlext.payoffs.regression.splines import SplineBasis
from qlext.payoffs.striked import Striked
from qlext.payoffs.vanilla import Vanillas
from qlext.sampling.jit import Array

# Of the control, for each standard deviation in half its window. More would remove no noise that a hedge leaves.
_TERMS_A_DEVIATION, _MOST_TERMS = 4.5, 128
# A path that leaves the window is an outlier in every regression. So the window is wider than a control's usual one,
# and lies up to this share of its half towards the heavier tail, by how fast the variance moves with the log spot.
_WIDENING, _LEAN, _STEEP_SLOPE = 1.4, 0.35, 0.2
_FEWEST_DEVIATIONS = 10.0
# It also reaches so far that jumps leave it with at most the probability exp(-12), by Chernoff's bound at these powers.
_TAIL_EXPONENT, _POWERS = 12.0, 2.0 ** np.arange(-1.0, 6.5, 0.5)
_INSTANT = 1e-6  # Over this share of the life, the variance does not move.
_BUMPED_TIME = 0.12  # The spot is bumped as if the payoff came after this share of the life.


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

    def delivery(self, spots: Array) -> Array:
        return self.sign * np.array([-self.strike, 1.0])

    def european(self) -> Payoff:
        return Vanillas(float(self.exercise.times[-1]), (Striked.plain(self.sign, self.strike),))

    def idle(self, markets: Sequence[Market], start: float, end: float) -> bool:
        """By Jensen's inequality, holding until ``end`` is worth at least the exercise value on the forward."""
        of_cash, of_spot = self.sign * self.gains_by_waiting(markets, start, end)
        # The gain from holding is linear in the spot: it must not be negative at the strike, nor far in the money.
        far = of_spot if self.sign > 0 else -of_cash
        return bool(min(far.min(), (of_spot - of_cash).min()) >= -ROUNDING)

    def spot_features(self, context: Context, asset: int) -> tuple[Array, Array]:
        """An American policy holds only near its training paths, which have not spread far at its first dates."""
        first, expiry = self.exercise.times[[0, -1]]
        time = max(first, _BUMPED_TIME * expiry) if self.exercise.american else self.first_date
        return np.array([time]), np.zeros(1)

    def basis(self, context: Context, dates: Dates) -> Basis:
        discounts = self.payment_discounts(context.market, dates.times)
        return SplineBasis.of(self.sign, self.strike, context, dates, discounts)

    def control(self, context: Context, times: Array) -> Control | None:
        if (law := Affine.of(context.dynamics).affine_law(times)) is None:
            return None
        log_forwards, discount = context.market.log_forward(times), float(context.market.discount(times[-1]))
        window = _window(context.dynamics, law, times, log_forwards[-1])
        claim = Claim.like(Striked.plain(self.sign, self.strike), window)
        valuation = Transforms(window, law, log_forwards).valuation(claim.coefficients)
        # Between two dividends it follows the option whose strike is higher by the cash to come.
        paid = context.market.dividends.paid(times, context.market.log_forward)
        scales = 1 + np.exp(log_forwards[-1]) * (paid[-1] - paid) / (self.strike or math.inf)

        def control(date: int, position: Array) -> Array:
            log_spots = position[LOG_SPOT, 0] - math.log(scales[date])
            if date == len(times) - 1:
                values = claim(log_spots)
            else:
                variances = np.ascontiguousarray(position[VARIANCE, 0])
                values = valuation(np.full(len(log_spots), date), log_spots, variances)
            if paid[-1] > 0:  # A spot that has reached zero stays there, far outside the window.
                values[log_spots < 0.5 * LOG_OF_ZERO] = self.strike * (self.sign < 0)
            return discount * scales[date] * values

        return Control(control, window.centre - window.half_width if paid[-1] > 0 else -math.inf)


def _window(dynamics: Dynamics, law: AffineLaw, times: Array, log_forward: float) -> Window:
    deviation = dynamics.deviation(times[-1])
    half_width = max(_WIDENING * Window.around(log_forward, law, times).half_width, _FEWEST_DEVIATIONS * deviation)
    lean = _LEAN * float(np.clip(Skewed.of(dynamics).variance_slopes(times).mean() / _STEEP_SLOPE, -1.0, 1.0))
    if not dynamics.continuous:
        low = max((1 - lean) * half_width, _reach(dynamics, times[-1], -1.0))
        high = max((1 + lean) * half_width, _reach(dynamics, times[-1], 1.0))
        half_width, lean = 0.5 * (high + low), (high - low) / (high + low)
    terms = min(16 * math.ceil(_TERMS_A_DEVIATION * half_width / deviation / 16), _MOST_TERMS)
    return Window(log_forward + lean * half_width, half_width, terms)


def _reach(dynamics: Dynamics, time: float, sign: float) -> float:
    """How far the log of the spot may move to one side, if the variance stays as it is today."""
    with np.errstate(over="ignore", invalid="ignore"):
        moments = np.array([dynamics.log_moment(sign * power, _INSTANT * time, False) for power in _POWERS]) / _INSTANT
    return float(np.nanmin((moments + _TAIL_EXPONENT) / _POWERS))
