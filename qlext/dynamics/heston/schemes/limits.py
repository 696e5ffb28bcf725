"""Where the schemes that approximate the integrated variance from a step's ends stop making sense."""

import numpy as np

from qlext.dynamics.heston.parameters import HestonParameters, mean_integrated_variance, mean_variance
from qlext.dynamics.heston.schemes.base import Scheme
from qlext.sampling.jit import Array

_MAX_REVERSION = 8.0  # Past this kappa h, a step's two ends say next to nothing of the variance between them.
_MAX_DRIFT, _DOUBTFUL_DRIFT = 0.1, 0.02  # Errors of the log forward that make a price useless, and plainly wrong.
_DOUBTFUL_DIFFUSION = 100.0  # Past this `step_diffusion`, the variance moves by ten times its level in a step.


class ShortStepScheme(Scheme):
    """A scheme whose bias vanishes only as its steps shrink."""

    def _start_weight(self) -> float | None:
        """The weight of a step's first variance in its integral, if an error in that rule goes into the drift."""
        return None

    def _false_drift(self, p: HestonParameters, h: Array) -> float:
        """The largest mean error of the log spot. It is the rule's error over sigma, so it explodes as sigma falls."""
        weight = self._start_weight()
        if weight is None:
            return 0.0
        times = np.concatenate([[0.0], np.cumsum(h)])
        mean = mean_variance(p, times)
        error = np.cumsum(h * (weight * mean[:-1] + (1 - weight) * mean[1:])) - mean_integrated_variance(p, times[1:])
        return float(abs(p.rho * p.kappa / p.sigma * error).max())

    def _refusal(self, p: HestonParameters, h: Array) -> str | None:
        if (reversion := p.kappa * h.max()) > _MAX_REVERSION:
            return f"kappa times the step is {reversion:.3g}, and its limit is {_MAX_REVERSION:g}"
        if (drift := self._false_drift(p, h)) > _MAX_DRIFT:
            return f"with sigma = {p.sigma:g} its rule for the integrated variance shifts the log spot by {drift:.3g}"
        return None

    def _doubt(self, p: HestonParameters, h: Array) -> str | None:
        if (drift := self._false_drift(p, h)) > _DOUBTFUL_DRIFT:
            return f"its rule for the integrated variance shifts the log spot by {drift:.3g}"
        if (diffusion := step_diffusion(p, h)) > _DOUBTFUL_DIFFUSION:
            return f"sigma squared times the step is {diffusion:.3g} times the mean variance"
        return None


def step_diffusion(p: HestonParameters, h: Array) -> float:
    """How far the variance moves in the longest step: its squared relative change, roughly."""
    maturity = h.sum()
    return float(p.sigma**2 * h.max() * maturity / max(float(mean_integrated_variance(p, maturity)), 1e-300))
