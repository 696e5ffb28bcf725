"""The nodes that dividends add to a simulation."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from qlext.montecarlo.market import Market
from qlext.montecarlo.payoff import Context, PathPricer, Payoff, ScheduledPayoff, Traits
from qlext.montecarlo.refinement import fixing_grid
from qlext.sampling.jit import Array


def with_dividend_nodes(payoffs: Sequence[Payoff], markets: Sequence[Market], all_matter: bool) -> Sequence[Payoff]:
    """The payoffs to plan a grid for, among which is one that only asks for the nodes around each drop.

    A drop in proportion to the spot is in the forward, so it needs none unless a payoff watches the spot, or
    the model reads it and so ``all_matter``.
    """
    horizon, all_matter = fixing_grid(payoffs).maturity, all_matter or any(payoff.traits.monitors for payoff in payoffs)
    chosen = [market.dividends.where((market.dividends.cash > 0) | all_matter) for market in markets]
    nodes = np.unique(np.concatenate([each.nodes(horizon) for each in chosen]))
    return [*payoffs, _Nodes(nodes)] if len(nodes) else payoffs


@dataclass(frozen=True, eq=False)
class _Nodes(ScheduledPayoff):
    times: Array

    traits = Traits(spots=False)

    def pricer(self, context: Context) -> PathPricer:
        raise AssertionError("it is planned for, and never priced")
