"""Discrete dividends. On its ex-dividend date the spot goes from S to

    max(S (1 - share) - cash, 0),

and between such dates it follows its model. The shares are in the market's forward F. The cash is not, so with it
``S / F`` is no longer a martingale; but ``S / F`` plus all the cash paid so far, each amount over its own F, still is.

Haug, Haug and Lewis (2003), "Back to basics: a new approach to the discrete dividend problem", Wilmott Magazine.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qlext.sampling.jit import Array

#: The log of a spot that has reached zero. Its exponential is zero, and sums and differences of it stay finite.
LOG_OF_ZERO = -1e4


class Dividends(NamedTuple):
    """The dividends of one asset, in order. The spot is cum dividend at one time, and ex dividend an instant later."""

    cum_times: Array
    ex_times: Array
    cash: Array
    #: ``log(1 - share)``.
    log_kept: Array

    def where(self, chosen: NDArray[np.bool_]) -> "Dividends":
        """Some of them."""
        return Dividends(*(each[chosen] for each in self))

    def nodes(self, horizon: float) -> Array:
        """The times just before and after each drop up to ``horizon``."""
        return np.union1d(*self.where(self.ex_times <= horizon)[:2])

    def paid(self, times: Array, log_forward: Callable[[Array], Array]) -> Array:
        """The cash up to each of ``times``, each amount over the forward at its date.

        The mean of the spot over the forward is one less this, as long as the spot can always pay.
        """
        totals = np.cumsum(self.cash * np.exp(-log_forward(self.ex_times)))
        return np.append(0.0, totals)[self.ex_times.searchsorted(times, "right")]

    def drops(self, times: Array, log_forward: Callable[[Array], Array]) -> dict[int, float]:
        """Each amount of cash over its forward, by the index of its time among ``times``, which must hold it."""
        paying = self.where((self.cash > 0) & (self.ex_times <= times[-1]))
        nodes = times.searchsorted(paying.ex_times)
        assert np.array_equal(times[nodes], paying.ex_times), "each cash dividend needs a node"
        return dict(zip(nodes.tolist(), (paying.cash * np.exp(-log_forward(paying.ex_times))).tolist(), strict=True))


NO_DIVIDENDS = Dividends(*np.empty((4, 0)))


def dropped(log_spots: Array, cash: float) -> Array:
    """``log(S / F)`` after paying so much cash over the forward."""
    left = np.exp(log_spots) - cash
    return np.log(left, out=np.full(len(left), LOG_OF_ZERO), where=~(left <= 0))
