"""Sensitivities to the spot and the model, against bumped formulas and finite differences."""

import math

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
    bates,
    bumped,
    european,
    heston,
    npv,
    piecewise,
    plain,
    run,
    vanilla,
)

import qlext

NAMES = ("v0", "kappa", "theta", "sigma", "rho")
INPUTS = {"spot": 100.0, **dict(zip(NAMES, EQUITY, strict=True))}


def process(x):
    return heston([x[name] for name in NAMES], spot=x["spot"])


def assert_all_close(found, expected, bias, max_error):
    """``bias`` and ``max_error`` are shares of each figure."""
    assert set(found) == set(expected)
    for name, value in expected.items():
        assert_close(found[name], value, bias * abs(value) + 1e-6, max_error * abs(value) + 1e-6)


@pytest.mark.parametrize(
    "options",
    [
        {"requiredSamples": 2**15},
        {"requiredTolerance": 0.005},
        {"requiredSamples": 2**15, "timeSteps": 1},
        {"requiredSamples": 2**16, "traits": "pr", "timeSteps": 32, "antitheticVariate": True},
    ],
)
def test_a_vanilla_under_heston(options):
    option = vanilla(CALL, 110)
    expected = bumped(lambda x: npv(option, analytic(process(x))), INPUTS)
    run(option, heston(), **options)
    found = qlext.sensitivities(option)
    assert list(found) == ["spot", *NAMES]
    assert_all_close(found, expected, bias=0.004, max_error=0.02)


def test_a_vanilla_under_bates():
    def jumping(x):
        return bates([x["lambda"], x["nu"], x["delta"]], [x[name] for name in NAMES], spot=x["spot"])

    option, inputs = vanilla(CALL, 110), INPUTS | {"lambda": 0.8, "nu": -0.12, "delta": 0.15}
    expected = bumped(lambda x: npv(option, ql.BatesEngine(ql.BatesModel(jumping(x)), 1e-10, 10**6)), inputs)
    run(option, jumping(inputs), requiredSamples=2**15)
    assert_all_close(qlext.sensitivities(option), expected, bias=0.004, max_error=0.03)


@pytest.mark.parametrize("sigmas", [(0.4, 0.6, 0.3), (0.5, 0.5, 0.5)])
def test_each_piece_of_a_piecewise_model_has_its_own_even_if_they_are_alike(sigmas):
    def model(x):
        return piecewise([[x[f"{name}[{k}]"] for name in NAMES[1:]] for k in range(3)], [0.4, 1.5], x["v0"], x["spot"])

    inputs = {"spot": 100.0, "v0": 0.06}
    for k, sigma in enumerate(sigmas):
        inputs |= {f"kappa[{k}]": 2.0, f"theta[{k}]": 0.03, f"sigma[{k}]": sigma, f"rho[{k}]": -0.7}
    option = vanilla(CALL, 110)
    expected = bumped(lambda x: npv(option, ql.AnalyticPTDHestonEngine(model(x), 1e-10, 10**6)), inputs)
    run(option, model(inputs), requiredSamples=2**14)
    found = qlext.sensitivities(option)
    assert_all_close(found, expected, bias=0.005, max_error=0.08)
    assert found["sigma[2]"] == (0.0, 0.0)


def test_a_fine_time_grid_does_not_multiply_the_pieces():
    option = vanilla()
    run(option, piecewise(breaks=[0.25, 0.5], grid=list(np.arange(1, 41) / 20)), requiredSamples=256)
    assert [name for name in qlext.sensitivities(option) if "sigma" in name] == ["sigma[0]", "sigma[1]", "sigma[2]"]


@pytest.mark.parametrize(("name", "value"), [("v0", 1e-8), ("rho", -1.0), ("sigma", 1e-4)])
def test_a_parameter_on_its_bound_is_bumped_inwards(name, value):
    option, inputs = vanilla(CALL, 105), INPUTS | {name: value}
    prices = [
        npv(option, ql.COSHestonEngine(ql.HestonModel(process(inputs | {name: value + h})), 25, 4000))
        for h in (1e-3, 2e-3, 3e-3)
    ]
    expected = np.polyfit([1e-3, 2e-3, 3e-3], prices, 2)[1]
    run(option, process(inputs), requiredSamples=2**16)
    assert_close(qlext.sensitivities(option, name)[name], expected, 0.01 * abs(expected), 0.05 * abs(expected))


def test_a_barrier_against_finite_differences():
    option = ql.BarrierOption(ql.Barrier.DownOut, 85, 0, plain(PUT, 110), european())
    expected = bumped(
        lambda x: npv(option, ql.FdHestonBarrierEngine(ql.HestonModel(process(x)), 40, 150, 40)), INPUTS, 0.02
    )
    run(option, heston(), requiredSamples=2**16, timeSteps=64)
    for name, found in qlext.sensitivities(option).items():
        size = max(abs(expected[name]), option.NPV() / abs(INPUTS[name]))  # At least that of an elasticity of one.
        assert_close(found, expected[name], bias=0.01 * size, max_error=0.04 * size)


def test_a_variance_swap_in_closed_form_and_by_simulation():
    swap = qlext.DiscreteVarianceSwap(ql.Position.Long, 0.04, 100, [TODAY + 30 * k for k in range(13)])
    expected = bumped(lambda x: npv(swap, qlext.AnalyticHestonVarianceSwapEngine(process(x))), INPUTS)
    swap.setPricingEngine(qlext.AnalyticHestonVarianceSwapEngine(heston()))
    assert_all_close(qlext.sensitivities(swap), expected, bias=1e-5, max_error=0.0)
    for engine in (qlext.MCHestonEngine, qlext.ConditionalMCVarianceEngine):
        run(swap, heston(), engine, requiredSamples=2**14)
        found = qlext.sensitivities(swap, ["v0", "kappa", "theta"])
        assert_all_close(found, {name: expected[name] for name in found}, bias=0.005, max_error=0.05)


@pytest.mark.parametrize(
    ("kind", "inputs"),
    [
        (qlext.HullWhiteSVProcess, {"v0": 0.04, "mu": 0.3, "sigma": 0.8, "rho": -0.3}),
        (qlext.SabrProcess, {"alpha": 0.2, "beta": 1.0, "nu": 0.4, "rho": -0.3}),
    ],
)
def test_a_discrete_model_by_the_names_of_its_arguments(kind, inputs):
    market, days = heston(rate=0.0, dividend=0.0), np.arange(0, 181, 5)

    def mean_variance(x):
        v0, growth = (x["v0"], x["mu"]) if "mu" in x else (x["alpha"] ** 2, x["nu"] ** 2)
        return 252 * np.mean(v0 * np.exp(growth * days[:-1] / 365)) * 5 / 365

    swap = qlext.DiscreteVarianceSwap(ql.Position.Long, 0.04, 1.0, [TODAY + int(day) for day in days])
    model = kind(market.riskFreeRate(), market.dividendYield(), market.s0(), **inputs)
    run(swap, model, qlext.ConditionalMCVarianceEngine, requiredSamples=2**14)
    found, expected = qlext.sensitivities(swap), bumped(mean_variance, inputs)
    assert list(found) == ["spot", *inputs]
    for name in {"v0", "mu", "alpha", "nu"} & set(inputs):
        assert_close(found[name], expected[name], 0.005 * expected[name], 0.05 * expected[name])
    if "beta" in inputs:  # The variance of returns goes as the spot to the power of 2 beta - 2.
        assert found["beta"].value == pytest.approx(2 * math.log(100) * mean_variance(inputs), rel=0.01)


@pytest.mark.parametrize("traits", ["ld", pytest.param("pr", marks=pytest.mark.slow)])
def test_errors_match_the_spread_over_seeds(traits):
    option, found = ql.BarrierOption(ql.Barrier.DownIn, 80, 0, plain(PUT), european()), []
    for seed in range(1, 41):
        run(option, heston(), requiredSamples=4096, timeSteps=8, seed=seed, traits=traits)
        figures = qlext.sensitivities(option)
        option.gamma(), option.theta()
        found.append([*figures.values(), *qlext.results(option).greeks.values()])
    values, errors = np.array(found).T
    # The spread of 40 values is itself known to 11%.
    assert values.std(axis=1, ddof=1) / np.sqrt((errors**2).mean(axis=1)) == pytest.approx(1.0, abs=0.4)
