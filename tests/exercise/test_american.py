"""American and Bermudan options, against finite differences and published values."""

import math
import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given, settings
from hypothesis import strategies as st
from markets import (
    CALL,
    DAYS,
    PUT,
    TODAY,
    american,
    analytic,
    assert_agree,
    assert_close,
    bates,
    bermudan,
    black_scholes,
    black_scholes_pde,
    cash,
    heston,
    heston_pde,
    npv,
    plain,
    run,
    vanilla,
)
from matplotlib.figure import Figure

import qlext
from qlext.montecarlo.exercise import planning, training

BLACK_SCHOLES = (0.04, 1.0, 0.04, 1e-4, 0.0)
QUARTERLY = cash((40, 1.5), (131, 1.5), (222, 1.5), (313, 1.5))
#: What is left of the error of QuantLib's finite differences after their extrapolation.
LINE_ERROR, PLANE_ERROR = 0.0007, 0.005
slow = pytest.mark.slow


def assert_bounded(result, expected, tolerance, allowance):
    assert result.biasEstimate <= tolerance / 2
    assert result.lowerValue <= result.value <= result.upperValue <= result.value + result.biasEstimate + 1e-12
    assert_close(result, expected, result.biasEstimate + allowance, tolerance)


# Ikonen and Toivanen's reference values for the puts of Clarke and Parrott.
@pytest.mark.parametrize(
    ("spot", "published"),
    [
        pytest.param(8, 2.0, marks=slow),
        pytest.param(9, 1.107621, marks=slow),
        (10, 0.520030),
        pytest.param(11, 0.213677, marks=slow),
        (12, 0.082044),
    ],
)
def test_the_standard_puts_have_their_published_values(spot, published):
    rate, dividend = (ql.YieldTermStructureHandle(ql.FlatForward(TODAY, x, ql.Actual360())) for x in (0.1, 0.0))
    process = heston((0.0625, 5.0, 0.16, 0.9, 0.1), rate, dividend, spot)
    assert_bounded(run(american(strike=10.0, days=90), process, requiredTolerance=5e-4), published, 5e-4, 0.0)


@pytest.mark.parametrize(
    ("option", "rate", "dividend", "dividends"),
    [
        (lambda: american(), 0.05, 0.0, []),
        (lambda: american(PUT, 122.0), 0.05, 0.0, []),
        (lambda: american(CALL, 90.0), 0.02, 0.06, []),
        (lambda: american(PUT, 110.0, 1000), -0.01, -0.04, []),
        (lambda: bermudan(range(7, 365, 7)), 0.05, 0.0, []),
        (lambda: american(), 0.05, 0.0, QUARTERLY),
        (lambda: american(CALL), 0.05, 0.0, QUARTERLY),
    ],
    ids=["put", "at the boundary", "call", "negative rates", "weekly", "put with dividends", "call with dividends"],
)
def test_the_black_scholes_limit(option, rate, dividend, dividends):
    process = heston(BLACK_SCHOLES, rate, dividend)
    result = run(option(), process, requiredTolerance=0.01, dividends=dividends)
    assert_bounded(result, black_scholes_pde(option(), process, 0.2, dividends), 0.01, LINE_ERROR)


@pytest.mark.parametrize(
    ("option", "dividends"),
    [
        (lambda: american(), []),
        (lambda: american(), QUARTERLY),
        (lambda: american(CALL), cash((0, 2.0), (200, 3.0), (365, 4.0))),
        (lambda: bermudan([-30, 131, 222, 365], CALL), QUARTERLY),
        (lambda: bermudan([131, 313, 365], PUT, 115.0), cash((131, 0.5), (365, 0.5))),
    ],
)
def test_heston_options_agree_with_finite_differences(option, dividends):
    process = heston(rate=0.05, dividend=0.0)
    result = run(option(), process, requiredTolerance=0.01, dividends=dividends)
    assert_bounded(result, heston_pde(option(), process, dividends, 1.5), 0.01, PLANE_ERROR)


@slow
def test_random_options_are_within_three_tolerances():
    rng, misses = np.random.default_rng(14), []
    for seed in range(1, 51):
        v0, theta, sigma, rho = rng.uniform([0.01, 0.02, 0.1, -0.9], [0.16, 0.12, 1.0, 0.3])
        process = heston(
            (v0, math.exp(rng.uniform(-1, 1.6)), theta, sigma, rho), *rng.uniform([-0.01, 0], [0.09, 0.04])
        )
        days, kind = int(math.exp(rng.uniform(3, 6.6))), (CALL, PUT, PUT)[seed % 3]
        strike = 100 * math.exp(rng.uniform(-0.25, 0.25) * math.sqrt(days / 365))
        dividends = cash(*((day, rng.uniform(0.3, 2)) for day in range(rng.integers(91), days * (seed % 2), 91)))
        option = american(kind, strike, days) if seed % 5 < 3 else bermudan(range(days, 0, -days // 8), kind, strike)
        expected = heston_pde(option, process, dividends)
        misses.append(run(option, process, requiredTolerance=0.01, seed=seed, dividends=dividends).value - expected)
    assert np.mean(np.abs(misses) <= 0.03) >= 0.98
    assert abs(np.median(misses)) <= 0.003


def test_bates_agrees_with_finite_differences():
    process, option = bates((0.5, -0.1, 0.1), rate=0.05), lambda: american(days=180)

    def premium(steps):
        engine = ql.FdBatesVanillaEngine(ql.BatesModel(process), steps, 100, 20)
        return npv(option(), engine) - npv(vanilla(PUT, days=180), engine)

    expected = npv(vanilla(PUT, days=180), ql.BatesEngine(ql.BatesModel(process))) + 2 * premium(40) - premium(20)
    assert_bounded(run(option(), process, requiredTolerance=0.01), expected, 0.01, PLANE_ERROR)


def test_piecewise_heston_agrees_with_a_volatility_that_steps():
    def stepped(first, second):
        parameter = ql.PiecewiseConstantParameter([0.4], ql.NoConstraint())
        parameter.setParam(0, first), parameter.setParam(1, second)
        return parameter

    market = heston(rate=0.05)
    curves = market.riskFreeRate(), market.dividendYield(), market.s0()
    parameters = stepped(0.04, 0.09), stepped(5.0, 5.0), stepped(1e-4, 1e-4), stepped(0.0, 0.0)
    model = ql.PiecewiseTimeDependentHestonModel(*curves, 0.04, *parameters, ql.TimeGrid([0.4, 2.0]))
    times = np.arange(1, 366) / 365
    late = np.maximum(times - 0.4, 0)
    volatilities = np.sqrt(0.04 + 0.05 * (late + np.expm1(-5 * late) / 5) / times)
    surface = ql.BlackVarianceCurve(TODAY, [TODAY + day for day in range(1, 366)], volatilities.tolist(), DAYS)
    process = ql.BlackScholesMertonProcess(*curves[::-1], ql.BlackVolTermStructureHandle(surface))
    coarse, fine = (npv(american(), ql.FdBlackScholesVanillaEngine(process, n, 600)) for n in (365, 730))
    assert_bounded(run(american(), model, requiredTolerance=0.01), 2 * fine - coarse, 0.01, LINE_ERROR)


def test_a_first_date_in_the_future_is_the_limit_of_daily_dates():
    process = heston(BLACK_SCHOLES, 0.08, 0.0)
    daily, every_other = (black_scholes_pde(bermudan(range(265, 366, n), PUT, 120), process, 0.2) for n in (1, 2))
    result = run(american(PUT, 120.0, first=265), process, requiredTolerance=0.01)
    assert_bounded(result, 2 * daily - every_other, 0.01, 2 * LINE_ERROR)
    assert result.value < 20  # Which exercise today would pay.


@pytest.mark.parametrize("lag", [-5, 5])
def test_time_starts_at_the_date_of_the_curve_as_in_quantlib(lag):
    rate, dividend = (ql.YieldTermStructureHandle(ql.FlatForward(TODAY + lag, x, DAYS)) for x in (0.05, 0.0))
    process = heston(rate=rate, dividend=dividend)
    result = run(american(days=60, first=-9), process, requiredTolerance=0.01)
    assert_bounded(result, heston_pde(american(days=60, first=-9), process), 0.01, PLANE_ERROR)


def test_a_payoff_at_expiry_earns_no_interest():
    result = run(american(at_expiry=True), heston(BLACK_SCHOLES, 0.05, 0.0), requiredTolerance=0.01)
    expected = math.exp(-0.05) * black_scholes_pde(american(), heston(BLACK_SCHOLES, 0.0, -0.05), 0.2)
    assert_bounded(result, expected, 0.01, LINE_ERROR)


@pytest.mark.parametrize(
    ("option", "dividends", "value", "delta"),
    [
        (lambda: american(PUT, 150.0, 90, first=-10), [], 50.0, -1.0),
        (lambda: bermudan([-5, 0, 365], PUT, 150.0), [], 50.0, -1.0),
        (lambda: american(CALL, 80.0), cash((0, 15.0)), 20.0, 1.0),
    ],
)
def test_exercise_today(option, dividends, value, delta):
    result = run(option := option(), heston(), requiredTolerance=0.01, dividends=dividends)
    assert (result.value, result.lowerValue, result.errorEstimate) == pytest.approx((value, value, 0.0), abs=1e-9)
    assert (option.delta(), option.gamma(), option.vega()) == pytest.approx((delta, 0.0, 0.0), abs=1e-6)


def test_an_option_on_its_last_day_pays_what_is_left():
    ql.Settings.instance().includeReferenceDateEvents = True
    assert run(american(PUT, 110.0, 0, first=-9), heston(), requiredSamples=64).value == pytest.approx(10.0)
    assert run(american(PUT, 110.0, -1, first=-9), heston(), requiredSamples=64).value == 0.0


@pytest.mark.parametrize(("kind", "rate"), [(CALL, 0.03), (PUT, -0.01)])
def test_where_early_exercise_never_pays_the_price_is_the_european_one(kind, rate):
    process = heston(rate=rate, dividend=0.0)
    result = run(american(kind), process, requiredSamples=4096)
    assert result.value == run(vanilla(kind), process, requiredSamples=4096).value
    assert result.lowerValue == result.upperValue == result.value


@pytest.mark.parametrize(
    "options",
    [
        {"requiredSamples": 4096},
        {"requiredSamples": 4096, "timeSteps": 24, "antitheticVariate": True},
        {"requiredTolerance": 0.01, "timeStepsPerYear": 12},
        {"requiredSamples": 30_000, "timeSteps": 12, "controlVariate": False, "conditional": False},
    ],
)
def test_given_samples_and_steps(options):
    process = heston(BLACK_SCHOLES, 0.05, 0.0)
    result = run(american(), process, **options)
    assert result.biasEstimate < 0.03
    assert_close(result, npv(american(), ql.QdFpAmericanEngine(black_scholes(process, 0.2))), result.biasEstimate)


def test_the_bounds_hold_a_poor_policy_and_a_tolerance_warns_of_it(monkeypatch):
    def exercising_late(terms, dates, *arguments):
        trained = training.train(terms, dates, *arguments)
        for fit in filter(None, trained.policy.holdings):
            fit.coefficients[:] += 0.3
        return trained

    monkeypatch.setattr(planning, "train", exercising_late)
    monkeypatch.setattr(planning, "_EFFORTS", 1)
    process, option = heston(BLACK_SCHOLES, 0.05, 0.0), lambda: bermudan(range(30, 361, 30))
    with pytest.warns(qlext.AccuracyWarning, match="exercise policy"):
        result = run(option(), process, requiredTolerance=0.01)
    expected = black_scholes_pde(option(), process, 0.2)
    assert result.lowerValue + 0.03 < expected < result.upperValue < expected + 0.5


def test_greeks_agree_with_finite_differences():
    def solved(rate=0.05, dividend=0.01, volatility=0.2):
        option, process = american(PUT, 105.0), black_scholes(heston(rate=rate, dividend=dividend), volatility)
        option.setPricingEngine(ql.FdBlackScholesVanillaEngine(process, 800, 400, 2))
        return option

    # With no mean reversion, today's variance is the volatility's for good.
    run(option := american(PUT, 105.0), heston((0.04, 1e-4, 0.04, 1e-4, 0.0), 0.05), requiredTolerance=0.01)
    expected = {name: getattr(solved(), name)() for name in ("delta", "gamma", "theta")}
    bumps = {"vega": ("volatility", 0.2), "rho": ("rate", 0.05), "dividendRho": ("dividend", 0.01)}
    for name, (argument, x) in bumps.items():
        expected[name] = (solved(**{argument: x + 1e-3}).NPV() - solved(**{argument: x - 1e-3}).NPV()) / 2e-3
    for name, value in expected.items():
        getattr(option, name)()
        assert_close(qlext.results(option).greeks[name], value, 0.015 * abs(value), 0.03 * abs(value))


def test_a_book_shares_its_paths_and_keeps_each_policy():
    book = [american(PUT, 95.0, 90), vanilla(PUT, 95.0, 90), bermudan([60, 120], CALL), american(CALL, days=200)]
    options = {"requiredTolerance": 0.02, "dividends": QUARTERLY}
    results = qlext.priceAll(book, qlext.MCHestonEngine(heston(), seed=2, **options))
    assert [result.lowerValue is None for result in results] == [False, True, False, False]
    for option, result in zip(book, results, strict=True):
        alone = run(option, heston(), **options)
        assert_agree(result, alone, result.biasEstimate + alone.biasEstimate, 0.03)


class Pickling(ThreadPoolExecutor):
    def submit(self, function, *arguments):
        return super().submit(*pickle.loads(pickle.dumps((function, *arguments))))


def test_any_workers_give_the_same_bits():
    def priced(**workers):
        return run(american(days=90), heston(), requiredTolerance=0.01, dividends=cash((10, 0.5)), **workers)

    with Pickling(2) as executor:
        assert priced(threads=1) == priced(threads=3) == priced(executor=executor)


def test_training_keeps_within_its_memory(monkeypatch):
    monkeypatch.setattr(training, "TRAINING_MEMORY", 2**19)
    counts = []
    monkeypatch.setattr(planning, "train", lambda *given: counts.append(given[3]) or training.train(*given))
    run(bermudan(range(30, 361, 30)), heston(), requiredSamples=256, threads=1)
    tracemalloc.start()
    run(bermudan(range(30, 361, 30)), heston(), requiredSamples=2**17, threads=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 0 < max(counts) * 13 * 8 <= 2**19
    assert peak < 64e6


@settings(max_examples=6)
@given(st.sampled_from([CALL, PUT]), st.floats(70, 140), st.integers(2, 400), st.floats(-0.02, 0.1), st.floats(0, 0.1))
def test_more_rights_are_worth_more(kind, strike, days, rate, dividend):
    process = heston(rate=rate, dividend=dividend)
    some, every = (
        run(option, process, requiredTolerance=0.05)
        for option in (bermudan([days // 2, days], kind, strike), american(kind, strike, days))
    )
    assert npv(vanilla(kind, strike, days), analytic(process)) <= some.upperValue + 4 * some.errorEstimate + 0.025
    assert some.lowerValue <= every.upperValue + 4 * math.hypot(some.errorEstimate, every.errorEstimate) + 0.025
    assert every.value >= max(kind * (100 - strike), 0) - 1e-12


def test_the_boundary_is_where_the_time_value_ends():
    def time_value(spot, years):
        process = black_scholes(heston(rate=0.05, dividend=0.0, spot=spot), 0.2)
        return npv(american(days=round(365 * years)), ql.QdFpAmericanEngine(process)) - (100 - spot)

    run(option := american(), heston(BLACK_SCHOLES, 0.05, 0.0), requiredSamples=64)
    boundary = qlext.exerciseBoundary(option, [0.5])
    for time, (spot,) in zip(boundary.times[:45:5], boundary.spots[:45:5], strict=True):
        assert time_value(0.99 * spot, 1 - time) < 1e-4 < time_value(1.01 * spot, 1 - time)
    assert not boundary.farSpots.any()
    assert len(boundary.plot(Figure().subplots()).lines) == 3


def test_a_call_is_exercised_only_just_before_dividends():
    run(option := american(CALL), heston(dividend=0.0), requiredSamples=64, dividends=cash((131, 4.0), (313, 4.0)))
    boundary = qlext.exerciseBoundary(option)
    np.testing.assert_allclose(365 * boundary.times, [131, 313])
    assert (boundary.spots > 100).all() and (np.diff(boundary.spots) > 0).all() and np.isinf(boundary.farSpots).all()
    run(option, heston(dividend=0.0), requiredSamples=64)
    assert qlext.exerciseBoundary(option).spots.shape == (0, 3)
    run(european := vanilla(), heston(), requiredSamples=64)
    with pytest.raises(qlext.Error, match="American or Bermudan"):
        qlext.exerciseBoundary(european)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda early: ql.VanillaOption(ql.CashOrNothingPayoff(PUT, 100, 1), early), "CashOrNothingPayoff.*American"),
        (lambda early: ql.ContinuousFixedLookbackOption(100, plain(), early), "FixedLookbackOption, not American"),
        (lambda early: ql.VanillaOption(plain(), ql.VanillaOption(plain(), early).exercise()), "payoffAtExpiry"),
        (lambda early: ql.VanillaOption(plain(), ql.RebatedExercise(early, [1.0])), "RebatedExercise"),
    ],
)
def test_other_early_exercise_is_refused_by_name(build, cause):
    early = ql.AmericanExercise(TODAY, TODAY + 99)
    with pytest.raises(qlext.Error, match=cause):
        run(build(ql.BermudanExercise([TODAY + 99]) if "Rebated" in cause else early), heston(), requiredSamples=64)
