"""QuantLib's instruments on several assets, against its own engines in the Black-Scholes limit."""

import numpy as np
import pytest
import QuantLib as ql
from markets import (
    CALL,
    PUT,
    TODAY,
    assert_agree,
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

SPOTS, YIELDS, VOLATILITIES = (100.0, 95.0, 110.0), (0.01, 0.04, 0.0), (0.2, 0.3, 0.25)
MATRIX = [[1.0, 0.5, -0.2], [0.5, 1.0, 0.3], [-0.2, 0.3, 1.0]]


def limit(count, correlation):
    """The model with no volatility of variance, and QuantLib's processes for it. Its rho must make no difference."""
    rows = list(zip(SPOTS, YIELDS, VOLATILITIES, strict=True))[:count]
    processes = [heston((vol**2, 1.0, vol**2, 1e-8, -0.6), dividend=q, spot=spot) for spot, q, vol in rows]
    return qlext.MultiAssetModel(processes, correlation), list(map(black_scholes, processes, VOLATILITIES))


def ours(option, model, tolerance=0.01):
    return run(option, model, qlext.MCMultiAssetEngine, requiredTolerance=tolerance)


@pytest.mark.parametrize("correlation", [-0.7, 0.5])
@pytest.mark.parametrize("kind", [CALL, PUT])
@pytest.mark.parametrize("basket", [ql.MinBasketPayoff, ql.MaxBasketPayoff])
def test_stulz(basket, kind, correlation):
    (model, processes), option = limit(2, correlation), ql.BasketOption(basket(plain(kind)), european())
    assert_close(ours(option, model), npv(option, ql.StulzEngine(*processes, correlation)), max_error=0.01)


@pytest.mark.parametrize(
    "payoff",
    [
        lambda: ql.SpreadBasketPayoff(plain(CALL, 5.0)),
        lambda: ql.SpreadBasketPayoff(plain(PUT, -3.0)),
        lambda: ql.AverageBasketPayoff(plain(CALL), 2),
        lambda: ql.AverageBasketPayoff(plain(PUT, 90.0), ql.Array([0.2, 0.8])),
    ],
)
def test_the_two_asset_pde(payoff):
    (model, processes), option = limit(2, 0.4), ql.BasketOption(payoff(), european())
    expected = npv(option, ql.Fd2dBlackScholesVanillaEngine(*processes, 0.4, 120, 120, 30))
    assert_close(ours(option, model), expected, bias=0.01, max_error=0.01)


def test_a_digital_on_the_worst():
    model, _ = limit(2, 0.4)
    cash = ql.BasketOption(ql.MinBasketPayoff(ql.CashOrNothingPayoff(CALL, 90.0, 10.0)), european())
    scores = [(np.log(s / 90) + 0.03 - q - v * v / 2) / v for s, q, v in zip(SPOTS, YIELDS, VOLATILITIES, strict=True)]
    assert_close(ours(cash, model), 10 * np.exp(-0.03) * ql.BivariateCumulativeNormalDistribution(0.4)(*scores[:2]))


@pytest.mark.parametrize(
    ("option", "engine"),
    [
        (lambda: ql.HimalayaOption([TODAY + 120 * k for k in range(3)], 100.0), ql.MCHimalayaEngine),
        (lambda: ql.HimalayaOption([TODAY + 90 * k for k in range(1, 6)], 95.0), ql.MCHimalayaEngine),
        (
            lambda: ql.EverestOption(100.0, 0.05, european(500)),
            lambda *a, **k: ql.MCEverestEngine(*a, 1, ql.nullInt(), **k),
        ),
    ],
)
def test_mountain_ranges(option, engine):
    (model, processes), option = limit(3, MATRIX), option()
    array = ql.StochasticProcessArray(processes, MATRIX)
    value = npv(option, engine(array, "pr", antitheticVariate=True, requiredSamples=30_000, seed=1))
    theirs = qlext.Estimate(value, option.errorEstimate())
    assert_agree(ours(option, model), theirs, max_error=0.06)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        (lambda: ql.BasketOption(ql.SpreadBasketPayoff(plain()), european()), "on 2 assets, but the model has 3"),
        (lambda: ql.BasketOption(ql.AverageBasketPayoff(plain(), 4), european()), "on 4 assets"),
        (lambda: ql.BasketOption(ql.MinBasketPayoff(ql.GapPayoff(CALL, 90, 95)), european()), "GapPayoff"),
        (lambda: ql.HimalayaOption([TODAY - 1, TODAY + 9], 100.0), "is past"),
        (vanilla, "VanillaOption is on one asset, but the model has 3"),
        (lambda: qlext.VolatilitySwap(ql.Position.Long, 0.2, 1.0, [TODAY, TODAY + 9]), "is on one asset"),
    ],
)
def test_what_does_not_fit_the_model_is_refused(option, message):
    with pytest.raises(qlext.Error, match=message):
        ours(option(), limit(3, MATRIX)[0])


def test_an_engine_for_one_asset_refuses_a_basket():
    with pytest.raises(qlext.Error, match="MCMultiAssetEngine"):
        run(ql.BasketOption(ql.MinBasketPayoff(plain()), european()), heston(), requiredSamples=256)


def max_call(assets, spot):
    """Broadie and Glasserman's: nine dates over three years, on independent assets."""
    model = qlext.MultiAssetModel([heston((0.04, 1.0, 0.04, 1e-8, 0.0), 0.05, 0.1, spot)] * assets, 0.0)
    dates = [TODAY + round(365 * k / 3) for k in range(1, 10)]
    return ql.BasketOption(ql.MaxBasketPayoff(plain()), ql.BermudanExercise(dates)), model


@pytest.mark.parametrize(
    ("assets", "spot", "low", "high", "tolerance"),
    [
        (2, 100.0, 13.892, 13.934, 0.05),
        pytest.param(5, 90.0, 16.602, 16.655, 0.03, marks=pytest.mark.slow),
        pytest.param(5, 100.0, 26.109, 26.292, 0.03, marks=pytest.mark.slow),
        pytest.param(5, 110.0, 36.704, 36.832, 0.03, marks=pytest.mark.slow),
    ],
)
def test_the_bermudan_max_call_is_within_its_published_bounds(assets, spot, low, high, tolerance):
    """Andersen and Broadie (2004), "Primal-dual simulation algorithm for pricing multidimensional American options",
    Management Science 50: their 95% intervals."""
    results = ours(*max_call(assets, spot), tolerance)
    assert results.biasEstimate <= tolerance / 2
    assert_close(results, (low + high) / 2, bias=(high - low + tolerance) / 2, max_error=tolerance)


@pytest.mark.parametrize(
    ("payoff", "exercise"),
    [
        (lambda: ql.MinBasketPayoff(plain(PUT)), lambda: ql.BermudanExercise([TODAY + 91 * k for k in range(1, 5)])),
        pytest.param(
            lambda: ql.AverageBasketPayoff(plain(PUT, 110.0), 2),
            lambda: ql.AmericanExercise(TODAY, TODAY + 365),
            marks=pytest.mark.slow,
        ),
        pytest.param(
            lambda: ql.SpreadBasketPayoff(plain(PUT, 15.0)),
            lambda: ql.AmericanExercise(TODAY, TODAY + 365),
            marks=pytest.mark.slow,
        ),
    ],
)
def test_early_exercise_against_the_two_asset_pde(payoff, exercise):
    (model, processes), option = limit(2, 0.4), ql.BasketOption(payoff(), exercise())
    expected = npv(option, ql.Fd2dBlackScholesVanillaEngine(*processes, 0.4, 100, 100, 150))
    assert_close(ours(option, model, 0.03), expected, bias=0.02, max_error=0.03)


def test_each_assets_greeks_are_stulzs():
    spots, correlation = [ql.SimpleQuote(spot) for spot in SPOTS[:2]], 0.5
    processes = [heston((v**2, 1.0, v**2, 1e-8, 0.0), spot=s) for s, v in zip(spots, VOLATILITIES, strict=False)]
    option = ql.BasketOption(ql.MinBasketPayoff(plain(PUT)), european())

    def stulz(first=0.0, second=0.0, rho=0.0):
        spots[0].setValue(SPOTS[0] + first), spots[1].setValue(SPOTS[1] + second)
        return npv(option, ql.StulzEngine(*map(black_scholes, processes, VOLATILITIES), correlation + rho))

    names = {"spot[0]": "first", "spot[1]": "second", "correlation[0,1]": "rho"}
    slopes = {name: (stulz(**{key: 0.01}) - stulz(**{key: -0.01})) / 0.02 for name, key in names.items()}
    run(option, qlext.MultiAssetModel(processes, correlation), qlext.MCMultiAssetEngine, requiredSamples=2**15)
    for name, estimate in qlext.sensitivities(option, list(names)).items():
        assert_close(estimate, slopes[name], bias=0.002 * abs(slopes[name]))
    assert option.delta() == pytest.approx(slopes["spot[0]"] + slopes["spot[1]"], abs=0.003)
