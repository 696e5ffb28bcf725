"""Terms and arguments that QuantLib's engines accept."""

import numpy as np
import pytest
import QuantLib as ql
from markets import (
    CALL,
    EQUITY,
    PUT,
    TODAY,
    analytic,
    assert_close,
    black_scholes,
    european,
    heston,
    npv,
    plain,
    run,
    vanilla,
)

import qlext

MONTHS = [TODAY + 30 * k for k in range(1, 13)]
both_kinds = pytest.mark.parametrize("kind", [CALL, PUT])


@both_kinds
@pytest.mark.parametrize("days", [360, 500])
@pytest.mark.parametrize("average", [ql.Average.Arithmetic, ql.Average.Geometric])
def test_average_strike_asians_match_quantlibs_engines(kind, days, average):
    process = heston((0.04, 1.0, 0.04, 1e-6, 0.0), 0.08, 0.02)
    option, black = (
        ql.DiscreteAveragingAsianOption(average, MONTHS, plain(kind), european(days)),
        black_scholes(process, 0.2),
    )
    if average == ql.Average.Arithmetic:
        if TODAY + days > MONTHS[-1] and ql.__hexversion__ < 0x01420000:
            pytest.skip("this QuantLib takes the spot at the last fixing for that at expiry")
        expected = npv(option, ql.MCDiscreteArithmeticASEngine(black, "ld", requiredSamples=2**18 - 1))
    else:  # The formula of an exchange option. QuantLib's own takes the fixings to start today.
        times, end = np.arange(1, 13) * 30 / 365, days / 365
        variance, covariance = 0.04 * np.minimum.outer(times, times).mean(), 0.04 * times.mean()
        strike = 100 * np.exp(0.04 * times.mean() + variance / 2)
        deviation = np.sqrt(0.04 * end + variance - 2 * covariance)
        expected = ql.blackFormula(kind, strike, 100 * np.exp(0.06 * end), deviation, np.exp(-0.08 * end))
    assert_close(run(option, process, requiredTolerance=0.002, averageStrike=True), expected, bias=0.003)


@both_kinds
@pytest.mark.parametrize("parameters", [EQUITY, (0.04, 0.5, 0.04, 1.0, 0.6)])
def test_a_seasoned_average_strike_asian_with_one_close_is_a_vanilla(kind, parameters):
    process, terms = heston(parameters), (plain(kind, 7.0), european(700))
    option = ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, [TODAY - 9, TODAY], *terms, [110.0])
    expected = npv(ql.VanillaOption(plain(kind, 105.0), european(700)), analytic(process))
    assert_close(run(option, process, requiredTolerance=0.01, averageStrike=True), expected, bias=0.005)


@pytest.mark.parametrize("monitoring", [None, [TODAY, *MONTHS]])
@pytest.mark.parametrize("spot", [80.0, 123.4])
def test_a_spot_on_the_barrier_has_hit_it(spot, monitoring):
    process, terms = heston(spot=spot), (2.5, plain(), european())
    single = (ql.Barrier.DownOut, ql.Barrier.DownIn) if spot == 80 else (ql.Barrier.UpOut, ql.Barrier.UpIn)
    double = ql.DoubleBarrier.KnockOut, ql.DoubleBarrier.KnockIn
    for knock_out, knock_in in [
        [ql.BarrierOption(kind, spot, *terms) for kind in single],
        [ql.DoubleBarrierOption(kind, 80.0, 123.4, *terms) for kind in double],
    ]:
        options = {"requiredTolerance": 0.005, "monitoringDates": monitoring}
        assert run(knock_out, process, **options).value == pytest.approx(2.5)
        expected = npv(ql.VanillaOption(plain(), european()), analytic(process))
        assert_close(run(knock_in, process, **options), expected, bias=0.0025)


@pytest.mark.parametrize(
    "arguments",
    [
        ("pr", False, 5000),
        ("pr", True, 5000),
        ("ld", True, None, 0.02),
        ("pr", None, None, 0.02),
        ("pr", True, False, True, 99),
    ],
)
def test_the_positional_order_of_quantlibs_asian_engines_is_named(arguments):
    with pytest.raises(qlext.Error, match=r"order of QuantLib's Asian engines.*by keyword"):
        qlext.MCHestonEngine(heston(), *arguments)


@pytest.mark.parametrize("monitoring", [None, [TODAY, TODAY + 100]])
@pytest.mark.parametrize(
    ("build", "knocks_in"),
    [
        (lambda: ql.BarrierOption(ql.Barrier.DownIn, 110, 3, plain(), european()), True),
        (lambda: ql.BarrierOption(ql.Barrier.UpOut, 99.9, 3, plain(), european()), False),
        (lambda: ql.DoubleBarrierOption(ql.DoubleBarrier.KnockIn, 70, 90, 3, plain(), european()), True),
        (lambda: ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, 101, 120, 3, plain(), european()), False),
    ],
)
def test_a_barrier_that_the_spot_is_beyond_is_the_vanilla_or_the_rebate(build, knocks_in, monitoring):
    option = build()
    result = run(option, heston(), requiredTolerance=0.01, monitoringDates=monitoring)
    if knocks_in:
        assert_close(result, npv(vanilla(), analytic(heston())), bias=0.005)
        up, down = (npv(vanilla(), analytic(heston(spot=spot))) for spot in (100.1, 99.9))
        assert option.delta() == pytest.approx((up - down) / 0.2, abs=0.003)
    else:
        assert [result.value, option.delta(), option.vega(), option.theta()] == pytest.approx([3, 0, 0, 0])


@pytest.mark.parametrize("seed", range(1, 5))
def test_an_option_that_is_worth_next_to_nothing_is_not_negative(seed):
    no_touch = ql.CashOrNothingPayoff(ql.Option.Call, 0.0, 1.0)
    narrow = ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, 99.2, 101.1, 0.0, no_touch, european(40))
    far = ql.BarrierOption(ql.Barrier.UpIn, 250, 0, plain(ql.Option.Put, 60), european(90))
    for option in (narrow, far):
        assert 0 <= run(option, heston(), requiredTolerance=1e-4, seed=seed).value < 4e-4
