"""Surfaces and curves that differ in their reference dates or day counters."""

import math

import numpy as np
import pytest
import QuantLib as ql
from markets import CALL, DAYS, TODAY, assert_close, european, heston, npv, plain, run, vanilla

import qlext

ENGINE = qlext.MCHestonSLVEngine
MILD, BLACK = (0.05, 1.5, 0.04, 0.2, -0.5), (0.04, 1.0, 0.04, 1e-4, 0.0)
THIRTY = ql.Thirty360(ql.Thirty360.European)
SMALL = {"calibrationPaths": 2**15, "timeStepsPerYear": 120, "seed": 1}
EVENT = 20


def dated(rate, lag=0, days=DAYS):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY + lag, rate, days))


def surfaces(lag, days):
    """A Black surface with a move of 6% on one day, and Dupire's formula on it."""
    dates = [TODAY + day for day in (EVENT - 1, EVENT, 200)]
    times = np.array([days.yearFraction(TODAY + lag, date) for date in dates])
    table = ql.Matrix([np.sqrt(0.25**2 + np.array([0, 1, 1]) * 0.06**2 / times).tolist()] * 2)
    black = ql.BlackVarianceSurface(TODAY + lag, ql.NullCalendar(), dates, [1.0, 1000.0], table, days)
    return black, ql.LocalVolSurface(ql.BlackVolTermStructureHandle(black), dated(0.0, lag), dated(0.0, lag), 100.0)


CLOCKS = {
    "lagged curve": (2, DAYS, 0, DAYS),
    "lagged both": (2, DAYS, 2, DAYS),
    "lagged surface": (0, DAYS, 2, DAYS),
    "curve by 30/360": (0, THIRTY, 0, DAYS),
    "surface by 30/360": (2, ql.Actual360(), 0, THIRTY),
    "curve by business days": (0, ql.Business252(ql.TARGET()), 0, DAYS),
}
QUICK_CLOCKS = ("lagged curve", "curve by 30/360")


@pytest.mark.parametrize(
    "clocks", [pytest.param(name, marks=() if name in QUICK_CLOCKS else pytest.mark.slow) for name in CLOCKS]
)
def test_vanillas_have_the_surfaces_variance_by_date(clocks):
    curve_lag, curve_days, *surface_clock = CLOCKS[clocks]
    process = heston(MILD, dated(0.03, curve_lag, curve_days), dated(0.01, curve_lag))
    black, local_vol = surfaces(*surface_clock)
    handles = process.s0(), process.dividendYield(), process.riskFreeRate(), ql.BlackVolTermStructureHandle(black)
    formula = ql.AnalyticEuropeanEngine(ql.BlackScholesMertonProcess(*handles))
    ends = [ql.Date(30, 3, 2025), ql.Date(31, 3, 2025)]
    model = qlext.HestonSLVModel(local_vol, process, TODAY + 80, mandatoryDates=ends, **SMALL)
    book = [vanilla(days=day) for day in (EVENT - 1, EVENT, *(end - TODAY for end in ends))]
    exact = [npv(option, formula) for option in book]

    # The bias allowed is the calibration's noise. One day's variance is worth 0.06 to the first option.
    for result, expected in zip(qlext.priceAll(book, ENGINE(model, requiredSamples=2**16, seed=1)), exact, strict=True):
        assert result.errorEstimate < 0.01
        assert_close(result, expected, bias=0.01)
    report = model.fitReport(expiries=[TODAY + EVENT], strikes=[100.0], samples=2**16)
    assert abs(report.errorsBp[0]) < 4 * report.noiseBp[0] + 10 < 40
    paths = qlext.HestonSLVPathGenerator(model, [black.timeFromReference(TODAY + EVENT)], traits="ld", seed=1)
    mean = np.maximum(paths.paths(2**16).spot[:, 1] - 100, 0).mean()
    assert mean * process.riskFreeRate().discount(TODAY + EVENT) == pytest.approx(exact[1], abs=0.02)

    basket = ql.BasketOption(ql.MinBasketPayoff(plain()), european(EVENT))
    among_assets = run(basket, qlext.MultiAssetModel([model], 1.0), qlext.MCMultiAssetEngine, requiredSamples=2**15)
    assert_close(among_assets, exact[1], bias=0.015)

    leverage = model.leverageFunction()
    steps = round(10 * curve_days.dayCount(TODAY + curve_lag, TODAY + EVENT))
    pde = ql.FdHestonVanillaEngine(ql.HestonModel(process), steps, 150, 20, 0, ql.FdmSchemeDesc.Hundsdorfer(), leverage)
    assert npv(book[1], pde) == pytest.approx(exact[1], abs=0.015)
    assert_close(run(book[3], ql.HestonSLVProcess(process, leverage), ENGINE, requiredSamples=2**15), exact[3], 0.015)


@pytest.mark.parametrize("lag", [3, -20])
@pytest.mark.parametrize("form", ["term structure", "function", "leverage"])
def test_contracts_that_run_from_today_find_the_event_on_its_date(lag, form):
    process, local_vol = heston(BLACK, dated(0.0, lag), dated(0.0, lag)), surfaces(lag, DAYS)[1]
    event = np.array([EVENT - 1 - lag, EVENT - lag]) / 365

    def function(t, spots):
        return math.sqrt(0.25**2 + (event[0] < t < event[1]) * 0.06**2 * 365)

    if form == "leverage":
        times = [0.0, event[0], event[0] + 1e-8, event[1] - 1e-8, event[1], 1.0]
        values = ql.Matrix([[function(t, None) / 0.2 for t in times]] * 2)
        model = ql.HestonSLVProcess(process, ql.FixedLocalVolSurface(TODAY + lag, times, [1.0, 1e4], values, DAYS))
    else:
        model = qlext.HestonSLVModel(function if form == "function" else local_vol, process, TODAY + 30, **SMALL)

    def swap(days):
        dates = [TODAY + day for day in range(days + 1)]
        return qlext.DiscreteVarianceSwap(ql.Position.Long, 0.0, 1.0, dates, annualization=days)

    forward = ql.ForwardVanillaOption(1.0, TODAY, plain(), european(EVENT))
    variances = [0.25**2 * (EVENT - 1) / 365, 0.25**2 * EVENT / 365 + 0.06**2]
    calls = [ql.blackFormula(CALL, 100.0, 100.0, math.sqrt(variances[1] - 0.25**2 * k / 365)) for k in (0, lag)]
    book = [swap(EVENT - 1), swap(EVENT), forward, vanilla(days=EVENT)]
    results = qlext.priceAll(book, ENGINE(model, requiredSamples=2**15, seed=1))
    for result, expected in zip(results, variances + calls, strict=True):
        assert result.errorEstimate < 0.005 * expected
        assert_close(result, expected, bias=0.001 * expected)
