"""Merener and Vicchi's theory of how much variance their conditioning leaves."""

from typing import NamedTuple

import numpy as np

from qlext.montecarlo.paths import PathGenerator
from qlext.montecarlo.samplers import Source
from qlext.sampling.jit import TILE

_BLOCK = 4 * TILE


class ResidualVariance(NamedTuple):
    """The share of the variance of realised variance that is left, given the shocks' norm and the mean variance.

    Attributes
    ----------
    formula : float
        By Theorem 5.1, from simulated moments of the variance alone.
    bound : float
        By Theorem 5.2.
    simulated : float
        From the simulated returns themselves.
    """

    formula: float
    bound: float
    simulated: float


def residual_variance(
    generator: PathGenerator, opening: int, kurtosis: float, samples: int, seed: int
) -> ResidualVariance:
    """Simulate the returns after the observed node ``opening``. Uneven steps weigh each variance by its step."""
    source, blocks = Source(seed, generator), -(-samples // _BLOCK)
    by_step, overall = 0.0, 0.0
    for block in range(blocks):
        segments = generator.segments(source.shocks(block * _BLOCK, _BLOCK), _BLOCK)
        steps = [np.diff([segment.quadratic_variation, segment.log_spot], axis=1) for (segment,) in segments]
        v, returns = np.concatenate(steps, axis=1)[:, opening:]
        squares = (returns + 0.5 * v) ** 2
        shocks = np.divide(squares, v, out=np.ones_like(v), where=v > 0)
        total, realised = v.sum(axis=0), squares.sum(axis=0)
        left = realised - total * shocks.mean(axis=0)
        by_step += np.mean([v, v**2], axis=2) / blocks
        overall += np.mean([total**2, realised, realised**2, left**2], axis=1) / blocks

    (means, second_moments), (total_square, mean, second_moment, unexplained) = np.asarray(by_step), np.asarray(overall)
    variance = (kurtosis - 1) * second_moments.sum() + total_square - means.sum() ** 2
    formula = (kurtosis - 1) * (second_moments.sum() - total_square / len(means)) / variance
    bound = 1 - means.min() ** 2 / (means.max() ** 2 + (second_moments - means**2).max())
    return ResidualVariance(max(float(formula), 0.0), float(bound), float(unexplained / (second_moment - mean**2)))
