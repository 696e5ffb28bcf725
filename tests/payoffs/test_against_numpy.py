"""Path-dependent prices and Greeks at a real vol of vol, against a plain simulation or a bumped PDE."""

import dataclasses
import functools

import numpy as np
import pytest
import QuantLib as ql
from markets import CALL, EQUITY, PUT, TODAY, assert_agree, assert_close, european, heston, npv, plain, run
from reference import Asset, estimate, simulate

import qlext

FIXINGS = [91, 182, 273, 365]
DATES, TIMES = [TODAY + days for days in FIXINGS], np.array(FIXINGS) / 365
WILD = (0.04, 1.0, 0.06, 0.9, -0.6)  # 2 kappa theta is a seventh of sigma squared, so the variance often is near zero.


def fixed_lookback(kind, strike, extreme):
    def value(paths, discounts):
        reached = np.maximum(paths.highest, extreme) if kind == CALL else np.minimum(paths.lowest, extreme)
        return discounts[-1] * np.maximum(kind * (reached[:, -1] - strike), 0)

    return lambda: ql.ContinuousFixedLookbackOption(extreme, plain(kind, strike), european()), value


def floating_lookback(kind, extreme):
    def value(paths, discounts):
        strike = np.minimum(paths.lowest, extreme) if kind == CALL else np.maximum(paths.highest, extreme)
        return discounts[-1] * kind * (paths.spot - strike)[:, -1]

    return lambda: ql.ContinuousFloatingLookbackOption(extreme, ql.FloatingTypePayoff(kind), european()), value


def cliquet(kind, moneyness):
    def value(paths, discounts):
        return np.maximum(kind * (paths.spot[:, 1:] - moneyness * paths.spot[:, :-1]), 0) @ discounts[1:]

    return lambda: ql.CliquetOption(ql.PercentageStrikePayoff(kind, moneyness), european(), DATES[:-1]), value


def forward_start(kind, moneyness):
    def value(paths, discounts):
        return discounts[-1] * np.maximum(kind * (paths.spot[:, -1] - moneyness * paths.spot[:, 1]), 0)

    return lambda: ql.ForwardVanillaOption(moneyness, DATES[1], plain(kind), european()), value


def asian(kind, strike):
    def value(paths, discounts):
        return discounts[-1] * np.maximum(kind * (paths.spot.mean(axis=1) - strike), 0)

    return lambda: ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, DATES, plain(kind, strike), european()), value


#: For each contract: a function that builds it, and one that gives its present value on each reference path.
CONTRACTS = {
    "fixed lookback call": fixed_lookback(CALL, 105.0, 100.0),
    "fixed lookback put": fixed_lookback(PUT, 100.0, 93.0),
    "floating lookback call": floating_lookback(CALL, 100.0),
    "floating lookback put": floating_lookback(PUT, 107.0),
    "cliquet call": cliquet(CALL, 1.02),
    "cliquet put": cliquet(PUT, 0.97),
    "forward-start call": forward_start(CALL, 1.05),
    "forward-start put": forward_start(PUT, 0.95),
    "Asian call": asian(CALL, 101.0),
}


@functools.cache
def reference_values(asset, pairs, steps_a_year):
    paths = simulate(asset, TIMES, pairs, steps_a_year)
    return {name: value(paths, np.exp(-asset.rate * TIMES)) for name, (_, value) in CONTRACTS.items()}


def test_the_reference_matches_quantlibs_formula():
    build, _ = CONTRACTS["forward-start call"]
    exact = npv(build(), ql.AnalyticHestonForwardEuropeanEngine(heston()))
    assert_close(estimate(reference_values(Asset(*EQUITY), 2**17, 200)["forward-start call"]), exact, 0.002 * exact)


@pytest.mark.parametrize("name", CONTRACTS)
@pytest.mark.parametrize(
    ("parameters", "pairs", "steps_a_year"),
    [(EQUITY, 2**17, 200), pytest.param(WILD, 2**17, 1500, marks=pytest.mark.slow)],
)
def test_prices(name, parameters, pairs, steps_a_year):
    expected = estimate(reference_values(Asset(*parameters), pairs, steps_a_year)[name])
    result = run(CONTRACTS[name][0](), heston(parameters), requiredTolerance=0.01)
    # Half the tolerance for qlext's steps, and 0.2% for the reference's.
    assert_agree(result, expected, bias=0.005 + 0.002 * expected.value)


def greek(option, name):
    getattr(option, name)()
    return qlext.results(option).greeks[name]


def bumped(value, name):
    """A Greek by central differences of ``value``, a function of the asset."""
    asset = Asset(*EQUITY)

    def moved(**changes):
        return value(dataclasses.replace(asset, **changes))

    if name == "gamma":
        return (moved(spot=102.0) - 2 * moved() + moved(spot=98.0)) / 2**2
    if name == "delta":
        return (moved(spot=102.0) - moved(spot=98.0)) / 4
    if name == "vega":
        return (moved(v0=(asset.v0**0.5 + 0.01) ** 2) - moved(v0=(asset.v0**0.5 - 0.01) ** 2)) / 0.02
    field = {"rho": "rate", "dividendRho": "dividend"}[name]
    return (moved(**{field: getattr(asset, field) + 1e-3}) - moved(**{field: getattr(asset, field) - 1e-3})) / 2e-3


FIRST_ORDER = ["delta", "vega", "rho", "dividendRho"]


@pytest.mark.parametrize(
    ("contract", "names"),
    [
        ("fixed lookback put", [*FIRST_ORDER, "gamma"]),
        ("floating lookback put", [*FIRST_ORDER, "gamma"]),
        ("Asian call", [*FIRST_ORDER, "gamma"]),
        ("cliquet call", FIRST_ORDER),  # The last two are linear in the spot.
        ("forward-start put", FIRST_ORDER),
    ],
)
def test_greeks(contract, names):
    option = CONTRACTS[contract][0]()
    run(option, heston(), requiredSamples=2**16, timeSteps=64)
    for name in names:
        expected = estimate(bumped(lambda asset: reference_values(asset, 2**15, 100)[contract], name))
        size = abs(expected.value)  # 1% is for the steps of both simulations, and for the width of the bumps.
        assert_agree(greek(option, name), expected, bias=0.01 * size, max_error=0.04 * size)


@pytest.mark.parametrize(
    ("barrier", "level", "kind", "names"),
    [
        (ql.Barrier.DownOut, 85.0, CALL, [*FIRST_ORDER, "gamma"]),
        # This one's gamma has an error of a fifth of its value, which is too much to test anything.
        pytest.param(ql.Barrier.UpOut, 115.0, PUT, FIRST_ORDER, marks=pytest.mark.slow),
    ],
)
def test_barrier_greeks(barrier, level, kind, names):
    option = ql.BarrierOption(barrier, level, 0.0, plain(kind), european())

    @functools.cache
    def pde(asset):
        process = heston(dataclasses.astuple(asset)[:5], asset.rate, asset.dividend, asset.spot)
        return npv(option, ql.FdHestonBarrierEngine(ql.HestonModel(process), 50, 200, 50))

    expected = {name: bumped(pde, name) for name in names}
    run(option, heston(), requiredSamples=2**18, timeSteps=64)
    for name, value in expected.items():  # 1% is for the PDE's grid, qlext's steps and the width of the bumps.
        assert_close(greek(option, name), value, bias=0.01 * abs(value), max_error=0.04 * abs(value))
