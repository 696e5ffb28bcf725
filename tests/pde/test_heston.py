"""FdHestonEngine against closed forms, QuantLib's engines, a plain solver and the simulation."""

from collections.abc import Mapping

import pytest
import QuantLib as ql
from hypothesis import given, settings
from hypothesis import strategies as st
from markets import (
    CALL,
    CASES,
    EQUITY,
    PUT,
    TODAY,
    american,
    analytic,
    assert_close,
    bates,
    bermudan,
    bumped,
    case,
    cash,
    european,
    heston,
    heston_pde,
    npv,
    piecewise,
    plain,
    random_cases,
    run,
    sloped,
    vanilla,
)
from risk.test_near_edges import random_case

import qlext

NAMES = "v0", "kappa", "theta", "sigma", "rho"
DATES, WEEKS = [TODAY + 91 * k for k in range(1, 7)], [TODAY + 7 * k for k in range(1, 79)]


def solved(instrument, model, tolerance=None, **options):
    instrument.setPricingEngine(qlext.FdHestonEngine(model, tolerance, **options))
    return qlext.results(instrument)


def note(dates=DATES, initial=100.0, **terms):
    usual = {"coupon": 0.02, "couponLevels": 0.8, "memory": True, "knockInLevel": 0.7}
    return qlext.Autocallable(100.0, initial, dates, **usual | terms)


@pytest.mark.parametrize("name", CASES)
def test_published_prices_are_within_three_tolerances(name):
    process, option, price = case(name)
    result = solved(option, process, 0.002)
    assert result.errorEstimate <= 0.002
    assert result.value == pytest.approx(price, abs=0.006)


@pytest.mark.parametrize("count", [12, pytest.param(100, marks=pytest.mark.slow)])
def test_random_vanillas_are_within_three_tolerances_or_rarely_refused(count):
    misses = []
    for _, parameters, days, kind, moneyness in random_cases(count):
        process, option = heston(parameters), vanilla(kind, 100 * 2.718**moneyness, days)
        try:
            misses.append(abs(solved(option, process, 0.003).value - npv(option, analytic(process))))
        except qlext.Error as refusal:
            assert "loosen requiredTolerance" in str(refusal)
    assert max(misses) < 0.009 and len(misses) >= 0.98 * count


def test_greeks_and_sensitivities_are_those_of_the_formula():
    def price(x, days=365):
        process = heston([x[name] for name in NAMES], spot=x["spot"])
        return npv(vanilla(PUT, 95.0, days), analytic(process))

    inputs = dict(zip(NAMES, EQUITY, strict=True)) | {"spot": 100.0}
    expected, option = bumped(price, inputs), vanilla(PUT, 95.0)
    solved(option, heston(), 1e-4)
    found = qlext.sensitivities(option)
    assert {name: found[name].value for name in expected} == pytest.approx(expected, rel=3e-3, abs=2e-4)
    up, here, down = (price(inputs | {"spot": spot}) for spot in (100.1, 100.0, 99.9))
    assert option.gamma() == pytest.approx((up - 2 * here + down) / 0.01, rel=1e-3)
    assert option.vega() == pytest.approx(2 * EQUITY[0] ** 0.5 * expected["v0"], rel=1e-3)
    assert option.theta() == pytest.approx((price(inputs, 364) - price(inputs, 366)) * 365 / 2, rel=2e-3)
    rates = (npv(vanilla(PUT, 95.0), analytic(heston(rate=rate))) for rate in (0.031, 0.029))
    assert option.rho() == pytest.approx((next(rates) - next(rates)) / 0.002, rel=2e-3)


def test_piecewise_parameters():
    model, option = piecewise(), vanilla(CALL, 105.0)
    assert solved(option, model, 0.001).value == pytest.approx(
        npv(option, ql.AnalyticPTDHestonEngine(model)), abs=0.002
    )


@pytest.mark.parametrize(
    ("option", "dividends"),
    [
        (american, ()),
        (lambda: american(CALL), ((100, 3.0), (280, 3.0))),
        (lambda: american(PUT, 110.0), ((100, 2.0),)),
        (lambda: bermudan([91, 182, 273, 365]), ()),
        (vanilla, ((1, 2.0), (200, 2.0))),
    ],
)
def test_exercise_and_dividends_agree_with_quantlib(option, dividends):
    """QuantLib's own price is good to about 0.01."""
    process = heston(rate=sloped(0.03, 0.06))
    result = solved(option(), process, 0.001, dividends=cash(*dividends))
    assert result.value == pytest.approx(heston_pde(option(), process, cash(*dividends), 1.5), abs=0.012)


def test_an_option_that_is_best_exercised_today():
    option = american(PUT, 170.0)
    assert solved(option, heston(rate=0.08)).value == pytest.approx(70.0)
    assert (option.delta(), option.gamma()) == pytest.approx((-1.0, 0.0))


@pytest.mark.parametrize("seeds", [range(1, 9), pytest.param(range(9, 61), marks=pytest.mark.slow)])
def test_barriers_near_their_edges_on_stepped_curves(seeds):
    for seed in seeds:
        contract = random_case(seed)
        (coarse, coarse_delta), (fine, delta) = contract.solve(1), contract.solve(2)
        result = solved(contract.option, contract.process, 0.002, dividends=contract.dividends)
        assert result.value == pytest.approx(fine, abs=0.006 + abs(fine - coarse)), seed
        assert contract.option.delta() == pytest.approx(
            delta, abs=0.003 + 0.01 * abs(delta) + abs(delta - coarse_delta)
        )


def test_barriers_agree_with_quantlib():
    """Its double barrier still wanders by 0.004 between this mesh and one twice as fine, and falls only slowly."""
    process, model = heston(), ql.HestonModel(heston())
    single = ql.BarrierOption(ql.Barrier.DownOut, 85.0, 1.0, plain(), european())
    double = ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, 75.0, 130.0, 0.0, plain(PUT), european())
    for option, peer in (single, ql.FdHestonBarrierEngine), (double, ql.FdHestonDoubleBarrierEngine):
        assert solved(option, process, 0.001).value == pytest.approx(npv(option, peer(model, 100, 200, 50)), abs=0.015)


@pytest.mark.parametrize("kind", [ql.Barrier.DownOut, ql.Barrier.DownIn])
def test_monitoring_dates_and_a_dividend_on_one_of_them(kind):
    option = ql.BarrierOption(kind, 92.0, 1.5, plain(), european(182))
    terms = {"monitoringDates": [TODAY + 26 * k for k in range(8)], "dividends": cash((52, 4.0))}
    expected = solved(option, heston(), 0.001, **terms).value
    assert_close(run(option, heston(), requiredTolerance=0.005, **terms), expected, 0.004, 0.005)


@pytest.mark.parametrize(
    ("terms", "dividends"),
    [
        ({}, ()),
        ({"memory": False, "knockInDates": "continuous"}, ()),
        ({"knockInDates": WEEKS, "paymentDates": [day + 5 for day in DATES]}, ((91, 2.0), (300, 2.0))),
        ({"dates": [TODAY - 91, TODAY, *DATES[:3]], "initial": 130.0, "pastFixings": [95.0]}, ()),
    ],
)
def test_a_note_and_all_that_it_reports_agree_with_the_simulation(terms, dividends):
    expected = solved(note(**terms), heston(), 0.002, dividends=cash(*dividends))
    found = run(note(**terms), heston(), requiredTolerance=0.02, dividends=cash(*dividends))
    assert_close(found, expected.value, 0.012, 0.02)
    assert expected.additionalResults.keys() == found.additionalResults.keys()
    for name, estimate in found.additionalResults.items():
        solution = expected.additionalResults[name]
        pairs = (
            zip(estimate.values(), solution.values(), strict=True)
            if isinstance(estimate, Mapping)
            else [(estimate, solution)]
        )
        for simulated, (exact, *_) in pairs:
            assert_close(simulated, exact, 0.001 + 0.003 * abs(exact), 0.005 + 0.02 * abs(exact))


@settings(max_examples=8)
@given(st.floats(60, 99.9), st.floats(70, 130), st.integers(2, 700))
def test_a_knock_out_is_worth_no_more_than_its_vanilla(barrier, strike, days):
    option = ql.BarrierOption(ql.Barrier.DownOut, barrier, 0.0, plain(CALL, strike), european(days))
    assert 0 <= solved(option, heston(), 0.002).value <= npv(vanilla(CALL, strike, days), analytic(heston())) + 0.006


def test_it_follows_its_quotes_and_knows_an_expired_option():
    spot, option = ql.SimpleQuote(100.0), vanilla()
    solved(option, heston(spot=spot), 0.001)
    spot.setValue(110.0)
    assert option.NPV() == pytest.approx(npv(vanilla(), analytic(heston(spot=110.0))), abs=0.002)
    ql.Settings.instance().evaluationDate = TODAY + 400
    assert (option.NPV(), option.delta()) == (0.0, 0.0)


def test_what_it_cannot_do_is_refused_by_name():
    asian = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, DATES, plain(), european(546))
    with pytest.raises(qlext.Error, match=r"DiscreteAveragingAsianOption.*MCHestonEngine"):
        solved(asian, heston())
    with pytest.raises(qlext.Error, match="asset"):
        solved(note(initial=[100.0, 100.0]), heston())
    with pytest.raises(qlext.Error, match=r"Bates.*MCHestonEngine"):
        qlext.FdHestonEngine(bates())
    with pytest.raises(qlext.Error, match="MCMultiAssetEngine"):
        qlext.FdHestonEngine(qlext.MultiAssetModel([heston(), heston()], 0.5))
    with pytest.raises(qlext.Error, match="requiredTolerance"):
        qlext.FdHestonEngine(heston(), 0.0)
    solved(option := american(), heston())
    with pytest.raises(qlext.Error, match="Monte Carlo"):
        qlext.exerciseBoundary(option)
