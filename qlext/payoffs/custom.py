"""Payoffs that the user writes in NumPy."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qlext.errors import Error
from qlext.montecarlo.payoff import Context, Edged, PathPricer, ScheduledPayoff, Traits
from qlext.payoffs.monitoring.fixings import FixingsPricer
from qlext.risk.probing import Probe
from qlext.sampling.jit import Array


@dataclass(frozen=True)
class UserFunction:
    """A vectorised function from outside, whose failures become errors that show their cause."""

    function: Callable[..., Any]
    name: str

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise Error(f"{self.name} must be a function, got {type(self.function).__name__}")

    def __call__(self, size: int, *arguments: Any, scalar: bool = False, columns: int | None = None) -> Array:
        """Its ``size`` finite results, or rows of ``columns``. With ``scalar``, one number may stand for all."""
        try:
            given = np.asarray(self.function(*arguments))
            if np.iscomplexobj(given):
                raise TypeError("it returned complex numbers")
            result = given.astype(float)
        except Exception as cause:
            raise Error(f"{self.name} failed with {type(cause).__name__}: {cause}") from cause
        shape = (size,) if columns is None else (size, columns)
        if scalar and result.ndim == 0:
            result = np.full(shape, result)
        if columns == 1 and result.ndim == 1 and len(result) == size:
            result = result[:, None]
        if result.shape != shape:
            raise Error(f"{self.name} must return an array of shape {shape}, but returned shape {result.shape}")
        if not np.isfinite(result).all():
            first = np.argwhere(~np.isfinite(result))[0, 0]
            shown = ", ".join(
                np.array2string(np.asarray(a[first] if np.ndim(a) else a), threshold=8) for a in arguments
            )
            raise Error(f"{self.name} returned NaN or infinity: {result[first]} for {shown}")
        return result


@dataclass(frozen=True, eq=False)
class FunctionOfFixings(ScheduledPayoff, Edged):
    """What a user's function of the spots at some times is given. Only one block of paths is stored."""

    function: UserFunction
    #: The earlier fixings. If they have a column for each asset, so have the spots that the function is given.
    past: Array
    times: Array

    traits = Traits(multi_asset=True, discontinuous=True)

    @property
    def columns(self) -> int | None:
        """How many amounts the function gives for a path; None if it gives one, and not a row."""
        return None

    def spot_range(self, context: Context, asset: int) -> tuple[float, float]:
        low, high = self._probe(context, asset).smooth_range()
        return low * context.markets[asset].spot, high * context.markets[asset].spot

    def spot_features(self, context: Context, asset: int) -> tuple[Array, Array]:
        return np.array([self._probe(context, asset).first_felt()]), np.zeros(1)

    def _probe(self, context: Context, asset: int) -> Probe:
        pricer = self.pricer(context)
        assert isinstance(pricer, FunctionPricer)
        return Probe(pricer.amounts, self.times, context, asset)


class FunctionPricer(FixingsPricer):
    """Puts the past fixings before the simulated ones."""

    def __init__(self, terms: FunctionOfFixings, context: Context) -> None:
        super().__init__(terms.times, context)
        self._past, self.cost_by_node = terms.past, 2.0 * len(context.markets)
        self._function, self._columns = terms.function, terms.columns

    def amounts(self, growth: Array) -> Array:
        """What the function gives for the paths with that `growth`."""
        return self._function(growth.shape[2], self.argument(growth), columns=self._columns)

    def argument(self, growth: Array) -> Array:
        """The spots, of shape (paths, fixings) or (paths, fixings, assets), from their `growth`."""
        (assets, count, size), known = growth.shape, len(self._past)
        spots = np.empty((assets, known + count, size))
        spots[:, :known] = self._past.reshape(known, assets).T[..., None]
        np.multiply(growth, self.forwards, out=spots[:, known:])
        return spots.T if self._past.ndim == 2 else spots[0].T


@dataclass(frozen=True, eq=False)
class PathFunction(FunctionOfFixings):
    """Pays one amount."""

    payment: float

    def pricer(self, context: Context) -> PathPricer:
        return _Pricer(self, context)


class _Pricer(FunctionPricer):
    def __init__(self, terms: PathFunction, context: Context) -> None:
        super().__init__(terms, context)
        self._discount = context.market.discount(terms.payment)

    def finish(self, state: Array) -> Array:
        growth = self.growth(state)
        value = self._discount * self.amounts(growth)
        return np.array([value, *self.controls(growth)])
