"""Payoffs that the user writes in NumPy."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qlext.errors import Error
from qlext.montecarlo.paths import Segment
from qlext.montecarlo.payoff import Context, PathPricer, ScheduledPayoff
from qlext.sampling.jit import Array


@dataclass(frozen=True)
class UserFunction:
    """A vectorised function from outside, whose failures become errors that show their cause."""

    function: Callable[..., Any]
    name: str

    def __post_init__(self) -> None:
        if not callable(self.function):
            raise Error(f"{self.name} must be a function, got {type(self.function).__name__}")

    def __call__(self, size: int, *arguments: Any, scalar: bool = False) -> Array:
        """Its ``size`` finite results. With ``scalar``, one number may stand for them all."""
        try:
            given = np.asarray(self.function(*arguments))
            if np.iscomplexobj(given):
                raise TypeError("it returned complex numbers")
            result = given.astype(float)
        except Exception as cause:
            raise Error(f"{self.name} failed with {type(cause).__name__}: {cause}") from cause
        if scalar and result.ndim == 0:
            result = np.full(size, result)
        if result.shape != (size,):
            raise Error(f"{self.name} must return an array of shape ({size},), but returned shape {result.shape}")
        if not np.isfinite(result).all():
            first = np.flatnonzero(~np.isfinite(result))[0]
            shown = ", ".join(
                np.array2string(np.asarray(a[first] if np.ndim(a) else a), threshold=8) for a in arguments
            )
            raise Error(f"{self.name} returned NaN or infinity: {result[first]} for {shown}")
        return result


@dataclass(frozen=True, eq=False)
class PathFunction(ScheduledPayoff):
    """Any function of the spots at some times. Only one block of paths is stored."""

    function: UserFunction
    past: Array
    times: Array
    payment: float

    @property
    def discontinuous(self) -> bool:
        return True

    def pricer(self, context: Context) -> PathPricer:
        return _Pricer(self, context)


class _Pricer(PathPricer):
    cost_by_node = 2.0

    def __init__(self, terms: PathFunction, context: Context) -> None:
        self._terms, self._nodes = terms, context.nodes(terms.times)
        self._forwards = np.exp(context.market.log_forward(terms.times))
        self._forwards[self._nodes == 0] = context.market.spot
        self._discount = context.market.discount(terms.payment)
        self._controlled = context.spot_controls and len(terms.times) > 0
        self.rows = len(terms.times)

    def observe(self, state: Array, segments: Sequence[Segment]) -> None:
        (segment,) = segments
        for position, row in segment.rows_at(self._nodes):
            state[position] = segment.log_spot[row]

    def finish(self, state: Array) -> Array:
        growth, past = np.exp(state), self._terms.past
        spots = np.empty((state.shape[1], len(past) + len(state)), order="F")
        spots[:, : len(past)] = past
        np.multiply(growth.T, self._forwards, out=spots[:, len(past) :])
        value = self._discount * self._terms.function(len(spots), spots)
        return np.array([value, growth[-1] - 1.0, growth.mean(axis=0) - 1.0] if self._controlled else [value])
