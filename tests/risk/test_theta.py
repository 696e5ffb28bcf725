"""Theta, against prices on the days before and after."""

import numpy as np
import pytest
import QuantLib as ql
from markets import (
    CALL,
    DAYS,
    PUT,
    TODAY,
    analytic,
    assert_close,
    bates,
    black_scholes,
    european,
    flat,
    heston,
    npv,
    piecewise,
    plain,
    run,
    vanilla,
)

import qlext

FLAT = (0.04, 1.0, 0.04, 1e-6, 0.0)


def by_days(price):
    """``price(days)`` is asked for on the days before and after today."""
    prices = []
    for days in (1, -1):
        ql.Settings.instance().evaluationDate = TODAY + days
        prices.append(price(days))
    ql.Settings.instance().evaluationDate = TODAY
    return 365 * (prices[0] - prices[1]) / 2


def assert_theta(instrument, expected, bias=0.005, max_error=0.02):
    found = qlext.sensitivities(instrument, "time")["time"]
    assert_close(found, expected, bias * abs(expected), max_error * abs(expected))


@pytest.mark.parametrize(
    ("build", "engine"),
    [
        (lambda: ql.BarrierOption(ql.Barrier.DownIn, 85, 1, plain(PUT), european()), ql.AnalyticBarrierEngine),
        (lambda: ql.BarrierOption(ql.Barrier.UpOut, 130, 3, plain(), european()), ql.AnalyticBarrierEngine),
        (
            lambda: ql.ContinuousFloatingLookbackOption(95, ql.FloatingTypePayoff(CALL), european()),
            ql.AnalyticContinuousFloatingLookbackEngine,
        ),
        (
            lambda: ql.DiscreteAveragingAsianOption(
                ql.Average.Geometric, [TODAY + 9, TODAY + 365], plain(), european()
            ),
            ql.AnalyticDiscreteGeometricAveragePriceAsianEngine,
        ),
        (lambda: ql.ForwardVanillaOption(1.0, TODAY + 99, plain(), european()), ql.ForwardEuropeanEngine),
    ],
)
def test_path_dependent_options_in_the_black_scholes_limit(build, engine):
    option = build()
    expected = by_days(lambda _: npv(option, engine(black_scholes(heston(FLAT), 0.2))))
    run(option, heston(FLAT), requiredSamples=2**16, timeSteps=16)
    assert_theta(option, expected, max_error=0.04)
    assert option.thetaPerDay() == pytest.approx(option.theta() / 365)


def test_under_bates():
    option = vanilla()
    expected = by_days(lambda _: npv(option, ql.BatesEngine(ql.BatesModel(bates()), 192)))
    run(option, bates(), requiredSamples=2**14)
    assert_theta(option, expected)


def test_the_pieces_of_a_model_keep_their_dates():
    option = vanilla()
    expected = by_days(
        lambda days: npv(option, ql.AnalyticPTDHestonEngine(piecewise(breaks=np.array([0.2, 0.6]) - days / 365), 192))
    )
    run(option, piecewise(), requiredSamples=2**14)
    assert_theta(option, expected)


def test_each_date_keeps_its_forward_rate():
    def curve(days):
        return ql.YieldTermStructureHandle(ql.ForwardCurve([TODAY + days, TODAY + 30, TODAY + 999], [0, 0, 0.09], DAYS))

    option = ql.BarrierOption(ql.Barrier.DownOut, 90, 2, plain(), european())
    expected = by_days(
        lambda days: npv(
            option, ql.FdBlackScholesBarrierEngine(black_scholes(heston(FLAT, curve(days)), 0.2), 730, 400)
        )
    )
    run(option, heston(FLAT, curve(0)), requiredSamples=2**16, timeSteps=48)
    assert_theta(option, expected, bias=0.01, max_error=0.04)


def test_todays_fixing_stays_at_the_spot():
    option = qlext.PathDependentOption(lambda s: np.maximum(s[:, 1] - s[:, 0], 0), [TODAY, TODAY + 365])
    expected = by_days(lambda _: npv(vanilla(), analytic(heston())))
    run(option, heston(), requiredSamples=2**15)
    assert_theta(option, expected)


def test_a_fixing_tomorrow_has_not_happened():
    swap = qlext.DiscreteVarianceSwap(ql.Position.Long, 0.04, 1.0, [TODAY, TODAY + 1, TODAY + 2])
    process = heston(FLAT, 0.0, 0.0)
    swap.setPricingEngine(qlext.AnalyticHestonVarianceSwapEngine(process))
    assert swap.theta() == pytest.approx(-0.04 * 252 / 2, rel=1e-3)
    run(swap, process, requiredSamples=2**14)
    assert_theta(swap, -0.04 * 252 / 2)


def test_an_amount_that_is_fixed_accrues_interest():
    option = qlext.PathDependentOption(lambda s: s[:, 0], [TODAY - 5], TODAY + 30, pastFixings=[100.0])
    run(option, heston(), requiredSamples=256)
    assert option.theta() == pytest.approx(0.03 * option.NPV())


def test_a_fixing_that_the_day_counter_puts_at_no_time_counts_as_todays():
    today, thirty = ql.Date(30, 1, 2025), ql.Thirty360(ql.Thirty360.BondBasis)
    ql.Settings.instance().evaluationDate = today
    process = heston(FLAT, flat(0.03, thirty), flat(0.01, thirty))
    call = ql.VanillaOption(plain(), ql.EuropeanExercise(today + 365))
    npv(call, ql.AnalyticEuropeanEngine(black_scholes(process, 0.2)))
    option = qlext.PathDependentOption(lambda s: np.maximum(s[:, 1] - s[:, 0], 0), [today + 1, today + 365])
    run(option, process, requiredSamples=2**15)
    assert_theta(option, call.theta())
