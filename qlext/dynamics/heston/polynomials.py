"""The moments of a step of the Heston model, given the variance at its start.

The model's generator maps the polynomials 1, V, V**2, I, Y, Y V and Y**2 to combinations of themselves, where I is the
integral of V. So their means after a time h are the exponential of a small matrix, times their values at the start.

Cuchiero, Keller-Ressel and Teichmann (2012), "Polynomial processes and their applications to mathematical finance",
Finance and Stochastics 16.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from qlext.dynamics.heston.parameters import HestonParameters
from qlext.montecarlo.dynamics import StepMoments
from qlext.sampling.jit import Array

_ONE, _V, _VV, _I, _Y, _YV, _YY = range(7)


def step_moments(periods: Sequence[tuple[HestonParameters, Array]], seen: NDArray[np.bool_]) -> StepMoments:
    """Over the steps of some periods, from each of the nodes that are ``seen`` to the next."""
    steps = np.concatenate([_transitions(p, tuple(h.tolist())) for p, h in periods])
    for node in np.flatnonzero(~seen):
        steps[node] = steps[node] @ steps[node - 1]
    means = steps[seen[1:], :, : _VV + 1]  # I and Y start from zero.
    return StepMoments(*(means[:, row] for row in (_V, _VV, _I, _Y, _YV, _YY)))


@lru_cache(maxsize=16)  # Each pass of a price asks for the same ones.
def _transitions(p: HestonParameters, steps: tuple[float, ...]) -> Array:
    from scipy.linalg import expm

    return expm(_generator(p) * np.reshape(steps, (-1, 1, 1)))


def _generator(p: HestonParameters) -> Array:
    """Row i has the drift of polynomial i."""
    drift, inflow = np.zeros((7, 7)), p.kappa * p.theta
    drift[_V, [_ONE, _V]] = inflow, -p.kappa
    drift[_VV, [_V, _VV]] = 2 * inflow + p.sigma**2, -2 * p.kappa
    drift[_I, _V], drift[_Y, _V] = 1.0, -0.5
    drift[_YV, [_V, _VV, _Y, _YV]] = p.rho * p.sigma, -0.5, inflow, -p.kappa
    drift[_YY, [_V, _YV]] = 1.0, -1.0
    return drift
