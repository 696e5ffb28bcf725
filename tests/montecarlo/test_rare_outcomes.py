"""A run to a tolerance does not stop before it can know of a rare, large outcome."""

import numpy as np
import pytest
import QuantLib as ql
from markets import CALL, PUT, TODAY, black_scholes, european, heston, npv, plain, run
from scipy import integrate, stats

import qlext

VOLATILITY, DAYS = 0.15, 182
DAILY = [TODAY + day for day in range(6)]


def process():
    return heston((VOLATILITY**2, 1.0, VOLATILITY**2, 1e-6, 0.0), 0.0, 0.0)


def by_formula(option, engine):
    return option, npv(option, engine(black_scholes(process(), VOLATILITY)))


def knock_out():
    option = ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, 50, 142, 0, plain(), european(DAYS))
    return by_formula(option, ql.AnalyticDoubleBarrierEngine)


def knock_in():
    option = ql.BarrierOption(ql.Barrier.DownIn, 69, 0, plain(PUT, 120), european(DAYS))
    return by_formula(option, ql.AnalyticBarrierEngine)


def digital():
    return by_formula(
        ql.VanillaOption(ql.CashOrNothingPayoff(CALL, 147, 200), european(DAYS)), ql.AnalyticEuropeanEngine
    )


def function():
    option = qlext.PathDependentOption(lambda spots: spots[:, 0] + 200 * (spots[:, 0] > 147), [TODAY + DAYS])
    return option, 100 + digital()[1]


def capped_swap():
    """The variance of five daily returns is nearly a chi-square, and the cap takes off its far tail."""
    swap = qlext.DiscreteVarianceSwap(ql.Position.Long, 0, 5000, DAILY, cap=5.2 * VOLATILITY**2, annualization=365)
    mean = integrate.quad(stats.chi2(5).sf, 0, 26)[0] / 5
    return swap, 5000 * VOLATILITY**2 * mean * (1 + VOLATILITY**2 / 365 / 4)


@pytest.mark.parametrize(
    ("build", "options"),
    [
        (knock_out, {}),
        (knock_out, {"timeSteps": 2}),
        (knock_in, {"timeSteps": 2}),
        (digital, {"conditional": False, "traits": "pr"}),
        (function, {}),
        (capped_swap, {"timeSteps": 5}),
    ],
)
@pytest.mark.parametrize("seeds", [6, pytest.param(100, marks=pytest.mark.slow)])
def test_prices_are_within_three_tolerances(build, options, seeds):
    contract, exact = build()
    values = [
        run(contract, process(), requiredTolerance=0.005, seed=seed + 1, **options).value for seed in range(seeds)
    ]
    assert np.sum(abs(np.subtract(values, exact)) > 0.015) <= seeds // 100
    assert np.sqrt(np.mean(np.subtract(values, exact) ** 2)) < 0.005 * (1 + 4 / np.sqrt(2 * seeds))


def test_a_limit_that_cuts_the_allowance_short_gives_a_warning():
    option = qlext.PathDependentOption(lambda spots: 1e4 * (spots[:, 0] > 165), [TODAY + DAYS])
    with pytest.warns(qlext.AccuracyWarning, match="too rare"):
        run(option, process(), requiredTolerance=0.001, maxSamples=10_000)


def test_a_function_may_fail_on_paths_that_the_model_hardly_gives():
    option = qlext.PathDependentOption(lambda spots: np.sqrt(165 - spots[:, 0]), [TODAY + DAYS])
    assert run(option, process(), requiredTolerance=0.01).value == pytest.approx(8.03, abs=0.03)


def test_what_is_certain_takes_no_more_samples():
    result = run(ql.VanillaOption(plain(), european()), process(), requiredTolerance=1e-7, timeSteps=1)
    assert result.samples == 2**13
