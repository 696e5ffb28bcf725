"""The mean of the spot through time, on which a local volatility is fitted."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np


class Forward(NamedTuple):
    """The mean at each time, and the cash dividends that make it drop."""

    at: Callable[[float], float]
    #: The times of the dividends after today, and the share of the mean that each takes.
    drop_times: np.ndarray = np.empty(0)
    drop_shares: np.ndarray = np.empty(0)

    def log(self, times: np.ndarray) -> np.ndarray:
        """Return the log of the mean at each of ``times``."""
        distinct, positions = np.unique(times, return_inverse=True)
        return np.log([self.at(time) for time in distinct.tolist()])[positions]

    def drops(self, nodes: np.ndarray) -> np.ndarray:
        """Return the share that ends each step between ``nodes``, which must hold the dividends' times."""
        return np.bincount(nodes.searchsorted(self.drop_times) - 1, self.drop_shares, len(nodes) - 1)
