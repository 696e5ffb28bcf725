import numpy as np
import pytest
import QuantLib as ql
from markets import (
    CALL,
    CASES,
    TODAY,
    analytic,
    assert_close,
    case,
    european,
    heston,
    npv,
    plain,
    random_cases,
    run,
    vanilla,
)

import qlext
from qlext.dynamics.heston.dynamics import HestonDynamics
from qlext.payoffs.controls.geometric_average import GeometricAverage

DAX = (0.1912, 15.56, 0.0746, 3.295, -0.512)


@pytest.mark.parametrize("name", CASES)
def test_a_tolerance_alone_bounds_error_and_bias(name):
    process, option, price = case(name)
    result = run(option, process, requiredTolerance=0.01)
    assert result.errorEstimate <= 0.01
    assert 0 < result.biasEstimate <= 0.005
    assert_close(result, price, bias=0.005)


def test_the_chosen_terms_are_enough_under_fast_mean_reversion():
    process, option = heston(DAX), vanilla(CALL, 120, 700)
    chosen = run(option, process, requiredTolerance=0.005).scheme
    assert_close(run(option, process, scheme=chosen, requiredSamples=2**19), npv(option, analytic(process)), 0.0025)


def vanilla_gap(seed, parameters, days, kind, log_moneyness):
    process, option = heston(parameters), vanilla(kind, 100 * np.exp(log_moneyness), days)
    return run(option, process, requiredTolerance=0.02, seed=seed).value - npv(option, analytic(process))


def asian_gap(seed, parameters, days, kind, log_moneyness):
    """QuantLib's formula is unstable over long intervals; the transform used here is tested against it elsewhere."""
    fixings, strike = np.arange(1, 5) * days // 4, 100 * np.exp(0.6 * log_moneyness)
    dates = [TODAY + int(day) for day in fixings]
    option = ql.DiscreteAveragingAsianOption(ql.Average.Geometric, dates, plain(kind, strike), european(days))
    model = HestonDynamics(qlext.HestonParameters(*parameters))
    law = GeometricAverage(model.affine_law(np.append(0, fixings / 365)), np.append(0, [0.25] * 4))
    forward = 100 * np.exp(0.02 * fixings.mean() / 365)
    put = forward * law.blurred_put(strike / forward, 0.01 * law.deviation)
    exact = np.exp(-0.03 * days / 365) * (put + (kind == CALL) * (forward * law.mean - strike))
    return run(option, heston(parameters), requiredTolerance=0.02, seed=seed).value - exact


@pytest.mark.parametrize(("gap", "count"), [(vanilla_gap, 200), (asian_gap, 100)])
def test_random_cases_are_within_three_tolerances(gap, count):
    assert np.mean([abs(gap(*each)) <= 0.06 for each in random_cases(count)]) >= 0.99


def converged_price(option, process):
    """By QuantLib's PDE, on grids that are doubled until two agree to 0.03, and then extrapolated from those."""
    prices = []
    for grid in [(50, 150, 20), (100, 300, 40), (100, 600, 80), (150, 1200, 160)]:
        prices.append(npv(option, ql.FdHestonBarrierEngine(ql.HestonModel(process), *grid)))
        if len(prices) > 1 and abs(prices[-1] - prices[-2]) < 0.03:
            break
    return prices[-1] + (prices[-1] - prices[-2]) / 3


@pytest.mark.slow
def test_random_barriers_are_within_three_tolerances():
    hits = []
    for seed, parameters, days, kind, log_moneyness in random_cases(200):
        down = (ql.Barrier.DownIn, ql.Barrier.DownOut)[seed // 2 % 2]
        up = (ql.Barrier.UpIn, ql.Barrier.UpOut)[seed // 2 % 2]
        level = 100 * np.exp(np.sign(log_moneyness) * 0.02 + 0.6 * log_moneyness)
        option = ql.BarrierOption(up if level > 100 else down, level, 0.0, plain(kind), european(days))
        process = heston(parameters)
        exact = converged_price(option, process)
        hits.append(abs(run(option, process, requiredTolerance=0.05, seed=seed).value - exact) <= 0.15)
    assert np.mean(hits) >= 0.99


@pytest.mark.parametrize(
    "options",
    [
        {"traits": "pr"},
        {"traits": "pr", "antitheticVariate": True},
        {"traits": "pr", "conditional": False, "controlVariate": False},
        {"traits": "ld"},
        {"traits": "ld", "antitheticVariate": True, "requiredSamples": 1500},
        {"traits": "ld", "scheme": qlext.PoissonGammaExpansion(2), "timeSteps": 1},
    ],
    ids=str,
)
def test_the_error_estimate_matches_the_spread_over_seeds(options):
    options = {"timeSteps": 8, "requiredSamples": 2048, **options}
    runs = [run(vanilla(), heston(), seed=seed, **options) for seed in range(1, 301)]
    ratio = np.std([r.value for r in runs], ddof=1) / np.sqrt(np.mean([r.errorEstimate**2 for r in runs]))
    assert ratio == pytest.approx(1, abs=4 / np.sqrt(600))


def test_a_call_with_infinite_variance_has_an_honest_error():
    process, option = heston((0.04, 0.3, 0.04, 1.0, 0.6)), vanilla(days=3650)
    exact = npv(option, analytic(process))
    runs = [run(option, process, traits="pr", requiredSamples=2000, seed=seed) for seed in range(1, 101)]
    assert np.sqrt(np.mean([((r.value - exact) / r.errorEstimate) ** 2 for r in runs])) == pytest.approx(1, abs=0.3)
    with pytest.warns(qlext.AccuracyWarning, match="infinite.*controlVariate"):
        run(option, process, requiredSamples=2000, controlVariate=False)


def test_each_technique_lowers_the_error():
    options, errors = {"traits": "pr", "conditional": False, "controlVariate": False}, []
    for change in [{}, {"conditional": True}, {"controlVariate": True}, {"antitheticVariate": True}, {"traits": "ld"}]:
        options |= change
        errors.append(run(vanilla(), heston(), timeSteps=16, requiredSamples=2**15, **options).errorEstimate)
    assert errors == sorted(errors, reverse=True)
    assert errors[-1] < errors[0] / 20


def test_steps_are_chosen_for_a_given_scheme():
    process, option, price = case("B1")
    result = run(option, process, scheme=qlext.AlmostExact(), requiredTolerance=0.02)
    assert result.scheme == qlext.AlmostExact()
    assert_close(result, price, bias=0.01)


def test_limits_on_samples_and_work_are_reported():
    with pytest.raises(qlext.Error, match=r"max number of samples \(5000\) reached"):
        run(vanilla(), heston(), timeSteps=4, requiredTolerance=1e-3, maxSamples=5000, traits="pr")
    with pytest.raises(qlext.Error, match=r"estimated cost of .* (days|years).*maxWork"):
        run(vanilla(), heston(), requiredTolerance=1e-10)
    with pytest.raises(qlext.Error, match="maxWork"):
        run(vanilla(), heston(), requiredTolerance=1e-3, maxWork=1e5)


def test_samples_are_a_least_number_beside_a_tolerance():
    assert run(vanilla(), heston(), timeSteps=4, requiredTolerance=1.0, requiredSamples=50_000).samples >= 50_000
