"""How large an outcome a run may not have seen yet.

The spread of N samples says nothing of an outcome whose probability is under a few in N. If it is of size J, it moves
the mean by a few times J / N. So a run also simulates a few *stressed* paths, with all their normals enlarged, to find
such outcomes. An outcome that a share q of the paths reach at the scale s has a probability of roughly
``Phi(s * inverse_Phi(q))``. Those paths never enter a price.
"""

import math
from functools import cache
from statistics import NormalDist

import numpy as np

from qlext.errors import Error
from qlext.montecarlo.samplers import Source
from qlext.montecarlo.simulation import Simulation
from qlext.montecarlo.statistics import Estimates
from qlext.sampling.jit import TILE, Array
from qlext.sampling.philox import Stream, derive_key

# So many paths at these scales reach outcomes as rare as 1e-8 and 1e-4.
_SCALES, _PATHS = (2.0, 1.4), 2 * TILE
# The largest stressed outcomes stand for the tail. Each rank's share of the paths is taken two standard errors higher.
_RANKS = np.arange(1, _PATHS // 4 + 1)
_SCORES = np.array([NormalDist().inv_cdf(share) for share in (_RANKS + 2 * np.sqrt(_RANKS)) / _PATHS])
_MARGIN = 3.0  # On a probability, for the roughness of the rule above.
#: The standard errors for which the allowance holds. It leaves about one run in 10,000 beyond that many tolerances.
_CONFIDENCE = 3.0
# A continuous payoff's tail is known if a quarter of the most stressed paths reach this share of their largest outcome,
# or else once its variance is that of so many large outcomes.
_SPREAD_OUT, _ENOUGH_OUTCOMES = 0.02, 20


class RareOutcomes:
    """The stressed paths of a simulation."""

    def __init__(self, simulation: Simulation) -> None:
        widths = [payoff.width for payoff in simulation.payoffs]
        smooths = simulation.generator.smooths
        jumps = [
            traits.discontinuous and not (traits.uses_factor and smooths(pricer.undropped))
            for traits, pricer in zip((payoff.traits for payoff in simulation.payoffs), simulation.pricers, strict=True)
        ]
        #: For each value, whether its samples are.
        self.discontinuous = np.repeat(jumps, widths)
        self._simulation = simulation
        self._source = Source(derive_key(simulation.estimator.seed, Stream.STRESS), simulation.generator)
        self._samples: dict[float, list[Array] | None] = {}

    def measure(self, estimates: list[Estimates]) -> None:
        """Rank the stressed outcomes by how far they are from these estimates, after the same controls."""
        self._tails, self._probabilities = np.zeros((len(self.discontinuous), 1)), np.zeros(1)
        self._has_no_rare_part = np.zeros(len(self.discontinuous), bool)
        pairs = zip(self._simulation.pricers, estimates, strict=True)
        limits = [np.full(len(each.values), pricer.largest_surprise(each.slopes[0])) for pricer, each in pairs]
        for scale in _SCALES:
            if (samples := self._stressed(scale)) is not None:
                tail = np.vstack(list(map(_largest_residuals, samples, estimates)))
                self._tails = np.hstack([self._tails, np.minimum(tail, np.concatenate(limits)[:, None])])
                self._probabilities = np.append(self._probabilities, _probabilities(scale))
                if scale == max(_SCALES):
                    self._has_no_rare_part = ~self.discontinuous & (tail[:, -1] >= _SPREAD_OUT * tail[:, 0])
            if self._has_no_rare_part.all():
                break

    def _stressed(self, scale: float) -> list[Array] | None:
        if scale not in self._samples:
            shocks = self._source.shocks(len(self._samples) * _PATHS, _PATHS).scaled(scale)
            try:
                with np.errstate(all="ignore"):
                    self._samples[scale] = self._simulation.one_way(shocks, _PATHS)
            except Error:  # A user's function need not hold on paths that the model hardly gives.
                self._samples[scale] = None
        return self._samples[scale]

    def unseen(self, deviations: Array, samples: int) -> Array:
        """For each value, the size J of an outcome that so many samples with these deviations may have missed.

        An outcome that is too rare to be expected even at that confidence counts in proportion to its probability.
        """
        sizes = (self._tails * np.minimum(self._probabilities * (samples / _CONFIDENCE**2), 1.0)).max(axis=1)
        seen = self._has_no_rare_part | (deviations * math.sqrt(samples / _ENOUGH_OUTCOMES) >= sizes)
        return np.where(seen & ~self.discontinuous, 0.0, sizes)


def safe_errors(errors: Array, unseen: Array, samples: int) -> Array:
    """Standard errors that allow for outcomes of the sizes ``unseen``: Wilson's score interval for their count.

    Wilson (1927), "Probable inference, the law of succession, and statistical inference", JASA 22.
    """
    half = 0.5 * _CONFIDENCE * unseen / samples
    return half + np.hypot(errors, half)


@cache
def _probabilities(scale: float) -> list[float]:
    return [_MARGIN * NormalDist().cdf(scale * score) for score in _SCORES]


def _largest_residuals(samples: Array, estimates: Estimates) -> Array:
    width = len(estimates.values)
    controls = min(len(samples) - width, estimates.slopes.shape[1])
    with np.errstate(all="ignore"):
        residuals = samples[:width] - estimates.slopes[:, :controls] @ samples[width : width + controls]
        sizes = abs(residuals - estimates.values[:, None])
    return np.sort(np.where(sizes < np.inf, sizes, 0.0), axis=1)[:, -_RANKS]
