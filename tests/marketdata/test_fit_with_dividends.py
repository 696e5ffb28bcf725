"""A local volatility that is fitted between discrete dividends, against QuantLib's PDE and Black's formula."""

import dataclasses
import math

import numpy as np
import pytest
import QuantLib as ql
from markets import CALL, DAYS, PUT, TODAY, cash, flat, npv, vanilla

import qlext

RATE, YIELD, VOLATILITY, EXPIRIES = 0.04, 0.01, 0.25, (45, 120, 240)
DIVIDENDS = cash((0, 1.0), (30, 3.0), (120, 4.0), (200, 2.0), (400, 5.0))
STRIKES = np.array([75.0, 85.0, 95.0, 105.0, 115.0])
SPOT = ql.QuoteHandle(ql.SimpleQuote(100.0))


def forward(days):
    paid = [(each.date() - TODAY, each.amount()) for each in DIVIDENDS if each.date() - TODAY <= days]
    return sum(-amount * math.exp((RATE - YIELD) * (days - day) / 365) for day, amount in [(0, -100.0), *paid])


@pytest.fixture
def quotes():
    """Those of a constant volatility between the drops, by QuantLib's PDE."""
    black = ql.BlackVolTermStructureHandle(ql.BlackConstantVol(TODAY, ql.NullCalendar(), VOLATILITY, DAYS))
    process = ql.BlackScholesMertonProcess(SPOT, flat(YIELD), flat(RATE), black)
    engine, volatilities = ql.FdBlackScholesVanillaEngine(process, DIVIDENDS, 300, 600, 2), []
    for days in EXPIRIES:
        for strike in STRIKES:
            kind, discount = CALL if strike > forward(days) else PUT, math.exp(-RATE * days / 365)
            price = npv(vanilla(kind, strike, days), engine)
            deviation = ql.blackFormulaImpliedStdDev(kind, strike, forward(days), price, discount)
            volatilities.append(deviation / math.sqrt(days / 365))
    discounts = [1.0, *(forward(days) * math.exp(-RATE * days / 365) / 100 for days in EXPIRIES)]
    gross = ql.DiscountCurve([TODAY + days for days in (0, *EXPIRIES)], discounts, DAYS)
    gross.enableExtrapolation()
    expiries = tuple(TODAY + days for days in EXPIRIES for _ in STRIKES)
    yields = ql.YieldTermStructureHandle(gross)
    return qlext.Quotes(TODAY, SPOT, flat(RATE), yields, expiries, np.tile(STRIKES, 3), np.array(volatilities))


def model(surface, yields, dividends=DIVIDENDS, paths=2**16):
    process = ql.HestonProcess(flat(RATE), yields, SPOT, 0.05, 2.0, 0.05, 0.4, -0.6)
    return qlext.HestonSLVModel(surface, process, TODAY + 240, calibrationPaths=paths, seed=1, dividends=dividends)


def test_it_recovers_the_volatility_between_the_drops_and_the_yield(quotes):
    surface = qlext.fitLocalVol(quotes, dividends=DIVIDENDS)
    found = [surface.localVol(time, spot) for time in (0.05, 0.2, 0.5) for spot in (85.0, 95.0, 105.0)]
    assert found == pytest.approx([VOLATILITY] * 9, abs=5e-4) and surface.rmsErrorBp < 1
    for days in (10, *EXPIRIES):
        assert surface.dividendYield.discount(TODAY + days) == pytest.approx(math.exp(-YIELD * days / 365), abs=1e-10)
    assert abs(qlext.fitLocalVol(quotes).localVol(0.05, 95.0) - VOLATILITY) > 0.003


@pytest.mark.parametrize("dividends", [DIVIDENDS, [*cash((60, 2.0)), ql.FractionalDividend(0.05, TODAY + 60)]])
def test_the_slv_model_reprices_the_quotes(quotes, dividends):
    surface = qlext.fitLocalVol(quotes, dividends=dividends)
    slv = model(surface, surface.dividendYield, dividends)
    report = slv.fitReport(quotes, samples=2**16)
    assert np.all(abs(report.errorsBp) < 4 * report.noiseBp + 8) and report.rmsErrorBp < 10

    option = vanilla(PUT, 95.0, 240)
    price = npv(option, qlext.MCHestonSLVEngine(slv, requiredTolerance=0.005, seed=1))
    deviation, discount = quotes.volatilities[12] * math.sqrt(240 / 365), math.exp(-RATE * 240 / 365)
    assert price == pytest.approx(ql.blackFormula(PUT, 95.0, forward(240), deviation, discount), abs=4 * 0.005 + 0.015)


def test_vega_and_the_sticky_strike_delta_are_blacks(quotes):
    surface, option, years = qlext.fitLocalVol(quotes, dividends=DIVIDENDS), vanilla(PUT, 95.0, 120), 120 / 365
    engine = qlext.MCHestonSLVEngine(model(surface, surface.dividendYield), requiredSamples=2**15, seed=1)
    option.setPricingEngine(engine)
    deviation = quotes.volatilities[7] * math.sqrt(years)
    black = ql.BlackCalculator(ql.PlainVanillaPayoff(PUT, 95.0), forward(120), deviation, math.exp(-RATE * years))
    assert qlext.sensitivities(option, "expiry")[(TODAY + 120).ISO()].value == pytest.approx(black.vega(years), 0.05)
    delta = black.deltaForward() * math.exp((RATE - YIELD) * years)
    assert qlext.sensitivities(option, "stickyStrike")["stickyStrike"].value == pytest.approx(delta, abs=0.01)


def test_a_model_that_would_miss_the_quotes_warns(quotes):
    plain, paying = qlext.fitLocalVol(quotes), qlext.fitLocalVol(quotes, dividends=DIVIDENDS)
    for surface, dividends in (plain, DIVIDENDS), (paying, None):
        with pytest.warns(qlext.AccuracyWarning, match="dividends differ on 2025-01-15.*give fitLocalVol the same"):
            model(surface, surface.dividendYield, dividends, 4096).leverageFunction()
    with pytest.warns(qlext.AccuracyWarning, match="miss their forwards"):
        model(paying, quotes.dividendYield, paths=4096).leverageFunction()


def test_dividends_that_the_spot_cannot_pay_are_refused(quotes):
    with pytest.raises(qlext.Error, match="dividends up to 2025-03-01 take nearly all"):
        qlext.fitLocalVol(quotes, dividends=cash((0, 120.0)))


def test_the_dividends_of_the_quotes_flow_to_the_slv_model(quotes):
    paying = dataclasses.replace(quotes, dividends=tuple(DIVIDENDS)).select(minExpiry=TODAY + 1)
    surface, heston = qlext.fitLocalVol(paying), qlext.calibrateHeston(paying)
    assert surface.localVol(0.05, 95.0) == pytest.approx(VOLATILITY, abs=5e-4)
    own = ql.HestonProcess(flat(RATE), surface.dividendYield, SPOT, 0.05, 2.0, 0.05, 0.4, -0.6)
    for process in (heston, own):
        slv = qlext.HestonSLVModel(surface, process, TODAY + 120, calibrationPaths=2**13, seed=1)
        spots = qlext.HestonSLVPathGenerator(slv, [0, 120 / 365], seed=1).paths(2**12).spot[:, -1]
        assert spots.mean() == pytest.approx(forward(120), abs=4 * 0.25)  # The dividends come to 8.


def test_hestons_model_is_calibrated_between_the_drops_and_keeps_them(quotes):
    truth = ql.HestonModel(ql.HestonProcess(flat(RATE), flat(YIELD), SPOT, 0.05, 2.0, 0.07, 0.5, -0.6))

    def volatilities(model):
        engine, found = ql.FdHestonVanillaEngine(model, DIVIDENDS, 40, 100, 20), []
        for expiry, strike in zip(quotes.expiries, quotes.strikes, strict=True):
            days = expiry - TODAY
            kind, discount = CALL if strike > forward(days) else PUT, math.exp(-RATE * days / 365)
            price = npv(vanilla(kind, strike, days), engine)
            found.append(
                ql.blackFormulaImpliedStdDev(kind, strike, forward(days), price, discount) / (days / 365) ** 0.5
            )
        return np.array(found)

    quoted = volatilities(truth)
    heston = qlext.calibrateHeston(dataclasses.replace(quotes, volatilities=quoted, dividends=tuple(DIVIDENDS)))
    assert volatilities(heston) == pytest.approx(
        quoted, abs=0.002
    )  # The map is of first order, and the drops are large.
    assert heston.process().dividendYield().discount(0.5) == pytest.approx(math.exp(-YIELD / 2))

    option = vanilla(PUT, 95.0, 240)
    expected = npv(option, ql.FdHestonVanillaEngine(heston, DIVIDENDS, 60, 150, 25))
    for source in (heston, heston.process()):
        assert npv(option, qlext.MCHestonEngine(source, requiredTolerance=0.01, seed=1)) == pytest.approx(
            expected, abs=0.05
        )
    alone = qlext.HestonPathGenerator(heston, [0, 120 / 365], seed=1)
    together = qlext.MultiAssetPathGenerator(qlext.MultiAssetModel([heston, heston], np.eye(2)), [0, 120 / 365], seed=1)
    for generator in (alone, together):
        assert generator.paths(2**12).spot[:, -1].mean() == pytest.approx(forward(120), abs=4 * 0.25)
