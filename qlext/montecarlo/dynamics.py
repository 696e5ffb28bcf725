"""The interface of a model.

A model must generate paths. All else it *offers*: known means, bounds on moments, and the like. A payoff asks for
those, and does without where the answer is None.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qlext.errors import Error
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import Market
from qlext.montecarlo.paths import Needs, PathGenerator
from qlext.sampling.jit import Array

Complex = NDArray[np.complex128]


class Parameter(NamedTuple):
    """An input of a price, which is smooth in it between two bounds."""

    value: float
    #: Roughly how far it can move before the price's derivative by it changes much. Zero if it has no effect.
    scale: float
    low: float = -math.inf
    high: float = math.inf


class AffineLaw(ABC):
    """The transform of ``Y = log(S / F)`` over the steps between some times, where it is affine in the variance V."""

    #: The mean and the standard deviation of V at each of the times.
    mean_variances: Array
    variance_deviations: Array

    @abstractmethod
    def exponents(self, z: Complex, loadings: Array) -> tuple[Complex, Complex]:
        """A and B, with a row for each time ``t[i]`` and a column for each ``z``, such that

        ``E[exp(z * sum over k >= i of loadings[k] * (Y(t[k + 1]) - Y(t[k]))) | V(t[i])] = exp(A + B V(t[i]))``.
        """


class StepMoments(NamedTuple):
    """Means over some steps, given the variance V at a step's start: a row of coefficients of 1, V and V**2 for each.

    V' is the next variance, and dY the move of ``log(S / F)``.
    """

    #: Of V' and its square, and of the integral of the variance.
    variance: Array
    variance_squared: Array
    integrated_variance: Array
    #: Of dY, of dY V' and of dY**2, if they do not depend on the spot.
    log_return: Array | None = None
    product: Array | None = None
    log_return_squared: Array | None = None


class Dynamics(ABC):
    """A model and a scheme for it, as plain data. What it offers of one asset, it offers of the first."""

    #: What the results name as the scheme.
    scheme: Any
    #: Whether the law of ``log(S / F)`` is the same whatever today's spot.
    homogeneous = False
    #: Whether the spot never jumps.
    continuous = True

    @property
    def assets(self) -> Sequence["Dynamics"]:
        """Each asset's own model."""
        return (self,)

    @property
    def correlation_root(self) -> Array:
        """A matrix L such that ``L L'`` is the correlation matrix of the spots' Brownian motions."""
        return np.ones((1, 1))

    @property
    def suffixes(self) -> Sequence[str]:
        """What a user adds to the name of an input, for each asset."""
        return ("",)

    def with_assets(self, assets: Sequence["Dynamics"]) -> "Dynamics":
        """The same with another model for each asset."""
        return assets[0]

    @abstractmethod
    def path_generator(self, grid: Grid, markets: Sequence[Market], needs: Needs) -> PathGenerator:
        """Set up for a grid, and a market for each asset."""

    @abstractmethod
    def deviation(self, time: float) -> float:
        """Roughly the standard deviation of the log of the spot."""

    @property
    @abstractmethod
    def volatility(self) -> float:
        """The square root of today's variance."""

    @abstractmethod
    def with_volatility(self, volatility: float) -> "Dynamics":
        """The same with another square root of today's variance."""

    def antithetic_level(self) -> "Dynamics | None":
        """The same law on steps that have been halved, with the halves of each taking their normals in the other
        order; if the mean of the two then follows the paths on the whole steps much better than either does."""
        return None

    def named_parameters(self, horizon: float) -> dict[str, Parameter]:
        """Its parameters, by the names that a user knows, with their scales for a contract of that length."""
        return {}

    def with_parameters(self, values: Mapping[str, float]) -> "Dynamics":
        """The same with other values for some of those."""
        return self

    def for_bumps(self, grid: Grid) -> tuple["Dynamics", Grid]:
        """The same by a scheme whose paths move continuously with the parameters, and ``grid`` cut to suit it."""
        return self, grid

    @property
    def steady_time(self) -> float:
        """The time up to which the model's coefficients stay as they are today. Zero if they never do."""
        return math.inf

    def aged(self, dt: float) -> "Dynamics":
        """The model from the time ``dt`` on, in today's state. Before time zero it has today's coefficients."""
        raise Error("theta not provided under this model")

    def resolution(self, time: float) -> float:
        """Roughly the width of the sharpest feature in the density of the log of the spot."""
        return self.deviation(time)

    def log_moment(self, power: float, time: float, conditional: bool) -> float:
        """Roughly ``log E[(S / F)**power]``, or that of its mean given the variance path."""
        return 0.5 * power * (power - 1) * self.deviation(time) ** 2

    def variance_slopes(self, times: Array) -> Array:
        """At each time, how far the spot's variance moves on average when the log of the spot moves by one."""
        return np.zeros(len(times))

    def variance_slopes_at(self, times: Array, level: float) -> Array:
        """The same on the paths that are at one level of the spot."""
        return self.variance_slopes(times)

    def affine_law(self, times: Array) -> AffineLaw | None:
        """The transform over the steps between ``times``, which start at zero."""
        return None

    def step_moments(self, times: Array) -> StepMoments | None:
        """Those of the steps between ``times``, which start at zero."""
        return None

    def mean_squared_returns(self, times: Array, drifts: Array, simple: bool) -> Array | None:
        """The mean square of ``R = drift + dY`` or, if ``simple``, of ``exp(R) - 1``, where ``Y = log(S / F)`` moves
        by dY from each of ``times`` to the next. It is infinite where the moment has exploded."""
        return None

    def mean_quadratic_variation(self, times: Array) -> Array | None:
        """That of the log of the spot, up to each of ``times``."""
        return None
