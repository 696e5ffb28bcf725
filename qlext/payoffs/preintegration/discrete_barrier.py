"""A barrier that is watched on dates, with its jumps integrated out, for its Greeks.

Given the variance path, the log of the spot y has independent normal increments, of total variance w. Over a run of
dates, hold their Brownian bridge fixed and let only their sum vary. Adding ``x (w(k) - w(start))`` to y(k) at each date
k of the run does just that, and with W and Z the run's variance and noise, ``x + Z / W`` is normal with the variance
``1 / W``. The path survives the run if x lies in an interval. So its weight is multiplied by the probability of that,
and it goes on from an x that is drawn within the interval. On the last run the payoff is integrated over the interval.

The samples are then continuous in the spot and in the model. With one date in each run, this is the one-step survival
of Glasserman and Staum (2001), "Conditioning on one-step survival for barrier option simulations", Operations Research
49. Longer runs smooth over more, so they are short only while the barrier is near for the time that has passed.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qlext.montecarlo.paths import Segment
from qlext.montecarlo.payoff import Context, PathPricer, Payoff
from qlext.payoffs.striked import Black, Striked
from qlext.sampling.jit import Array, Integers, kernel, select
from qlext.sampling.maths import TINY, exp, inside_unit, inverse_normal, larger, normal_cdf, smaller

_REACH = 1.5  # The first run ends when the barrier is within this many standard deviations.
_GROWTH = 2.0  # Each later one ends at this many times the time.

# The rows of a state: the weight, the rebates so far, and what the draws of x have added to y. Then, of the present
# run: the interval, and the noise and the variance at its start. Last, y's mean, noise and variance at the latest date.
_WEIGHT, _REBATES, _ADDED, _LOW, _HIGH, _START_NOISE, _START_VARIANCE, _MEAN, _NOISE, _VARIANCE = range(10)


@dataclass(frozen=True, eq=False)
class PreintegratedBarrier(Payoff):
    """The terms are those of `Barrier`."""

    payoff: Striked
    expiry: float
    low: float
    high: float
    knock_in: bool
    rebate: float
    #: The times after today at which it is watched; and those at which a run ends, of which the last is the expiry.
    monitoring: Array
    ends: Array

    @property
    def fixings(self) -> Array:
        return np.union1d(self.monitoring, [self.expiry])

    def pricer(self, context: Context) -> PathPricer:
        return _Pricer(self, context)


def ends_of_runs(context: Context, times: Array, distances: Array, expiry: float) -> Array:
    """For a barrier that is at those distances from the forward at those times."""
    ends: list[float] = []
    for time, distance in zip(times, distances, strict=True):
        if time > expiry / _GROWTH:
            break
        if time >= _GROWTH * ends[-1] if ends else distance < _REACH * context.dynamics.deviation(time):
            ends.append(time)
    return np.array([*ends, expiry])


class _Pricer(PathPricer):
    rows = 10
    cost_by_node = 0.6

    def __init__(self, terms: PreintegratedBarrier, context: Context) -> None:
        market, self._terms = context.market, terms
        self._ends, self._expiry = context.nodes(terms.ends[:-1]), context.nodes([terms.expiry])
        log_forwards, self._discounts = market.log_forward(context.times), market.discount(context.times)
        watched = np.isin(context.times, terms.monitoring)
        with np.errstate(divide="ignore"):
            self._levels = np.log([terms.low, terms.high]) - log_forwards[:, None]
        self._levels[~watched] = -math.inf, math.inf
        # A rebate is paid at the end of its run, but for the interest until then, which goes by the path's own hit.
        run_ends = np.minimum(terms.ends.searchsorted(context.times), len(terms.ends) - 1)
        self._interest = self._discounts - market.discount(terms.ends)[run_ends]
        self._log_forward, self._discount = log_forwards[self._expiry[0]], self._discounts[self._expiry[0]]
        self._vanilla = Black([terms.payoff], self._log_forward, self._discount)
        self._controlled, self.cost_by_path = context.spot_controls, 8.0 * len(terms.ends)

    def start(self, size: int) -> Array:
        state = super().start(size)
        state[_WEIGHT], state[_LOW], state[_HIGH] = 1.0, -math.inf, math.inf
        return state

    def observe(self, state: Array, segments: Sequence[Segment]) -> None:
        (segment,) = segments
        path, done = (segment.log_spot, segment.log_mean, segment.log_variance), 0
        tables = self._levels[segment.first :], self._interest[segment.first :]
        for _, row in segment.rows_at(self._ends):
            _narrow(*tables, np.arange(done + 1, row + 1), *path, state)
            _end_run(self._discounts[segment.first + row], state)
            done = row
        last = min(len(segment.log_spot) - 1, self._expiry[0] - segment.first)
        _narrow(*tables, np.arange(done + 1, last + 1), *path, state)

    def finish(self, state: Array) -> Array:
        terms, (sign, strike, units, cash) = self._terms, self._terms.payoff
        out = np.empty((2, state.shape[1]))
        log_strike = math.log(max(strike, TINY)) - self._log_forward
        _last_run(sign, log_strike, units * math.exp(self._log_forward), cash, state, out)
        alive, option = out * state[_WEIGHT] * self._discount
        vanilla, gain = self._vanilla(state[_MEAN], state[_VARIANCE])
        if terms.knock_in:
            value = vanilla - option + terms.rebate * alive
        else:
            value = option + terms.rebate * (state[_REBATES] + state[_WEIGHT] * self._discount - alive)
        return np.array([value, gain][: 1 + self._controlled])


@kernel
def _narrow(
    levels: Array, interest: Array, rows: Integers, log_spot: Array, log_mean: Array, log_variance: Array, state: Array
) -> None:
    """Narrow the interval to the x that survive some rows too."""
    low, high, rebates = state[_LOW], state[_HIGH], state[_REBATES]
    weight, added, start = state[_WEIGHT], state[_ADDED], state[_START_VARIANCE]
    for row in rows:
        y, w, under, over, owed = log_spot[row], log_variance[row], levels[row, 0], levels[row, 1], interest[row]
        for i in range(len(low)):
            inverse, level = 1.0 / larger(w[i] - start[i], 1e-100), y[i] + added[i]
            hit = (low[i] < 0.0) & (high[i] > 0.0) & ((level <= under) | (level >= over))
            rebates[i] += select(hit, owed * weight[i], 0.0)
            low[i], high[i] = larger(low[i], (under - level) * inverse), smaller(high[i], (over - level) * inverse)
    for row in rows[-1:]:
        for i in range(len(low)):
            state[_MEAN, i], state[_VARIANCE, i] = log_mean[row, i], log_variance[row, i]
            state[_NOISE, i] = log_spot[row, i] - log_mean[row, i]


@kernel
def _end_run(discount: float, state: Array) -> None:
    """Weigh the paths by their survival, and draw the survivors."""
    for i in range(state.shape[1]):
        deviation = math.sqrt(larger(state[_VARIANCE, i] - state[_START_VARIANCE, i], 1e-100))
        own = (state[_NOISE, i] - state[_START_NOISE, i]) / deviation
        under = normal_cdf(own + deviation * state[_LOW, i])
        survival = larger(normal_cdf(own + deviation * state[_HIGH, i]) - under, 0.0)
        drawn = inverse_normal(inside_unit(under + survival * normal_cdf(own)))
        state[_REBATES, i] += discount * state[_WEIGHT, i] * (1.0 - survival)
        state[_WEIGHT, i] *= survival
        state[_ADDED, i] += deviation * (drawn - own)
        state[_LOW, i], state[_HIGH, i] = -math.inf, math.inf
        state[_START_NOISE, i], state[_START_VARIANCE, i] = state[_NOISE, i], state[_VARIANCE, i]


@kernel
def _last_run(sign: float, log_strike: float, units: float, cash: float, state: Array, out: Array) -> None:
    """The probability of surviving it, and the mean of ``units * exp(y) + cash`` where it is also in the money."""
    for i in range(state.shape[1]):
        deviation = math.sqrt(larger(state[_VARIANCE, i] - state[_START_VARIANCE, i], 1e-100))
        own = (state[_NOISE, i] - state[_START_NOISE, i]) / deviation
        low, high = own + deviation * state[_LOW, i], own + deviation * state[_HIGH, i]
        out[0, i] = larger(normal_cdf(high) - normal_cdf(low), 0.0)
        centre = state[_MEAN, i] + state[_START_NOISE, i] + state[_ADDED, i]
        struck = (log_strike - centre) / deviation
        low, high = select(sign > 0.0, larger(low, struck), low), select(sign > 0.0, high, smaller(high, struck))
        high = larger(high, low)
        asset = exp(centre + 0.5 * deviation**2) * (normal_cdf(high - deviation) - normal_cdf(low - deviation))
        out[1, i] = units * asset + cash * (normal_cdf(high) - normal_cdf(low))
