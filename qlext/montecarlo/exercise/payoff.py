"""Payoffs that the holder may take early, and the pricing pass.

A path's sample is the discounted payoff at its stopping time, less two things whose means are known: the gains until
then of a hedge, which are a martingale; and, where the model offers it, the European option's value at that time.

Rasmussen (2005), "Control variates for Monte Carlo valuation of American options", Journal of Computational Finance 9.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qlext.montecarlo.dynamics import Dynamics, Polynomial
from qlext.montecarlo.exercise.carry import Carry, clock_of
from qlext.montecarlo.exercise.dates import SHORTEST_STEP, Dates, Exercise
from qlext.montecarlo.exercise.features import FactorBasis
from qlext.montecarlo.exercise.regression import (
    LOG_SPOT,
    MOVES,
    PRODUCT,
    RETURN,
    RETURN_SQUARED,
    VARIANCE,
    VARIANCE_MOVE,
    VARIANCE_MOVE_SQUARED,
    Basis,
    Fit,
)
from qlext.montecarlo.market import TODAY, Market
from qlext.montecarlo.paths import Segment
from qlext.montecarlo.payoff import Context, Edged, PathPricer, Payoff, Traits
from qlext.sampling.jit import TILE, Array, Integers, kernel, lanes
from qlext.sampling.maths import exp

#: Of the log of a discount factor.
ROUNDING = 1e-13
_WORK_A_FACTOR_BASIS, _WORK_AN_ASSET = 50.0, 4.0
_WORK_A_CONTROL = 30.0
_LIGHT_STEP = 3.0  # Past this log of its fourth moment, a step's return would add more noise than it hedges.


class Control(NamedTuple):
    """``value(date, position)`` follows the European option, discounted. Between dividends it is a martingale."""

    value: Callable[[int, Array], Array]
    #: Cash dividends may take the log of the spot under this, where the value is far from the option's.
    floor: float = -np.inf


class Delivery(NamedTuple):
    """Exercise at one of today's dates, for some amounts of cash and of each asset."""

    date: int
    amounts: Array


class Policy(NamedTuple):
    """When to exercise and how to hedge, as plain data. Its values are in units of what exercise at their date pays."""

    dates: Dates
    basis: Basis
    #: For each date but the last: the value of holding under each right, if there is a choice; and the hedge until
    #: the next date.
    holdings: Sequence[Fit | None]
    hedges: Sequence[Fit | None]
    #: Whether the hedges are of the contract less its European control.
    controlled: bool = False
    #: If it exercises today, what that delivers. It does so at a bumped spot too, even at one past the strike.
    immediate: Delivery | None = None
    #: What the doubt about today's exercise boundary adds to the errors of delta and of gamma.
    spot_errors: tuple[float, float] = (0.0, 0.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class EarlyExercise(Payoff, Edged):
    """A subclass says what exercise pays, and may say more about what the value of holding depends on."""

    exercise: Exercise
    #: None until it is trained.
    policy: Policy | None = None

    @abstractmethod
    def exercise_value(self, spots: Array) -> Array:
        """What exercise pays, which is never negative, from a row of spots for each asset."""

    @abstractmethod
    def delivery(self, spots: Array) -> Array:
        """The amounts of cash and then of each asset that exercise delivers at some spots, one for each asset."""

    def factors(self, spots: Array, variances: Array) -> Array:
        """Two to five rows, continuous in the state, on which the value of holding mostly depends.

        The first should be what the payoff is struck on, such as the greatest spot; then perhaps the second greatest,
        and the variance of the first.
        """
        return np.array([self.exercise_value(spots), spots.mean(axis=0), variances.mean(axis=0)])

    def basis(self, context: Context, dates: Dates) -> Basis:
        """What to regress on."""
        return FactorBasis(self.factors, _WORK_A_FACTOR_BASIS + _WORK_AN_ASSET * len(context.markets))

    def control(self, context: Context, times: Array) -> Control | None:
        """The European option's value at ``times``, if the model offers it."""
        return None

    def idle(self, markets: Sequence[Market], start: float, end: float) -> bool:
        """Whether exercise between two times, with no dividend between, is never better than at the second."""
        return False

    def european(self) -> Payoff | None:
        """The same with no early exercise, if that is priced sooner."""
        return None

    @property
    def unbounded(self) -> bool:
        """Whether it may grow with a spot."""
        return True

    @property
    def fixings(self) -> Array:
        return self.exercise.times if self.policy is None else self.policy.dates.times

    @property
    def traits(self) -> Traits:
        return Traits(exercisable=True, american=self.exercise.american)

    @property
    def spot_errors(self) -> tuple[float, float]:
        return (0.0, 0.0) if self.policy is None else self.policy.spot_errors

    @property
    def first_date(self) -> float:
        """The dates that stand for an American right are not among its terms."""
        return float(self.exercise.times[self.exercise.times > TODAY].min(initial=np.inf))

    def pricer(self, context: Context) -> PathPricer:
        assert self.policy is not None, "the policy must be trained first"
        return Stopping(self, self.policy, context, context.allows_controls)

    def payment_discounts(self, market: Market, times: Array) -> Array:
        """The discount factor of what exercise at each of ``times`` pays."""
        return market.discount(np.full(len(times), times[-1]) if self.exercise.pays_at_expiry else times)

    def log_discounted_forwards(self, markets: Sequence[Market], times: Array) -> Array:
        """Of a unit of cash, and then of each asset, that exercise at each of ``times`` delivers."""
        discounts = np.log(self.payment_discounts(markets[0], times))
        return np.array([discounts, *(discounts + market.log_forward(times) for market in markets)])

    def discounted_forwards(self, markets: Sequence[Market], times: Array) -> Array:
        """Those themselves, less the cash dividends on the way. The first of ``times`` is zero."""
        out = np.tile(self.payment_discounts(markets[0], times), (1 + len(markets), 1))
        for row, market in zip(out[1:], markets, strict=True):
            logs, left = market.log_forward(times), np.maximum(1 - market.dividends.paid(times, market.log_forward), 0)
            row *= market.spot * np.exp(logs - logs[0]) * left
        return out

    def value_of(self, delivery: Delivery, markets: Sequence[Market], times: Array) -> float:
        """Discounted, if the dates are at ``times``."""
        return float((delivery.amounts * self.discounted_forwards(markets, times)[:, delivery.date]).sum())

    def best_today(self, markets: Sequence[Market], dates: Dates) -> tuple[float, Delivery]:
        """The most that exercise today pays, discounted, and how. It is nothing if there is no right today."""
        forwards = self.discounted_forwards(markets, dates.times)
        choices = [Delivery(date, self.delivery(forwards[1:, date] / forwards[0, date])) for date in dates.today]
        values = [(self.value_of(each, markets, dates.times), each) for each in choices]
        return max([(0.0, Delivery(0, np.zeros(len(forwards)))), *values], key=lambda pair: pair[0])

    def gains_by_waiting(self, markets: Sequence[Market], start: float, end: float) -> Array:
        """How much each of those logs grows until ``end``, from ``start`` and from each later node of the curves."""
        logs = self.log_discounted_forwards(markets, _nodes_of(markets, start, end))
        return logs[:, -1:] - logs

    def carry(self, markets: Sequence[Market], dynamics: Dynamics, allowed: float) -> Carry | None:
        """That of an American right, whose dates may leave a departure of ``allowed``."""
        if not self.exercise.american:
            return None
        times = _nodes_of(markets, 0.0, self.exercise.times[-1])
        extremes = [*np.eye(len(markets)), *(1 - np.eye(len(markets)))]  # Each asset is the greatest, and the least.
        deliveries = np.array([self.delivery(spots) for spots in extremes])
        amounts = np.sign(deliveries.sum(axis=0)) * abs(deliveries).max(axis=0)
        return Carry(times, clock_of(dynamics, times), self.log_discounted_forwards(markets, times), amounts, allowed)


def _nodes_of(markets: Sequence[Market], start: float, end: float) -> Array:
    times = np.concatenate([market.times for market in markets])
    return np.union1d([start, end], times[(times > start) & (times < end)])


class Stopping(PathPricer):
    """Follows a policy under each of its rights.

    Its state has rows for the position, for the hedge's gains, and then for each right a row that is one while the
    path is alive, and a row for its outcome.
    """

    smallest_block = 8 * TILE

    def __init__(self, terms: EarlyExercise, policy: Policy, context: Context, hedged: bool = True) -> None:
        times, assets, rights = policy.dates.times, len(context.markets), len(policy.dates.rights)
        self.terms, self.policy, self.last, self._hedged = terms, policy, len(times) - 1, hedged
        self._nodes = context.nodes(times)
        self.discounts = terms.payment_discounts(context.market, times)
        self.log_forwards = np.array([market.log_forward(times) for market in context.markets]).T[..., None]
        variances = [[asset.volatility**2] for asset in context.dynamics.assets]
        self.today = np.array([self.log_forwards[0], variances])
        self._paid_today = policy.immediate and terms.value_of(policy.immediate, context.markets, times)
        self.control = terms.control(context, times) if hedged and policy.controlled else None
        self._means = np.stack([_step_means(asset, times) for asset in context.dynamics.assets], axis=1)
        longest = float(np.diff(times).max(initial=0.0))
        self._light = all(asset.log_moment(4.0, longest, False) < _LIGHT_STEP for asset in context.dynamics.assets)
        self._leaping = [k for k, asset in enumerate(context.dynamics.assets) if _leaps(asset, times)]
        self._gain = 2 * assets
        self.alive = slice(self._gain + 1, self._gain + 1 + rights)
        self.outcomes = slice(self.alive.stop, self.alive.stop + rights)
        self.rows = self.outcomes.stop
        self.cost_by_node = policy.basis.cost * self.last / max(len(context.times) - 1, 1)
        self.cost_by_path = 1.0 if self.control is None else _WORK_A_CONTROL
        if terms.unbounded and self.control is None:
            self.tail_time = times[-1]

    def start(self, size: int) -> Array:
        return self.started(0, self.today).repeat(size, axis=1)

    def started(self, date: int, position: Array) -> Array:
        """The state of paths that are alive at a position."""
        state = np.zeros((self.rows, position.shape[2]))
        state[: self._gain], state[self.alive] = position.reshape(self._gain, -1), 1.0
        state[self._gain] = -self.european(date, position)
        return state

    def position_in(self, state: Array) -> Array:
        """The position that a state holds."""
        return state[: self._gain].reshape(2, self._gain // 2, -1)

    def position_at(self, date: int, segments: Sequence[Segment], row: int, size: int | None = None) -> Array:
        """The position of the first ``size`` paths in a row of the segments."""
        position = np.array(
            [[each.log_spot[row, :size] for each in segments], [each.variance[row, :size] for each in segments]]
        )
        position[LOG_SPOT] += self.log_forwards[date]
        return position

    def observe(self, state: Array, segments: Sequence[Segment]) -> None:
        if self.policy.immediate is None:
            for date, row in segments[0].rows_at(self._nodes):
                self.advance(date, state, self.position_at(date, segments, row))

    def finish(self, state: Array) -> Array:
        if self.policy.immediate is not None:
            return np.full((1, state.shape[1]), self._paid_today)
        return (self.policy.dates.weights[:, None] * state[self.outcomes]).sum(axis=0, keepdims=True)

    def advance(self, date: int, state: Array, position: Array) -> None:
        """Move paths on from the date before, and stop those that the policy exercises."""
        before, gains, alive = self.position_in(state), state[self._gain], state[self.alive]
        if self._hedged and (hedge := self.policy.hedges[date - 1]) is not None:
            design = hedge.space.design(before, self.moves(date - 1, before, position), level=False)
            gains += self.discounts[date - 1] * design(hedge.coefficients)[0]
        elif self.control is not None:  # The control is a martingale but for its jumps at the dividends.
            gains += self.european(date - 1, before) - self.european(date, position)
        before[:] = position
        if date == self.last:
            state[self.outcomes] += alive * (self.final_values(position) - self.european(date, position) - gains)
            alive[:] = 0.0
        elif self.policy.holdings[date] is not None:
            paths, values = self.candidates(date, position)
            stops = (self.advantages(date, position.take(paths, axis=2), values) > 0) * alive[:, paths]
            if len(some := np.flatnonzero(stops.any(axis=0))):
                paths, stops = paths[some], stops[:, some]
                taken = values[some] - self.european(date, position.take(paths, axis=2)) - gains[paths]
                state[self.outcomes, paths] += stops * taken
                alive[:, paths] -= stops

    def final_values(self, position: Array) -> Array:
        """The discounted payoff at expiry."""
        return self.discounts[-1] * self.terms.exercise_value(np.exp(position[LOG_SPOT]))

    def candidates(self, date: int, position: Array) -> tuple[Integers, Array]:
        """The paths on which exercise may be best, and its discounted value on them."""
        spots = np.exp(position[LOG_SPOT])
        values = self.terms.exercise_value(spots)
        paths = self.policy.basis.candidate(date, spots, values).nonzero()[0]
        return paths, self.discounts[date] * values[paths]

    def advantages(self, date: int, position: Array, values: Array) -> Array:
        """For each right, by how much the policy takes exercise for ``values`` to beat holding."""
        holding = self.policy.holdings[date]
        assert holding is not None
        advantages = values - self.discounts[date] * holding.space.design(position)(holding.coefficients)
        advantages[~self.policy.dates.rights[:, date]] = -np.inf
        return advantages

    def european(self, date: int, position: Array) -> Any:
        """The control, or zero."""
        return 0.0 if self.control is None else self.control.value(date, position)

    def moves(self, date: int, before: Array, after: Array) -> Array:
        """The moves of mean zero over the step from a date."""
        out = np.empty((MOVES, *before.shape[1:]))
        growths = self.log_forwards[date + 1, :, 0] - self.log_forwards[date, :, 0]
        _moves(self._means[date], growths, self._light, before, after, out)
        for asset in self._leaping:
            out[RETURN_SQUARED, asset] = out[PRODUCT, asset] = 0.0
        return out


def hedged_steps(times: Array) -> Any:
    """Whether the spot diffuses over each step, and does not just drop by a dividend."""
    return np.diff(times) > SHORTEST_STEP


def _leaps(asset: Dynamics, times: Array) -> bool:
    """Whether the square of a step's log return varies more by rare jumps than by the diffusion.

    A Taylor series is far off after a jump, so a hedge of the second order would then add more noise than it removes.
    With k2 and k4 the return's cumulants, the square's variance is ``2 k2**2 + k4``.
    """
    if asset.continuous or len(times) < 2:
        return False
    step = times[-1] / (len(times) - 1)
    fourth = sum(weight * asset.log_moment(power, step, False) for power, weight in ((-2, 1), (-1, -4), (2, 1)))
    return not fourth < 2 * asset.deviation(step) ** 4


def _step_means(asset: Any, times: Array) -> Array:
    """For each step, the moments of the log return and of the next variance in the order of the moves."""
    offered = Polynomial.of(asset).step_moments(times)
    if offered is None:
        return np.full((len(times) - 1, MOVES, 3), np.nan)
    rows = offered.log_return, offered.variance, offered.log_return_squared, offered.product, offered.variance_squared
    return np.stack([np.full((len(times) - 1, 3), np.nan) if row is None else row for row in rows], axis=1)


@kernel
def _moves(means: Array, growths: Array, light: bool, before: Array, after: Array, out: Array) -> None:
    """``means`` has, for each asset and move, a quadratic in the variance; it is NaN where the model has none."""
    mean_return, mean_variance, log_return, move = lanes(), lanes(), lanes(), lanes()
    for asset in range(len(growths)):
        c, growth = means[asset], growths[asset]
        for column in range(0, out.shape[2], TILE):
            count, v = min(TILE, out.shape[2] - column), before[VARIANCE, asset, column:]
            old, new = before[LOG_SPOT, asset, column:], after[LOG_SPOT, asset, column:]
            following = after[VARIANCE, asset, column:]
            for i in range(count):
                log_return[i] = new[i] - old[i] - growth
                mean_return[i] = c[RETURN, 0] + c[RETURN, 1] * v[i]
                mean_variance[i] = c[VARIANCE_MOVE, 0] + c[VARIANCE_MOVE, 1] * v[i]
                move[i] = following[i] - mean_variance[i]
            target = out[VARIANCE_MOVE, asset, column:]
            for i in range(count):
                target[i] = move[i]
            # For centred x and y, the mean of x y is that of the raw product less the product of the means.
            for kind in (RETURN_SQUARED, PRODUCT, VARIANCE_MOVE_SQUARED):
                x, x_mean = (following, mean_variance) if kind == VARIANCE_MOVE_SQUARED else (log_return, mean_return)
                y, y_mean = (log_return, mean_return) if kind == RETURN_SQUARED else (following, mean_variance)
                target, c0, c1, c2 = out[kind, asset, column:], c[kind, 0], c[kind, 1], c[kind, 2]
                for i in range(count):
                    covariance = c0 + v[i] * (c1 + c2 * v[i]) - x_mean[i] * y_mean[i]
                    target[i] = (x[i] - x_mean[i]) * (y[i] - y_mean[i]) - covariance
            target, squared = out[RETURN, asset, column:], out[RETURN_SQUARED, asset, column:]
            if light or np.isnan(c[RETURN_SQUARED, 0]):
                for i in range(count):
                    target[i] = exp(log_return[i]) - 1.0
            else:
                for i in range(count):
                    target[i] = log_return[i] - mean_return[i] + 0.5 * squared[i]
        for kind in range(VARIANCE_MOVE, MOVES):
            if np.isnan(c[kind, 0]):
                target = out[kind, asset]
                for i in range(len(target)):
                    target[i] = 0.0
