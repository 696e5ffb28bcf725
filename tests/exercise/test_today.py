"""Delta and gamma of an option that is exercised today, or nearly so."""

import math

import pytest
import QuantLib as ql
from markets import CALL, PUT, TODAY, american, bates, bermudan, black_scholes, cash, heston, npv, plain, run, vanilla
from scipy.optimize import brentq
from stepped_markets import constant

import qlext

slow = pytest.mark.slow


def delta_and_gamma(option):
    option.delta()
    return (qlext.results(option).greeks[name] for name in ("delta", "gamma"))


@pytest.mark.parametrize("options", [{"requiredTolerance": 0.005}, {"requiredSamples": 2048}], ids=str)
@pytest.mark.parametrize(
    ("option", "process", "dividends", "delta"),
    [
        (lambda: american(CALL, 99.5, 45), lambda: heston(dividend=0.0), cash((0, 9.0)), 1.0),
        (lambda: bermudan([0, 20, 40], CALL, 99.0), heston, cash((0, 7.0)), 1.0),
        (lambda: american(PUT, 101.7, 200), lambda: heston(constant(0.1), 0.5, 0.0), [], -1.0),
        (lambda: american(CALL, 98.0, 200), lambda: heston(constant(0.1), 0.0, 0.4), [], 1.0),
        (lambda: american(PUT, 170.0, 120), lambda: bates(rate=0.08), [], -1.0),
    ],
    ids=["drop", "Bermudan", "high rate", "high yield", "jumps"],
)
def test_they_are_the_payoffs_if_exercise_is_plainly_best(option, process, dividends, delta, options):
    result = run(option := option(), process(), dividends=dividends, **options)
    assert result.value == pytest.approx(option.payoff()(100.0), abs=1e-12)
    found = [*delta_and_gamma(option), qlext.sensitivities(option, "spot")["spot"]]
    assert [x for each in found for x in each] == pytest.approx([delta, 0, 0, 0, delta, 0], abs=1e-8)


def test_a_basket_that_is_exercised_today_moves_with_the_asset_that_it_delivers():
    model = qlext.MultiAssetModel([heston(spot=spot) for spot in (100.0, 100.5)], 0.5)
    option = ql.BasketOption(ql.MaxBasketPayoff(plain(CALL, 99.0)), ql.BermudanExercise([TODAY, TODAY + 30]))
    result = run(option, model, qlext.MCMultiAssetEngine, requiredTolerance=0.02, dividends=[cash((0, 12.0))] * 2)
    deltas = [each.value for each in qlext.sensitivities(option, ["spot[0]", "spot[1]"]).values()]
    assert [result.value, *deltas, option.gamma()] == pytest.approx([1.5, 0.0, 1.0, 0.0], abs=1e-8)


def assert_within_their_errors(option, price, spot, most):
    up, down = price(spot + 0.02), price(spot - 0.02)
    expected = (up - down) / 0.04, (up + down - 2 * price(spot)) / 0.02**2
    for (value, error), right, largest in zip(delta_and_gamma(option), expected, most, strict=True):
        assert abs(value - right) <= 4 * error + 1e-4 and error <= largest


@pytest.mark.parametrize("amount", [0.0, pytest.param(1.5, marks=slow)])
@pytest.mark.parametrize("distance", [-0.4, 0.2, 1.5, *(pytest.param(x, marks=slow) for x in (-2, -1, -0.1, 0.6, 3))])
def test_on_both_sides_of_an_american_boundary(distance, amount):
    """After a dividend today, the put is one on the spot less the cash."""

    def price(spot):
        process = black_scholes(heston(rate=0.07, dividend=0.0, spot=spot - amount), 0.2)
        return npv(american(days=180), ql.QdFpAmericanEngine(process, ql.QdFpAmericanEngine.highPrecisionScheme()))

    spot = brentq(lambda x: price(x) - (100 + amount - x) - 1e-6, 70, 100, xtol=1e-3) + distance
    option, process = american(days=180), heston(constant(0.2), 0.07, 0.0, spot)
    run(option, process, requiredTolerance=0.01, dividends=cash((0, amount)))
    assert_within_their_errors(option, price, spot, (0.008, 0.02))


@pytest.mark.parametrize("distance", [-0.5, -0.1, 0.1, 0.5])
def test_on_both_sides_of_the_boundary_of_a_right_that_lapses(distance):
    """Delta jumps there, from the European option's after the drop to one."""

    def held(spot):
        process = black_scholes(heston(dividend=0.0, spot=spot - 3.0), 0.25)
        return npv(vanilla(days=60), ql.AnalyticEuropeanEngine(process))

    spot = brentq(lambda x: held(x) - (x - 100), 100, 150) + distance
    option, process = american(CALL, days=60), heston(constant(0.25), 0.03, 0.0, spot)
    run(option, process, requiredTolerance=0.01, dividends=cash((0, 3.0)))
    assert_within_their_errors(option, lambda x: max(held(x), x - 100), spot, (0.003, 0.002))
    assert math.isclose(option.delta(), 1.0) == (distance > 0)
