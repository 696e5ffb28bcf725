"""Cash dividends in a calibration.

The local volatility is that of the spot between its drops, as in QuantLib's finite differences. Tables and particles
are centred on the spot's mean M, which is its forward less the cash. Then ``X = S / M`` is a martingale between
dividends, and at one that is a share c of the mean it goes to ``(X - c) / (1 - c)``.
"""

import numpy as np

from qlext.montecarlo.market import TODAY, Market
from qlext.sampling.jit import Array


def drop_times(market: Market) -> Array:
    """The nodes that a calibration needs. A drop today needs none, since X is still one on every path."""
    return market.dividends.ex_times[market.dividends.ex_times > TODAY]


def shares_by_step(market: Market, times: Array) -> Array:
    """The c at the end of each step between ``times``, which must hold the `drop_times` that they reach."""
    ex_times, shares = market.dividends.ex_times, np.zeros(len(times) - 1)
    inside = (ex_times > TODAY) & (ex_times <= times[-1])
    np.add.at(shares, times.searchsorted(ex_times[inside] - TODAY) - 1, market.cash_shares()[inside])
    return shares
