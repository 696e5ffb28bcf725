"""Random options on stepped curves, with dividends near today and spots near the strike or the exercise boundary."""

import math

import numpy as np
import pytest
import QuantLib as ql
from markets import CALL, PUT, american, bermudan, black_scholes, cash, heston, npv, run
from stepped_markets import constant, curve, on_a_line, on_a_plane

import qlext

TOLERANCE = 0.01


def random_curve(rng, days, level):
    first, second = np.sort(rng.choice(np.arange(1, days), 2, replace=False))
    shapes = [
        level,
        [(first, rng.uniform(-0.04, 0.1)), (days, rng.uniform(-0.04, 0.1))],
        [(first, 0.0), (second, min(level * days / (second - first), 0.5)), (days, 0.0)],
        [(first, level / 2), (first + 1, 365 * rng.uniform(0.002, 0.03)), (days, level / 2)],
        [(day, level + 0.003 * rng.normal()) for day in range(7, days + 30, 30)],
    ]
    return curve(shapes[rng.integers(len(shapes))])


def boundary(option, kind, market, dividends):
    """Roughly the spot nearest the strike of 100 at which the option is worth its payoff, if there is one."""

    def exercised(depth):
        spot = 100 * math.exp(kind * depth)
        engine = ql.FdBlackScholesVanillaEngine(market(spot), dividends, 200, 300, 2)
        return npv(option, engine) < abs(spot - 100) + 2e-4

    held, depth = 0.0, next(filter(exercised, (0.05, 0.1, 0.2, 0.4, 0.7)), None)
    for _ in range(0 if depth is None else 8):
        middle = (held + depth) / 2
        held, depth = (held, middle) if exercised(middle) else (middle, depth)
    return depth and 100 * math.exp(kind * depth)


def random_contract(seed):
    """An option, its process, its dividends, and the finite differences that suit them."""
    rng = np.random.default_rng([22, seed])
    on_heston, kind, volatility = seed % 6 == 0, (CALL, PUT)[rng.integers(2)], rng.uniform(0.1, 0.4)
    days = int(math.exp(rng.uniform(3.2, 5.9 if on_heston else 6.6)))
    levels = rng.uniform(0.03, 0.1), rng.uniform(0.0, 0.03)
    rate, dividend = (random_curve(rng, days, level) for level in levels[::-kind])
    dividends = cash((int(rng.choice([0, 0, 1, 2, 5])), rng.uniform(0.2, 4))) if rng.random() < 0.45 else []
    if rng.random() < 0.75:
        option = american(kind, 100.0, days)
    else:
        option = bermudan([*range(int(rng.choice([0, 0, 1, 3])), days - 1, days // 7), days], kind)
    spot = 100 * math.exp(0.3 * rng.normal() * volatility * math.sqrt(days / 365))
    if rng.random() < 0.7:
        edge = boundary(
            option, kind, lambda s: black_scholes(heston(rate=rate, dividend=dividend, spot=s), volatility), dividends
        )
        spot = edge * math.exp(0.1 * rng.normal() * volatility * math.sqrt(days / 365)) if edge else spot
    parameters = constant(volatility)
    if on_heston:
        parameters = (
            volatility**2,
            rng.uniform(1, 4),
            volatility**2,
            rng.uniform(1, 2) * volatility,
            rng.uniform(-0.8, 0),
        )
    return option, heston(parameters, rate, dividend, spot), dividends, on_a_plane if on_heston else on_a_line


def misses(seed):
    """Of the price and of delta, each as a share of what is allowed."""
    option, process, dividends, solve = random_contract(seed)
    expected = solve(option, process, dividends)
    result = run(option, process, requiredTolerance=TOLERANCE, dividends=dividends, seed=seed)
    option.delta()
    delta, error = qlext.results(option).greeks["delta"]
    assert error < 0.05
    allowed = 4 * error + expected.delta_error + 1e-6
    return abs(result.value - expected.value) / (3 * TOLERANCE), abs(delta - expected.delta) / allowed


@pytest.mark.slow
def test_prices_are_within_three_tolerances_and_deltas_within_four_errors():
    found = np.array([misses(seed) for seed in range(1, 61)])
    assert ((found <= 1).mean(axis=0) >= 0.99).all(), np.argwhere(found > 1)
