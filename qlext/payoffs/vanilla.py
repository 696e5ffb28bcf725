"""European options."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from qlext.montecarlo.market import pays_cash
from qlext.montecarlo.paths import Segment
from qlext.montecarlo.payoff import Context, ExpiringPayoff, PathPricer, Pathwise, Payoff, Traits
from qlext.payoffs.controls.powers import PowerControls
from qlext.payoffs.striked import Black, Striked
from qlext.sampling.jit import Array

_WIDE_DEVIATION = 0.4  # Of the log of the spot. Past it the spot alone follows a payoff poorly, and more controls pay.


@dataclass(frozen=True, eq=False)
class Vanillas(ExpiringPayoff, Pathwise):
    """Options with one expiry, each worth Black's price given the variance path.

    Willard (1997), "Calculating prices and sensitivities for path-independent derivative securities in multifactor
    models", Journal of Derivatives 5.
    """

    expiry: float
    payoffs: tuple[Striked, ...]
    #: 1 or 2 for that derivative by today's spot.
    order: int = 0

    @property
    def traits(self) -> Traits:
        return Traits(
            spots=False,
            never_negative=all(payoff.never_negative for payoff in self.payoffs),
            discontinuous=any(payoff.jump != 0 for payoff in self.payoffs),
        )

    @property
    def prices(self) -> int:
        return len(self.payoffs)

    def spot_derivative(self, order: int) -> Payoff:
        return replace(self, order=order)

    def pricer(self, context: Context) -> PathPricer:
        return _Pricer(self, context)


class _Pricer(PathPricer):
    rows = 3
    cost_by_node = 0.0

    def __init__(self, terms: Vanillas, context: Context) -> None:
        market = context.market
        scale = float(market.discount(terms.expiry)) / market.spot**terms.order
        log_forward = float(market.log_forward(terms.expiry))
        parity = context.allows_controls and not context.light_tailed
        self._black = Black(terms.payoffs, log_forward, scale, terms.order, 1.0 if parity else None)
        # By parity a call holds the spot, which is worth its forward less the cash dividends that it has paid.
        self._spots = None
        if parity and pays_cash(context.markets):
            self._spots = (
                scale * np.exp(log_forward) * np.array([[each.units * each.unbounded] for each in terms.payoffs])
            )
        self._node = context.nodes(terms.fixings)
        self._outputs = terms.width + context.spot_controls
        self.cost_by_path = 1.0 + 0.7 * terms.width
        wide = context.to_tolerance and context.controlled
        wide = wide and (context.parity or context.dynamics.deviation(terms.expiry) > _WIDE_DEVIATION)
        self._controls = PowerControls.at(context.dynamics, terms.expiry) if wide else None
        self.cost_by_path += 0.0 if self._controls is None else self._controls.cost
        if not parity and any(payoff.unbounded for payoff in terms.payoffs):
            self.tail_time = terms.expiry

    def observe(self, state: Array, segments: Sequence[Segment]) -> None:
        (segment,) = segments
        for _, row in segment.rows_at(self._node):
            state[0], state[1] = segment.log_mean[row], segment.log_variance[row]
            if segment.paid is not None:
                state[2] = segment.paid[row]

    def finish(self, state: Array) -> Array:
        samples = self._black(state[0], state[1])[: self._outputs]
        if self._spots is not None:
            samples -= self._spots * state[2]
        return samples if self._controls is None else np.vstack([samples, self._controls(state[0], state[1])])
