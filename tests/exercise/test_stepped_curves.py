"""Early exercise where a forward rate or the variance steps between two dates."""

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given
from hypothesis import strategies as st
from markets import CALL, DAYS, PUT, TODAY, american, assert_close, cash, heston, plain, run
from stepped_markets import constant, curve, on_a_line, on_a_plane

import qlext
from qlext.montecarlo.exercise.carry import Carry

SEASONS = [(80, 0.0), (105, 0.5), (445, 0.0), (470, 0.5), (800, 0.0)]
ONE_DAY = [(123, 0.0), (124, 0.025 * 365), (800, 0.0)]
slow = pytest.mark.slow


def assert_between_the_bounds(result, expected, tolerance, allowance=0.001):
    assert result.biasEstimate <= tolerance / 2
    assert_close(result, expected, result.biasEstimate + allowance, tolerance)


@pytest.mark.parametrize(
    ("option", "rate", "dividend", "options"),
    [
        (lambda: american(CALL, 88.0, 700), 0.03, SEASONS, {}),
        (lambda: american(CALL, 88.0, 700), 0.03, SEASONS, {"timeSteps": 40}),
        (lambda: american(CALL, 92.0, 200), 0.02, ONE_DAY, {}),
        (lambda: american(CALL, 92.0, 200, at_expiry=True), 0.0, ONE_DAY, {}),
        (lambda: american(PUT, 115.0, 200), 0.07, ONE_DAY, {}),
        (lambda: american(PUT, 112.0, 600), [(310, -0.03), (800, 0.09)], 0.0, {}),
        (lambda: american(PUT, 120.0), [(200, 0.0), (203, -2.0), (206, 2.0), (800, 0.0)], 0.0, {}),
        (lambda: american(CALL, 90.0), 0.03, SEASONS, {"dividends": cash((0, 1.0), (90, 1.0))}),
        pytest.param(
            lambda: american(CALL, 70.0, 3650), 0.03, [(3001, 0.0), (3002, 40.0), (4000, 0.0)], {}, marks=slow
        ),
    ],
    ids=["seasons", "fixed steps", "a day", "paid late", "put", "sign", "there and back", "cash", "ten years"],
)
def test_the_black_scholes_limit(option, rate, dividend, options):
    process = heston(constant(0.22), curve(rate), curve(dividend))
    expected = on_a_line(option(), process, options.get("dividends", ())).value
    assert_between_the_bounds(run(option(), process, requiredTolerance=0.01, **options), expected, 0.01)


def test_heston_with_a_dividend_season():
    option, process = american(CALL, 92.0, 300), heston((0.05, 1.5, 0.04, 0.3, -0.6), 0.03, curve(SEASONS))
    expected = on_a_plane(option, process).value
    assert_between_the_bounds(run(option, process, requiredTolerance=0.01), expected, 0.01, 0.003)


def with_variances(process, variances):
    """Black-Scholes, with a total variance for each day."""
    days = np.arange(1, len(variances) + 1)
    total = ql.BlackVarianceCurve(TODAY, [TODAY + int(day) for day in days], np.sqrt(365 * variances / days), DAYS)
    surface = ql.BlackVolTermStructureHandle(total)
    return ql.BlackScholesMertonProcess(process.s0(), process.dividendYield(), process.riskFreeRate(), surface)


@pytest.mark.parametrize("day", [200, pytest.param(283, marks=slow)])
def test_a_piecewise_variance_that_collapses(day):
    """The boundary leaps towards the strike, and many paths are exercised at once."""

    def parameter(first, second):
        result = ql.PiecewiseConstantParameter([day / 365], ql.NoConstraint())
        result.setParam(0, first), result.setParam(1, second)
        return result

    market, times = heston(rate=0.1, dividend=0.0), np.arange(1, 367) / 365
    parameters = parameter(0.16, 0.0025), parameter(400, 400), parameter(1e-4, 1e-4), parameter(0, 0)
    curves = market.riskFreeRate(), market.dividendYield(), market.s0()
    model = ql.PiecewiseTimeDependentHestonModel(*curves, 0.16, *parameters, ql.TimeGrid([day / 365, 2.0]))
    late = np.maximum(times - day / 365, 0)
    process = with_variances(market, 0.16 * times - 0.1575 * (late + np.expm1(-400 * late) / 400))
    expected = on_a_line(american(), process).value
    assert_between_the_bounds(run(american(), model, requiredTolerance=0.01), expected, 0.01)


def test_slv_with_a_dividend_season():
    process, option = heston(constant(0.25), 0.03, curve(SEASONS)), american(CALL, 90.0, 200)
    slv = qlext.HestonSLVModel(lambda t, s: 0.25, process, TODAY + 200, mixingFactor=0.0, calibrationPaths=1024, seed=1)
    expected = on_a_line(option, process).value
    assert_between_the_bounds(run(option, slv, qlext.MCHestonSLVEngine, requiredTolerance=0.02), expected, 0.02)


@slow
def test_a_local_volatility_that_collapses():
    process, times = heston(constant(0.3), 0.1, 0.0), np.arange(1, 367) / 365
    surface = ql.FixedLocalVolSurface(
        TODAY, [0.0, 200 / 365 - 1e-6, 200 / 365, 2.0], [1.0, 1e4], ql.Matrix([[0.35, 0.35, 0.06, 0.06]] * 2), DAYS
    )
    surface.enableExtrapolation()
    slv = qlext.HestonSLVModel(surface, process, TODAY + 365, mixingFactor=0.0, calibrationPaths=1024, seed=1)
    variances = 0.35**2 * times - (0.35**2 - 0.06**2) * np.maximum(times - 200 / 365, 0)
    expected = on_a_line(american(), with_variances(process, variances)).value
    assert_between_the_bounds(run(american(), slv, qlext.MCHestonSLVEngine, requiredTolerance=0.02), expected, 0.02)


def test_a_leverage_that_does_not_step_adds_no_dates():
    process = heston(constant(0.25), 0.05, 0.0)
    slv = qlext.HestonSLVModel(lambda t, s: 0.25, process, TODAY + 365, calibrationPaths=1024, seed=1)
    assert run(american(), slv, qlext.MCHestonSLVEngine, requiredTolerance=0.05, timeSteps=8).timeSteps == 8


def test_a_basket_with_a_dividend_season():
    """The other asset is never the greater."""
    process = heston(constant(0.2), 0.03, curve(SEASONS))
    model = qlext.MultiAssetModel([heston(constant(0.1), spot=1.0), process], 0.3)
    basket = ql.BasketOption(ql.MaxBasketPayoff(plain(CALL, 88.0)), ql.AmericanExercise(TODAY, TODAY + 300))
    result = run(basket, model, qlext.MCMultiAssetEngine, requiredTolerance=0.03)
    assert_between_the_bounds(result, on_a_line(american(CALL, 88.0, 300), process).value, 0.03)


@pytest.mark.parametrize("days", [1, 7, 30])
def test_many_small_steps_take_few_more_dates(days):
    rng = np.random.default_rng(days)
    rate = curve([(day, 0.05 + 0.002 * rng.normal()) for day in range(days, 400, days)])
    process = heston(constant(0.2), rate, 0.0)
    result, flat = (run(american(), each, requiredTolerance=0.01) for each in (process, heston(constant(0.2), 0.05, 0)))
    assert result.timeSteps <= 2 * flat.timeSteps
    assert_between_the_bounds(result, on_a_line(american(), process).value, 0.01)


def test_the_boundary_is_drawn_in_the_season_alone():
    run(option := american(CALL), heston(constant(0.2), 0.03, curve(SEASONS)), requiredSamples=64)
    days = 365 * qlext.exerciseBoundary(option).times
    assert days[0] == pytest.approx(80) and days[-1] < 105


@given(st.lists(st.floats(-0.5, 0.5), min_size=2, max_size=60), st.floats(1e-4, 1.0))
def test_straightened_curves_are_within_what_is_allowed(rates, allowed):
    times, logs = np.arange(len(rates) + 1) / 52, np.cumsum([0.0, *rates]) / 52
    nodes = Carry(times, times, logs[None], np.array([100.0]), allowed).straightened(times[[0, -1]])
    lines = np.interp(times, nodes, np.interp(nodes, times, logs))
    assert 100 * abs(np.exp(lines) - np.exp(logs)).max() <= allowed + 1e-12
