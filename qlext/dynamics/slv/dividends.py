"""Cash dividends in a calibration.

The local volatility is that of the spot between its drops, as in QuantLib's finite differences. Tables and particles
are centred on the spot's mean M, which is its forward less the cash. Then ``X = S / M`` is a martingale between
dividends, and at one that is a share c of the mean it goes to ``(X - c) / (1 - c)``.
"""

from dataclasses import replace

import numpy as np

from qlext.errors import Error
from qlext.montecarlo.market import TODAY, Market
from qlext.sampling.jit import Array

_LEAST_LEFT = 0.05  # Of the forward. Past it most paths would have stopped at zero, and have no volatility to fit.


def cash_shares(market: Market) -> Array:
    """The c of each dividend."""
    left = 1 - np.append(0.0, market.dividends.paid(market.dividends.ex_times, market.log_forward))
    if left[-1] < _LEAST_LEFT:
        raise Error("the cash dividends up to endDate take nearly all of the spot's forward, or more")
    return 1 - left[1:] / left[:-1]


def centred(market: Market) -> Market:
    """The market whose forward is M."""
    dividends = market.dividends
    if not dividends.cash.any():
        return market
    as_shares = dividends._replace(cash=np.zeros(len(dividends.cash)), log_kept=np.log1p(-cash_shares(market)))
    return replace(
        market.paying(as_shares), dividends=as_shares._replace(log_kept=as_shares.log_kept + dividends.log_kept)
    )


def drop_times(market: Market) -> Array:
    """The nodes that a calibration needs. A drop today needs none, since X is still one on every path."""
    return market.dividends.ex_times[market.dividends.ex_times > TODAY]


def shares_by_step(market: Market, times: Array) -> Array:
    """The c at the end of each step between ``times``, which must hold the `drop_times` that they reach."""
    ex_times, shares = market.dividends.ex_times, np.zeros(len(times) - 1)
    inside = (ex_times > TODAY) & (ex_times <= times[-1])
    np.add.at(shares, times.searchsorted(ex_times[inside] - TODAY) - 1, cash_shares(market)[inside])
    return shares
