"""Discrete dividends, as plain data."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qlext.sampling.jit import Array


class Dividends(NamedTuple):
    """The dividends of one asset, in order. The spot is cum dividend at one time, and ex dividend an instant later.

    What is proportional to the spot is in the market's forward, and the cash is not.
    """

    cum_times: Array
    ex_times: Array
    cash: Array

    def paid(self, times: Array, log_forward: Callable[[Array], Array]) -> Array:
        """The cash up to each of ``times``, each amount over the forward at its date.

        The mean of the spot over the forward is one less this, as long as the spot can always pay.
        """
        totals = np.cumsum(self.cash * np.exp(-log_forward(self.ex_times)))
        return np.append(0.0, totals)[self.ex_times.searchsorted(times, "right")]


NO_DIVIDENDS = Dividends(np.empty(0), np.empty(0), np.empty(0))
