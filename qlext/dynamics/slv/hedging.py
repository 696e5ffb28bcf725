"""The gains of a hedge as control variates, for barriers and vanillas under stochastic-local volatility.

Over a step, the return of the spot over its forward and the excess of V over its expectation both have mean zero.
So has any sum of them with weights that are known as each step starts. With the option's hedge ratios for weights,
the two sums follow its payoff closely.

Clewlow and Carverhill (1994), "On the simulation of contingent claims", Journal of Derivatives 2.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qlext.dynamics.slv.dynamics import SLVDynamics
from qlext.dynamics.slv.hedge_ratios import DELTA, VEGA, HedgeRatios, hedge_ratios
from qlext.montecarlo.dynamics import Dynamics, Polynomial
from qlext.montecarlo.market import Market, pays_cash
from qlext.montecarlo.paths import Segment
from qlext.montecarlo.payoff import Context, Edged, PathPricer, Payoff, Prepared, Traits
from qlext.payoffs.barrier import Barrier
from qlext.payoffs.vanilla import Vanillas
from qlext.sampling.jit import TILE, Array, index_lanes, kernel, lanes, lanewise, select
from qlext.sampling.maths import exp, larger, smaller, whole_index
from qlext.sampling.tables import per_step

_NO_BARRIERS = (-math.inf, math.inf)
_SHORTEST_EXPIRY = 1e-6  # Before this there is no variance to take away.
_SPOT_GAINS, _VARIANCE_GAINS, _FIRST_SURVIVAL = range(3)
_COST_BY_NODE = 1.0  # Of each knock-out that is hedged.


@dataclass(frozen=True, eq=False)
class Hedged(Payoff, Prepared, Edged):
    """A barrier option or one vanilla, with two more controls."""

    option: Barrier | Vanillas
    #: The ratios of the knock-outs that add up to the option. A vanilla is one with no barriers.
    parts: tuple[HedgeRatios, ...] = ()

    @property
    def fixings(self) -> Array:
        return self.option.fixings

    @property
    def traits(self) -> Traits:
        return self.option.traits._replace(spots=True, monitors=True)

    def spot_range(self, context: Context, asset: int) -> tuple[float, float]:
        return Edged.of(self.option).spot_range(context, asset)

    def spot_features(self, context: Context, asset: int) -> tuple[Array, Array] | None:
        return Edged.of(self.option).spot_features(context, asset)

    def prepared(self, dynamics: Dynamics, markets: Sequence[Market], controlled: bool) -> Payoff:
        option, market = Prepared.of(self.option).prepared(dynamics, markets, controlled) or self.option, markets[0]
        controlled = controlled and not pays_cash(markets)  # Over a drop, the spot's return does not have mean zero.
        if not (controlled and isinstance(dynamics, SLVDynamics) and isinstance(option, Barrier | Vanillas)):
            return option
        model = dynamics.parameters, dynamics.leverage, market
        if isinstance(option, Vanillas):
            return Hedged(option, (hedge_ratios(option.payoffs[0].__call__, option.expiry, _NO_BARRIERS, 0.0, *model),))
        if not option.low < market.spot < option.high:
            return option
        barriers = math.log(option.low) if option.low > 0 else -math.inf, math.log(option.high)
        if not option.knock_in:
            return Hedged(
                option, (hedge_ratios(option.payoff.__call__, option.expiry, barriers, option.rebate, *model),)
            )
        vanilla = hedge_ratios(option.payoff.__call__, option.expiry, _NO_BARRIERS, 0.0, *model)
        rest = hedge_ratios(lambda spots: option.rebate - option.payoff(spots), option.expiry, barriers, 0.0, *model)
        return replace(self, option=option, parts=(vanilla, rest))

    def pricer(self, context: Context) -> PathPricer:
        pricer = self.option.pricer(context)
        return _Pricer(pricer, self.parts, context) if context.controlled and self.parts else pricer


def hedged(payoff: Payoff) -> Payoff:
    """The payoff with a hedge, if it is of a kind that has one."""
    if isinstance(payoff, Barrier) and payoff.traits.monitors and payoff.expiry > _SHORTEST_EXPIRY:
        return Hedged(payoff)
    if isinstance(payoff, Vanillas) and payoff.width == 1 and payoff.expiry > _SHORTEST_EXPIRY:
        return Hedged(payoff)
    return payoff


class _Pricer(PathPricer):
    """The state has the option's own rows, the two gains, and each part's probability of having survived."""

    def __init__(self, option: PathPricer, parts: Sequence[HedgeRatios], context: Context) -> None:
        self._option, self._parts = option, parts
        self.rows = option.rows + _FIRST_SURVIVAL + len(parts)
        self.tail_time, self.power = option.tail_time, option.power
        self.cost_by_node, self.cost_by_path = option.cost_by_node + _COST_BY_NODE * len(parts), option.cost_by_path
        times, moments = context.times, Polynomial.of(context.dynamics).step_moments(context.times)
        assert moments is not None
        log_forwards, (inflow, decay, _) = context.market.log_forward(times), moments.variance.T
        self._coefficients = [
            per_step(
                row=part.times.searchsorted(0.5 * (times[1:] + times[:-1])) - 1.0,
                first_log_forward=log_forwards[:-1],
                last_log_forward=log_forwards[1:],
                decay=decay,
                inflow=inflow,
                low=part.barriers[0],
                high=part.barriers[1],
                variance_cells=part.values.shape[1],
                spot_cells=part.values.shape[2],
                origin=part.ends[0],
                spot_scale=part.values.shape[2] / (part.ends[1] - part.ends[0]),
                volatility_scale=part.values.shape[1] / part.highest_volatility,
            )[: context.nodes(part.times[-1:])[0]]
            for part in parts
        ]

    def start(self, size: int) -> Array:
        gains, survivals = np.zeros((_FIRST_SURVIVAL, size)), np.ones((len(self._parts), size))
        return np.vstack([self._option.start(size), gains, survivals])

    def observe(self, state: Array, segments: Sequence[Segment]) -> None:
        (segment,), own = segments, state[self._option.rows :]
        self._option.observe(state[: self._option.rows], segments)
        paths = segment.log_spot, segment.variance, segment.quadratic_variation
        for part, coefficients, survival in zip(self._parts, self._coefficients, own[_FIRST_SURVIVAL:], strict=True):
            ratios = part.values.reshape(len(part.values), -1, 2)
            _hedge(coefficients[segment.first : segment.span.stop - 1], ratios, *paths, own, survival)

    def finish(self, state: Array) -> Array:
        rows = self._option.rows
        return np.vstack([self._option.finish(state[:rows]), state[rows : rows + _FIRST_SURVIVAL]])


@lanewise
def _whole_part(position: float, cells: float) -> float:
    """The index of the nearest cell, even for NaN."""
    return np.floor(select(position > 0.0, smaller(position, cells - 1.0), 0.0))


@kernel
def _hedge(
    coefficients: Any, ratios: Array, log_spot: Array, variance: Array, variation: Array, gains: Array, survival: Array
) -> None:
    cell, delta, vega = index_lanes(), lanes(), lanes()
    for column in range(0, len(survival), TILE):
        spot_gains, variance_gains = gains[_SPOT_GAINS, column:], gains[_VARIANCE_GAINS, column:]
        alive = survival[column:]
        for k in range(len(coefficients)):
            c = coefficients[k]
            before, after = log_spot[k, column:], log_spot[k + 1, column:]
            first_variance, last_variance = variance[k, column:], variance[k + 1, column:]
            variance_cells, spot_cells = c.variance_cells, c.spot_cells
            shift, spot_scale, volatility_scale = c.first_log_forward - c.origin, c.spot_scale, c.volatility_scale
            for i in range(TILE):
                row = _whole_part(math.sqrt(first_variance[i]) * volatility_scale, variance_cells)
                place = row * spot_cells + _whole_part((before[i] + shift) * spot_scale, spot_cells)
                cell[i] = whole_index(place)
            table, decay, inflow = ratios[int(c.row)], c.decay, c.inflow
            for i in range(TILE):
                delta[i], vega[i] = table[cell[i], DELTA], table[cell[i], VEGA]
            for i in range(TILE):
                delta[i] *= alive[i] * (exp(after[i] - before[i]) - 1.0)
                vega[i] *= alive[i] * (last_variance[i] - decay * first_variance[i] - inflow)
            for i in range(TILE):
                spot_gains[i] += delta[i]
                variance_gains[i] += vega[i]
            earlier, later = variation[k, column:], variation[k + 1, column:]
            for sign, barrier in ((1.0, c.low), (-1.0, c.high)):
                if math.isfinite(barrier):  # A plain Brownian bridge will do, since any weight keeps the mean zero.
                    first, last = barrier - c.first_log_forward, barrier - c.last_log_forward
                    for i in range(TILE):
                        distances = larger(sign * (before[i] - first), 0.0) * larger(sign * (after[i] - last), 0.0)
                        alive[i] *= 1.0 - exp(-2.0 * distances / larger(later[i] - earlier[i], 1e-300))
