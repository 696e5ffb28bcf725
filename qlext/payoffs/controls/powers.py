"""Controls for a spot whose law is too wide, or its tail too heavy, for the spot itself to do.

They are the real and imaginary parts of ``(S / F)**z``, for two complex z. With a real part of at most a quarter they
have four moments under any model, and an affine law gives their means.
"""

import math

import numpy as np

from qlext.montecarlo.dynamics import Affine, Dynamics
from qlext.payoffs.controls.claims import cosine
from qlext.sampling.jit import Array, kernel
from qlext.sampling.maths import exp

_DAMPING = 0.25
_FREQUENCIES = np.array([0.7, 1.4])  # In the inverse of the deviation. They follow any payoff that bends that slowly.


class PowerControls:
    """Those of the spot at one time."""

    #: The work that a path takes.
    cost = 2.0

    def __init__(self, powers: Array, means: Array) -> None:
        self._powers, self._means = powers, means

    @classmethod
    def at(cls, dynamics: Dynamics, time: float) -> "PowerControls | None":
        """None if the model has no affine law."""
        if time <= 0 or (law := Affine.of(dynamics).affine_law(np.array([0.0, time]))) is None:
            return None
        deviation = dynamics.deviation(time)
        z = _DAMPING / max(deviation, 1.0) + 1j * _FREQUENCIES / deviation
        a, b = law.exponents(z, np.ones(1))
        return cls(z.view(float), np.exp(a[0] + b[0] * law.mean_variances[0]).view(float))

    def __call__(self, log_mean: Array, log_variance: Array) -> Array:
        """A row for each control, given the normal law of ``log(S / F)`` on each path."""
        out = np.empty((len(self._means), len(log_mean)))
        _controls(self._powers, self._means, log_mean, log_variance, out)
        return out


@kernel
def _controls(powers: Array, means: Array, log_mean: Array, log_variance: Array, out: Array) -> None:
    for row in range(len(means)):
        real, imaginary, mean, control = powers[row & -2], powers[row | 1], means[row], out[row]
        lag, curvature, turns = 0.25 * (row & 1), 0.5 * (real * real - imaginary * imaginary), imaginary / (2 * math.pi)
        for i in range(len(control)):
            size = exp(real * log_mean[i] + curvature * log_variance[i])
            control[i] = size * cosine(turns * (log_mean[i] + real * log_variance[i]) - lag) - mean
