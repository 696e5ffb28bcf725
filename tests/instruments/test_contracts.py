import datetime

import numpy as np
import pytest
import QuantLib as ql
from markets import CALL, EQUITY, TODAY, analytic, assert_close, heston, npv, run, sloped, vanilla
from scipy import integrate

import qlext

LONG, SHORT = ql.Position.Long, ql.Position.Short
ANALYTIC, CONDITIONAL = qlext.AnalyticHestonVarianceSwapEngine, qlext.ConditionalMCVarianceEngine
WEEKS = [TODAY + 7 * k for k in range(9)]


def business_days(start, end):
    return ql.MakeSchedule(TODAY + start, TODAY + end, ql.Period(1, ql.Days), calendar=ql.TARGET())


def test_a_users_payoff_matches_the_formula():
    option = qlext.PathDependentOption(lambda s: np.maximum(s[:, 1] - 100, 0), [TODAY + 9, TODAY + 365], TODAY + 730)
    expected = npv(vanilla(), analytic(heston())) * np.exp(-0.03)
    assert_close(run(option, heston(), requiredTolerance=0.01), expected, bias=0.005)


@pytest.mark.parametrize(
    ("payoff", "cause"),
    [
        (lambda spots: {}["coupon"], "KeyError: 'coupon'"),
        (lambda spots: spots, r"shape \(\d+, 9\)"),
        (lambda spots: 1.0, r"shape \(\)"),
        (lambda spots: np.where(spots[:, -1] > 100, np.nan, 0), "NaN"),
        (lambda spots: spots[:, 0] * 1j, "complex"),
    ],
)
def test_a_faulty_payoff_shows_its_cause_even_in_a_composite(payoff, cause):
    option, book = qlext.PathDependentOption(payoff, WEEKS), ql.CompositeInstrument()
    option.setPricingEngine(qlext.MCHestonEngine(heston(), requiredSamples=100_000))
    book.add(option)
    with pytest.raises(qlext.Error, match=cause):
        book.NPV()


@pytest.mark.parametrize("returns", ["log", "simple"])
@pytest.mark.parametrize("engine", [qlext.MCHestonEngine, CONDITIONAL])
@pytest.mark.parametrize(("start", "end"), [(0, 92), (61, 121), (-14, 30)], ids=["fresh", "forward", "seasoned"])
def test_swaps_on_real_calendars_match_the_closed_form(returns, engine, start, end):
    dates = list(business_days(start, end))
    past = 100 + 3 * np.cos(np.arange(sum(date < TODAY for date in dates)))
    process = heston((0.09, 3.0, 0.04, 0.6, -0.7), sloped(0.02, 0.3), sloped(0.0, 0.02))
    swap = qlext.DiscreteVarianceSwap(
        SHORT, 0.05, 1e4, dates, pastFixings=past, returns=returns, paymentDate=TODAY + 400
    )
    expected, strike = npv(swap, ANALYTIC(process)), swap.fairStrike()
    assert expected == pytest.approx(1e4 * (0.05 - strike) * process.riskFreeRate().discount(TODAY + 400))
    result = run(swap, process, engine, requiredSamples=2**16)
    assert 0 < result.errorEstimate < 2
    assert_close(result, expected, bias=0.1)
    assert swap.fairStrike() == pytest.approx(strike, abs=5e-4 * result.errorEstimate + 1e-5)


@pytest.mark.parametrize("kappa", [1e-6, 0.009, 0.011, 3.0])
def test_the_closed_form_is_the_second_derivative_of_the_transform(kappa):
    v0, theta, sigma, rho, bump = 0.09, 0.04, 0.6, -0.7, 1e-3

    def riccati(z, start, years):
        def slope(_, y):
            return [kappa * theta * y[1], (z * z - z) / 2 + (rho * sigma * z - kappa) * y[1] + sigma**2 * y[1] ** 2 / 2]

        return integrate.solve_ivp(slope, (0, years), start, "DOP853", rtol=1e-13, atol=1e-16).y[:, -1]

    def moment(z):
        return np.exp(0.02 * z + riccati(0, riccati(z, [0, 0], 1), 2) @ [1, v0])

    swap = qlext.DiscreteVarianceSwap(LONG, 0, 1, [TODAY + 730, TODAY + 1095], annualization=1)
    swap.setPricingEngine(ANALYTIC(heston((v0, kappa, theta, sigma, rho))))
    assert swap.fairStrike() == pytest.approx((moment(bump) - 2 + moment(-bump)) / bump**2, rel=1e-5)


@pytest.mark.parametrize("engine", [qlext.MCHestonEngine, CONDITIONAL])
@pytest.mark.parametrize("today_is_a_fixing", [True, False])
def test_the_return_in_progress_runs_from_the_last_close(engine, today_is_a_fixing):
    dates = [TODAY - 2, TODAY - 1, *[TODAY] * today_is_a_fixing, TODAY + 1]
    swap = qlext.DiscreteVarianceSwap(LONG, 0, 1, dates, pastFixings=[80, 90], annualization=len(dates) - 1)
    result = run(swap, heston((1e-10, 1, 1e-10, 1e-6, 0), 0.0, 0.0), engine, requiredSamples=1000)
    assert result.value == pytest.approx(np.log(90 / 80) ** 2 + np.log(100 / 90) ** 2, rel=1e-5)


@pytest.mark.parametrize("engine", [qlext.MCHestonEngine, CONDITIONAL])
def test_a_contract_that_only_awaits_payment(engine):
    dates = [datetime.date(2025, 1, day) for day in (8, 9, 10)]
    swap = qlext.VolatilitySwap(LONG, 0.1, 100, dates, pastFixings=[100, 101, 100], paymentDate=TODAY + 365)
    result = run(swap, heston(), engine, requiredTolerance=0.01)
    assert result.value == pytest.approx(100 * (252**0.5 * np.log(1.01) - 0.1) * np.exp(-0.03))


def test_caps_and_volatility_swaps_are_functions_of_the_variance():
    dates = business_days(0, 40)

    def price(contract):
        return run(contract, heston(), CONDITIONAL, requiredSamples=4096).value

    for contract, payoff in [
        (qlext.VarianceOption(ql.Option.Put, 0.05, 7, dates), lambda v: 7 * np.maximum(0.05 - v, 0)),
        (qlext.DiscreteVarianceSwap(LONG, 0.04, 7, dates, cap=0.06), lambda v: 7 * (np.minimum(v, 0.06) - 0.04)),
        (qlext.VolatilitySwap(SHORT, 0.2, 7, dates, cap=0.25), lambda v: 7 * (0.2 - np.minimum(v**0.5, 0.25))),
    ]:
        assert price(contract) == pytest.approx(price(qlext.RealizedVarianceContract(payoff, dates)))
        with pytest.raises(qlext.Error, match="only variance swaps with no cap"):
            npv(contract, ANALYTIC(heston()))


@pytest.mark.skipif(not hasattr(ql, "VarianceSwap"), reason="this QuantLib has no VarianceSwap")
@pytest.mark.parametrize("start", [0, 365])
def test_quantlibs_variance_swap_is_monitored_continuously(start):
    v0, kappa, theta, _, _ = EQUITY
    expected = theta + (v0 - theta) * (np.exp(-kappa * start / 365) - np.exp(-2 * kappa)) / (kappa * (2 - start / 365))
    swap = ql.VarianceSwap(SHORT, 0.03, 100, TODAY + start, TODAY + 730)
    value = npv(swap, ANALYTIC(heston()))
    assert (swap.variance(), value) == pytest.approx((expected, 100 * (0.03 - expected) * np.exp(-0.06)))
    for engine, scheme in [(qlext.MCHestonEngine, None), (CONDITIONAL, None), (CONDITIONAL, qlext.Euler())]:
        assert_close(
            run(swap, heston(), engine, requiredSamples=2**14, scheme=scheme), value, bias=0.003, max_error=0.015
        )
    ql.Settings.instance().evaluationDate = TODAY + 366
    with pytest.raises(qlext.Error, match="started on"):
        swap.NPV()


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ({"dates": [TODAY - 2, TODAY - 1, TODAY + 1], "pastFixings": [100]}, "2025-01-14 is missing"),
        ({"dates": [TODAY - 1, TODAY, TODAY + 1], "pastFixings": [100, 100]}, "surplus fixing, for 2025-01-15"),
        ({"dates": [TODAY - 1, TODAY + 1], "pastFixings": [-1]}, "2025-01-14 must be positive"),
        ({"dates": WEEKS[::-1]}, "must increase"),
        ({"dates": [TODAY]}, "at least 2"),
        ({"paymentDate": TODAY + 1}, "before the last fixing"),
        ({"returns": "excess"}, "returns"),
        ({"optionType": 0}, "optionType"),
        ({"notional": float("inf")}, "notional"),
    ],
)
def test_bad_terms(terms, cause):
    terms = {"optionType": CALL, "strike": 0.04, "notional": 1, "dates": WEEKS, **terms}
    with pytest.raises(qlext.Error, match=cause):
        run(qlext.VarianceOption(**terms), heston(), requiredSamples=100)
