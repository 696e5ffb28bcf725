"""Calibration by the forward equation, and both engines on a chain that is as hard as a real one."""

import math
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import QuantLib as ql
from markets import CALL, PUT, TODAY, assert_agree, assert_close, cash, european, heston, npv, plain, run, vanilla

import qlext

CHAIN = Path(__file__).parents[2] / "samples" / "data" / "synthetic-index-chain.csv"
SPOT, DATES = 5000.0, [TODAY + 91 * k for k in range(1, 9)]


@cache
def fits():
    quotes = qlext.readQuotes(CHAIN)
    return quotes, qlext.fitLocalVol(quotes), qlext.calibrateHeston(quotes)


def index(end=DATES[-1], **options):
    return qlext.HestonSLVModel(*fits()[1:], end, **options)


def note(initial=SPOT, dates=DATES, **terms):
    usual = {"coupon": 0.02, "couponLevels": 0.7, "memory": True, "knockInLevel": 0.6}
    return qlext.Autocallable(100.0, initial, dates, **usual | terms)


def black(strike, days, volatility):
    forward, years = 100 * math.exp(0.02 * days / 365), days / 365
    return ql.blackFormula(CALL, strike, forward, volatility * math.sqrt(years), math.exp(-0.03 * years))


@pytest.mark.parametrize(
    ("parameters", "mixing"),
    [((0.04, 2.0, 0.04, 0.3, -0.7), 1.0), ((0.025, 2.5, 0.07, 1.5, -0.7), 1.0), ((0.09, 1.0, 0.02, 1.0, 0.3), 0.0)],
)
def test_a_flat_volatility_gives_blacks_prices(parameters, mixing):
    model = qlext.HestonSLVModel(lambda t, s: 0.25, heston(parameters), TODAY + 365, mixingFactor=mixing)
    for strike, days in (100.0, 7), (80.0, 365), (100.0, 365), (130.0, 365):
        price = npv(vanilla(CALL, strike, days), qlext.FdHestonEngine(model, 0.004))
        assert price == pytest.approx(black(strike, days, 0.25), abs=0.008)


def test_it_has_no_seed():
    assert npv(note(), qlext.FdHestonEngine(index(seed=1))) == npv(note(), qlext.FdHestonEngine(index(seed=2)))


def test_with_dividends_it_has_the_vanillas_of_the_local_volatility():
    def price(mixing):
        terms = {"mixingFactor": mixing, "dividends": cash((60, 2.0), (240, 2.0))}
        model = qlext.HestonSLVModel(lambda t, s: 0.25 * (100 / s) ** 0.3, heston(), TODAY + 365, **terms)
        return npv(vanilla(PUT, 90.0), qlext.FdHestonEngine(model, 0.002))

    assert price(1.0) == pytest.approx(price(0.0), abs=0.005)


def test_the_particles_and_the_forward_equation_agree():
    def result(**options):
        model = qlext.HestonSLVModel(lambda t, s: 0.2 * (100 / s) ** 0.5, heston(), TODAY + 365, **options)
        option = ql.BarrierOption(ql.Barrier.UpOut, 125.0, 0.0, plain(), european())
        option.setPricingEngine(qlext.FdHestonEngine(model, 0.003))
        return qlext.results(option)

    particles = result(estimator="smooth", calibrationPaths=2**16, seed=1)
    assert_close(qlext.Estimate(particles.value, particles.calibrationError), result().value, 0.01, 0.04)


def test_a_model_that_the_mesh_cannot_resolve_gets_particles():
    model = qlext.HestonSLVModel(lambda t, s: 0.2, heston((0.04, 1.0, 0.04, 1.0, -0.999)), TODAY + 20, seed=1)
    with pytest.warns(qlext.AccuracyWarning) as caught:
        model.leverageFunction()
    assert any("calibrated with particles" in str(each.message) for each in caught)


def test_a_barrier_on_a_leverage_that_is_too_rough_for_a_bridge_is_told():
    model = qlext.HestonSLVModel(lambda t, s: 0.2 * np.exp(0.4 * np.sin(120 * np.log(s))), heston(), TODAY + 182)
    barrier = ql.BarrierOption(ql.Barrier.DownOut, 90.0, 0.0, plain(), european(182))
    with pytest.warns(qlext.AccuracyWarning, match="so rough.*FdHestonEngine"):
        run(barrier, model, qlext.MCHestonSLVEngine, requiredTolerance=0.3)


def test_the_chain_is_repriced_as_the_local_volatility_does():
    """To three basis points of volatility, by the backward equation with and without the stochastic variance."""
    engines = [qlext.FdHestonEngine(index(mixingFactor=mixing), 0.3) for mixing in (1.0, 0.0)]
    for kind, strike, days in (PUT, 4800.0, 30), (PUT, 3500.0, 700), (CALL, 5200.0, 365), (CALL, 6000.0, 700):
        mixed, local = (npv(vanilla(kind, strike, days), engine) for engine in engines)
        assert mixed == pytest.approx(local, abs=3e-4 * 0.4 * SPOT * math.sqrt(days / 365))


def test_a_note_by_simulation_takes_few_steps_and_has_the_grids_price():
    model, contract = index(), note()
    expected = npv(contract, qlext.FdHestonEngine(model, 0.003))
    result = run(contract, model, qlext.MCHestonSLVEngine, requiredTolerance=0.02)
    assert_close(result, expected, 0.013, 0.02)
    assert result.calibrationError < result.biasEstimate <= 0.01
    assert result.timeSteps < 1000


def test_the_grids_delta_is_that_of_the_simulation():
    model, contract, spot = index(), note(), fits()[0].spot
    engine = qlext.FdHestonEngine(model, 0.002)
    contract.setPricingEngine(engine)
    risk = qlext.sensitivities(contract, ["spot", "gamma"])
    assert (risk["spot"].value, risk["gamma"].value) == (contract.delta(), contract.gamma())
    assert risk["spot"].errorEstimate < 0.02 * abs(risk["spot"].value)
    run(contract, model, qlext.MCHestonSLVEngine, requiredSamples=2**14, timeStepsPerYear=150)
    assert_close(qlext.sensitivities(contract, ["spot"])["spot"], risk["spot"].value, max_error=10 / spot.value())


def test_the_correlation_holds_on_coarse_steps_where_the_variance_is_often_near_zero():
    rough = qlext.HestonSLVModel(lambda t, s: 0.2, heston((0.04, 2.0, 0.04, 1.2, -0.3), 0.0, 0.0), TODAY + 365)
    option = ql.BasketOption(ql.SpreadBasketPayoff(plain(CALL, 0.0)), european())
    coarse, fine = (
        run(option, qlext.MultiAssetModel([rough] * 2, 0.9), qlext.MCMultiAssetEngine, timeSteps=steps, **samples)
        for steps, samples in ((32, {"requiredSamples": 2**16}), (512, {"requiredSamples": 2**15, "seed": 2}))
    )
    assert_agree(coarse, fine, 0.04, 0.05)


def random_contract(rng):
    """With its tolerance: three basis points of a notional, or one and a half of the spot."""
    days, kind = int(rng.integers(20, 728)), (CALL, PUT)[rng.integers(2)]
    deviation = 0.2 * math.sqrt(days / 365)
    payoff, width = plain(kind, SPOT * math.exp(deviation * rng.uniform(-1, 1))), deviation * rng.uniform(0.3, 1.5)
    if (choice := rng.integers(4)) == 0:
        return ql.VanillaOption(payoff, european(days)), 0.75
    if choice == 1:
        side = int(rng.integers(4))  # Down-in, up-in, down-out and up-out.
        return ql.BarrierOption(side, SPOT * math.exp(width * (2 * (side % 2) - 1)), 0.0, payoff, european(days)), 0.75
    dates = DATES[: rng.integers(2, 9)]
    watched = [None, "continuous", [TODAY + day for day in range(7, dates[-1] - TODAY + 1, 7)]][rng.integers(3)]
    terms = {"couponLevels": rng.uniform(0.6, 0.9), "knockInLevel": rng.uniform(0.55, 0.8), "memory": choice == 2}
    return note(SPOT * rng.uniform(0.95, 1.15), dates, **terms, **({"knockInDates": watched} if watched else {})), 0.03


@pytest.mark.slow
def test_random_contracts_by_simulation_are_within_three_tolerances_of_the_grid():
    model, rng, misses = index(), np.random.default_rng(1), []
    for seed in range(1, 101):
        contract, tolerance = random_contract(rng)
        expected = npv(contract, qlext.FdHestonEngine(model, tolerance / 3))
        found = run(contract, model, qlext.MCHestonSLVEngine, requiredTolerance=tolerance, seed=seed)
        misses.append(abs(found.value - expected) / tolerance)
    assert np.sum(np.array(misses) > 3) <= 2
