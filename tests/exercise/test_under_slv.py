"""Dividends and early exercise under stochastic-local volatility, against QuantLib's local-volatility PDE."""

import math

import numpy as np
import pytest
import QuantLib as ql
from markets import CALL, DAYS, PUT, TODAY, american, assert_close, assert_mean, cash, heston, npv, run, vanilla

import qlext

DIVIDENDS = cash((0, 2.0), (60, 3.0), (150, 4.0))
SPOTS = np.geomspace(10, 400, 200)
#: Some five basis points of volatility, for the calibration's noise and steps and for the PDE.
ALLOWANCE = 0.015


def surface():
    values = [[0.25 * (spot / 100) ** -0.6] * 2 for spot in SPOTS]
    fixed = ql.FixedLocalVolSurface(TODAY, [0.0, 2.0], SPOTS.tolist(), ql.Matrix(values), DAYS)
    fixed.enableExtrapolation()
    return fixed


def model(dividends=DIVIDENDS, **options):
    options = {"calibrationPaths": 2**17, "timeStepsPerYear": 120, "seed": 1, **options}
    return qlext.HestonSLVModel(surface(), heston(rate=0.06), TODAY + 200, dividends=dividends, **options)


def solved(option, dividends=DIVIDENDS):
    market = heston(rate=0.06)
    black = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), 0.35, DAYS))
    curves = market.s0(), market.dividendYield(), market.riskFreeRate()
    process = ql.GeneralizedBlackScholesProcess(*curves, black, ql.LocalVolTermStructureHandle(surface()))
    engine = ql.FdBlackScholesVanillaEngine(process, dividends, 400, 400, 2, ql.FdmSchemeDesc.Douglas(), True)
    return npv(option, engine)


def test_vanillas_reprice_with_the_dividends_of_the_calibration():
    terms = [
        (PUT, 97.0, 30),
        (PUT, 85.0, 60),
        (CALL, 100.0, 100),
        (PUT, 75.0, 200),
        (CALL, 90.0, 200),
        (CALL, 110.0, 200),
    ]
    engine = qlext.MCHestonSLVEngine(slv := model(), requiredTolerance=0.005, seed=1)
    for each, result in zip(terms, qlext.priceAll([vanilla(*each) for each in terms], engine), strict=True):
        assert_close(result, solved(vanilla(*each)), ALLOWANCE, 0.005)
    report = slv.fitReport(samples=2**16)
    assert np.sqrt(np.mean(report.errorsBp**2)) < 8


def test_the_report_and_the_generator_hold_both_kinds_of_dividend():
    slv = model([*cash((60, 5.0)), ql.FractionalDividend(0.05, TODAY + 100)], calibrationPaths=2**16)
    assert np.sqrt(np.mean(slv.fitReport(expiries=[TODAY + 60, TODAY + 200], samples=2**16).errorsBp ** 2)) < 10
    spots = qlext.HestonSLVPathGenerator(slv, [0.5], seed=1).paths(20_000).spot[:, -1]
    assert_mean(spots, 0.95 * (100 - 5 * math.exp(-0.05 * 60 / 365)) * math.exp(0.05 * 0.5))


@pytest.mark.parametrize(
    ("kind", "dividends"), [(PUT, []), (CALL, DIVIDENDS), pytest.param(PUT, cash((20, 1.0)), marks=pytest.mark.slow)]
)
def test_with_no_mixing_americans_are_those_of_the_local_volatility(kind, dividends):
    slv = model(dividends, mixingFactor=0.0, calibrationPaths=1024)
    result = run(american(kind, days=200), slv, qlext.MCHestonSLVEngine, requiredTolerance=0.02, dividends=dividends)
    assert result.biasEstimate <= 0.01
    assert_close(result, solved(american(kind, days=200), dividends), result.biasEstimate + 0.002, 0.02)


def test_a_leverage_from_quantlib_takes_the_dividends_of_the_engine():
    one = ql.LocalConstantVol(TODAY, 1.0, DAYS)
    options = {"requiredTolerance": 0.02, "dividends": DIVIDENDS}
    result = run(american(CALL, days=200), ql.HestonSLVProcess(heston(), one), qlext.MCHestonSLVEngine, **options)
    expected = npv(
        american(CALL, days=200), ql.FdHestonVanillaEngine(ql.HestonModel(heston()), DIVIDENDS, 100, 200, 40)
    )
    assert_close(result, expected, result.biasEstimate + 0.005, 0.02)


@pytest.mark.parametrize(("own", "given"), [(DIVIDENDS, []), (None, DIVIDENDS), (DIVIDENDS, DIVIDENDS[1:])])
def test_another_schedule_than_the_models_is_refused(own, given):
    with pytest.raises(qlext.Error, match="dividends differ on 2025-01-15"):
        qlext.MCHestonSLVEngine(model(own), dividends=given)
    with pytest.raises(qlext.Error, match=r"assets\[1\].*dividends differ"):
        qlext.MultiAssetPathGenerator(
            qlext.MultiAssetModel([heston(rate=0.06), model(own)], 0.5), [0.5], dividends=[[], given]
        )
    qlext.MCHestonSLVEngine(model(own), dividends=[*(own or ()), *cash((-1, 1.0), (201, 1.0))])
