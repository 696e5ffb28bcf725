import dataclasses
import warnings

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given, settings
from hypothesis import strategies as st
from markets import (
    CALL,
    CASES,
    DAYS,
    EQUITY,
    PUT,
    TODAY,
    analytic,
    assert_agree,
    assert_close,
    bates,
    black_scholes,
    case,
    european,
    heston,
    npv,
    plain,
    run,
    sloped,
    vanilla,
)

import qlext


@pytest.mark.parametrize("name", CASES)
@pytest.mark.parametrize(
    ("options", "bias"),
    [
        ({"scheme": qlext.PoissonGammaExpansion()}, 0.005),
        ({"scheme": qlext.QuadraticExponential(), "timeStepsPerYear": 32}, 0.01),
        ({"timeStepsPerYear": 16, "traits": "PseudoRandom", "conditional": False}, 0.02),
    ],
)
def test_choi_and_kwoks_cases(name, options, bias):
    process, option, price = case(name)
    assert_close(run(option, process, requiredSamples=2**16, **options), price, bias)


@settings(max_examples=30)
@given(
    parameters=st.tuples(*(st.floats(*each) for each in [(0.01, 0.2), (0.2, 5), (0.01, 0.2), (0.1, 1), (-0.9, 0.3)])),
    days=st.integers(20, 2000),
    strike=st.floats(85, 115),
    kind=st.sampled_from([CALL, PUT]),
    counters=st.permutations([DAYS, ql.Actual360(), ql.Thirty360(ql.Thirty360.BondBasis)]),
)
def test_sloped_curves_and_any_day_counters(parameters, days, strike, kind, counters):
    process = heston(parameters, sloped(0.01, 0.06, counters[0]), sloped(0.04, 0.0, counters[1]))
    option = ql.EuropeanOption(plain(kind, strike), european(days))
    assert_close(run(option, process, requiredTolerance=0.01), npv(option, analytic(process)), bias=0.005)


@pytest.mark.parametrize("kind", [CALL, PUT])
@pytest.mark.parametrize("parameters", [EQUITY, (0.04, 0.5, 0.04, 1.0, 0.6)])
@pytest.mark.parametrize("conditional", [True, False])
def test_digitals_are_derivatives_of_vanillas_by_strike(kind, parameters, conditional):
    process = heston(parameters)
    low, middle, high = (npv(vanilla(kind, strike, 1000), analytic(process)) for strike in (104.99, 105, 105.01))
    cash = kind * (low - high) / 0.02
    for payoff, expected in [
        (ql.CashOrNothingPayoff(kind, 105, 7.0), 7 * cash),
        (ql.AssetOrNothingPayoff(kind, 105), 105 * cash + kind * middle),
    ]:
        option = ql.VanillaOption(payoff, european(1000))
        options = {"scheme": qlext.PoissonGammaExpansion(16), "conditional": conditional}
        assert_close(run(option, process, requiredSamples=2**16, **options), expected, bias=0.002)


def test_no_volatility_of_variance_is_black_scholes():
    process, option = heston((0.04, 1.0, 0.04, 0.0, -0.5)), vanilla()
    expected = npv(option, ql.AnalyticEuropeanEngine(black_scholes(process, 0.2)))
    assert_close(run(option, process, requiredTolerance=0.001), expected)


def test_the_positional_arguments_are_quantlibs():
    option, arguments = vanilla(days=400), (heston(), "PseudoRandom", None, 10, True, 20_000, None, None, 7)
    theirs, error = npv(option, ql.MCEuropeanHestonEngine(*arguments)), option.errorEstimate()
    option.setPricingEngine(qlext.MCHestonEngine(*arguments))
    record = qlext.results(option)
    assert (record.samples, record.timeSteps, record.seed, record.traits) == (20_000, 10, 7, "pseudorandom")
    assert (record.value, record.errorEstimate) == (option.NPV(), option.errorEstimate())
    assert_agree(record, qlext.Estimate(theirs, error))
    with pytest.raises(dataclasses.FrozenInstanceError):
        record.value = 0.0


def test_seed_zero_is_drawn_once():
    spot, option = ql.SimpleQuote(100.0), vanilla()
    first, second = (qlext.MCHestonEngine(heston(spot=spot), timeSteps=4, requiredSamples=1000) for _ in range(2))
    price = npv(option, first)
    spot.setValue(101.0)
    option.NPV()
    spot.setValue(100.0)
    assert option.NPV() == price == run(option, heston(), timeSteps=4, requiredSamples=1000, seed=first.seed).value
    assert first.seed != second.seed


def test_numpy_numbers_and_round_floats_are_counts():
    options = {"timeSteps": np.int32(4), "requiredSamples": 1e3, "seed": np.uint64(3), "threads": 2.0}
    assert run(vanilla(), heston(), **options) == run(vanilla(), heston(), timeSteps=4, requiredSamples=1000, seed=3)


def test_expiry_today():
    option = vanilla(CALL, 90.0, days=0)
    assert run(option, heston(), requiredSamples=100).value == option.errorEstimate() == option.delta() == 0
    ql.Settings.instance().includeReferenceDateEvents = True
    assert run(option, heston(), requiredTolerance=0.01).value == pytest.approx(10)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"timeSteps": 4, "timeStepsPerYear": 4}, "both timeSteps and timeStepsPerYear"),
        ({"timeSteps": 0}, "timeSteps"),
        ({"timeSteps": 10**9}, "limit"),
        ({"requiredSamples": 10.5}, "whole number"),
        ({"requiredSamples": 1e15}, "limit"),
        ({"requiredSamples": None}, "neither tolerance nor number of samples"),
        ({"requiredTolerance": float("nan")}, "requiredTolerance"),
        ({"maxSamples": 10}, "more than maxSamples"),
        ({"traits": "sobol"}, "traits"),
        ({"traits": "ld", "timeSteps": 10**5}, "limit"),
        ({"scheme": qlext.Euler}, "scheme object"),
        ({"seed": -1}, "seed"),
        ({"threads": 0}, "threads"),
        ({"executor": 4}, "executor"),
        ({"progress": "yes"}, "progress"),
        ({"conditional": "False"}, "conditional"),
    ],
)
def test_bad_settings(options, cause):
    with pytest.raises(qlext.Error, match=cause):
        run(vanilla(), heston(), **{"requiredSamples": 100, **options})


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: ql.HestonModel(bates()), "Bates"),
        (lambda: bates((-0.1, 0.0, 0.1)), "lambda"),
        (lambda: bates((1e4, 0.0, 0.001)), "jumps on a path"),
        (lambda: black_scholes(heston(), 0.2), "must be a ql.HestonProcess"),
        (lambda: heston((float("nan"), 1, 0.04, 0.5, 0)), "v0"),
        (lambda: heston((0.04, -1, 0.04, 0.5, 0)), "kappa"),
        (lambda: heston((0.04, 1, 0.04, 0.5, 1.1)), "rho"),
        (lambda: heston(spot=-1.0), "spot must be positive"),
        (lambda: heston(spot=ql.SimpleQuote()), "the spot"),
        (lambda: heston(rate=float("nan")), "risk-free curve"),
        (lambda: heston(dividend=ql.YieldTermStructureHandle()), "dividend curve is empty"),
        (
            lambda: heston(rate=ql.YieldTermStructureHandle(ql.ZeroCurve([TODAY, TODAY + 99], [0.01, 0.01], DAYS))),
            "risk-free curve.*past max curve",
        ),
    ],
)
def test_bad_processes_leave_the_instrument_usable(build, cause):
    option = vanilla()
    with pytest.raises(qlext.Error, match=cause):
        run(option, build(), requiredSamples=100)
    assert_close(run(option, heston(), requiredSamples=5000), npv(option, analytic(heston())), bias=0.01)


EDGES = [(1e-12, 1e-4, 0.04, 2), (1e-9, 0.5, 5, 200), (1e-8, 0.04, 2), (1e-6, 0.3, 1, 5), (-1, -0.7, 0, 0.7, 1)]


@settings(max_examples=150)
@given(
    parameters=st.tuples(*map(st.sampled_from, EDGES)),
    days=st.sampled_from([1, 30, 365, 10950]),
    strike=st.sampled_from([0.01, 80, 100, 1e4]),
    kind=st.sampled_from([CALL, PUT]),
    scheme=st.sampled_from([None, qlext.QuadraticExponential(), qlext.GammaExpansion(), qlext.PoissonQuadrature()]),
)
def test_any_parameters_give_a_price_within_the_bounds_or_say_why_not(parameters, days, strike, kind, scheme):
    forward, bond = 100 * np.exp(-0.01 * days / 365), strike * np.exp(-0.03 * days / 365)
    steps = None if scheme is None else 20
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            result = run(
                vanilla(kind, strike, days), heston(parameters), scheme=scheme, timeSteps=steps, requiredSamples=2048
            )
    except (qlext.Error, qlext.AccuracyWarning) as objection:
        assert "PoissonGammaExpansion" in str(objection)
    else:
        slack = 5 * result.errorEstimate + 1e-4 * (1 + max(forward, bond))
        assert max(kind * (forward - bond), 0) - slack <= result.value <= (forward if kind == CALL else bond) + slack
