"""The leading term of the bias that the quadratic-exponential scheme leaves in the correlations.

Over a step h from the variance V, expand a spot's martingale in its own Brownian motion Y and its variance's W:

    integral of sqrt(V) dY = sqrt(V) dY + sigma / 4 (dW dY - rho h) + sigma sqrt(1 - rho**2) / 2 A + ...

The Levy area A has the variance ``h**2 / 4``, and is uncorrelated with every other asset. The scheme has no A. It
keeps the spot's variance right by putting that much more on the normal C, which is correlated with the others. So the
spot's loading on dY is too high by the share

    (1 - rho**2) sigma**2 h / (32 V).

Taking that share, at a typical V, off each correlation removes much of the bias and changes no asset's own law. It is
in proportion to the step, so what is left of the bias is still measured by halving the steps.
"""

from collections.abc import Sequence

import numpy as np

from qlext.dynamics.heston.parameters import decayed_time, mean_variance
from qlext.dynamics.heston.steps import Period

#: The typical V is its mean plus this times ``sigma**2 (1 - exp(-kappa t)) / kappa``, which measures its spread. A
#: worst-of note depends on the correlations where V is high, and with less than this its bias changes sign.
_TILT = 0.125


def loading_share(periods: Sequence[Period]) -> float:
    """A spot's true loading on its Brownian motion, over that of the scheme, on average over some steps."""
    length = excess = 0.0
    for p, h in periods:
        times = np.cumsum(h) - 0.5 * h
        typical = mean_variance(p, times) + _TILT * p.sigma**2 * decayed_time(p, length + times)
        excess += (1 - p.rho**2) * p.sigma**2 / 32 * float(np.sum(h**2 / typical))
        length += float(h.sum())
    return length / (length + excess) if length else 1.0
