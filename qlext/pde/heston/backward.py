"""The value of one leg at one fineness, with its Greeks; and what it reports, by the same steps transposed.

Values are discounted to time zero, so the equation has no term for the interest. An event is averaged over the cell
around each node, which keeps the second order at a kink or a jump. An American right is kept by the splitting of Ikonen
and Toivanen: the rate at which exercise held the value up over one step is a source in the next.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np

from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import TODAY, Market
from qlext.pde.heston.adi import Stepper
from qlext.pde.heston.legs import NUDGE, Action, Event, Leg
from qlext.pde.heston.plan import Equation, Plan
from qlext.sampling.jit import Array

_SHARES = (np.arange(4) + 0.5) / 4  # Of each half of a cell, at which an event is read.
_POINTS = 5  # The nodes through which a value is interpolated.
_INSIDE = (slice(None), slice(1, -1), slice(1, -1))


class Solver:
    """A leg on the meshes of its plan. It must not have ended by today."""

    def __init__(self, leg: Leg, plan: Plan, equation: Equation, market: Market, fineness: int) -> None:
        self._leg, self._plan, self._equation, self._market = leg, plan, equation, market
        log_spots = plan.spots.nodes(fineness)
        self.spots, self.variances = np.exp(log_spots), plan.variances.nodes(fineness) ** 2
        self.grid, self._damped = plan.steps(fineness)
        times = self.grid.times
        self._growths, self._discounts = np.diff(market.without_drops().log_forward(times)), market.discount(times)
        ones = np.broadcast_to(1.0, (len(times) - 1, len(log_spots)))
        self._leverages = ones if equation.leverage is None else equation.leverage(self.grid, log_spots)
        self._events: dict[int, list[Event]] = defaultdict(list)
        for event in (event for event in leg.events if event.time > TODAY):
            self._events[int(times.searchsorted(event.time))].append(event)
        later = market.dividends.where((market.dividends.ex_times > TODAY) & (market.dividends.ex_times <= times[-1]))
        payments = zip(np.exp(later.log_kept), later.cash, strict=True)
        self._drops = dict(zip(times.searchsorted(later.ex_times).tolist(), payments, strict=True))
        self._barriers = np.flatnonzero(plan.absorbs) * (len(log_spots) - 1)
        self._averaged = cache(self._average)
        self._steppers = cache(lambda p, forward: Stepper(p, self.spots, self.variances, plan.absorbs, forward))

    def march(self) -> Iterator[tuple[int, Array]]:
        """From the last node back to the first: its index, and the layers by spot and variance just after it.

        Each array overwrites the last.
        """
        leg, grid, right = self._leg, self.grid, self._leg.right
        fields = self._stepper(0, False).fields(leg.layers)
        values, source, pull = fields[_INSIDE], np.zeros(fields.shape[1:]), np.zeros(fields[_INSIDE].shape[1:])
        if right is not None:
            pays, discounts = right.pays(self.spots)[:, None], right.discount(grid.times)
            open_ = grid.times >= right.times[0] if right.american else np.isin(grid.times, right.times)
        for k in range(len(grid.steps) - 1, -1, -1):
            for event in reversed(self._events[k + 1]):
                kept, paid = self._averaged(event.action)
                values[:] = np.einsum("lms,msv->lsv", kept, values) + paid[0, ..., None]
            if right is not None and open_[k + 1] and k + 1 < len(grid.steps):
                np.maximum(values, pays * discounts[k + 1], out=values)
            if k + 1 in self._drops:
                matrix, hit = self._dropping(*self._drops[k + 1])
                values[:] = [matrix @ layer for layer in values]
                values[0, hit], pull[:] = leg.rebate * self._discounts[k + 1], 0.0
                if right is not None and right.american and open_[k]:
                    np.maximum(values, pays * discounts[k + 1], out=values)
            h, held_up = grid.steps[k], right is not None and right.american and open_[k]
            values[:, self._barriers] = 0.0
            values[0, self._barriers] = leg.rebate * self._discounts[k + 1]
            source[1 + self._barriers, 1:-1] = leg.rebate * (self._discounts[k] - self._discounts[k + 1])
            if right is not None:
                source[1:-1, 1:-1] = h * pull * held_up
            sources = (source,) if leg.rebate or held_up else ()
            self._stepper(k, False).step(fields, h, self._growths[k], self._leverages[k], self._damped[k], *sources)
            if held_up:
                held = values[0] - h * pull
                np.maximum(held, pays * discounts[k], out=values[0])
                pull = (values[0] - held) / h if h > TODAY else pull
            yield k, values

    def figures(self, state: Array) -> Array:
        """The `FIGURES` of the leg in a state."""
        *_, (_, values) = self.march()
        market, p, right = self._market, self._equation.at(0.0), self._leg.right
        (spot, kept), (rate, growth) = market.after_todays_drop(), market.short_rates()
        by_spot, by_variance = _readings(self.spots, spot), _readings(self.variances, p.v0)
        u = np.einsum("l,as,bv,lsv->ab", state, by_spot, by_variance, values, optimize=True)
        leverage = 1.0
        if self._equation.leverage is not None:
            leverage = self._equation.leverage(Grid.through([TODAY]), np.log([max(spot, 1e-300)]))[0, 0]
        moves = 0.5 * (leverage * spot) ** 2 * u[2, 0] + p.rho * p.sigma * leverage * spot * u[1, 1]
        generator = p.v0 * (moves + 0.5 * p.sigma**2 * u[0, 2]) + growth * spot * u[1, 0]
        theta = rate * u[0, 0] - generator - p.kappa * (p.theta - p.v0) * u[0, 1]
        figures = np.array([u[0, 0], kept * u[1, 0], kept**2 * u[2, 0], 2 * math.sqrt(p.v0) * u[0, 1], theta])
        if right is not None and right.times[0] <= TODAY:
            now, nudged = right.discount(np.zeros(1)) * right.pays(market.spot * np.array([1.0, 1.0 + NUDGE]))
            if now > 0 and now >= figures[0] * (1 - NUDGE):
                accrues = right.discount(np.zeros(1)) == right.discount(self.grid.times[-1:])
                return np.array([now, (nudged - now) / (NUDGE * market.spot), 0.0, 0.0, rate * now * accrues[0]])
        return figures

    def reports(self, state: Array) -> Array:
        """All the values of a leg that has no right and no rebate, from the probabilities of its states."""
        fields, totals = self._stepper(0, True).fields(self._leg.layers), np.zeros(1)
        by_spot = _readings(self.spots, self._market.after_todays_drop()[0])[0]
        masses = fields[_INSIDE]
        masses[:] = np.einsum("l,s,v->lsv", state, by_spot, _readings(self.variances, self._equation.at(0.0).v0)[0])
        for k, h in enumerate(self.grid.steps):
            self._stepper(k, True).step(fields, h, self._growths[k], self._leverages[k], self._damped[k])
            masses[:, self._barriers] = 0.0
            if k + 1 in self._drops:
                matrix, _ = self._dropping(*self._drops[k + 1])
                masses[:] = [matrix.T @ layer for layer in masses]
            for event in self._events[k + 1]:
                kept, paid = self._averaged(event.action)
                totals = totals + np.einsum("rls,ls->r", paid, masses.sum(axis=2))
                masses[:] = np.einsum("lms,lsv->msv", kept, masses)
        return totals

    def _stepper(self, step: int, forward: bool) -> Stepper:
        return self._steppers(self._equation.at(self.grid.times[step]), forward)

    def _average(self, action: Action) -> tuple[Array, ...]:
        """An event's mean over the cell of each node."""
        halves = 0.5 * np.diff(self.spots)
        halves = np.array([np.append(0.0, halves), np.append(halves, 0.0)])
        points = self.spots[:, None] + np.hstack([-np.outer(halves[0], _SHARES), np.outer(halves[1], _SHARES)])
        weights = (halves / halves.sum(axis=0)).T.repeat(len(_SHARES), axis=1) / len(_SHARES)
        points[[0, -1]] = self.spots[[0, -1], None]
        return tuple(
            (each.reshape(*each.shape[:2], *points.shape) * weights).sum(axis=3) for each in action(points.ravel())
        )

    def _dropping(self, kept: float, cash: float) -> tuple[Any, Any]:
        """The matrix that reads each node's value after a dividend, and the nodes that it takes past a barrier."""
        from scipy.sparse import csr_array

        spots, after = self.spots, np.maximum(kept * self.spots - cash, 0.0)
        stencils = np.clip(spots.searchsorted(after) - 2, 0, len(spots) - 4)[:, None] + np.arange(4)
        gaps = after[:, None] - spots[stencils]
        spacings = spots[stencils][:, :, None] - spots[stencils][:, None, :] + np.eye(4)
        weights = np.where(np.eye(4, dtype=bool), 1.0, gaps[:, None, :] / spacings).prod(axis=2)
        beyond = after <= spots[0]
        share = (after[beyond] - spots[0]) / (spots[1] - spots[0])
        weights[beyond] = np.column_stack([1 - share, share, 0 * share, 0 * share]) * (not self._plan.absorbs[0])
        matrix = csr_array((weights.ravel(), stencils.ravel(), 4 * np.arange(len(spots) + 1)), (len(spots),) * 2)
        return matrix, beyond & self._plan.absorbs[0]


def _readings(nodes: Array, point: float) -> Array:
    """The weights of the nodes in the value at a point, and in its first two derivatives. Beyond them it is linear."""
    count = _POINTS if nodes[0] <= point else 2
    first = int(np.clip(abs(nodes - point).argmin() - count // 2, 0, len(nodes) - count))
    near, weights = nodes[first : first + count] - point, np.zeros((3, len(nodes)))
    unit = abs(near).max()
    coefficients = np.linalg.inv(np.vander(near / unit, increasing=True))[:3]
    weights[: len(coefficients), first : first + count] = coefficients * [[1.0], [1 / unit], [2 / unit**2]][:count]
    return weights
