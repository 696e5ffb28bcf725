"""Each asset's sensitivities, and the correlations', against Stulz's formula."""

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given, settings
from hypothesis import strategies as st
from markets import PUT, assert_close, black_scholes, bumped, european, heston, npv, piecewise, plain, run

import qlext
from qlext.dynamics.multi_asset.correlation import entries

INPUTS = {"spot[0]": 100.0, "spot[1]": 90.0, "vega[0]": 0.2, "vega[1]": 0.3, "correlation[0,1]": 0.5, "time": 365}


def worst_of(days=365):
    return ql.BasketOption(ql.MinBasketPayoff(plain(PUT)), european(days))


def stulz(x):
    processes = [black_scholes(heston(spot=x[f"spot[{k}]"]), x[f"vega[{k}]"]) for k in (0, 1)]
    return npv(worst_of(round(x["time"])), ql.StulzEngine(*processes, x["correlation[0,1]"]))


def priced(correlation=0.5, spot=90.0):
    """With next to no mean reversion, today's volatility is that of the whole life."""
    assets = [heston((v**2, 1e-4, v**2, 1e-6, 0.0), spot=s) for v, s in ((0.2, 100.0), (0.3, spot))]
    option = worst_of()
    run(
        option, qlext.MultiAssetModel(assets, correlation), qlext.MCMultiAssetEngine, requiredSamples=2**15, timeSteps=2
    )
    return option


def test_each_spot_volatility_and_correlation():
    expected = bumped(stulz, INPUTS, 1 / 365)
    expected["time"] *= -365
    expected["gamma[1]"] = bumped(lambda x: bumped(stulz, x)["spot[1]"], INPUTS)["spot[1]"]
    for name, found in qlext.sensitivities(priced(), expected.keys()).items():
        assert_close(found, expected[name], 0.003 * abs(expected[name]), 0.02 * abs(expected[name]))


def test_the_methods_move_all_the_assets_by_the_same_amount():
    option, slopes = priced(), bumped(stulz, INPUTS)
    down, middle, up = (stulz(INPUTS | {"spot[0]": 100 + h, "spot[1]": 90 + h}) for h in (-0.5, 0, 0.5))
    assert option.delta() == pytest.approx(slopes["spot[0]"] + slopes["spot[1]"], rel=0.002)
    assert option.gamma() == pytest.approx((up - 2 * middle + down) / 0.25, rel=0.02)
    assert option.vega() == pytest.approx(slopes["vega[0]"] + slopes["vega[1]"], rel=0.005)


@pytest.mark.parametrize("value", [0.0, 0.5, -1.0])
def test_quotes_of_a_correlation_and_of_a_spot(value):
    correlation, spot = ql.SimpleQuote(value), ql.SimpleQuote(90.0)
    found = qlext.sensitivities(priced(correlation, spot), {"correlation[0,1]": correlation, "spot[1]": spot})
    expected = bumped(stulz, INPUTS | {"correlation[0,1]": max(value, -0.998)})
    for name, figure in found.items():
        assert_close(figure, expected[name], 0.005 * abs(expected[name]), 0.03 * abs(expected[name]))
    assert (correlation.value(), spot.value()) == (value, 90.0)


def test_the_names_have_the_asset_and_then_the_piece():
    option = worst_of()
    run(option, qlext.MultiAssetModel([heston(), piecewise()], 0.3), qlext.MCMultiAssetEngine, requiredSamples=256)
    found = qlext.sensitivities(option)
    assert {"spot[0]", "spot[1]", "sigma[0]", "v0[1]", "sigma[1][2]", "correlation[0,1]"} < set(found)
    assert len(found) == 2 + 5 + 13 + 1 and all(each.errorEstimate > 0 for each in found.values())


def test_a_correlation_that_cannot_move_alone_is_left_out():
    assert entries(np.ones((3, 3))) == {}
    assert entries(np.ones((2, 2)))[0, 1].low == pytest.approx(-1.0)


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(2, 6), st.integers(0, 1000))
def test_the_bounds_of_a_correlation_are_where_the_matrix_turns_singular(size, seed):
    matrix = np.corrcoef(np.random.default_rng(seed).normal(size=(size, size + 3)))
    for (i, j), x in entries(matrix).items():
        for bound in (x.low, x.high):
            moved = matrix.copy()
            moved[i, j] = moved[j, i] = bound
            assert np.linalg.eigvalsh(moved)[0] == pytest.approx(0.0, abs=1e-6)
