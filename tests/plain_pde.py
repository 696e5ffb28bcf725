"""Options under Heston's model by plain finite differences, which share no code with qlext.

Each day has its own forward rates and whole steps, and a barrier is an end of the mesh. So stepped curves, dividends
and a spot beside a barrier all converge at the second order. QuantLib's engines can blow up on them.

The scheme is Craig and Sneyd's, after two implicit steps. With no volatility of variance there is one variance on the
mesh, and it is Crank and Nicolson's.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import QuantLib as ql
from markets import TODAY
from scipy.interpolate import CubicSpline
from scipy.linalg import solve_banded
from threadpoolctl import threadpool_limits


class Solution(NamedTuple):
    value: float
    delta: float
    gamma: float


def variance_operators(model, years, fineness):
    """The mesh, and on it the matrices of the variance's generator and of the first derivative."""
    if model.sigma() < 1e-3:
        return np.array([model.v0()]), np.zeros((1, 1)), np.zeros((1, 1))
    top = 3 * max(model.v0(), model.theta()) + 7 * model.sigma() ** 2 * min(years, 1 / model.kappa())
    v = top * np.linspace(0, 1, 16 * fineness + 1) ** 2
    slope, bend = np.gradient(np.eye(len(v)), v, axis=0, edge_order=2), np.zeros((len(v), len(v)))
    for k in range(1, len(v) - 1):
        bend[k, k - 1 : k + 2] = 2 * np.linalg.inv(np.vander(v[k - 1 : k + 2] - v[k]))[0]
    drift, diffusion = model.kappa() * (model.theta() - v), 0.5 * model.sigma() ** 2 * v
    return v, drift[:, None] * slope + diffusion[:, None] * bend, slope


@threadpool_limits.wrap(1)  # The matrices are too small for more threads.
def knock_out(payoff, days, process, low=0.0, high=math.inf, rebate=0.0, dividends=(), fineness=1):
    """``payoff`` takes an array of spots, the rebate is paid at the hit, and a dividend is a day and its cash."""
    model, spot, cash = ql.HestonModel(process), process.s0().value(), dict(dividends)
    rates, yields = (
        -365 * np.diff(np.log([curve.discount(TODAY + day) for day in range(days + 1)]))
        for curve in (process.riskFreeRate(), process.dividendYield())
    )
    v, by_variance, slope = variance_operators(model, days / 365, fineness)
    drift, reach = np.cumsum(np.append(0, rates - yields)) / 365, 7 * math.sqrt(model.v0() * days / 365)
    bottom = (spot - sum(cash.values())) * math.exp(drift.min() - reach)
    ends = max(low, bottom), min(high, spot * math.exp(drift.max() + reach))
    x, dx = np.linspace(*np.log(ends), (1000 if len(v) == 1 else 200) * fineness + 1, retstep=True)
    hit = np.array([ends[0] == low, *[False] * (len(x) - 2), ends[1] == high])
    inner = np.pad(np.ones((len(v), len(x) - 2)), ((0, 0), (1, 1)))

    def after_drop(spots, value):
        inside = CubicSpline(x[~hit], value[:, ~hit], axis=1)(np.log(np.clip(spots, *ends)))
        return np.where((spots <= low) | (spots >= high), rebate, inside)

    def cell_means(function):
        return inner * 0 + np.mean([function(np.exp(x + dx * share)) for share in np.arange(-31.5, 32) / 64], axis=0)

    @cache
    def inverse(h):
        return np.linalg.inv(np.eye(len(v)) - h * by_variance)

    def mixed(value):
        return model.rho() * model.sigma() * v[:, None] * inner * (slope @ np.gradient(value, dx, axis=1))

    def step(value, h, theta, down, centre, up):
        by_spot = down * np.roll(value, 1) + centre * value + up * np.roll(value, -1)
        bands = np.array([np.roll(up, 1), centre, np.roll(down, -1)]).reshape(3, -1) * (-theta * h) + [[0], [1], [0]]

        def solved(change):
            change = solve_banded((1, 1), bands, change.ravel(), check_finite=False).reshape(value.shape)
            return inverse(theta * h) @ change

        if len(v) == 1:
            return value + solved(h * by_spot)
        explicit = h * (by_spot + by_variance @ value + mixed(value))
        return value + solved(explicit + (1 - theta) * h * mixed(solved(explicit)))

    value, rough_day = cell_means(payoff), days
    for day in range(days, 0, -1):
        if day in cash:
            value, rough_day = cell_means(lambda s, value=value, day=day: after_drop(s - cash[day], value)), day
        rate, growth = rates[day - 1], rates[day - 1] - yields[day - 1]
        diffusion, carry = inner * v[:, None] / (2 * dx**2), inner * (growth - 0.5 * v[:, None]) / (2 * dx)
        operator, value[:, hit] = (diffusion - carry, -2 * diffusion - rate * ~hit, diffusion + carry), rebate
        parts = fineness * (8 if day > rough_day - 2 or day < 3 or abs(growth) > 1 else 1)
        for part in range(parts):
            value = step(value, 1 / (365 * parts), 1.0 if day == rough_day and part < 2 else 0.5, *operator)

    start = spot - cash.get(0, 0.0)
    if not (low < start and spot < high):
        return Solution(rebate, 0.0, 0.0)
    today = CubicSpline(x, CubicSpline(v, value)(model.v0()) if len(v) > 1 else value[0])
    level, first, second = (float(today(math.log(start), order)) for order in range(3))
    return Solution(level, first / start, (second - first) / start**2)


def knock_in(payoff, days, process, low=0.0, high=math.inf, rebate=0.0, **options):
    """The rebate is paid at expiry."""
    vanilla = knock_out(payoff, days, process, **options)
    rest = knock_out(lambda spots: rebate - payoff(spots), days, process, low, high, **options)
    return Solution(*np.add(vanilla, rest).tolist())
