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


def pde(process, dividends=()):
    return ql.FdHestonVanillaEngine(ql.HestonModel(process), ql.DividendSchedule(dividends), 400, 100, 15)


@pytest.mark.parametrize(("lag", "day", "is_paid"), [(-20, -20, False), (-20, -1, False), (5, 0, True), (5, 4, True)])
def test_a_dividend_between_the_curves_date_and_today_goes_by_today_unlike_quantlibs(lag, day, is_paid):
    process, option = heston(EQUITY, dated(0.05, lag), dated(0.0, lag)), vanilla(PUT, days=90)
    dividends = [ql.FixedDividend(5.0, TODAY + day)]
    without = npv(option, analytic(process))
    paid = npv(option, analytic(heston(EQUITY, dated(0.05, lag), dated(0.0, lag), spot=95.0)))
    ours, theirs = (paid, without) if is_paid else (without, paid)
    assert_close(run(option, process, requiredTolerance=0.005, dividends=dividends), ours, bias=0.003)
    assert npv(option, pde(process, dividends)) == pytest.approx(theirs, abs=0.05)


@pytest.mark.parametrize("start", [-10, 0])
def test_an_american_right_that_has_started_is_open_at_the_curves_date_unlike_quantlibs(start):
    process = heston(EQUITY, dated(0.2, -20), dated(0.0, -20))
    option = ql.VanillaOption(plain(PUT, 150.0), ql.AmericanExercise(TODAY + start, TODAY + 90))
    assert run(option, process, requiredSamples=2048).value == pytest.approx(50.0)
    if ql.__version__ >= "1.44":  # 1.40 ignores the start.
        assert npv(option, pde(process)) == pytest.approx(150 * np.exp(-0.2 * (start + 20) / 365) - 100, abs=0.05)


@pytest.fixture
def last_day():
    """An option that expires today is still alive."""
    ql.Settings.instance().includeReferenceDateEvents = True


@pytest.mark.parametrize("payoff", [plain(CALL, 90.0), plain(PUT, 110.0)])
@pytest.mark.parametrize("exercise", [european(0), ql.AmericanExercise(TODAY - 5, TODAY), ql.BermudanExercise([TODAY])])
def test_a_vanilla_that_expires_today_sees_todays_dividend_as_in_quantlib(last_day, payoff, exercise):
    option, dividends = ql.VanillaOption(payoff, exercise), [ql.FixedDividend(4.0, TODAY)]
    expected = npv(option, pde(heston(), dividends))
    assert run(option, heston(), requiredTolerance=0.01, dividends=dividends).value == pytest.approx(expected, abs=1e-3)


PUT_TODAY = plain(PUT, 110.0), european(0)
#: With a spot that drops from 100 to 96.
EXPIRING = {
    "digital": (lambda: ql.VanillaOption(ql.CashOrNothingPayoff(PUT, 97.0, 3.0), european(0)), 3),
    "knocked out": (lambda: ql.BarrierOption(ql.Barrier.DownOut, 97.0, 2.0, *PUT_TODAY), 2),
    "knocked in": (lambda: ql.BarrierOption(ql.Barrier.DownIn, 97.0, 2.0, *PUT_TODAY), 14),
    "not touched": (lambda: ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, 90.0, 120.0, 0.0, *PUT_TODAY), 14),
    "lookback": (lambda: ql.ContinuousFixedLookbackOption(98.0, *PUT_TODAY), 14),
    "asian": (
        lambda: ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 104.0, 1, [TODAY - 1, TODAY], *PUT_TODAY),
        10,
    ),
    "continuous asian": (lambda: ql.ContinuousAveragingAsianOption(ql.Average.Arithmetic, *PUT_TODAY), 14),
    "own": (lambda: qlext.PathDependentOption(lambda spots: spots[:, -1], [TODAY]), 96),
    "note": (lambda: qlext.Autocallable(100.0, 100.0, [TODAY], knockInLevel=0.97), 96),
    "variance": (
        lambda: qlext.DiscreteVarianceSwap(
            ql.Position.Long, 0.0, 1e4, [TODAY - 1, TODAY], pastFixings=[100.0], annualization=1
        ),
        1e4 * np.log(0.96) ** 2,
    ),
}


@pytest.mark.parametrize("dividend", [ql.FixedDividend(4.0, TODAY), ql.FractionalDividend(0.04, TODAY)])
@pytest.mark.parametrize("name", EXPIRING)
def test_every_contract_that_expires_today_sees_todays_dividend(last_day, name, dividend):
    build, expected = EXPIRING[name]
    result = run(build(), heston(), requiredTolerance=0.01, dividends=[dividend])
    assert result.value == pytest.approx(expected, abs=1e-3)


def test_in_a_book_only_the_contract_that_expires_today_fixes_after_todays_drop(last_day):
    book = [qlext.PathDependentOption(lambda spots: spots[:, 0], dates) for dates in ([TODAY], [TODAY, TODAY + 9])]
    dividends = [ql.FixedDividend(4.0, TODAY)]
    engine = qlext.MCHestonEngine(heston(rate=0.0), requiredSamples=512, seed=1, dividends=dividends)
    for order in (1, -1):
        values = [each.value for each in qlext.priceAll(book[::order], engine)]
        assert values[::order] == pytest.approx([96, 100], abs=1e-3)


def test_a_basket_that_expires_today_sees_each_assets_dividend(last_day):
    model = qlext.MultiAssetModel([heston(spot=98.0), heston()], 0.5)
    engine = qlext.MCMultiAssetEngine(model, requiredSamples=512, dividends=[None, [ql.FixedDividend(4.0, TODAY)]])
    option = ql.BasketOption(ql.MinBasketPayoff(plain(PUT, 110.0)), european(0))
    assert npv(option, engine) == pytest.approx(14, abs=1e-3)
