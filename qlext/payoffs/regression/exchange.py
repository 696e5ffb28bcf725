"""The basis of an option to give one asset for another.

With A the value received and B the value given, exercise pays ``A max(1 - B / A, 0)``. So the option is worth A times a
put on the ratio, struck at one, and takes that put's splines. With ``u = a + b V`` each asset's mean variance to
expiry and R their correlation, the ratio's is about ``u[A] + u[B] - 2 R sqrt(u[A] u[B])``.

How that variance is shared between the assets matters too, since each has its own skew and reverts at its own speed.
So the value of holding has a second, coarser set of splines, times the *imbalance* ``(u[A] - u[B]) / (u[A] + u[B])``.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qlext.montecarlo.dynamics import Correlated
from qlext.montecarlo.exercise.dates import Dates
from qlext.montecarlo.exercise.regression import (
    LOG_SPOT,
    MOVES,
    RETURN,
    RETURN_SQUARED,
    VARIANCE,
    VARIANCE_MOVE,
    Basis,
    Design,
    Space,
)
from qlext.montecarlo.payoff import Context
from qlext.payoffs.regression.splines import LEAPS, SplineBasis, Splines, variances_to_expiry
from qlext.sampling.jit import Array

_LARGEST_CORRELATION = 0.99  # The ratio of two like assets keeps some variance.
_WORK_A_DATE = 24.0
_SMOOTHING = 0.7  # More than a vanilla's, since the outcomes have no control and are noisier.
_LEAST_IMBALANCE = 1e-2  # One that varies less is left out.
_RIDGE = 1e-6
_ROUNDS = 2  # Of fitting each set of splines to what the other leaves. The two are nearly orthogonal.


@dataclass(frozen=True, eq=False)
class _Ratio:
    """The ratio at one date. Each array has an entry for the asset that is received, and one for that given."""

    assets: list[int]
    log_units: Array
    correlation: float
    #: a and b, and the b of the next date.
    constants: Array
    slopes: Array
    next_slopes: Array

    def received(self, position: Array) -> Array:
        """A."""
        return np.exp(position[LOG_SPOT, self.assets[0]] + self.log_units[0])

    def position(self, position: Array) -> Array:
        """The log of the ratio, and its variance to expiry."""
        received, given = position[LOG_SPOT, self.assets] + self.log_units[:, None]
        return np.array([[given - received], [_variance_of_ratio(self._variances(position), self.correlation)]])

    def moves(self, position: Array, moves: Array) -> Array:
        """The ratio's. The product of the two returns has no known mean, so its regression on their squares stands
        for it."""
        moves, variances, r = moves[:, self.assets], self._variances(position), self.correlation
        others = np.sqrt(variances[::-1] / variances)
        out = np.zeros((MOVES, 1, position.shape[2]))
        out[RETURN] = moves[RETURN, 1] - moves[RETURN, 0]
        out[VARIANCE_MOVE] = ((1 - r * others) * self.next_slopes[:, None] * moves[VARIANCE_MOVE]).sum(axis=0)
        out[RETURN_SQUARED] = ((1 - 2 * r / (1 + r * r) * others) * moves[RETURN_SQUARED]).sum(axis=0)
        return out

    def imbalance(self, position: Array) -> Array:
        """Between -1 and 1."""
        received, given = self._variances(position)
        return (received - given) / (received + given)

    def _variances(self, position: Array) -> Array:
        return self.constants[:, None] + self.slopes[:, None] * np.maximum(position[VARIANCE, self.assets], 0.0)


def _variance_of_ratio(variances: Array, correlation: float) -> Array:
    return variances.sum(axis=0) - 2 * correlation * np.sqrt(variances.prod(axis=0))


@dataclass(frozen=True, eq=False)
class ExchangeBasis(Basis):
    """The put's basis, and at each date the ratio as the value of holding sees it and as a hedge does."""

    put: SplineBasis
    holding_ratios: tuple[_Ratio, ...]
    hedging_ratios: tuple[_Ratio, ...]

    cost, smoothing = _WORK_A_DATE, _SMOOTHING

    @classmethod
    def of(cls, units: Array, context: Context, dates: Dates, log_forwards: Array) -> "ExchangeBasis":
        """Exercise delivers ``units`` of each asset, of which one is positive, one negative and the rest zero.

        ``log_forwards`` are discounted, and have a row for each asset.
        """
        assets, model = [int(units.argmax()), int(units.argmin())], context.dynamics
        received, given = Correlated.of(model).correlation_root[assets]
        correlation = min(float(received @ given), _LARGEST_CORRELATION)
        constants, slopes, means, leaps = np.stack(
            [variances_to_expiry(model.assets[asset], dates.times) for asset in assets], axis=1
        )

        def ratios(constants: Array) -> tuple[_Ratio, ...]:
            rows = zip(constants.T, slopes.T, slopes.T[1:], strict=False)
            return tuple(_Ratio(assets, np.log(abs(units[assets])), correlation, *row) for row in rows)

        put = SplineBasis.of_ratio(dates, log_forwards[assets], _variance_of_ratio(means, correlation))
        return cls(put, ratios(constants), ratios(constants + LEAPS * slopes * leaps))

    def candidate(self, date: int, spots: Array, values: Array) -> Any:
        ratio = self.holding_ratios[date]
        line = self.put.bounds[date] * np.exp(ratio.log_units)
        return values > np.maximum((line[:, None] * spots[ratio.assets]).sum(axis=0), 0.0)

    def holding_space(self, date: int, position: Array) -> Space:
        ratio = self.holding_ratios[date]
        own, imbalance = ratio.position(position), ratio.imbalance(position)
        main = _Scaled(ratio, self.put.holding_space(date, own))
        if len(imbalance) == 0 or imbalance.std() < _LEAST_IMBALANCE:
            return main
        trend = Design(_regressors(own)).fit(imbalance[None], _RIDGE * np.eye(3))[0]
        return _Corrected(main, self.put.correcting_space(date, own), trend)

    def hedging_space(self, date: int, position: Array, controlled: bool) -> Space:
        ratio = self.hedging_ratios[date]
        return _Scaled(ratio, self.put.hedging_space(date, ratio.position(position), controlled))


@dataclass(frozen=True, eq=False)
class _Scaled(Space):
    """A times the put's functions. Each gains A times the sum of its own gain, and of itself times the return of A."""

    ratio: _Ratio
    splines: Splines

    def penalty(self) -> Any:
        return self.splines.penalty()

    def design(self, position: Array, moves: Array | None = None, level: bool = True) -> Design:
        ratio, received = self.ratio, self.ratio.received(position)
        if moves is None:
            own = self.splines.design(ratio.position(position))
        else:
            levels = level + moves[RETURN, ratio.assets[0]]
            own = self.splines.design(ratio.position(position), ratio.moves(position, moves), levels)
        return own._replace(weights=own.weights * received, known=own.known * received, scales=received)


def _regressors(own: Array) -> Array:
    return np.array([np.ones(own.shape[2]), own[LOG_SPOT, 0], np.sqrt(own[VARIANCE, 0])])


@dataclass(frozen=True, eq=False)
class _Corrected(Space):
    """The ``main`` functions, and ``splines`` times A and the imbalance less its ``trend`` in the put's position."""

    main: _Scaled
    splines: Splines
    trend: Array

    def penalty(self) -> Any:
        return self.main.penalty(), self.splines.penalty()

    def design(self, position: Array, moves: Array | None = None, level: bool = True) -> Any:
        assert moves is None, "it is not for hedges"
        ratio, main = self.main.ratio, self.main.design(position)
        own = ratio.position(position)
        factor = main.scales * (ratio.imbalance(position) - (self.trend[:, None] * _regressors(own)).sum(axis=0))
        other = self.splines.design(own)
        other = other._replace(weights=other.weights * factor, scales=main.scales)
        return _Pair(main, other, len(self.main.penalty()))


class _Pair(NamedTuple):
    """The sum of two designs. The ``first`` has the first ``size`` coefficients."""

    first: Design
    second: Design
    size: int

    def fit(self, targets: Array, penalties: tuple[Array, Array]) -> Array:
        rest = targets
        for _ in range(_ROUNDS):
            first = self.first.fit(rest, penalties[0])
            second = self.second.fit(targets - self.first(first), penalties[1])
            rest = targets - self.second(second)
        return np.hstack([first, second])

    def __call__(self, coefficients: Array) -> Array:
        first, second = map(np.ascontiguousarray, np.split(coefficients, [self.size], axis=1))
        return self.first(first) + self.second(second)
