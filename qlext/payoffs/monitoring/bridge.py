"""What the log of the spot does between two nodes: it is nearly a Brownian bridge.

A Brownian bridge of variance v, whose ends are at the distances a and b from a level, touches it with the probability

    exp(-2 a b / v).

That is exact if the variance does not depend on the spot. But the variance moves with the log of the spot, by a slope
s on average. Take distances as positive for a level above, and let the variance over the step h be ``u + s h x`` at
the height x above the level. In the coordinate whose variance is one, a distance a becomes, to first order in s,
``a (1 + s h a / (4 u)) / sqrt(u)``, and there the probability is the Brownian one. The step's own variance is that
at its middle, ``v = u - s h (a + b) / 2``. Putting that in gives the formula above with v replaced by

    v + s h (a + b) / 4.

This takes away the error that is of the order of the root of the step, and leaves one of the order of the step.

Between two levels w apart, the method of images adds the reflections in both. Setting the probability equal to a
uniform variate draws the extreme. Where the spot jumps, each continuous piece of the step is such a bridge.
"""

import math

import numpy as np

from qlext.montecarlo.dynamics import Skewed
from qlext.montecarlo.payoff import Context
from qlext.sampling.jit import Array, lanewise, select
from qlext.sampling.maths import exp, larger, log

#: An empty table, for a segment in which no path jumps.
NO_JUMPS: Array = np.empty((0, 0))
_LEAST_SHARE = 0.25  # Of its variance that the correction leaves a step. It is linear, and holds only while small.
#: Pairs of reflections. They are enough for a step whose variance is up to this many times the squared width of the
#: corridor, and a longer step survives it with a probability under 1e-4.
IMAGES, LONGEST_STEP = 4, 2.0


def skews(context: Context, asset: int = 0, level: float | None = None) -> Array:
    """``s h / 4`` for the step that ends at each node, on the paths at ``level`` if that is given."""
    steps = np.diff(context.times, prepend=0.0)
    model, middles = context.dynamics.assets[asset], context.times - 0.5 * steps
    slopes = Skewed.of(model).variance_slopes(middles, level)
    return 0.25 * steps * slopes


@lanewise
def _excursion_variance(variance: float, skew: float, distances: float) -> float:
    return larger(variance + skew * distances, _LEAST_SHARE * variance + 1e-300)


@lanewise
def touch_probability(a: float, b: float, variance: float, skew: float) -> float:
    """That of a level which is ``a`` above the start and ``b`` above the end. Both are negative for a level below."""
    return exp(-2.0 * larger(a * b, 0.0) / _excursion_variance(variance, skew, a + b))


@lanewise
def reflections(a: float, b: float, width: float, variance: float, image: int) -> float:
    """What a pair of images adds to the survival of a bridge whose ends are ``a`` and ``b`` above the lower level."""
    scale, shift = -2.0 / larger(variance, 1e-300), image * width
    added = exp(scale * shift * (shift + b - a)) + exp(scale * shift * (shift + a - b))
    return added - exp(scale * (shift + a) * (shift + b)) - exp(scale * (shift + width - a) * (shift + width - b))


@lanewise
def maximum(start: float, end: float, variance: float, skew: float, uniform: float) -> float:
    """The level that the bridge touches with the probability ``uniform``."""
    exponent, square = -2.0 * log(uniform), (end - start) ** 2
    # The sum of the distances solves  distances**2 = square + exponent * _excursion_variance(distances).
    half = 0.5 * exponent * skew
    distances = half + math.sqrt(half * half + square + exponent * variance)
    least = math.sqrt(square + exponent * _LEAST_SHARE * variance)
    return 0.5 * (start + end + select(distances < least, least, distances))


@lanewise
def _larger_root(a: float, b: float, p: float, q: float, product: float) -> float:
    """The larger x with ``(a + p x) (b + q x) = product``, where p, q and the product are positive."""
    middle, spread = a * q + b * p, math.sqrt((a * q - b * p) ** 2 + 4.0 * p * q * product)
    return select(middle > 0.0, 2.0 * (product - a * b), spread - middle) / select(
        middle > 0.0, spread + middle, 2.0 * p * q
    )


@lanewise
def clearing_shift(a: float, b: float, p: float, q: float, variance: float, skew: float, uniform: float) -> float:
    """The least x for which a bridge stays above a level, if its ends are ``a + p x`` and ``b + q x`` above it.

    It stays above if ``uniform`` exceeds the probability of a touch. The slopes p and q must be positive.
    """
    exponent = -0.5 * log(uniform)
    offset = exponent * skew
    skewed = _larger_root(a + offset, b + offset, p, q, exponent * variance + offset * offset)
    return larger(skewed, _larger_root(a, b, p, q, exponent * _LEAST_SHARE * variance))
