"""The gains of a hedge as control variates.

Over a step, the return of the spot over its forward and the excess of V over its expectation both have mean zero. So
has any sum of them with weights that are known as each step starts. With the contract's hedge ratios for weights, the
two sums follow its payoff closely. The ratios are from a coarse solution of the backward equation, and an error in them
costs variance and never moves a price.

A note on the worst of several assets is hedged as a note on one, at the *soft* minimum of their log performances x:

    y = -w log(sum of exp(-x_i / w)).

Each asset takes the share ``dy / dx_i`` of the ratios that it would have alone at y. The width w is about how far the
performances will drift apart before they matter, so y is about what the worst will then be.

Clewlow and Carverhill (1994), "On the simulation of contingent claims", Journal of Derivatives 2.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from qlext.montecarlo.dynamics import Correlated, Dynamics, Polynomial
from qlext.montecarlo.market import TODAY, Market
from qlext.montecarlo.paths import Segment
from qlext.montecarlo.payoff import Context, PathPricer, Payoff, Prepared, Traits, Wrapped
from qlext.payoffs.autocallable import AutocallableNote
from qlext.payoffs.barrier import Barrier
from qlext.payoffs.vanilla import Vanillas
from qlext.pde.heston.adi import differences
from qlext.pde.heston.backward import Solver
from qlext.pde.heston.legs import NUDGE, Leg, legs_of, opening
from qlext.pde.heston.plan import Equation, Plan, Solvable
from qlext.pde.heston.pricing import lasts
from qlext.sampling.jit import TILE, Array, Integers, index_lanes, kernel, lanes, lanewise, select
from qlext.sampling.maths import exp, larger, log, smaller, whole_index
from qlext.sampling.tables import per_step

_FINENESS = 2  # On a real surface, one leaves half as much variance again. What two leaves is mostly the steps' own.
_MOST_ROWS, _BINS = 160, 4096  # Of a table, in time; and of the index that finds the nearest node without a search.
_AHEAD = 0.3  # A step takes the ratios of the last row before this share of it has passed.
_SOFTNESS = 1.5  # The width of the soft minimum, in standard deviations of the gap between two performances.
_WORKING_SLOPE = 0.5  # The hedge works if the slope on its gains is within this of one.
_WORK_A_HEDGE, _WORK_A_SOFT_MINIMUM = 1.2, 0.6


class _Ratios(NamedTuple):
    """Those of one leg on one asset, with x the log of the spot."""

    times: Array
    #: By time, spot, variance and layer: dU/dx and dU/dV, and their derivatives d2U/dx2, d2U/dxdV and d2U/dV2.
    values: Any
    log_spots: Array
    variances: Array
    #: The nearest node for each of some equal bins of x, and of the square root of V from zero.
    spot_index: Any
    variance_index: Any

    @classmethod
    def of(cls, leg: Leg, equation: Equation, market: Market) -> "_Ratios":
        solver = Solver(leg, Plan.of(leg, equation, market), equation, market, _FINENESS)
        stride, x, v = math.ceil(len(solver.grid.steps) / _MOST_ROWS), np.log(solver.spots), solver.variances
        u = np.array([layers.transpose(1, 2, 0).copy() for k, layers in solver.march() if k % stride == 0][::-1])
        (by_x, twice_by_x), (by_v, twice_by_v) = differences(x), differences(v)
        delta = _derivative(by_x, u, 1)
        rows = delta, _derivative(by_v, u, 2), _derivative(twice_by_x, u, 1), _derivative(by_v, delta, 2)
        values = np.stack([*rows, _derivative(twice_by_v, u, 2)], axis=-1, dtype=np.float32)
        values[~np.isfinite(values)] = 0.0
        indices = _nearest(x, x[0]), _nearest(np.sqrt(v), 0.0)
        return cls(solver.grid.times[:-1:stride].copy(), values, x, v, *indices)


def _derivative(bands: Array, u: Array, axis: int) -> Array:
    weights = bands.reshape(3, -1, *[1] * (u.ndim - 1 - axis))
    return weights[0] * np.roll(u, 1, axis) + weights[1] * u + weights[2] * np.roll(u, -1, axis)


def _nearest(nodes: Array, start: float) -> Any:
    middles = start + (np.arange(_BINS + 1) + 0.5) * (nodes[-1] - start) / _BINS
    return (0.5 * (nodes[1:] + nodes[:-1])).searchsorted(middles).astype(np.uint16)


@dataclass(frozen=True, eq=False)
class Hedged(Wrapped, Prepared):
    """A payoff with two more controls. It sees the paths at every node."""

    option: Barrier | Vanillas | AutocallableNote
    #: By leg and by asset; None for a leg that has ended.
    ratios: Sequence[Sequence[_Ratios] | None] = ()

    @property
    def traits(self) -> Traits:
        return self.option.traits._replace(spots=True, monitors=True, uses_factor=False)

    def prepared(self, dynamics: Dynamics, markets: Sequence[Market], controlled: bool) -> Payoff:
        if self.ratios:
            return self
        equations = [equation for model in dynamics.assets if (equation := Solvable.of(model).equation())]
        alone = (self.legs(asset, market) for asset, market in enumerate(markets))
        ratios = [
            [_Ratios.of(*each) for each in zip(legs, equations, markets, strict=True)]
            if all(map(lasts, legs, markets))
            else None
            for legs in zip(*alone, strict=True)
        ]
        return replace(self, ratios=ratios) if any(ratios) else self.option

    def legs(self, asset: int, market: Market) -> list[Leg]:
        """Those of the contract on one of its assets alone."""
        return legs_of(self.alone(asset), market) or []

    def alone(self, asset: int) -> Payoff:
        """The contract on one of its assets."""
        if isinstance(option := self.option, AutocallableNote):
            return replace(option, initial_levels=option.initial_levels[asset : asset + 1])
        return option

    def log_initial_levels(self) -> Array:
        """What each asset's performance is measured from."""
        return np.log(self.option.initial_levels) if isinstance(self.option, AutocallableNote) else np.zeros(1)

    def pricer(self, context: Context) -> PathPricer:
        return _Pricer(self, context)


def hedged(payoff: Payoff) -> Payoff:
    """The payoff with a hedge, if it is of a kind that has one. Each asset's model must be `Solvable`."""
    if isinstance(payoff, Barrier | Vanillas | AutocallableNote) and payoff.prices == 1:
        return Hedged(payoff) if payoff.fixings.max(initial=0.0) > TODAY else payoff
    return payoff


class _Pricer(PathPricer):
    """The state has the option's own rows, the two gains, and the layers of each leg that is hedged."""

    smallest_block = 4 * TILE

    def __init__(self, terms: Hedged, context: Context) -> None:
        # Under a leverage a segment has no running total that the option reads, so it can be shown its fixings alone.
        sparse = not (terms.option.traits.monitors or context.dynamics.homogeneous)
        self._fixings = context.nodes(np.union1d([0.0], terms.fixings)) if sparse else None
        own = context if self._fixings is None else replace(context, times=context.times[self._fixings])
        self._option, origins = (option := terms.option.pricer(own)), terms.log_initial_levels()
        #: Each asset's log performance at each node, if its spot is at the forward.
        self._forwards = np.array([market.log_forward(context.times) for market in context.markets]) - origins[:, None]
        spots = np.array([market.spot for market in context.markets]) * np.exp(origins[0] - origins)
        first = replace(context.markets[spots.argmin()], spot=float(spots.min()))
        legs = zip(terms.legs(0, first), terms.ratios, strict=True)
        self._legs = [_HedgedLeg(leg, ratios, context, first, origins) for leg, ratios in legs if ratios]
        self._widths = _soft_widths(context, terms.option) if len(origins) > 1 else np.empty(0)
        self.rows = option.rows + 2 + sum(len(leg.opening) for leg in self._legs)
        self.tail_time, self.power, self.cost_by_path = option.tail_time, option.power, option.cost_by_path
        work = _WORK_A_HEDGE * len(self._legs) + _WORK_A_SOFT_MINIMUM * (len(origins) > 1)
        self.cost_by_node = option.cost_by_node * len(own.times) / len(context.times) + work * len(origins)

    def largest_surprise(self, slopes: Array) -> float:
        """Once the samples show that the hedge works, only a jump of the payoff can escape it. Stressed paths, on which
        it always loses, would suggest far more."""
        return sum(leg.jump for leg in self._legs) if abs(slopes[-2] - 1) < _WORKING_SLOPE else math.inf

    def start(self, size: int) -> Array:
        own = np.concatenate([np.zeros(2), *(leg.opening for leg in self._legs)])
        return np.vstack([self._option.start(size), own[:, None].repeat(size, axis=1)])

    def observe(self, state: Array, segments: Sequence[Segment]) -> None:
        if shown := segments if self._fixings is None else _at_nodes(segments, self._fixings):
            self._option.observe(state[: self._option.rows], shown)
        gains, row = state[self._option.rows : self._option.rows + 2], self._option.rows + 2
        nodes = slice(segments[0].first, segments[0].span.stop)
        forwards, shape = np.ascontiguousarray(self._forwards[:, nodes]), segments[0].log_spot.shape
        if len(segments) == 1:
            soft = worst = segments[0].log_spot + forwards[0, :, None]
            shares = np.empty((1, 0, 0))
        else:
            shares, (soft, worst) = np.array([each.log_spot for each in segments]), np.empty((2, *shape))
            _soft_minimum(forwards, self._widths[nodes], shares, soft, worst)
        for leg in self._legs:
            leg.follow(segments, soft, worst, shares, state[row : (row := row + len(leg.opening))], gains)

    def finish(self, state: Array) -> Array:
        rows = self._option.rows
        return np.vstack([self._option.finish(state[:rows]), state[rows : rows + 2]])


def _at_nodes(segments: Sequence[Segment], nodes: Integers) -> list[Segment]:
    """The segments as they would be if only those nodes were observed, but for their first rows; or none."""
    if not (found := list(segments[0].rows_at(nodes))):
        return []
    rows, names = [0, *(row for _, row in found)], ("log_spot", "log_mean", "log_variance", "paid")
    kept = ({name: array[rows] for name in names if (array := getattr(each, name)) is not None} for each in segments)
    return [each._replace(first=found[0][0] - 1, **own) for each, own in zip(segments, kept, strict=True)]


def _soft_widths(context: Context, note: Any) -> Array:
    """For each node. The horizon is between the next date, which may call the note, and its last."""
    root, expiry = Correlated.of(context.dynamics).correlation_root, note.times[-1]
    deviations = np.array([model.deviation(expiry) for model in context.dynamics.assets])
    covariance = root @ root.T * np.outer(deviations, deviations) / expiry
    gap = 2 * (np.trace(covariance) - covariance.sum() / len(root)) / (len(root) - 1)
    following = note.times[np.minimum(note.times.searchsorted(context.times, "right"), len(note.times) - 1)]
    horizons = np.sqrt(np.maximum(following - context.times, 0.0) * np.maximum(expiry - context.times, 0.0))
    return np.maximum(_SOFTNESS * np.sqrt(np.maximum(gap * horizons, 0.0)), 1e-4)


class _HedgedLeg:
    """A leg on the nodes of a simulation. Its levels are those of the first asset, whose ``market`` has the worst
    performance."""

    def __init__(self, leg: Leg, ratios: Sequence[_Ratios], context: Context, market: Market, origins: Array) -> None:
        self.opening, self._ratios, self._origin = opening(leg, market).state, ratios, origins[0]
        self._events = [event for event in leg.events if event.time > TODAY]
        self._nodes = context.nodes([event.time for event in self._events])
        last = self._events[-1]
        levels = np.array([level for level in (*last.levels, leg.low, leg.high) if 0 < level < math.inf])
        under, over = (last.action(levels * (1 + side * NUDGE))[1][0, 0] for side in (-1, 1))
        #: The largest in what it pays at the end, across a level or a barrier.
        self.jump = float(
            abs(np.where(np.isin(levels, (leg.low, leg.high)), leg.rebate, under) - over).max(initial=0.0)
        )
        times, self._steps = context.times[: self._nodes[-1] + 1], []
        for model, table, origin in zip(context.dynamics.assets, ratios, origins, strict=True):
            moments = Polynomial.of(model).step_moments(times)
            assert moments is not None
            with np.errstate(divide="ignore"):
                low, high = np.log([leg.low, leg.high]) - origins[0]
            rows = table.times.searchsorted(times[:-1] + _AHEAD * np.diff(times)).clip(1) - 1.0
            # Over the instant of a dividend's drop, the spot's return does not have mean zero.
            hedges = np.diff(times) > TODAY
            inflow, decay, _ = moments.variance.T
            steps = per_step(row=rows, hedges=hedges, inflow=inflow, decay=decay, origin=origin, low=low, high=high)
            self._steps.append(steps)

    def follow(
        self, segments: Sequence[Segment], soft: Array, worst: Array, shares: Array, layers: Array, gains: Array
    ) -> None:
        """Add to the gains over a segment, and carry the layers through its events."""
        first, done = segments[0].first, 0
        last = min(len(soft) - 1, int(self._nodes[-1]) - first)
        for position, row in [*segments[0].rows_at(self._nodes), (None, last)]:
            for asset, each in enumerate(segments if row > done else ()):
                paths = each.log_spot, each.variance, each.quadratic_variation, soft, worst, shares[asset]
                steps, watches = self._steps[asset][first : first + row], asset == len(segments) - 1
                _gain(steps, done, self._ratios[asset], *paths, watches, layers, gains)
            if position is not None:
                alive = np.flatnonzero(layers[0])
                kept, _ = self._events[position].action(np.exp(worst[row, alive] + self._origin))
                layers[:, alive] = (kept * layers[:, None, alive]).sum(axis=0)
            done = row


@kernel
def _soft_minimum(forwards: Array, widths: Array, shares: Array, soft: Array, worst: Array) -> None:
    """``shares`` comes with each asset's ``log(S / F)``, and is left with its share."""
    total = lanes()
    for row in range(len(widths)):
        width, inverse = widths[row], 1.0 / widths[row]
        for column in range(0, soft.shape[1], TILE):
            least, result = worst[row, column:], soft[row, column:]
            for i in range(TILE):
                least[i], total[i] = math.inf, 0.0
            for asset in range(len(shares)):
                own, forward = shares[asset, row, column:], forwards[asset, row]
                for i in range(TILE):
                    least[i] = smaller(own[i] + forward, least[i])
            for asset in range(len(shares)):
                own, forward = shares[asset, row, column:], forwards[asset, row]
                for i in range(TILE):
                    own[i] = exp((least[i] - own[i] - forward) * inverse)
                    total[i] += own[i]
            for i in range(TILE):
                result[i], total[i] = least[i] - width * log(total[i]), 1.0 / total[i]
            for asset in range(len(shares)):
                own = shares[asset, row, column:]
                for i in range(TILE):
                    own[i] *= total[i]


@kernel
def _gain(
    steps: Any,
    start: int,
    ratios: _Ratios,
    log_spot: Array,
    variance: Array,
    variation: Array,
    soft: Array,
    worst: Array,
    shares: Array,
    watches: bool,
    layers: Array,
    gains: Array,
) -> None:
    """Take the steps from the row ``start`` on. The ratios are looked up only for the paths that are still alive."""
    x, v, alive, delta, vega, living = lanes(), lanes(), lanes(), lanes(), lanes(), index_lanes()
    x_low, x_high, v_high = ratios.log_spots[0], ratios.log_spots[-1], ratios.variances[-1]
    for column in range(0, layers.shape[1], TILE):
        by_spot, by_variance, state, count = gains[0, column:], gains[1, column:], layers[:, column:], 0
        for i in range(TILE):
            living[count], alive[i], delta[i], vega[i] = i, 1.0, 0.0, 0.0
            count += state[0, i] > 0.0
        for k in range(start, len(steps) if count else start):
            step, level, first, last = steps[k], soft[k, column:], variance[k, column:], variance[k + 1, column:]
            origin, decay, inflow = step.origin, step.decay, step.inflow
            for i in range(TILE):  # NaN must not pick a node.
                x[i] = select(level[i] + origin > x_low, smaller(level[i] + origin, x_high), x_low)
                v[i] = select(first[i] > 0.0, smaller(first[i], v_high), 0.0)
            _look_up(ratios, int(step.row), state, living, count if step.hedges else 0, x, v, delta, vega)
            if len(shares):
                share = shares[k, column:]
                for i in range(TILE):
                    delta[i], vega[i] = delta[i] * share[i], vega[i] * share[i]
            before, after = log_spot[k, column:], log_spot[k + 1, column:]
            for i in range(TILE):
                x[i] = alive[i] * delta[i] * (exp(after[i] - before[i]) - 1.0)
                v[i] = alive[i] * vega[i] * (last[i] - decay * first[i] - inflow)
            for i in range(TILE if step.hedges else 0):
                by_spot[i], by_variance[i] = by_spot[i] + x[i], by_variance[i] + v[i]
            earlier, later = variation[k, column:], variation[k + 1, column:]
            _survive(step.low, step.high, worst[k, column:], worst[k + 1, column:], earlier, later, alive)
        for i in range(TILE if watches else 0):
            state[0, i] *= alive[i]


@lanewise
def _look_up(
    ratios: _Ratios, row: int, state: Array, paths: Any, count: int, x: Array, v: Array, delta: Array, vega: Array
) -> None:
    """The ratios at the nearest node, carried to each of some paths by their own derivatives."""
    table, x_low = ratios.values[row], ratios.log_spots[0]
    x_scale, v_scale = _BINS / (ratios.log_spots[-1] - x_low), _BINS / math.sqrt(ratios.variances[-1])
    spot_bins, variance_bins = index_lanes(), index_lanes()
    for i in range(TILE):
        spot_bins[i] = whole_index(np.floor((x[i] - x_low) * x_scale))
        variance_bins[i] = whole_index(np.floor(math.sqrt(v[i]) * v_scale))
    for position in range(count):
        i = paths[position]
        spot, variance = ratios.spot_index[spot_bins[i]], ratios.variance_index[variance_bins[i]]
        dx, dv, by_spot, by_variance = x[i] - ratios.log_spots[spot], v[i] - ratios.variances[variance], 0.0, 0.0
        for layer in range(len(state)):
            u = table[spot, variance, layer]
            by_spot += state[layer, i] * (u[0] + u[2] * dx + u[3] * dv)
            by_variance += state[layer, i] * (u[1] + u[3] * dx + u[4] * dv)
        delta[i], vega[i] = by_spot, by_variance


@lanewise
def _survive(low: float, high: float, before: Array, after: Array, earlier: Array, later: Array, alive: Array) -> None:
    """A plain Brownian bridge will do, since any weight keeps the mean of the gains zero."""
    for sign, barrier in ((1.0, low), (-1.0, high)):
        for i in range(TILE if math.isfinite(barrier) else 0):
            distances = larger(sign * (before[i] - barrier), 0.0) * larger(sign * (after[i] - barrier), 0.0)
            alive[i] *= 1.0 - exp(-2.0 * distances / larger(later[i] - earlier[i], 1e-300))
