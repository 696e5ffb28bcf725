import functools

import numpy as np
import pytest
import QuantLib as ql
import reference
from markets import (
    CALL,
    EQUITY,
    PUT,
    TODAY,
    assert_agree,
    assert_close,
    assert_mean,
    bates,
    european,
    npv,
    plain,
    random_cases,
    run,
    vanilla,
)

import qlext

JUMPS = (1.5, -0.1, 0.15)
MILD = (0.04, 2.0, 0.04, 0.3, -0.6)
MONTHS = [TODAY + 73 * k for k in range(1, 6)]


def formula(process):
    return ql.BatesEngine(ql.BatesModel(process), 1e-10, 1_000_000)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"traits": "pr", "antitheticVariate": True, "scheme": qlext.GammaExpansion()},
        {"conditional": False, "timeSteps": 50},
        {"scheme": qlext.Euler(logSpot=False), "timeSteps": 200},
    ],
    ids=str,
)
def test_vanillas_match_the_formula_with_any_scheme(options):
    process, book = bates(JUMPS, MILD), [vanilla(PUT, 85, 100), vanilla(CALL, 100, 100), vanilla(CALL, 115, 500)]
    prices = qlext.priceAll(book, qlext.MCHestonEngine(process, requiredSamples=2**16, seed=1, **options))
    for option, price in zip(book, prices, strict=True):
        assert_close(price, npv(option, formula(process)), bias=0.005, max_error=0.03)


def test_random_vanillas_are_within_three_tolerances():
    rng, hits = np.random.default_rng(3), []
    for seed, parameters, days, kind, log_moneyness in random_cases(200, longest=10):
        process = bates((np.exp(rng.uniform(-4, 1.5)), rng.uniform(-0.3, 0.1), rng.uniform(0.01, 0.3)), parameters)
        option = vanilla(kind, 100 * np.exp(log_moneyness), days)
        value = run(option, process, requiredTolerance=0.02, seed=seed).value
        hits.append(abs(value - npv(option, formula(process))) <= 0.06)
    assert np.mean(hits) >= 0.98


def test_greeks_match_the_bumped_formula():
    def value(spot=100.0, volatility=EQUITY[0] ** 0.5, days=365, rate=0.03):
        return npv(vanilla(days=days), formula(bates(JUMPS, (volatility**2, *EQUITY[1:]), spot=spot, rate=rate)))

    option, root = vanilla(), EQUITY[0] ** 0.5
    run(option, bates(JUMPS), requiredSamples=2**17)
    for name, expected in {
        "delta": (value(100.1) - value(99.9)) / 0.2,
        "gamma": (value(100.2) - 2 * value() + value(99.8)) / 0.04,
        "vega": (value(volatility=root + 1e-3) - value(volatility=root - 1e-3)) / 2e-3,
        "theta": 365 * (value(days=364) - value(days=366)) / 2,
        "rho": (value(rate=0.0301) - value(rate=0.0299)) / 2e-4,
    }.items():
        getattr(option, name)()
        assert_close(qlext.results(option).greeks[name], expected, 0.003 * abs(expected), 0.03 * abs(expected))


@functools.cache
def simulated():
    return reference.simulate(reference.Asset(*MILD, jumps=JUMPS), [k / 5 for k in range(1, 6)], 60_000, 250)


def call(spots):
    return np.maximum(spots - 100, 0)


@pytest.mark.parametrize(
    ("build", "payoff"),
    [
        (
            lambda: ql.BarrierOption(ql.Barrier.DownOut, 88, 0, plain(), european()),
            lambda p: call(p.spot[:, -1]) * (p.lowest[:, -1] > 88),
        ),
        (
            lambda: ql.BarrierOption(ql.Barrier.UpIn, 112, 2, plain(PUT), european()),
            lambda p: np.where(p.highest[:, -1] >= 112, np.maximum(100 - p.spot[:, -1], 0), 2),
        ),
        (
            lambda: ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, 70, 135, 0, plain(), european()),
            lambda p: call(p.spot[:, -1]) * (p.lowest[:, -1] > 70) * (p.highest[:, -1] < 135),
        ),
        (
            lambda: ql.ContinuousFloatingLookbackOption(100, ql.FloatingTypePayoff(PUT), european()),
            lambda p: p.highest[:, -1] - p.spot[:, -1],
        ),
        (
            lambda: ql.ContinuousFixedLookbackOption(100, plain(PUT), european()),
            lambda p: 100 - p.lowest[:, -1],
        ),
        (
            lambda: ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, MONTHS, plain(), european()),
            lambda p: call(p.spot.mean(axis=1)),
        ),
        (
            lambda: ql.DiscreteAveragingAsianOption(ql.Average.Geometric, MONTHS, plain(), european()),
            lambda p: call(np.exp(np.log(p.spot).mean(axis=1))),
        ),
        (
            lambda: ql.ForwardVanillaOption(1.0, MONTHS[1], plain(), european()),
            lambda p: np.maximum(p.spot[:, -1] - p.spot[:, 1], 0),
        ),
        (
            lambda: qlext.VarianceOption(CALL, 0.05, 100, [TODAY, *MONTHS], annualization=5),
            lambda p: 100 * np.maximum((np.diff(np.log(p.spot), prepend=np.log(100)) ** 2).sum(axis=1) - 0.05, 0),
        ),
    ],
)
def test_path_dependent_contracts_match_a_simulation_in_numpy(build, payoff):
    expected = reference.estimate(np.exp(-0.03) * payoff(simulated()))
    assert_agree(run(build(), bates(JUMPS, MILD), requiredTolerance=0.01), expected, bias=0.02, max_error=0.06)


@pytest.mark.parametrize(
    "build",
    [
        lambda: ql.BarrierOption(ql.Barrier.DownOut, 90, 0, plain(), european()),
        lambda: ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, 75, 130, 0, plain(PUT), european()),
        lambda: ql.ContinuousFixedLookbackOption(100, plain(), european()),
    ],
)
def test_one_step_sees_the_jumps_inside_it(build):
    """With a constant variance the bridge through the jumps is exact, so the steps make no difference."""
    process = bates((4.0, 0.0, 0.12), (0.02, 1.0, 0.02, 1e-6, 0.0), rate=0.08)
    one, many = (run(build(), process, timeSteps=steps, requiredSamples=2**17, seed=steps) for steps in (1, 40))
    assert_agree(one, many)


def test_in_plus_out_is_the_vanilla():
    book = [ql.BarrierOption(kind, 85, 0, plain(PUT), european()) for kind in (ql.Barrier.DownIn, ql.Barrier.DownOut)]
    knock_in, knock_out = qlext.priceAll(book, qlext.MCHestonEngine(bates(), requiredTolerance=0.01, seed=1))
    assert_close(knock_in, npv(vanilla(PUT), formula(bates())) - knock_out.value, bias=4 * knock_out.errorEstimate)


@pytest.mark.parametrize("returns", ["log", "simple"])
def test_realised_variance_holds_the_squared_jumps(returns):
    swap = qlext.DiscreteVarianceSwap(ql.Position.Long, 0, 1, [TODAY, *MONTHS], annualization=5, returns=returns)
    growth = simulated().spot / np.column_stack([np.full(120_000, 100.0), simulated().spot[:, :-1]])
    squares = ((np.log(growth) if returns == "log" else growth - 1) ** 2).sum(axis=1)
    exact = npv(swap, qlext.AnalyticHestonVarianceSwapEngine(bates(JUMPS, MILD)))
    assert_close(reference.estimate(np.exp(-0.03) * squares), exact, bias=1e-4)
    assert_close(run(swap, bates(JUMPS, MILD), requiredSamples=2**17), exact)


@pytest.mark.skipif(not hasattr(ql, "VarianceSwap"), reason="this QuantLib has no VarianceSwap")
@pytest.mark.parametrize("conditional", [True, False])
def test_quadratic_variation_holds_them_too(conditional):
    swap, exact = ql.VarianceSwap(ql.Position.Long, 0.01, 1, TODAY, TODAY + 365), 0.03 + 1.5 * (0.1**2 + 0.15**2)
    assert npv(swap, qlext.AnalyticHestonVarianceSwapEngine(bates(JUMPS, MILD, rate=0.0))) == pytest.approx(exact)
    assert_close(run(swap, bates(JUMPS, MILD, rate=0.0), requiredSamples=2**16, conditional=conditional), exact)


def test_the_generator_and_a_model_that_is_recalibrated():
    model, option = ql.BatesModel(bates()), vanilla(PUT, 90)
    generator = qlext.HestonPathGenerator(ql.HestonModelHandle(model).currentLink(), [0.5, 1.0], seed=1)
    run(option, model, requiredTolerance=0.01)
    model.setParams([*list(model.params())[:5], -0.3, 0.05, 0.4])
    expected = npv(vanilla(PUT, 90), formula(bates((0.4, -0.3, 0.05))))
    assert_close(qlext.results(option), expected, bias=0.005)
    assert_mean(np.exp(-0.03) * np.maximum(90 - generator.paths(200_000).spot[:, -1], 0), expected)


@pytest.mark.parametrize(
    "build",
    [qlext.ConditionalMCVarianceEngine, lambda process: qlext.HestonSLVModel(lambda t, s: 0.2, process, TODAY + 9)],
)
def test_what_has_no_jumps_refuses_them(build):
    with pytest.raises(qlext.Error, match="Bates"):
        build(bates())
