import pytest
import QuantLib as ql
from markets import (
    CALL,
    EQUITY,
    PUT,
    TODAY,
    analytic,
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


def bumped_greeks(price, parameters):
    def value(spot=100.0, rate=0.03, dividend=0.01, volatility=parameters[0] ** 0.5, days=0):
        ql.Settings.instance().evaluationDate = TODAY + days
        result = price(heston((volatility**2, *parameters[1:]), rate, dividend, spot))
        ql.Settings.instance().evaluationDate = TODAY
        return result

    def slope(name, centre, bump):
        return (value(**{name: centre + bump}) - value(**{name: centre - bump})) / (2 * bump)

    return {
        "delta": slope("spot", 100, 0.1),
        "gamma": (value(100.2) - 2 * value() + value(99.8)) / 0.04,
        "vega": slope("volatility", parameters[0] ** 0.5, 1e-3),
        "theta": 365 * slope("days", 0, 1),
        "rho": slope("rate", 0.03, 1e-4),
        "dividendRho": slope("dividend", 0.01, 1e-4),
    }


def assert_greeks(option, expected, bias):
    for name, value in expected.items():
        assert getattr(option, name)() == qlext.results(option).greeks[name].value
        estimate = qlext.results(option).greeks[name]
        assert_close(estimate, value, bias * abs(value), max_error=0.025 * abs(value))


@pytest.mark.parametrize(
    ("kind", "parameters", "options"),
    [
        (CALL, EQUITY, {}),
        (PUT, EQUITY, {"timeSteps": 64, "conditional": False, "antitheticVariate": True}),
        (CALL, (0.04, 0.5, 0.04, 1.0, 0.5), {}),
        (CALL, (0.09, 2.0, 0.09, 0.3, -0.5), {"scheme": qlext.Euler(logSpot=False), "timeSteps": 200}),
    ],
)
def test_vanilla_greeks_match_the_bumped_formula(kind, parameters, options):
    option = vanilla(kind, 105, 730)
    expected = bumped_greeks(lambda process: npv(option, analytic(process)), parameters)
    run(option, heston(parameters), requiredSamples=2**16, **options)
    assert_greeks(option, expected, bias=0.005)


def test_digital_greeks():
    def digital(process):
        return npv(vanilla(CALL, 104.9), analytic(process)) - npv(vanilla(CALL, 105.1), analytic(process))

    option = ql.VanillaOption(ql.CashOrNothingPayoff(CALL, 105, 0.2), european())
    run(option, heston(), requiredSamples=2**18, timeSteps=64)
    expected = bumped_greeks(digital, EQUITY)
    assert_greeks(option, {name: expected[name] for name in ("delta", "gamma", "rho")}, bias=0.01)


@pytest.mark.parametrize(
    ("build", "engine"),
    [
        (lambda: ql.BarrierOption(ql.Barrier.DownOut, 90, 0, plain(), european()), ql.AnalyticBarrierEngine),
        (lambda: ql.BarrierOption(ql.Barrier.DownOut, 99.7, 0, plain(), european()), ql.AnalyticBarrierEngine),
        (
            lambda: ql.ContinuousFloatingLookbackOption(99.7, ql.FloatingTypePayoff(CALL), european()),
            ql.AnalyticContinuousFloatingLookbackEngine,
        ),
        (
            lambda: ql.DiscreteAveragingAsianOption(
                ql.Average.Geometric, [TODAY + 99, TODAY + 365], plain(), european()
            ),
            ql.AnalyticDiscreteGeometricAveragePriceAsianEngine,
        ),
    ],
)
def test_path_dependent_delta_and_gamma_even_beside_a_barrier(build, engine):
    option, parameters = build(), (0.04, 1.0, 0.04, 1e-6, 0.0)
    expected = bumped_greeks(lambda process: npv(option, engine(black_scholes(process, 0.2))), parameters)
    run(option, heston(parameters), requiredSamples=2**19, timeSteps=4)
    assert_greeks(option, {"delta": expected["delta"]}, bias=0.005)
    option.gamma()
    size = abs(expected["gamma"])
    assert_close(qlext.results(option).greeks["gamma"], expected["gamma"], bias=0.02 * size, max_error=0.04 * size)


def test_greeks_are_lazy_and_follow_the_market():
    spot, option, work = ql.SimpleQuote(100.0), vanilla(), []
    run(option, heston(spot=spot), requiredSamples=1000, timeSteps=4, progress=lambda *call: work.append(call))
    assert (len(work), qlext.results(option).greeks) == (1, {})
    delta, _ = option.delta(), option.gamma()
    assert len(work) == 2
    assert option.elasticity() == pytest.approx(100 * delta / option.NPV())
    assert option.thetaPerDay() == pytest.approx(option.theta() / 365)
    spot.setValue(110.0)
    assert option.delta() > delta
    with pytest.raises(qlext.Error, match="strikeSensitivity not provided"):
        option.strikeSensitivity()
