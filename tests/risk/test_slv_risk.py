"""Sensitivities under stochastic-local volatility, whose leverage follows its inputs."""

import functools

import numpy as np
import pytest
import QuantLib as ql
from markets import (
    CALL,
    DAYS,
    EQUITY,
    PUT,
    TODAY,
    assert_close,
    black_scholes,
    bumped,
    european,
    flat,
    heston,
    npv,
    plain,
    run,
    vanilla,
)

import qlext
from qlext.dynamics.slv.calibration import Calibration

ENGINE = qlext.MCHestonSLVEngine
QUICK = {"timeStepsPerYear": 40, "calibrationPaths": 2**13, "seed": 1}
EXPIRIES = (91, 182, 273, 365)
NAMES = ("v0", "kappa", "theta", "sigma", "rho")


def smile(strike):
    return 0.2 - 0.15 * np.log(strike / 100)


@functools.cache
def fitted():
    strikes = np.tile(np.arange(60.0, 151, 10), len(EXPIRIES))
    expiries = tuple(TODAY + days for days in EXPIRIES for _ in range(10))
    curves = (ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS)) for rate in (0.03, 0.01))
    return qlext.fitLocalVol(qlext.Quotes(TODAY, heston().s0(), *curves, expiries, strikes, smile(strikes)))


def black(strike, days):
    npv(option := vanilla(CALL, strike, days), ql.AnalyticEuropeanEngine(black_scholes(heston(), smile(strike))))
    return option


def slv(local_vol, process=None, days=365, **options):
    return qlext.HestonSLVModel(local_vol, process or heston(), TODAY + days, **QUICK | options)


def test_a_vanillas_vega_falls_on_its_own_expiry_and_is_blacks():
    option, vega = vanilla(CALL, 100, 182), black(100, 182).vega()
    run(option, slv(fitted()), ENGINE, requiredSamples=2**14)
    found = qlext.sensitivities(option, "expiry")
    assert list(found) == [(TODAY + days).ISO() for days in EXPIRIES]
    for days, figure in zip(EXPIRIES, found.values(), strict=True):
        assert_close(figure, vega * (days == 182), bias=0.01 * vega, max_error=0.015 * vega)


@pytest.mark.parametrize("kind", ["fitted", "Dupire"])
def test_a_vanillas_sticky_strike_delta_is_blacks(kind):
    process, strikes = heston(), np.arange(20.0, 301, 10)
    table = ql.Matrix(np.outer(smile(strikes).clip(0.1), [1, 1]).tolist())
    surface = ql.BlackVarianceSurface(TODAY, ql.NullCalendar(), [TODAY + 200, TODAY + 400], strikes, table, DAYS)
    surface.setInterpolation("bicubic")
    market = ql.BlackVolTermStructureHandle(surface), process.riskFreeRate(), process.dividendYield(), process.s0()
    option, local_vol = vanilla(CALL, 100, 91), fitted() if kind == "fitted" else ql.LocalVolSurface(*market)
    run(option, slv(local_vol, process, 91), ENGINE, requiredSamples=2**14)
    found = qlext.sensitivities(option, ["spot", "stickyStrike"])
    assert_close(found["stickyStrike"], black(100, 91).delta(), bias=0.003)
    assert abs(found["spot"].value - found["stickyStrike"].value) > 0.02


@pytest.mark.slow
def test_the_leverage_follows_the_parameters_so_that_a_vanilla_does_not_feel_them():
    option = vanilla(days=182)
    run(option, heston(), requiredSamples=2**12)
    under_heston = qlext.sensitivities(option)
    run(option, slv(fitted(), days=182, mixingFactor=0.8), ENGINE, requiredSamples=2**14)
    found = qlext.sensitivities(option)
    assert list(found) == ["spot", *NAMES, "mixingFactor"]
    for name in ("v0", "theta", "sigma"):
        size = abs(under_heston[name].value)
        assert_close(found[name], 0.0, bias=0.02 * size, max_error=0.1 * size)
    assert found["mixingFactor"].value * 0.8 == pytest.approx(found["sigma"].value * EQUITY[3])


@pytest.mark.slow
def test_a_barriers_mixing_factor_against_finite_differences_on_calibrated_leverages():
    option = ql.BarrierOption(ql.Barrier.UpOut, 120, 0, plain(), european())

    def pde(x):
        leverage = slv(fitted(), calibrationPaths=2**17, timeStepsPerYear=80, **x).leverageFunction()
        scheme, model = ql.FdmSchemeDesc.Hundsdorfer(), ql.HestonModel(heston())
        return npv(option, ql.FdHestonBarrierEngine(model, 80, 200, 50, 0, scheme, leverage, x["mixingFactor"]))

    (expected,) = bumped(pde, {"mixingFactor": 0.7}, 0.15).values()
    run(option, slv(fitted(), mixingFactor=0.7, calibrationPaths=2**16), ENGINE, requiredSamples=2**17)
    assert_close(
        qlext.sensitivities(option, "mixingFactor")["mixingFactor"], expected, 0.04 * expected, 0.05 * expected
    )


@pytest.mark.slow
def test_errors_hold_the_noise_of_the_calibrations():
    option, found = ql.BarrierOption(ql.Barrier.DownIn, 85, 0, plain(PUT), european(182)), []
    for seed in range(1, 25):
        run(
            option, slv(fitted(), days=182, seed=seed, calibrationPaths=2**12), ENGINE, requiredSamples=2**13, seed=seed
        )
        found.append(qlext.sensitivities(option, "mixingFactor")["mixingFactor"])
    values, errors = np.transpose(found)
    assert values.std(ddof=1) == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.5)


def test_a_leverage_from_quantlib_is_held_fixed():
    leverage = ql.LocalConstantVol(TODAY, 1.1, DAYS)

    def process(x):
        return heston([x[name] for name in NAMES], spot=x["spot"])

    def pde(x):
        grid = ql.HestonModel(process(x)), 30, 100, 30, 0, ql.FdmSchemeDesc.Hundsdorfer()
        return npv(vanilla(CALL, 110), ql.FdHestonVanillaEngine(*grid, leverage, x["mixingFactor"]))

    option, inputs = vanilla(CALL, 110), {"spot": 100.0, **dict(zip(NAMES, EQUITY, strict=True)), "mixingFactor": 0.8}
    run(option, ql.HestonSLVProcess(process(inputs), leverage, 0.8), ENGINE, requiredSamples=2**14)
    expected = bumped(pde, inputs, 0.01)
    for name, found in qlext.sensitivities(option).items():
        assert_close(found, expected[name], 0.02 * abs(expected[name]), 0.06 * abs(expected[name]))


def test_quotes_move_the_leverage_and_leave_the_models_own_calibration(monkeypatch):
    quotes = {"vega": ql.SimpleQuote(0.2), "rho": ql.SimpleQuote(0.03), "delta": ql.SimpleQuote(100.0)}
    local_vol = ql.LocalConstantVol(TODAY, ql.QuoteHandle(quotes["vega"]), DAYS)
    model = slv(local_vol, heston(rate=flat(quotes["rho"]), spot=quotes["delta"]), 91)
    option, other = vanilla(days=91), vanilla(PUT, days=91)
    prices = [run(each, model, ENGINE, requiredSamples=2**14).value for each in (option, other)]
    found = qlext.sensitivities(option, quotes | {"other": ql.SimpleQuote(1.0)})
    assert found.pop("other") == (0.0, 0.0)
    for name, figure in found.items():
        expected = getattr(black(100, 91), name)()
        assert_close(figure, expected, 0.005 * expected, 0.02 * expected)
    with monkeypatch.context() as patch:
        patch.setattr(Calibration, "__init__", None)
        assert [option.NPV(), other.NPV()] == prices
    quotes["vega"].setValue(0.3)
    assert option.NPV() > 1.4 * prices[0]


@pytest.mark.parametrize(
    "build",
    [
        vanilla,
        pytest.param(
            lambda: ql.BarrierOption(ql.Barrier.DownIn, 85, 0, plain(PUT), european()), marks=pytest.mark.slow
        ),
    ],
)
def test_theta_is_at_todays_local_volatility(build):
    def local_vol(t, spots):
        return (0.3 - 0.15 * np.minimum(t, 1.0)) * (100 / spots) ** 0.5

    times, spots = np.linspace(0, 1.1, 12), np.geomspace(5, 1000, 300)
    table = ql.Matrix(local_vol(times, spots[:, None]).tolist())
    surface = ql.FixedLocalVolSurface(TODAY, times.tolist(), spots.tolist(), table, DAYS)
    market, option = black_scholes(heston(), 0.25), build()
    handles = market.stateVariable(), market.dividendYield(), market.riskFreeRate(), market.blackVolatility()
    process = ql.GeneralizedBlackScholesProcess(*handles, ql.LocalVolTermStructureHandle(surface))
    engine = ql.FdBlackScholesBarrierEngine if isinstance(option, ql.BarrierOption) else ql.FdBlackScholesVanillaEngine
    value = npv(option, engine(process, 200, 400, 2, ql.FdmSchemeDesc.Douglas(), True))
    delta, gamma = option.delta(), option.gamma()
    theta = 0.03 * value - 0.02 * 100 * delta - 0.5 * (0.3 * 100) ** 2 * gamma
    at_rest = heston((0.04, 2.0, 0.04, 0.5, -0.7))  # Theta holds the variance where it is, so it must not drift.
    run(option, slv(surface, at_rest, mixingFactor=0.0), ENGINE, requiredSamples=2**16)
    found = qlext.sensitivities(option, ["time", "spot", "gamma"])
    for figure, expected in zip(found.values(), (theta, delta, gamma), strict=True):
        assert_close(figure, expected, 0.01 * abs(expected), 0.05 * abs(expected))


@pytest.mark.slow
def test_each_asset_of_a_basket_has_its_own_leverage():
    model = qlext.MultiAssetModel([heston(), slv(fitted(), days=91)], 0.5)
    option = ql.BasketOption(ql.AverageBasketPayoff(plain(), [0.0, 1.0]), european(91))
    run(option, model, qlext.MCMultiAssetEngine, requiredSamples=2**14)
    found = qlext.sensitivities(option, ["expiry", "stickyStrike[1]", "mixingFactor[1]", "time"])
    assert_close(found[f"{(TODAY + 91).ISO()}[1]"], vega := black(100, 91).vega(), 0.01 * vega, 0.02 * vega)
    assert_close(found["stickyStrike[1]"], black(100, 91).delta(), bias=0.003, max_error=0.01)


@pytest.mark.parametrize("by", ["expiry", "stickyStrike"])
def test_without_implied_volatilities_they_are_refused(by):
    option = vanilla(days=30)
    run(option, heston(), requiredSamples=256)
    with pytest.raises(qlext.Error, match="needs a HestonSLVModel"):
        qlext.sensitivities(option, by)
    run(option, slv(lambda t, spots: 0.2, days=30), ENGINE, requiredSamples=256)
    with pytest.raises(qlext.Error, match="fitLocalVol's surface"):
        qlext.sensitivities(option, by)
