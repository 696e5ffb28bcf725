"""Random contracts on stepped curves, with dividends near today and spots near their barriers and strikes."""

import math
from typing import NamedTuple

import numpy as np
import plain_pde
import pytest
import QuantLib as ql
from markets import CALL, PUT, cash, european, heston, plain, run, stepped

import qlext

TOLERANCE = 0.02


class Case(NamedTuple):
    option: ql.Instrument
    process: ql.HestonProcess
    dividends: list
    #: The price and delta on a mesh of some fineness.
    solve: object


def random_curve(rng, days):
    """Flat, one step, one season, or one day that holds a whole dividend."""
    level, start = rng.uniform(-0.01, 0.06), int(rng.integers(1, days))
    return [
        stepped((days, level)),
        stepped((start, level), (days + 1, rng.uniform(-0.05, 0.3))),
        stepped((start, level), (start + 30, rng.uniform(0.1, 0.5)), (days + 31, level)),
        stepped((start, level), (start + 1, 365 * rng.uniform(0.005, 0.04)), (days + 2, level)),
    ][rng.integers(4)]


def random_case(seed):
    rng = np.random.default_rng(seed)
    days, volatility, stochastic = int(rng.integers(10, 400)), math.exp(rng.uniform(-3, -1)), seed % 5 == 0
    deviation = volatility * math.sqrt(days / 365)
    sigma, rho = (rng.uniform(1, 2.5) * volatility, rng.uniform(-0.8, 0.2)) if stochastic else (1e-5, 0.0)
    rate = stepped((int(rng.integers(1, days)), rng.uniform(-0.02, 0.1)), (days, rng.uniform(-0.02, 0.3)))
    process = heston((volatility**2, 2.0, volatility**2, sigma, rho), rate, random_curve(rng, days))
    dividends = [(int(rng.integers(4)), 100 * deviation * rng.uniform(0.02, 0.3))][: seed % 2]

    sign, strike = (CALL, PUT)[rng.integers(2)], 100 * math.exp(0.2 * deviation * rng.normal())
    digital = rng.random() < 0.2
    payoff = ql.CashOrNothingPayoff(sign, strike, 5.0) if digital else plain(sign, strike)
    near, far = (100 * math.exp(-deviation * math.exp(rng.uniform(*logs))) for logs in ((-4, 0), (-0.5, 0.5)))
    low, high = [(0.0, math.inf), (near, math.inf), (0.0, 1e4 / near), (near, 1e4 / far)][
        rng.choice(4, p=[0.2, 0.3, 0.3, 0.2])
    ]
    knock_in, rebate = rng.random() < 0.4, rng.choice([0.0, 2.0])
    if low and high < math.inf:
        kind = ql.DoubleBarrier.KnockIn if knock_in else ql.DoubleBarrier.KnockOut
        option = ql.DoubleBarrierOption(kind, low, high, rebate, payoff, european(days))
    elif low or high < math.inf:
        kind = getattr(ql.Barrier, ("Down" if low else "Up") + ("In" if knock_in else "Out"))
        option = ql.BarrierOption(kind, low or high, rebate, payoff, european(days))
    else:
        option, knock_in = ql.VanillaOption(payoff, european(days)), False

    def pays(spots):
        return np.where(sign * (spots - strike) > 0, 5.0 if digital else sign * (spots - strike), 0.0)

    def solve(fineness):
        solver = plain_pde.knock_in if knock_in else plain_pde.knock_out
        return solver(pays, days, process, low, high, rebate, dividends=dividends, fineness=fineness)[:2]

    return Case(option, process, cash(*dividends), solve)


def misses(seed):
    """By how much of what is allowed the price and delta miss. The reference's error is its change on a finer mesh."""
    case = random_case(seed)
    coarse, fine = np.array(case.solve(1)), np.array(case.solve(2))
    price = run(case.option, case.process, requiredTolerance=TOLERANCE, dividends=case.dividends, seed=seed, threads=1)
    case.option.delta()
    delta = qlext.results(case.option).greeks["delta"]
    allowed = np.array([3 * TOLERANCE, 4 * delta.errorEstimate + 1e-5]) + abs(fine - coarse)
    return *(abs([price.value, delta.value] - fine) / allowed), (delta.errorEstimate + abs(fine - coarse)[1]) / max(
        abs(fine[1]), 0.5
    )


@pytest.mark.slow
def test_prices_are_within_three_tolerances_and_deltas_within_four_errors():
    prices, deltas, errors = np.transpose([misses(seed) for seed in range(1, 201)])
    assert np.mean(prices <= 1) >= 0.99
    assert np.mean(deltas <= 1) >= 0.99
    assert np.median(errors) < 0.005
    assert np.mean(errors < 0.05) >= 0.95
