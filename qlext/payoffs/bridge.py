"""What the log of the spot does between two nodes: it is nearly a Brownian bridge."""

import numpy as np

from qlext.montecarlo.payoff import Context
from qlext.sampling.jit import Array, lanewise
from qlext.sampling.maths import larger


def skews(context: Context) -> Array:
    """For the step that ends at each node, the ``skew`` that `excursion_variance` takes."""
    steps = np.diff(context.times, prepend=0.0)
    return 0.25 * steps * context.dynamics.variance_slopes(context.times - 0.5 * steps)


@lanewise
def excursion_variance(variance: float, skew: float, distances: float) -> float:
    """The variance of a step, for those paths that go to a level whose distances from both ends add up as given.

    On the way there the variance moves with the spot, by ``rho sigma`` for each unit of its log.
    """
    return larger(variance + skew * distances, 0.25 * variance + 1e-300)
