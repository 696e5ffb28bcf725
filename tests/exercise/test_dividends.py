"""Cash and proportional dividends, against finite differences, closed forms and a plain simulation."""

import gc
import math

import numpy as np
import pytest
import QuantLib as ql
import reference
from hypothesis import given, settings
from hypothesis import strategies as st
from markets import (
    CALL,
    EQUITY,
    PUT,
    TODAY,
    analytic,
    assert_agree,
    assert_close,
    assert_mean,
    bates,
    cash,
    european,
    heston,
    heston_pde,
    npv,
    plain,
    run,
    vanilla,
)

import qlext

QUARTERLY = cash((40, 1.5), (131, 1.5), (222, 1.5), (313, 1.5))
PDE_ERROR = 0.003


@pytest.mark.parametrize(
    ("kind", "dividends"),
    [(CALL, QUARTERLY), (PUT, QUARTERLY), (CALL, cash((0, 5.0))), (PUT, cash((365, 5.0))), (CALL, cash((364, 20.0)))],
)
def test_europeans_agree_with_finite_differences(kind, dividends):
    result = run(vanilla(kind), heston(), dividends=dividends, requiredTolerance=0.005)
    assert_close(result, heston_pde(vanilla(kind), heston(), dividends, 2), result.biasEstimate + PDE_ERROR)


@pytest.mark.parametrize("dividends", [[], ql.DividendSchedule(), cash((-1, 5.0), (366, 5.0), (100, 0.0))])
def test_dividends_that_do_not_count_change_no_bit(dividends):
    plain_result = run(vanilla(), heston(), requiredSamples=1024)
    assert run(vanilla(), heston(), requiredSamples=1024, dividends=dividends) == plain_result


def test_a_schedule_is_read_in_any_form_and_order():
    def price(dividends):
        return run(vanilla(), heston(), requiredSamples=512, timeSteps=4, dividends=dividends).value

    schedule = ql.DividendSchedule()
    schedule.append(ql.FractionalDividend(0.03, TODAY + 200))
    schedule.append(ql.FixedDividend(2.0, TODAY + 100))
    gc.collect()
    assert price(schedule) == price([*cash((100, 0.5), (100, 1.5)), ql.FractionalDividend(0.03, TODAY + 200)])
    assert price(ql.DividendVector([TODAY + 100], [2.0])) == price(iter(cash((100, 2.0))))


def test_proportional_dividends_scale_the_spot():
    dividends = [ql.FractionalDividend(rate, TODAY + days) for days, rate in ((0, 0.02), (100, 0.05), (365, 0.03))]
    option = vanilla()
    result = run(option, heston(), dividends=dividends, requiredTolerance=0.002)
    assert_close(result, npv(vanilla(), analytic(heston(spot=100 * 0.98 * 0.95 * 0.97))), result.biasEstimate)


def test_the_spot_stops_at_zero_and_parity_holds_under_a_heavy_tail():
    everything = run(vanilla(PUT), heston(), dividends=cash((100, 1e4)), requiredSamples=512)
    assert everything.value == pytest.approx(100 * math.exp(-0.03))
    # A call struck at zero on a spot that pays 90 is an option that expires on the dividend's date.
    process, days = heston((0.09, 1.0, 0.09, 1.0, 0.5), dividend=0.0), 730
    result = run(vanilla(CALL, 0.0, 3650), process, dividends=cash((days, 90.0)), requiredTolerance=0.02)
    assert_close(result, npv(vanilla(CALL, 90.0, days), analytic(process)), result.biasEstimate)


def test_a_heavy_tail_is_no_control_since_the_spot_is_drawn_up_to_the_last_drop():
    process, dividends = heston((0.14, 0.43, 0.05, 0.95, -0.2)), cash((400, 2.0), (1400, 2.0))
    result = run(vanilla(PUT, days=1430), process, dividends=dividends, requiredTolerance=0.02)
    assert result.samples < 2**20
    assert_close(result, heston_pde(vanilla(PUT, days=1430), process, dividends, 2), result.biasEstimate + 0.02)


def test_a_barrier_sees_the_drop():
    option = ql.BarrierOption(ql.Barrier.DownOut, 85.0, 0.0, plain(), european())
    engine = ql.FdHestonBarrierEngine(ql.HestonModel(heston()), cash((100, 6.0)), 100, 300, 50)
    result = run(option, heston(), dividends=cash((100, 6.0)), requiredTolerance=0.01)
    assert_close(result, npv(option, engine), result.biasEstimate + 0.02)


def paying(asset, days, pairs=30_000):
    """The plain simulation after each of ``days``, with 4 in cash on day 100 and 5% on day 200. It steps each day."""
    draws, state, rows = reference.Draws(pairs, 1), reference.State(asset, 2 * pairs), []
    for day in range(1, days[-1] + 1):
        state.diffuse(1 / 365, draws.normal(), draws.normal(), draws.exponential())
        if asset.jumps:
            state.jump(1 / 365, draws.generator)
        if day in (100, 200):
            state.move_to(np.log(np.exp(state.log_spot) - 4) if day == 100 else state.log_spot + math.log(0.95))
        if day in days:
            rows.append((state.log_spot, state.log_lowest, state.log_highest))
    return reference.Paths(*np.exp(rows).transpose(1, 2, 0))


@pytest.mark.parametrize("jumps", [None, pytest.param((0.8, -0.12, 0.15), marks=pytest.mark.slow)])
def test_path_dependent_contracts_agree_with_a_plain_simulation(jumps):
    days, expiry = [50, 100, 150, 200, 250], european(250)
    dates, (spot, lowest, highest) = [TODAY + day for day in days], paying(reference.Asset(*EQUITY, jumps=jumps), days)
    last, variance = spot[:, -1], 252 * np.mean(np.diff(np.log(spot)) ** 2, axis=1)
    book = [
        (ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, 0.0, 0, dates, plain(), expiry), spot.mean(1) - 100),
        (
            ql.DiscreteAveragingAsianOption(ql.Average.Geometric, 1.0, 0, dates, plain(PUT), expiry),
            100 - np.exp(np.log(spot).mean(1)),
        ),
        (ql.ContinuousFloatingLookbackOption(100.0, ql.FloatingTypePayoff(CALL), expiry), last - lowest[:, -1]),
        (ql.ContinuousFixedLookbackOption(100.0, plain(), expiry), highest[:, -1] - 100),
        (ql.BarrierOption(ql.Barrier.DownIn, 80.0, 0.0, plain(PUT), expiry), (100 - last) * (lowest[:, -1] < 80)),
        (ql.ForwardVanillaOption(1.0, dates[0], plain(PUT), expiry), spot[:, 0] - last),
        (qlext.PathDependentOption(lambda spots: spots[:, 1], dates), spot[:, 1]),
        (qlext.DiscreteVarianceSwap(ql.Position.Long, 0.0, 10.0, dates), 10 * variance),
    ]
    dividends = [*cash((100, 4.0)), ql.FractionalDividend(0.05, TODAY + 200)]
    process = heston() if jumps is None else bates(jumps)
    engine = qlext.MCHestonEngine(process, requiredTolerance=0.02, seed=1, dividends=dividends)
    for result, (_, payoff) in zip(qlext.priceAll([each for each, _ in book], engine), book, strict=True):
        expected = reference.estimate(math.exp(-0.03 * 250 / 365) * np.maximum(payoff, 0.0))
        assert_agree(result, expected, result.biasEstimate + 0.005 * expected.value, 0.02 * expected.value)


@pytest.mark.skipif(not hasattr(ql, "VarianceSwap"), reason="this QuantLib has no VarianceSwap")
def test_a_continuous_variance_swap_leaves_out_the_drops():
    swap = ql.VarianceSwap(ql.Position.Long, 0.04, 100.0, TODAY, TODAY + 365)
    without = run(swap, heston(), requiredTolerance=0.003)
    assert_agree(run(swap, heston(), requiredTolerance=0.003, dividends=QUARTERLY, seed=2), without, 0.003, 0.005)


def test_greeks_agree_with_finite_differences():
    option, solved = vanilla(), vanilla()
    run(option, heston(), dividends=QUARTERLY, requiredSamples=2**16)
    solved.setPricingEngine(ql.FdHestonVanillaEngine(ql.HestonModel(heston()), QUARTERLY, 200, 200, 40))
    for name in ("delta", "gamma", "theta"):
        getattr(option, name)()
        expected = getattr(solved, name)()
        assert_close(qlext.results(option).greeks[name], expected, 0.01 * abs(expected), 0.03 * abs(expected))


def test_each_asset_has_its_own_schedule():
    model = qlext.MultiAssetModel([heston(), heston(spot=50.0)], 0.5)
    dividends = [None, [*cash((100, 3.0)), ql.FractionalDividend(0.1, TODAY + 200)]]
    for weights, process, own in (([1.0, 0.0], heston(), []), ([0.0, 1.0], heston(spot=50.0), dividends[1])):
        strike = process.s0().value()
        basket = ql.BasketOption(ql.AverageBasketPayoff(plain(PUT, strike), weights), european())
        result = run(basket, model, qlext.MCMultiAssetEngine, requiredTolerance=0.015, dividends=dividends)
        alone = run(vanilla(PUT, strike), process, requiredTolerance=0.005, dividends=own)
        assert_agree(result, alone, result.biasEstimate + alone.biasEstimate)
    spots = qlext.MultiAssetPathGenerator(model, [1.0], seed=1, timeStepsPerYear=12, dividends=dividends).paths(20_000)
    assert_mean(spots.spot[:, -1, 1], 0.9 * (50 - 3 * math.exp(-0.02 * 100 / 365)) * math.exp(0.02))
    with pytest.raises(qlext.Error, match="a schedule for each of the 2 assets"):
        qlext.MCMultiAssetEngine(model, dividends=cash((100, 3.0), (200, 3.0)))


@settings(max_examples=15)
@given(st.integers(1, 300), st.floats(0, 150), st.floats(0, 0.9))
def test_a_generator_drops_the_spot_on_the_date(day, amount, rate):
    dividends = [ql.FixedDividend(amount, TODAY + day), ql.FractionalDividend(rate, TODAY + day)]
    times = [day / 365 - 1e-8, day / 365 - 1e-15, 1.0]
    paths = qlext.HestonPathGenerator(heston(), times, seed=1, timeStepsPerYear=8, dividends=dividends).paths(256)
    assert paths.spot.shape == (256, 4) and (paths.spot >= 0).all()
    np.testing.assert_allclose(paths.spot[:, 2], np.maximum(paths.spot[:, 1] * (1 - rate) - amount, 0), atol=0.05)
    assert (np.diff(paths.integratedVariance) >= 0).all()


@pytest.mark.parametrize(
    ("dividends", "cause"),
    [
        (lambda: cash((10, -1.0)), "2025-01-25"),
        (lambda: cash((10, math.nan)), "2025-01-25"),
        (lambda: [ql.FractionalDividend(1.0, TODAY + 10)], "under the whole spot"),
        (lambda: [(TODAY + 10, 1.0)], r"dividends\[0\].*tuple"),
        (lambda: ql.FixedDividend(1.0, TODAY + 10), "dividends"),
    ],
)
def test_bad_dividends_are_refused(dividends, cause):
    with pytest.raises(qlext.Error, match=cause):
        qlext.MCHestonEngine(heston(), dividends=dividends())
