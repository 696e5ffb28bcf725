"""A contract on an asset that pays cash, beside the same contract on one that pays shares of its spot.

Cash dividends make the spot's returns depend on its level, so no transform gives the mean of a control, and no jump can
be integrated out. But on the same Brownian motions, the spot S stays close to a spot S' that pays as much on average,
in proportion to itself. So for a payoff f,

    E[f(S)] = E[f(S')] + E[f(S) - f(S')].

The first term is sampled with all of the contract's own controls and preintegration. The second is sampled plainly, and
varies little.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qlext.montecarlo.dividends import NO_DIVIDENDS
from qlext.montecarlo.dynamics import Dynamics
from qlext.montecarlo.market import Market
from qlext.montecarlo.paths import Segment
from qlext.montecarlo.payoff import Context, PathPricer, Payoff, Prepared, Traits, Wrapped
from qlext.sampling.jit import Array

_WORK_A_NODE = 1.0  # For each asset, to make the other two paths.


@dataclass(frozen=True, eq=False)
class BesideProportional(Wrapped, Prepared):
    """The model's returns must not depend on the spot."""

    option: Payoff
    #: Whether S' pays a steady yield, and does not drop at all. A static hedge needs that.
    steady: bool = False
    #: The option, prepared for S'.
    proportional: Payoff | None = None

    @property
    def traits(self) -> Traits:
        return self.option.traits._replace(undropped=True)

    def markets(self, given: Sequence[Market]) -> list[Market]:
        """Those of S'."""
        return [_with_a_yield(each) if self.steady else each.centred() for each in given]

    def prepared(self, dynamics: Dynamics, markets: Sequence[Market], controlled: bool) -> Payoff:
        return replace(self, proportional=Prepared.of(self.option).prepared(dynamics, self.markets(markets), True))

    def pricer(self, context: Context) -> PathPricer:
        # The difference is not bounded, so under a heavy tail the option's own put-call parity does better.
        return _Pricer(self, context) if context.light_tailed else self.option.pricer(context)


def _with_a_yield(market: Market) -> Market:
    """The market with the same mean at its last time, in which a steady yield stands for the dividends."""
    plain, end = market.without_drops(), market.times[-1]
    paid = plain.log_forward(end) - market.centred().log_forward(end)
    return replace(plain, log_dividends=plain.log_dividends - paid * plain.times / end, dividends=NO_DIVIDENDS)


class _Pricer(PathPricer):
    """Its state has those of three pricers: of S' with its controls, and the plain ones of S and of S'."""

    undropped = True

    def __init__(self, terms: BesideProportional, context: Context) -> None:
        plain, markets = replace(context, allows_controls=False), terms.markets(context.markets)
        best = (terms.proportional or terms.option).pricer(replace(context, markets=markets))
        self._pricers = best, terms.option.pricer(plain), terms.option.pricer(replace(plain, markets=markets))
        self._width, self._starts = terms.width, np.cumsum([each.rows for each in self._pricers])[:-1]
        self.rows = sum(each.rows for each in self._pricers)
        self.tail_time, self.power, self.smallest_block = best.tail_time, best.power, best.smallest_block
        self.cost_by_node = sum(each.cost_by_node for each in self._pricers) + _WORK_A_NODE * len(markets)
        self.cost_by_path = sum(each.cost_by_path for each in self._pricers)

    def start(self, size: int) -> Array:
        return np.vstack([each.start(size) for each in self._pricers])

    def observe(self, state: Array, segments: Sequence[Segment]) -> None:
        paths = [each.undropped or each for each in segments], segments, list(map(_conditioned_alike, segments))
        for pricer, own, shown in zip(self._pricers, np.split(state, self._starts), paths, strict=True):
            pricer.observe(own, shown)

    def finish(self, state: Array) -> Array:
        parts = zip(self._pricers, np.split(state, self._starts), strict=True)
        samples, paying, proportional = (pricer.finish(own) for pricer, own in parts)
        samples[: self._width] += paying[: self._width] - proportional[: self._width]
        return samples


def _conditioned_alike(paying: Segment) -> Segment:
    """The path that has not dropped, with as much of its noise left to integrate out as the one that has."""
    if (whole := paying.undropped) is None:
        return paying
    log_mean = paying.log_mean + (whole.log_spot - paying.log_spot)
    return whole._replace(log_mean=log_mean, log_variance=paying.log_variance, factor=None)
