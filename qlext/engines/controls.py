"""Which control a contract gets where its own do not hold."""

from collections.abc import Sequence

from qlext.montecarlo.market import Market, pays_cash
from qlext.montecarlo.payoff import Payoff
from qlext.payoffs.barrier import Barrier
from qlext.payoffs.controls.proportional import BesideProportional
from qlext.payoffs.custom import FunctionOfFixings
from qlext.payoffs.lookback import Lookback
from qlext.pde.heston.hedge import hedged

_MOST_PAID = 0.5  # Of the forward. With more cash than this, a spot that pays shares follows the real one poorly.


def with_dividend_controls(payoff: Payoff, markets: Sequence[Market]) -> Payoff:
    """For a model whose returns do not depend on the spot."""
    if not any(len(market.dividends.cash) for market in markets) or payoff.fixings.max(initial=0.0) == 0:
        return payoff
    if isinstance(payoff, Barrier) and payoff.traits.monitors:  # A drop can pass the barrier, as a static hedge cannot.
        return hedged(payoff)
    paid = max(market.dividends.paid(market.times[-1:], market.log_forward)[0] for market in markets)
    # A user's function has no control but the spot, and the total return takes the place of that.
    if paid > _MOST_PAID or payoff.traits.exercisable or isinstance(payoff, FunctionOfFixings):
        return payoff
    steady = isinstance(payoff, Lookback)
    return BesideProportional(payoff, steady) if steady or pays_cash(markets) else payoff
