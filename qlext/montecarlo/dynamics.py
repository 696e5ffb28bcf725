"""The interface of a model.

A model is a `Dynamics`, which generates paths. It may also mix in any of the *offers* below: known means, a skew, its
parameters. A caller asks for one as in ``Affine.of(model).affine_law(times)``, and does without if the answer is None.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from qlext.errors import Error
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import Market
from qlext.montecarlo.offers import Offer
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

    @abstractmethod
    def path_generator(self, grid: Grid, markets: Sequence[Market], needs: Needs) -> PathGenerator:
        """Set up for a grid, and a market for each asset."""

    @property
    @abstractmethod
    def volatility(self) -> float:
        """The square root of today's variance."""

    @abstractmethod
    def deviation(self, time: float) -> float:
        """Roughly the standard deviation of the log of the spot. The next two methods say how far it is from normal."""

    def resolution(self, time: float) -> float:
        """Roughly the width of the sharpest feature in its density."""
        return self.deviation(time)

    def log_moment(self, power: float, time: float, conditional: bool) -> float:
        """Roughly ``log E[(S / F)**power]``, or that of its mean given the variance path."""
        return 0.5 * power * (power - 1) * self.deviation(time) ** 2

    @property
    def assets(self) -> Sequence["Dynamics"]:
        """Each asset's own model."""
        return (self,)

    def with_assets(self, assets: Sequence["Dynamics"]) -> "Dynamics":
        """The same with another model for each asset."""
        return assets[0]


class Correlated(Offer):
    """Several assets."""

    @property
    def correlation_root(self) -> Array:
        """A matrix L such that ``L L'`` is the correlation matrix of the spots' Brownian motions."""
        return np.ones((1, 1))

    def antithetic_level(self) -> Dynamics | None:
        """The same law on steps that have been halved, with the halves of each taking their normals in the other
        order; if the mean of the two then follows the paths on the whole steps much better than either does."""
        return None


class Affine(Offer):
    """A transform, which gives the means of control variates."""

    def affine_law(self, times: Array) -> AffineLaw | None:
        """The transform over the steps between ``times``, which start at zero."""
        return None


class Polynomial(Offer):
    """Conditional moments that are polynomials in the variance, which give a hedge a mean of zero."""

    def step_moments(self, times: Array) -> StepMoments | None:
        """Those of the steps between ``times``, which start at zero."""
        return None


class MeanVariance(Offer):
    """The mean of realised variance."""

    def mean_squared_returns(self, times: Array, drifts: Array, simple: bool) -> Array | None:
        """The mean square of ``R = drift + dY`` or, if ``simple``, of ``exp(R) - 1``, where ``Y = log(S / F)`` moves
        by dY from each of ``times`` to the next. It is infinite where the moment has exploded."""
        return None

    def mean_quadratic_variation(self, times: Array) -> Array | None:
        """That of the log of the spot, up to each of ``times``."""
        return None


class Skewed(Offer):
    """A variance that moves with the spot, for which a Brownian bridge is corrected."""

    def variance_slopes(self, times: Array, level: float | None = None) -> Array:
        """At each time, how far the spot's variance moves on average when the log of the spot moves by one; on the
        paths that are at one ``level`` of the spot, if that is given."""
        return np.zeros(len(times))


class Ageing(Offer):
    """The model as it will be on a later day, which gives theta."""

    @property
    def steady_time(self) -> float:
        """The time up to which the model's coefficients stay as they are today. Zero if they never do."""
        return math.inf

    def aged(self, dt: float) -> Dynamics:
        """The model from the time ``dt`` on, in today's state. Before time zero it has today's coefficients."""
        raise Error("theta not provided under this model")


class Bumpable(Dynamics):
    """A model whose parameters can be moved, which gives vega and the sensitivities."""

    @classmethod
    def of(cls, owner: object) -> Self:
        """The model, if it is one."""
        if not isinstance(owner, cls):
            raise Error("this model gives no derivatives by its parameters")
        return owner

    def with_volatility(self, volatility: float) -> Dynamics:
        """The same with another square root of today's variance."""
        return self.with_parameters({"v0": volatility**2})

    def named_parameters(self, horizon: float) -> dict[str, Parameter]:
        """Its parameters, by the names that a user knows, with their scales for a contract of that length."""
        return {}

    @abstractmethod
    def with_parameters(self, values: Mapping[str, float]) -> Dynamics:
        """The same with other values for some of those."""

    def for_bumps(self, grid: Grid) -> tuple["Bumpable", Grid]:
        """The same by a scheme whose paths move continuously with the parameters, and ``grid`` cut to suit it."""
        return self, grid
