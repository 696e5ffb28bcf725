"""Contracts that watch the spot, on curves whose forward rate steps between the nodes that a flat curve would get."""

import math

import numpy as np
import plain_pde
import pytest
import QuantLib as ql
from hypothesis import given, settings
from hypothesis import strategies as st
from markets import CALL, DAYS, PUT, TODAY, assert_close, european, heston, plain, run, stepped

import qlext
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.kinks import kinks_of
from qlext.montecarlo.market import Market

FLAT = (0.01, 1.0, 0.01, 1e-6, 0.0)
# The forward falls by 8% in a day, and comes back three days later: both ends of any usual step miss it.
DIP = stepped((93, 0.01), (94, 0.08 * 365), (97, 0.01), (98, -0.08 * 365), (99, 0.01))
SEASON = stepped((100, 0.0), (130, 0.6), (131, 0.0))


def put(spots):
    return np.maximum(100 - spots, 0.0)


@pytest.mark.parametrize("dividend", [DIP, SEASON], ids=["dip", "season"])
@pytest.mark.parametrize("model", ["Heston", "SLV", "given steps"])
def test_a_barrier_sees_the_forward_between_its_nodes(dividend, model):
    process, option = heston(FLAT, 0.03, dividend), ql.BarrierOption(ql.Barrier.DownOut, 88, 3, plain(PUT), european())
    options = {"timeSteps": 16} if model == "given steps" else {}
    expected = plain_pde.knock_out(put, 365, process, 88.0, rebate=3.0).value
    if model == "SLV":
        flat = ql.LocalConstantVol(TODAY, 0.1, DAYS)
        process = qlext.HestonSLVModel(flat, process, TODAY + 365, calibrationPaths=1024, timeStepsPerYear=12, seed=1)
        options = {"engine": qlext.MCHestonSLVEngine}
    assert_close(run(option, process, requiredTolerance=0.005, **options), expected, bias=0.003)


def test_a_continuous_knock_in_sees_it_too():
    process = heston(FLAT, 0.03, DIP)
    terms = {"autocallLevels": None, "knockInLevel": 0.88, "knockInDates": "continuous"}
    result = run(qlext.Autocallable(100, 100.0, [TODAY + 365], **terms), process, requiredTolerance=0.01)
    assert_close(result, 100 * math.exp(-0.03) - plain_pde.knock_in(put, 365, process, 88.0).value, bias=0.005)


@pytest.mark.parametrize("days", [365, 4000])
def test_a_continuous_average_and_an_extreme_follow_the_forward(days):
    process = heston((1e-10, 1.0, 1e-10, 1e-8, 0.0), 0.0, DIP)
    forwards = 100 * np.array([DIP.discount(time) for time in np.linspace(0, days / 365, 8 * days + 1)])
    asian = ql.ContinuousAveragingAsianOption(ql.Average.Arithmetic, plain(CALL, 50), european(days))
    assert run(asian, process, requiredTolerance=0.01).value == pytest.approx(forwards.mean() - 50, abs=0.003)
    lookback = ql.ContinuousFixedLookbackOption(100, plain(PUT), european(days))
    assert run(lookback, process, requiredTolerance=0.01).value == pytest.approx(100 - forwards.min(), abs=0.01)


def test_theta_keeps_each_kink_on_its_date():
    """Under Black and Scholes, theta follows from the price, delta and gamma."""
    process, option = heston(FLAT, 0.03, DIP), ql.BarrierOption(ql.Barrier.DownOut, 88, 3, plain(PUT), european())
    value, delta, gamma = plain_pde.knock_out(put, 365, process, 88.0, rebate=3.0)
    run(option, process, requiredSamples=2**15)
    expected = 0.03 * value - 0.02 * 100 * delta - 0.5 * 0.01 * 100**2 * gamma
    assert_close(qlext.sensitivities(option, "time")["time"], expected, bias=0.002, max_error=0.03)


@settings(max_examples=30)
@given(st.lists(st.tuples(st.integers(0, 364), st.floats(-10, 10)), max_size=8), st.integers(1, 20))
def test_no_day_is_left_far_from_its_chord_and_a_straight_curve_gets_no_node(spikes, steps):
    times, yields = np.arange(366) / 365, np.full(365, 0.02)
    for day, size in spikes:
        yields[day] += size
    market = Market(100.0, times, -0.05 * times, np.append(0.0, -yields.cumsum() / 365), times, times)
    grid = Grid.through([1.0]).with_steps(steps)
    kinks = kinks_of(market, grid, 0.04 * grid.times)
    nodes = np.union1d(grid.times, kinks)
    assert abs(np.interp(times, nodes, market.log_forward(nodes)) - market.log_forward(times)).max() <= 2e-4
    assert len(kinks) <= 3 * len(spikes)
