"""The law of a geometric average of the spot, from a model's transform, for use as a control."""

import math
from collections.abc import Callable

import numpy as np

from qlext.montecarlo.dynamics import AffineLaw, Complex
from qlext.sampling.jit import Array

# A step of 2 pi / period in the transform wraps the law of the log around that period, here in standard deviations.
_FIRST_PERIOD, _MOST_HALVINGS = 24.0, 4
_POINTS_A_STRETCH = 32
_TOLERANCE = 1e-6  # Of the quadrature, in standard deviations of the average.


class GeometricAverage:
    """The law of ``G = exp(sum of weights * log(S / F))``, for weights on the law's times that add up to at most one.

    Kim, Kim, Kim and Wee (2016), "A recursive method for discretely monitored geometric Asian option prices",
    Bulletin of the Korean Mathematical Society 53.
    """

    def __init__(self, law: AffineLaw, weights: Array) -> None:
        self._law, self._loadings = law, np.cumsum(weights[::-1])[-2::-1].copy()
        self.mean, root_mean = self._transform(np.array([1.0, 0.5], complex)).real.tolist()
        #: The standard deviation of the log of the lognormal that has the same means of G and of its root.
        self.deviation = math.sqrt(max(4 * math.log(self.mean) - 8 * math.log(root_mean), 0.0))

    def _transform(self, z: Complex) -> Complex:
        a, b = self._law.exponents(z, self._loadings)
        return np.exp(a[0] + b[0] * self._law.mean_variances[0])

    def blurred_put(self, strike: float, blur: float) -> float | None:
        """The mean of a put on G times a unit-mean lognormal, whose log has standard deviation ``blur``.

        The blur cuts off the slow tail of the transform. The result is None if the quadrature is in doubt.
        """
        log_strike, total = math.log(strike), math.hypot(self.deviation, blur)

        def excess(u: Array) -> Array:  # Lewis's integrand, less that of the lognormal, which takes away its poles.
            square, z = u * u + 0.25, 0.5 + 1j * u
            lognormal = np.exp(z * math.log(self.mean) - 0.5 * square * total**2)
            gap = self._transform(z) * np.exp(-0.5 * square * blur**2) - lognormal
            return (gap * np.exp(-1j * u * log_strike)).real / square

        integral = _integral(excess, 2 * math.pi / (_FIRST_PERIOD * total), _TOLERANCE * total)
        if integral is None:
            return None
        d = (log_strike - math.log(self.mean)) / total
        black = strike * math.erfc(-(d + total / 2) / 2**0.5) - self.mean * math.erfc(-(d - total / 2) / 2**0.5)
        return 0.5 * black - math.sqrt(strike) / math.pi * integral


def _integral(integrand: Callable[[Array], Array], step: float, tolerance: float) -> float | None:
    """Of an even, analytic function from zero on, by the trapezoidal rule, whose error squares as the step halves."""
    points = np.arange(_POINTS_A_STRETCH, dtype=np.float64)
    values = [integrand(step * points)]
    while step * abs(values[-1][-_POINTS_A_STRETCH // 2 :]).sum() > tolerance:
        values.append(integrand(step * (points + _POINTS_A_STRETCH * len(values))))
    end, integral = step * _POINTS_A_STRETCH * len(values), step * (np.sum(values) - 0.5 * values[0][0])
    for _ in range(_MOST_HALVINGS):
        change = 0.5 * (step * integrand(np.arange(0.5 * step, end, step, dtype=np.float64)).sum() - integral)
        step, integral = 0.5 * step, integral + change
        if abs(change) <= 10 * tolerance:
            return float(integral)
    return None
