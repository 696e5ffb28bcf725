"""Curves whose date is not the evaluation date, and dates that share a year fraction."""

import numpy as np
import pytest
import QuantLib as ql
from markets import CALL, DAYS, EQUITY, PUT, TODAY, analytic, assert_close, european, heston, npv, plain, run, vanilla

import qlext

BLACK = (0.04, 1.0, 0.04, 1e-4, 0.0)
lags = pytest.mark.parametrize("lag", [3, -20])


def dated(rate, lag=0, days=DAYS):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY + lag, rate, days))


def lagged(lag, parameters=BLACK):
    return heston(parameters, dated(0.0, lag), dated(0.0, lag))


@pytest.mark.parametrize(("rate_lag", "dividend_lag"), [(3, 3), (-20, -20), (0, 3), (3, 0), (0, -20), (-20, 3)])
def test_vanillas_keep_quantlibs_clock(rate_lag, dividend_lag):
    process, option = heston(EQUITY, dated(0.05, rate_lag), dated(0.08, dividend_lag)), vanilla(days=40)
    assert_close(run(option, process, requiredTolerance=0.001), npv(option, analytic(process)), bias=0.0005)


def test_a_barrier_on_a_dividend_curve_that_settles_later():
    option = ql.BarrierOption(ql.Barrier.DownOut, 1.0, 0.0, plain(), european(40))
    process = heston(EQUITY, dated(0.05), dated(0.08, 3))
    assert_close(run(option, process, requiredTolerance=0.002), npv(vanilla(days=40), analytic(process)), bias=0.001)


@lags
@pytest.mark.parametrize("engine", [qlext.MCHestonEngine, qlext.ConditionalMCVarianceEngine, None])
@pytest.mark.parametrize("days", [range(-1, 12), [-2, 5, 9]], ids=["daily", "sparse"])
def test_realised_variance_runs_from_today(lag, engine, days):
    dates = [TODAY + day for day in days]
    swap = qlext.DiscreteVarianceSwap(
        ql.Position.Long, 0.0, 1.0, dates, pastFixings=[100.0], annualization=len(dates) - 1
    )
    expected = 0.04 * days[-1] / 365
    if engine is None:
        assert npv(swap, qlext.AnalyticHestonVarianceSwapEngine(lagged(lag))) == pytest.approx(expected, rel=2e-4)
    else:
        assert_close(run(swap, lagged(lag), engine, requiredSamples=2**15), expected, bias=2e-4 * expected)


def early_contracts():
    days = [TODAY + k for k in range(8)]
    return [
        ql.DiscreteAveragingAsianOption(ql.Average.Geometric, days, plain(), european(7)),
        ql.ForwardVanillaOption(1.0, TODAY, plain(PUT), european(9)),
        qlext.PathDependentOption(lambda spots: np.ptp(spots, axis=1), days),
    ]


@lags
def test_fixings_up_to_the_curves_date_have_their_own_days(lag):
    for contract in early_contracts() + [vanilla(days=2)] * (lag > 0):
        expected = run(contract, lagged(0), requiredSamples=4096).value
        assert run(contract, lagged(lag), requiredSamples=4096).value == pytest.approx(expected, rel=1e-9)


@lags
def test_a_book_prices_each_contract_on_its_own_clock(lag):
    book = [vanilla(days=10), *early_contracts(), vanilla(CALL, 101, 10)]
    together = qlext.priceAll(book, qlext.MCHestonEngine(lagged(lag), requiredTolerance=0.002, seed=2))
    for contract, result in zip(book, together, strict=True):
        assert_close(run(contract, lagged(lag), requiredTolerance=0.002), result.value, 4 * result.errorEstimate)


@pytest.mark.parametrize(
    ("days", "first", "second"),
    [
        (ql.Thirty360(ql.Thirty360.European), ql.Date(30, 3, 2025), ql.Date(31, 3, 2025)),
        (ql.Business252(ql.TARGET()), ql.Date(15, 3, 2025), ql.Date(17, 3, 2025)),
    ],
)
def test_two_dates_with_one_year_fraction_have_their_own_forwards(days, first, second):
    dividends = ql.DiscountCurve([TODAY, first, second, TODAY + 800], [1, 1, 0.96, 0.96], DAYS)
    process = heston(EQUITY, dated(0.05, 0, days), ql.YieldTermStructureHandle(dividends))
    book = [ql.VanillaOption(plain(), ql.EuropeanExercise(date)) for date in (first, second)]
    prices = qlext.priceAll(book, qlext.MCHestonEngine(process, requiredTolerance=0.002, seed=1))
    for option, price in zip(book, prices, strict=True):
        assert_close(price, npv(option, analytic(process)), bias=0.001)
    drop = qlext.PathDependentOption(lambda spots: spots[:, 1] / spots[:, 0], [first, second])
    expected = 0.96 * process.riskFreeRate().discount(second)
    assert run(drop, process, requiredSamples=1024).value == pytest.approx(expected, abs=1e-6)
