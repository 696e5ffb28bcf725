"""Autocallable notes on the worst of some assets, with their steps integrated out.

The payoff jumps at each date's levels, which makes Greeks noisy and spoils Sobol's points. Take a weighted sum x of
the increments of the paths' `Factor`, scaled to a standard normal. Given all the other noise, the log of every spot at
every date is linear in x, with a positive slope. So each event is a half-line: the note is called at date k if x is
at least c(k), earns that date's coupon if x is at least d(k), and is knocked in if x is under e. With

    A(k) = Phi(min of c(j) over j <= k),

it is called at k with the probability ``A(k - 1) - A(k)``, and pays that date's coupon with the probability
``max(A(k - 1) - Phi(d(k)), 0)``. With memory it also pays then the coupon of an earlier date j, if x is under all of
d(j) to d(k - 1). The loss at expiry is that at one x, drawn from the half-line on which there is a loss, times the
probability of that half-line. All of this is continuous in the spots and in the model, and has no bias.

Where the model has no such factor, the slopes are zero, and these probabilities are the zeros and ones of the path.

Griewank, Kuo, Leovey and Sloan (2018), "High dimensional integration of kinks and jumps: smoothing by
preintegration", Journal of Computational and Applied Mathematics 344.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from qlext.montecarlo.dynamics import Correlated
from qlext.montecarlo.paths import Segment
from qlext.montecarlo.payoff import Context, Edged, Label, PathPricer, Payoff, Preintegrable, Traits
from qlext.payoffs.cash_flows import Payments
from qlext.payoffs.monitoring.bridge import skews
from qlext.payoffs.preintegration.first_date import SplitAtFirstDate
from qlext.payoffs.preintegration.thresholds import (
    NO_SLOPE,
    accumulate,
    bridge_uniforms,
    factor_of,
    raise_to_bridges,
    raise_to_level,
)
from qlext.sampling.jit import TILE, Array, Integers, kernel, lanes
from qlext.sampling.maths import exp, inside_unit, inverse_normal, larger, normal_cdf, smaller
from qlext.sampling.tables import per_step

#: The names of the values beside the price and the cash flows.
CALLS, KNOCK_IN, COUPON_LEG, ANNUITY = "callProbabilities", "knockInProbability", "couponLegNPV", "couponAnnuity"
# A first date is split at a level if it is within this share of the time to the next, and so many deviations of it.
_SOON, _REACH = 0.25, 4.0
_ROUNDING = 1e-12  # A close that is this near a level, relatively, is at it.

#: The rows of a state: the weighted sum of the factor and its variance, and the threshold of the knock-in. Then come
#: each asset's slope and last log spot, and each date's two thresholds. A threshold is the shift of the factor, from
#: the path's own, at which its event starts.
_SUM, _SUM_VARIANCE, _KNOCK_IN, _FIXED_ROWS = range(4)


def reaches(performance: Any, level: Any) -> Any:
    """Whether a known performance is at or above a level."""
    return performance >= level * (1 - _ROUNDING)


@dataclass(frozen=True, eq=False)
class AutocallableNote(Payoff, Preintegrable, Edged):
    """The terms of `qlext.Autocallable`. A level is infinite at a date that does not have it."""

    notional: float
    #: One for each asset.
    initial_levels: Array
    #: The serial numbers of the observation dates; the performances at the past ones, and the times of the others.
    days: Integers
    past: Array
    times: Array
    #: For each of those dates. ``coupons`` is NaN where there is none.
    call_levels: Array
    coupon_levels: Array
    coupons: Array
    memory: bool
    payments: Payments
    #: Whether it has been knocked in. If not, it is watched at ``knock_in_times``, or always if they are None.
    knocked_in: bool
    knock_in_level: float
    knock_in_times: Array | None
    strike: float
    #: The time from which the factor is integrated out.
    integrated_from: float = 0.0

    @property
    def traits(self) -> Traits:
        return Traits(multi_asset=True, uses_factor=True, monitors=self.knock_in_times is None, discontinuous=True)

    @property
    def fixings(self) -> Array:
        return self.times if self.knock_in_times is None else np.union1d(self.times, self.knock_in_times)

    @cached_property
    def labels(self) -> Sequence[Label]:
        calls = (Label(CALLS, day) for day in self.days.tolist())
        return [*self.payments.labels, *calls, Label(KNOCK_IN), Label(COUPON_LEG), Label(ANNUITY)]

    @property
    def watched_today(self) -> bool:
        """Whether today's spots can knock it in."""
        return self.knock_in_times is None or 0.0 in self.knock_in_times

    def spot_range(self, context: Context, asset: int) -> tuple[float, float]:
        levels = [0.0, math.inf, *([self.knock_in_level] if self.watched_today else [])]
        if 0.0 in self.times:
            levels += [self.call_levels[len(self.past)], self.coupon_levels[len(self.past)]]
        spots, spot = np.multiply(levels, self.initial_levels[asset]), context.markets[asset].spot
        return min(spots[reaches(spot, spots)].max(), spot), spots[~reaches(spot, spots)].min()

    @property
    def first_date(self) -> float:
        return min(super().first_date, self.payments.first_date)

    def spot_features(self, context: Context, asset: int) -> tuple[Array, Array]:
        times, log_levels = self._jumps()
        log_performances = context.markets[asset].log_forward(times) - math.log(self.initial_levels[asset])
        return times, abs(log_performances - log_levels)

    def preintegrated(self, context: Context) -> Payoff:
        """The first step is too small a part of x to smooth a jump at its end, if the next date is far later."""
        (times, log_levels), first = self._jumps(), context.times[1:2].sum()
        later, jumps = self.times[self.times > first], log_levels[times == first]
        cut_at_jumps = self.traits.monitors and not context.dynamics.continuous
        if len(later) == 0 or len(jumps) == 0 or first > _SOON * later[0] or cut_at_jumps:
            return self
        worst = np.log([market.spot for market in context.markets] / self.initial_levels).min()
        nearest = jumps[abs(jumps - worst).argmin()]
        if abs(nearest - worst) > _REACH * max(asset.deviation(first) for asset in context.dynamics.assets):
            return self
        return SplitAtFirstDate(replace(self, integrated_from=first), nearest + np.log(self.initial_levels))

    def _jumps(self) -> tuple[Array, Array]:
        """The times after today at which the payoff jumps, and the logs of the performances at which it does."""
        watched = np.empty(0) if self.knock_in_times is None else self.knock_in_times
        times, to_come = np.concatenate([self.times, self.times, watched]), slice(len(self.past), None)
        levels = self.call_levels[to_come], self.coupon_levels[to_come], np.full(len(watched), self.knock_in_level)
        with np.errstate(divide="ignore"):
            return times[times > 0], np.log(np.concatenate(levels))[times > 0]

    def pricer(self, context: Context) -> PathPricer:
        return _Pricer(self, context)


def _factor_weights(times: Array, nodes: Array, start: float) -> Array:
    """The weight of the factor's step to each of ``nodes``, for observations at ``times``.

    The factor's values at the observations are each scaled to one variance and added up, so that x moves them all.
    """
    later = times[times > start]
    shares = 1 / np.sqrt(later - start)
    return np.append(np.cumsum(shares[::-1])[::-1], 0.0)[later.searchsorted(nodes)] * (nodes > start)


class _Pricer(PathPricer):
    def __init__(self, terms: AutocallableNote, context: Context) -> None:
        self._terms, assets, dates = terms, len(context.markets), len(terms.days)
        self._nodes, self._weights = (
            context.nodes(terms.times),
            _factor_weights(terms.times, context.times, terms.integrated_from),
        )
        self._watched = context.nodes([] if terms.knock_in_times is None else terms.knock_in_times)
        self._last = int(self._nodes.max(initial=0))
        #: The log of each asset's performance at each node, if its spot is at the forward.
        self._forwards = np.array([market.log_forward(context.times) for market in context.markets])
        self._forwards -= np.log(terms.initial_levels)[:, None]
        with np.errstate(divide="ignore"):
            self._log_levels = np.log([terms.call_levels, terms.coupon_levels])[:, len(terms.past) :]
            self._log_knock_in = float(np.log(terms.knock_in_level))
        barriers = terms.knock_in_level * terms.initial_levels
        self._bridges = [
            per_step(level=self._log_knock_in - forwards, skew=skews(context, asset, barriers[asset]))[: self._last + 1]
            for asset, forwards in enumerate(self._forwards if terms.traits.monitors else ())
        ]
        self._root = Correlated.of(context.dynamics).correlation_root
        self._dates = per_step(
            discount=terms.payments.discounts(context.market),
            coupon=np.nan_to_num(terms.coupons),
            has_coupon=np.isfinite(terms.coupons),
        )
        self._opening = self._opening_state([market.spot for market in context.markets])
        self.rows = len(self._opening)
        self.cost_by_node = assets * (2.5 if terms.traits.monitors else 0.3)
        self.cost_by_path = 2.0 + assets + dates * (1.5 + 0.05 * dates * terms.memory)

    def _parts(self, state: Array) -> tuple[Array, Array, Array]:
        """The rows of the slopes and of the last log spots; and those of the thresholds, of shape (2, dates, ...)."""
        assets = len(self._forwards)
        slopes, finals = (state[_FIXED_ROWS + k * assets : _FIXED_ROWS + (k + 1) * assets] for k in (0, 1))
        return slopes, finals, state[_FIXED_ROWS + 2 * assets :].reshape(2, -1, *state.shape[1:])

    def _opening_state(self, spots: Sequence[float]) -> Array:
        """What has been seen by today has a threshold that is infinite, one way or the other."""
        terms = self._terms
        state = np.zeros(_FIXED_ROWS + 2 * len(spots) + 2 * len(terms.days))
        slopes, finals, thresholds = self._parts(state)
        today = (spots / terms.initial_levels).min()
        seen = np.append(terms.past, [today] * (0.0 in terms.times))
        thresholds[:] = -math.inf
        levels = np.array([terms.call_levels, terms.coupon_levels])[:, : len(seen)]
        thresholds[:, : len(seen)][~reaches(seen, levels)] = math.inf
        knocked_in = terms.knocked_in or (terms.watched_today and not reaches(today, terms.knock_in_level))
        state[_KNOCK_IN], state[_SUM_VARIANCE], slopes[:] = math.inf if knocked_in else -math.inf, NO_SLOPE, NO_SLOPE
        # Unless the last date is to come, the final performance is known.
        finals[:] = 0.0 if self._last else np.log(seen[-1]) - self._forwards[:, 0]
        return state

    def start(self, size: int) -> Array:
        return self._opening[:, None].repeat(size, axis=1)

    def observe(self, state: Array, segments: Sequence[Segment]) -> None:
        first = segments[0]
        if first.first >= self._last:
            return
        slopes, finals, thresholds = self._parts(state)
        weights, totals = self._weights[first.first : first.span.stop], np.empty(first.log_spot.shape)
        factors = list(map(factor_of, segments))
        accumulate(weights, factors[0].level, state[_SUM], totals)
        accumulate(weights**2, factors[0].variance, state[_SUM_VARIANCE], totals)
        observed, watched = (_rows(first, nodes) for nodes in (self._nodes, self._watched))
        levels = self._log_levels[:, observed[0]]
        uniforms = bridge_uniforms(first, self._root) if self._terms.traits.monitors else None
        for asset, (segment, factor) in enumerate(zip(segments, factors, strict=True)):
            accumulate(weights, factor.covariance, slopes[asset], totals)
            path = segment.log_spot, self._forwards[asset, first.first :], totals
            for kind in (0, 1):
                raise_to_level(*path, observed[1], levels[kind], len(self._terms.past) + observed[0], thresholds[kind])
            if uniforms is not None:
                bridges = self._bridges[asset][first.first : first.span.stop]
                raise_to_bridges(bridges, segment, totals, uniforms[asset], state[_KNOCK_IN])
            elif count := len(watched[1]):
                raise_to_level(*path, watched[1], np.full(count, self._log_knock_in), np.full(count, _KNOCK_IN), state)
            if self._last < first.span.stop:
                finals[asset] = segment.log_spot[self._last - first.first]

    def finish(self, state: Array) -> Array:
        terms, (slopes, finals, thresholds) = self._terms, self._parts(state)
        dates, size = len(terms.days), state.shape[1]
        finals += self._forwards[:, self._last, None] - math.log(terms.strike)
        flows, reported = np.empty((dates, size)), np.empty((dates + 3, size))
        price = np.empty(size)
        _settle(self._dates, terms.memory, terms.notional, state, slopes, finals, thresholds, price, flows, reported)
        return np.vstack([price, terms.payments.by_date(flows), reported])


def _rows(segment: Segment, nodes: Integers) -> tuple[Integers, Integers]:
    """`Segment.rows_at`, as the positions and the rows."""
    positions = np.arange(*nodes.searchsorted((segment.span.start, segment.span.stop)))
    return positions, nodes[positions] - segment.first


@kernel
def _settle(
    dates: Any,
    memory: bool,
    notional: float,
    state: Array,
    slopes: Array,
    finals: Array,
    thresholds: Array,
    price: Array,
    flows: Array,
    reported: Array,
) -> None:
    """Write the price, each date's flow, and the values that are reported after those. ``thresholds`` is used up.

    ``finals`` has the log of each asset's last performance over the strike.
    """
    own, scale, alive, bound, window = lanes(), lanes(), lanes(), lanes(), lanes()
    paid, units, scratch = lanes(), lanes(), lanes()
    count = len(dates)
    for column in range(0, len(price), TILE):
        value, knock_in = price[column:], reported[count, column:]
        coupon_leg, annuity = reported[count + 1, column:], reported[count + 2, column:]
        total, variance, watched = state[_SUM, column:], state[_SUM_VARIANCE, column:], state[_KNOCK_IN, column:]
        for i in range(TILE):
            scale[i] = math.sqrt(variance[i])
            own[i], alive[i], bound[i] = total[i] / scale[i], 1.0, watched[i]
        for i in range(TILE):
            value[i] = coupon_leg[i] = annuity[i] = 0.0

        for k in range(count):
            call, missed, discount = thresholds[0, k, column:], thresholds[1, k, column:], notional * dates[k].discount
            for i in range(TILE):
                missed[i] = normal_cdf(own[i] + scale[i] * missed[i])
            for i in range(TILE):
                window[i], paid[i], units[i] = alive[i], 0.0, 0.0
            for j in range(k, -1 if memory else k - 1, -1):
                earlier, coupon, unit = thresholds[1, j, column:], dates[j].coupon, dates[j].has_coupon
                if j < k:
                    for i in range(TILE):
                        window[i] = smaller(window[i], earlier[i])
                for i in range(TILE):
                    chance = larger(window[i] - missed[i], 0.0)
                    paid[i] += coupon * chance
                    units[i] += unit * chance
            for i in range(TILE):
                scratch[i] = smaller(normal_cdf(own[i] + scale[i] * call[i]), alive[i])
                bound[i] = smaller(bound[i], call[i])
            called, flow = reported[k, column:], flows[k, column:]
            for i in range(TILE):
                called[i], alive[i] = alive[i] - scratch[i], scratch[i]
            for i in range(TILE):
                coupon_leg[i] += discount * paid[i]
                annuity[i] += discount * units[i]
            for i in range(TILE):
                paid[i] += called[i]
            for i in range(TILE):
                flow[i] = notional * paid[i]
                value[i] += discount * paid[i]

        for i in range(TILE):
            knock_in[i] = normal_cdf(own[i] + scale[i] * bound[i])
        _lose(own, scale, bound, slopes, finals, column, scratch)
        flow, discount = flows[count - 1, column:], notional * dates[count - 1].discount
        for i in range(TILE):
            flow[i] += notional * (alive[i] - scratch[i])
            value[i] += discount * (alive[i] - scratch[i])


@kernel
def _lose(own: Array, scale: Array, bound: Array, slopes: Array, finals: Array, column: int, loss: Array) -> None:
    """The share of the notional that is lost at expiry, if the note gets there knocked in under the shift ``bound``."""
    chance, shift, worst = lanes(), lanes(), lanes()
    for i in range(TILE):
        shift[i], worst[i] = -math.inf, 0.0
    for asset in range(len(slopes)):
        slope, final = slopes[asset, column:], finals[asset, column:]
        for i in range(TILE):
            shift[i] = larger(shift[i], -final[i] / slope[i])
    for i in range(TILE):
        chance[i] = normal_cdf(own[i] + scale[i] * smaller(shift[i], bound[i]))
    for i in range(TILE):
        shift[i] = inside_unit(chance[i] * normal_cdf(own[i]))
    for i in range(TILE):
        shift[i] = (inverse_normal(shift[i]) - own[i]) / scale[i]
    for asset in range(len(slopes)):
        slope, final = slopes[asset, column:], finals[asset, column:]
        for i in range(TILE):
            worst[i] = smaller(worst[i], final[i] + slope[i] * shift[i])
    for i in range(TILE):
        loss[i] = chance[i] * (1.0 - exp(worst[i]))
