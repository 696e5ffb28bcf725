"""Greeks whose first bump would cross an edge, or is wider than a feature of the price."""

import numpy as np
import plain_pde
import pytest
import QuantLib as ql
from markets import (
    CALL,
    PUT,
    TODAY,
    analytic,
    assert_close,
    black_scholes,
    cash,
    european,
    heston,
    npv,
    plain,
    run,
    vanilla,
)

import qlext


def flat(volatility, **market):
    return heston((volatility**2, 1.0, volatility**2, 1e-6, 0.0), **market)


def closed_form(option, volatility, spot, **market):
    """Delta and gamma."""
    engines = (black_scholes(heston(spot=spot * (1 + h), **market), volatility) for h in (-1e-5, 0, 1e-5))
    down, middle, up = (npv(option, ql.AnalyticBarrierEngine(each)) for each in engines)
    return (up - down) / (2e-5 * spot), (up - 2 * middle + down) / (1e-5 * spot) ** 2


def greeks(option):
    option.delta()
    return qlext.results(option).greeks


@pytest.mark.parametrize(
    ("dividend", "after", "kept"),
    [(ql.FixedDividend(3.5, TODAY), 96.5, 1.0), (ql.FractionalDividend(0.055, TODAY), 94.5, 0.945)],
    ids=["cash", "share"],
)
def test_a_barrier_on_the_ex_dividend_date(dividend, after, kept):
    option = ql.BarrierOption(ql.Barrier.DownOut, 94, 0, plain(), european(200))
    delta, _ = closed_form(option, 0.2, after)
    run(option, flat(0.2), requiredSamples=2**15, dividends=[dividend])
    assert_close(greeks(option)["delta"], kept * delta, max_error=0.03)
    assert_close(qlext.sensitivities(option, "spot")["spot"], kept * delta, max_error=0.03)


@pytest.mark.parametrize("kind", [ql.Barrier.DownOut, ql.Barrier.DownIn])
def test_a_barrier_that_todays_dividend_hits(kind):
    option = ql.BarrierOption(kind, 95, 3, plain(), european(200))
    run(option, flat(0.2), requiredSamples=2**14, timeSteps=16, dividends=cash((0, 5.5)))
    call = vanilla(days=200)
    npv(call, ql.AnalyticEuropeanEngine(black_scholes(heston(spot=94.5), 0.2)))
    expected = call.delta() if kind == ql.Barrier.DownIn else 0.0
    assert_close(greeks(option)["delta"], expected, bias=1e-9, max_error=0.005)


@pytest.mark.parametrize(
    ("kind", "level", "sign", "volatility", "market"),
    [
        (ql.Barrier.DownOut, 98.0, CALL, 0.04, {"rate": 0.35, "dividend": 0.02}),
        (ql.Barrier.DownOut, 99.5, CALL, 0.08, {"rate": 0.5, "dividend": 0.0}),
        (ql.Barrier.UpOut, 100.2, PUT, 0.007, {"rate": 0.02, "dividend": 0.05}),
    ],
)
def test_a_barrier_under_a_carry_that_is_large_beside_the_volatility(kind, level, sign, volatility, market):
    option = ql.BarrierOption(kind, level, 0, plain(sign), european())
    delta, gamma = closed_form(option, volatility, 100.0, **market)
    run(option, flat(volatility, **market), requiredSamples=2**15)
    assert_close(greeks(option)["delta"], delta, max_error=0.02 * abs(delta))
    assert_close(greeks(option)["gamma"], gamma, max_error=0.3 * abs(gamma) + 0.02)


def test_the_bias_of_the_steps_is_in_the_error_beside_a_barrier():
    """The static hedge leaves so little noise that the price's own steps would put delta 20 errors off."""
    process, option = flat(0.11, rate=0.1), ql.BarrierOption(ql.Barrier.UpIn, 100.15, 2, plain(PUT), european(160))
    run(option, process, requiredTolerance=0.02)
    expected = plain_pde.knock_in(lambda spots: np.maximum(100 - spots, 0), 160, process, high=100.15, rebate=2.0)
    assert_close(greeks(option)["delta"], expected.delta, max_error=0.002)


@pytest.mark.parametrize(("days", "spot"), [(2, 70.6), (3, 69.0)])
def test_a_note_just_before_its_knock_in(days, spot):
    def price(volatility=0.22, rho=-0.7):
        engine = analytic(heston((volatility**2, 1.8, 0.055, 0.6, rho), spot=spot))
        below, at, above = (npv(vanilla(PUT, 70 + h, days), engine) for h in (-1e-3, 0, 1e-3))
        return -at - 32 * (above - below) / 2e-3  # Less a bond: the put, and the digital of the coupon and the jump.

    note = qlext.Autocallable(100, 100.0, [TODAY + days], coupon=0.02, couponLevels=0.7, knockInLevel=0.7)
    run(note, heston((0.22**2, 1.8, 0.055, 0.6, -0.7), spot=spot), requiredSamples=2**16)
    found = qlext.sensitivities(note, ["vega", "rho"])
    assert_close(found["vega"], (price(0.2205) - price(0.2195)) / 0.001, bias=0.002, max_error=0.02)
    assert_close(found["rho"], (price(rho=-0.699) - price(rho=-0.701)) / 0.002, bias=2e-4, max_error=0.003)
