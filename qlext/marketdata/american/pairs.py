"""What one expiry's American calls and puts say of its forward, its discount and its premiums.

At each strike, the option that is out of the money sets the volatility, and the lattice then prices its twin. The
misses of the twins are what is left of put-call parity. To first order they are

    miss = a dlog(forward) + b dlog(discount) + c_call w_call + c_put w_put,

where c is what the skew adds to a side's premium, and w is how much of that the prices bear out. Robust least squares
solves for the four, with a prior on w for when the prices are too few or too noisy to tell.
"""

import math
from typing import NamedTuple

import numpy as np

from qlext.marketdata.forwards import Carry
from qlext.marketdata.parity import Parity, scatter, weights_of
from qlext.sampling.jit import Array

#: A local volatility has w = 1, and stochastic volatility with the same smile has w from about -0.5 to 0.7.
USUAL_WEIGHT, _WEIGHT_ERROR, _WEIGHT_RANGE = 0.5, 1.0, (-1.0, 2.0)
_RATE_ERROR = 0.2  # So wide that it only keeps the equations regular.
_LEAST_NOISE = 2e-5  # As a share of the forward: the lattice's own error.
#: As a share of the spread. Deep in the money the middle of a quote leans one way, which no scatter shows.
_LEAN = 0.2
_OUTLIER = 2.5  # In standard deviations. A miss so large has half the weight.
_ROUNDS = 6


class Pairs(NamedTuple):
    """For each strike: the quoted call - put less the lattice's; a, b, c_call and c_put; and the sum of the spreads."""

    strikes: Array
    misses: Array
    slopes: Array
    spreads: Array


class Fitted(NamedTuple):
    """The line of the European call - put, and w for calls and for puts."""

    parity: Parity
    weights: Array


class _Solution(NamedTuple):
    """``gain`` takes the misses to the unknowns. ``freedom`` is the number of pairs that are left to check them."""

    gain: Array
    covariance: np.ndarray
    noise: float
    freedom: float


def fit_pairs(pairs: Pairs, carry: Carry, time: float, model_error: float) -> Fitted:
    """Fit the pairs, whose misses and slopes are at ``carry``. ``model_error`` adds to the discount's error."""
    slopes, trust = pairs.slopes, weights_of(pairs.spreads)
    misses = pairs.misses - USUAL_WEIGHT * slopes[:, 2:].sum(axis=1)
    prior, least = np.array([0, (_RATE_ERROR * time) ** -2, *[_WEIGHT_ERROR**-2] * 2]), _LEAST_NOISE * carry.forward

    joint, discount, error = _solve(slopes, misses, trust, prior, least), math.nan, math.inf
    if len(misses) > 1:
        discount = carry.discount * math.exp(joint.gain[1] @ misses)
    if joint.freedom >= 1:
        lean = _LEAN * np.average(np.nan_to_num(pairs.spreads), weights=trust) / np.ptp(pairs.strikes)
        error = math.hypot(math.sqrt(joint.covariance[1, 1]), lean, model_error)

    # The discount that is used may be another, so the rest are solved for at the present one.
    rest = _solve(np.delete(slopes, 1, axis=1), misses, trust, np.delete(prior, 1), least)
    move, *weights = rest.gain @ misses
    forward = carry.forward * math.exp(move)
    # The European line pivots about this strike: the prices fix its height there, whatever the discount.
    pivot = forward * (1 - rest.gain[0] @ slopes[:, 1])
    heights = np.array([carry.discount * (forward - pivot)])
    parity = Parity(np.array([pivot]), heights, np.ones(1), joint.noise, discount, error)
    return Fitted(parity, np.clip(USUAL_WEIGHT + np.array(weights), *_WEIGHT_RANGE))


def _solve(slopes: Array, misses: Array, trust: Array, prior: Array, least_noise: float) -> _Solution:
    """Reweighted least squares, from the median. ``prior`` has each unknown's inverse variance about zero."""
    residuals = (misses - slopes[:, 0] * np.median(misses / slopes[:, 0])) * np.sqrt(trust)
    noise = max(scatter(residuals), least_noise)
    for _ in range(_ROUNDS):
        weighted = slopes.T * trust / (noise**2 + (residuals / _OUTLIER) ** 2)
        covariance = np.linalg.inv(weighted @ slopes + np.diag(prior))
        gain = covariance @ weighted
        residuals = (misses - slopes @ gain @ misses) * np.sqrt(trust)
        freedom = len(misses) - np.trace(slopes @ gain)
        noise = max(scatter(residuals) * math.sqrt(len(misses) / max(freedom, 1)), least_noise)
    return _Solution(gain, covariance, noise, freedom)
