"""The Heston parameters, and the moments that follow from them in closed form."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from qlext.errors import positive, real
from qlext.montecarlo.dynamics import Parameter
from qlext.sampling.jit import Array

#: Schemes divide by sigma. Below this, rounding would matter more than sigma does, so it is simulated as this.
SMALLEST_SIGMA = 1e-8
_QUADRATURE_NODES = np.linspace(0.0, 1.0, 33)  # The moments only judge how heavy the tail is.
_LEAST_RHO_SCALE = 0.5  # The price bends more as rho nears 1 or -1, but there a small bump is the noisiest.
# The density's sharpest feature is so many times the rate at which the transform decays, and no narrower than this
# share of the deviation. The first gives a difference the same bias, 0.3%, as it has under a normal law.
_WIDTH_BY_DECAY, _SHARPEST = 0.6, 0.08


@dataclass(frozen=True)
class HestonParameters:
    """The parameters of ``dV = kappa (theta - V) dt + sigma sqrt(V) dW``; ``rho`` correlates W with the spot."""

    v0: float
    kappa: float
    theta: float
    sigma: float
    rho: float

    def __post_init__(self) -> None:
        checked = {
            "v0": real("v0", self.v0, 0.0),
            "kappa": positive("kappa", self.kappa),
            "theta": positive("theta", self.theta),
            "sigma": max(real("sigma", self.sigma, 0.0), SMALLEST_SIGMA),
            "rho": real("rho", self.rho, -1.0, 1.0),
        }
        for name, value in checked.items():
            object.__setattr__(self, name, value)


def decayed_time(p: HestonParameters, t: ArrayLike) -> Array:
    """``(1 - exp(-kappa t)) / kappa``."""
    return -np.expm1(-p.kappa * np.asarray(t)) / p.kappa


def mean_variance(p: HestonParameters, t: ArrayLike) -> Array:
    """``E[V(t)]``."""
    return p.v0 * np.exp(-p.kappa * np.asarray(t)) + p.kappa * p.theta * decayed_time(p, t)


def mean_integrated_variance(p: HestonParameters, t: ArrayLike) -> Array:
    """The mean of the integral of V up to ``t``."""
    decayed = decayed_time(p, t)
    return p.v0 * decayed + p.theta * np.maximum(np.asarray(t) - decayed, 0.0)


def named(p: HestonParameters, horizon: float) -> dict[str, Parameter]:
    """The parameters with their scales and bounds, for a contract of that length."""
    horizon = max(horizon, 1e-9)
    level = float(mean_integrated_variance(p, horizon)) / horizon
    return {
        "v0": Parameter(p.v0, max(p.v0, 0.5 * level), 0.0),
        "kappa": Parameter(p.kappa, max(p.kappa, min(4 * p.kappa, 1 / horizon), 0.01), 0.0),
        "theta": Parameter(p.theta, max(p.theta, 0.5 * level), 0.0),
        "sigma": Parameter(p.sigma, max(p.sigma, 0.5 * math.sqrt(level / max(horizon, 1.0))), 0.0),
        "rho": Parameter(p.rho, max(1 - p.rho**2, _LEAST_RHO_SCALE), -1.0, 1.0),
    }


def sharpness(p: HestonParameters, t: float) -> float:
    """The width of the sharpest feature in the density of the log of the spot, over its standard deviation.

    For large u the transform decays as ``exp(-u sqrt(1 - rho**2) (v0 + kappa theta t) / sigma)``: Kahl and Jaeckel
    (2005), "Not-so-complex logarithms in the Heston model", Wilmott Magazine.
    """
    decay = math.sqrt(1 - p.rho**2) * (p.v0 + p.kappa * p.theta * t) / p.sigma
    width = _WIDTH_BY_DECAY * decay
    return max(width / (math.hypot(width, math.sqrt(mean_integrated_variance(p, t))) or 1.0), _SHARPEST)


def log_spot_moment(p: HestonParameters, power: float, t: float, conditional: bool = False) -> float:
    """``log E[(S(t) / F(t))**power]`` for a power above one; infinite once the moment has exploded.

    With ``conditional``, it is the moment of the spot's mean given the variance path.
    """
    a, b = moment_exponents(p, power, t, conditional)
    return a + b * p.v0


def moment_exponents(
    p: HestonParameters, power: float, t: float, conditional: bool, b: float = 0.0
) -> tuple[float, float]:
    """A and B such that the mean of that power times ``exp(b V(t))`` is ``exp(A + B v0)``. A is infinite if it is.

    Andersen and Piterbarg (2007), "Moment explosions in stochastic volatility models", Finance and Stochastics 11.
    """
    source = 0.5 * power * (power - 1) * (p.rho**2 if conditional else 1.0)
    damping = p.kappa - power * p.rho * p.sigma
    square = damping**2 - 2 * source * p.sigma**2
    root, pull = max(math.sqrt(abs(square)), 1e-12), damping - p.sigma**2 * b
    if square < 0 and root * t / 2 >= math.atan2(root, -pull):
        return math.inf, 0.0
    # B solves a Riccati equation, and A is kappa theta times its integral.
    half = 0.5 * root * t * _QUADRATURE_NODES
    odd, even = (np.tanh(half), 1.0) if square >= 0 else (np.sin(half), np.cos(half))
    bottom = root * even + pull * odd
    if (bottom <= 0).any():
        return math.inf, 0.0
    coefficient = ((2 * source - b * damping) * odd + b * root * even) / bottom
    return float(p.kappa * p.theta * t * np.trapezoid(coefficient, _QUADRATURE_NODES)), float(coefficient[-1])
