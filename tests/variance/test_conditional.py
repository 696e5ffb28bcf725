import numpy as np
import pytest
import QuantLib as ql
from markets import CALL, PUT, TODAY, assert_agree, assert_close, flat, heston, npv, run, vanilla
from scipy import special, stats

import qlext
from qlext.variance.chi_square import chi_square_table, to_chi_squares

ENGINE = qlext.ConditionalMCVarianceEngine
METHODS = ["correlated", "merener-vicchi", "none"]
EQUITY, DAX = (0.04, 2.0, 0.04, 0.5, -0.7), (0.1912, 15.56, 0.0746, 3.295, -0.512)


def market():
    curve = flat(0.0, ql.Business252(ql.NullCalendar()))
    return curve, curve, ql.QuoteHandle(ql.SimpleQuote(100.0))


def daily_heston(parameters):
    return ql.HestonProcess(*market(), *parameters)


def hull_white(sigma, rho=0.0, **options):
    return qlext.HullWhiteSVProcess(*market(), 0.04, 0.0, sigma, rho, **options)


def option(days, strike=None, kind=CALL, start=0):
    """In the paper's units: 10,000 times the sum of the squared simple returns. At the money for a variance of 0.04."""
    dates = [TODAY + start + day for day in range(days + 1)]
    return qlext.VarianceOption(kind, strike or 400 * days / 252, 1, dates, annualization=1e4 * days, returns="simple")


@pytest.mark.parametrize("degrees", [1, 2, 9, 2519])
def test_chi_square_quantiles(degrees):
    z = np.linspace(-6, 6, 256)
    values = z.copy()
    to_chi_squares(chi_square_table(degrees), values)
    np.testing.assert_allclose(values, stats.chi2.ppf(special.ndtr(z), degrees), rtol=2e-8)


@pytest.mark.parametrize("days", [1, 2, 20, 252, 2520])
@pytest.mark.parametrize("conditioning", METHODS[:2])
def test_constant_variance_gives_the_chi_square_closed_form(days, conditioning):
    unit, strike = 400 / 252, days + (2 * days) ** 0.5
    exact = unit * (days * stats.chi2.sf(strike, days + 2) - strike * stats.chi2.sf(strike, days))
    options = {"scheme": qlext.Euler(logSpot=False), "conditioning": conditioning, "requiredSamples": 2**13}
    result = run(option(days, unit * strike), hull_white(0.0, -0.5), ENGINE, **options)
    assert result.errorEstimate < 0.02 * exact
    assert_close(result, exact)


@pytest.mark.parametrize("conditioning", METHODS[:2])
@pytest.mark.parametrize(
    ("process", "days", "strike", "kind", "printed", "error"),
    [
        (lambda: hull_white(1), 10, 1e-9, CALL, 15.87, 0.01),
        (lambda: hull_white(1), 10, None, CALL, 2.85, 0.005),
        (lambda: hull_white(1), 10, 15.873 + 54.18**0.5, CALL, 0.855, 0.004),
        (lambda: hull_white(1, 0.75), 10, None, CALL, 2.87, 0.015),
        (lambda: hull_white(1), 50, None, CALL, 10.2, 0.05),
        (lambda: daily_heston((0.06, 10, 0.04, 0.2, 0)), 20, 42.85, CALL, 5.68, 0.02),
        (lambda: daily_heston((0.06, 20, 0.04, 0.001, 0)), 20, 39.84, CALL, 5.00, 0.011),
        (lambda: hull_white(1, shocks="laplace"), 20, None, PUT, 6.30, 0.03),
        (lambda: hull_white(1, shocks="laplace"), 50, None, PUT, 12.82, 0.102),
    ],
)
def test_the_papers_tables(conditioning, process, days, strike, kind, printed, error):
    options = {"scheme": qlext.Euler(), "conditioning": conditioning, "requiredSamples": 2**15}
    result = run(option(days, strike, kind), process(), ENGINE, **options)
    assert_agree(result, qlext.Estimate(printed, error), bias=0.005)  # The printed rounding.


def autoregressive(**options):
    def expected(history, dt):
        return 0.002 + 0.7 * history[:, -1] + 0.25 * history[:, -2]

    return qlext.DiscreteSVProcess(*market(), [0.06, 0.05], expected, lambda v: 0.4 * np.sqrt(v), -0.6, **options)


@pytest.mark.parametrize("start", [0, 30])
@pytest.mark.parametrize(
    "process",
    [
        lambda: daily_heston(EQUITY),
        lambda: hull_white(1.5, -0.7, shocks="laplace"),
        lambda: qlext.SabrProcess(*market(), 2.0, 0.5, 0.8, -0.5),
        autoregressive,
    ],
)
def test_every_design_agrees_with_plain_monte_carlo(process, start):
    contract = option(30, start=start)
    plain = run(contract, process(), ENGINE, conditioning="none", requiredSamples=2**17)
    for options in [{}, {"conditioning": "merener-vicchi"}, {"direction": "second-order"}]:
        result = run(contract, process(), ENGINE, requiredSamples=2**15, seed=2, **options)
        assert result.errorEstimate < 2.6 * plain.errorEstimate
        assert_agree(result, plain, max_error=0.015 * abs(plain.value))


def test_sabr_and_the_general_class_match_a_simulation_in_numpy():
    rng, spots, volatility, total = np.random.default_rng(1), 100.0, 2.0, 0.0
    for z, w in rng.normal(size=(20, 2, 200_000)):
        returns = volatility * spots**-0.5 * z / 252**0.5
        spots, total = spots * (1 + returns), total + 1e4 * returns**2
        volatility = volatility * np.exp(0.8 * (-0.6 * z + 0.8 * w) / 252**0.5 - 0.32 / 252)
    payoffs = np.maximum(total - 400 * 20 / 252, 0)
    expected = qlext.Estimate(payoffs.mean(), stats.sem(payoffs))
    sabr = qlext.SabrProcess(*market(), 2.0, 0.5, 0.8, -0.6)
    general = qlext.DiscreteSVProcess(
        *market(), 4.0, lambda past, dt: past[:, -1] * (1 + 0.64 * dt), lambda v: 1.6 * v, -0.6, diffusion=np.sqrt
    )
    for process, bias in ((sabr, 0.0), (general, 0.01)):  # The second steps the variance itself, not its log.
        assert_agree(
            run(option(20), process, ENGINE, scheme=qlext.Euler(logSpot=False), requiredSamples=2**15), expected, bias
        )


def test_the_general_class_reproduces_the_compiled_model():
    def expected(history, dt):
        return history[:, -1] + 2 * (0.04 - np.maximum(history[:, -1], 0)) * dt

    general = qlext.DiscreteSVProcess(*market(), 0.04, expected, lambda v: 0.5 * np.sqrt(v), -0.7)
    options = {"scheme": qlext.Euler(), "conditioning": "merener-vicchi", "requiredSamples": 4096}
    values = [run(option(20), process, ENGINE, **options).value for process in (general, daily_heston(EQUITY))]
    assert values[0] == pytest.approx(values[1], rel=1e-6)


def test_a_year_of_daily_returns():
    process, contract = daily_heston(EQUITY), option(252)
    assert_agree(run(contract, process, ENGINE, requiredSamples=2**14), run(contract, process, requiredSamples=2**16))
    swap = qlext.DiscreteVarianceSwap(ql.Position.Long, 0.0, 1e4, [TODAY + day for day in range(253)])
    expected = npv(swap, qlext.AnalyticHestonVarianceSwapEngine(process))
    assert_close(run(swap, process, ENGINE, requiredSamples=2**15), expected, bias=0.02)


@pytest.mark.parametrize("scheme", [None, qlext.PoissonGammaExpansion(0)])
def test_daily_euler_bias_does_not_leak_into_the_continuous_model(scheme):
    process, contract = daily_heston(DAX), option(63, 125.0, PUT)
    exact = run(contract, process, scheme=qlext.PoissonGammaExpansion(1), requiredSamples=2**17)
    assert_agree(run(contract, process, ENGINE, scheme=scheme, requiredSamples=2**16), exact)
    assert run(contract, process, ENGINE, scheme=qlext.Euler(), requiredSamples=2**16).value < 0.96 * exact.value


def spread_and_estimate(conditioning):
    options = {"scheme": qlext.Euler(), "conditioning": conditioning, "requiredSamples": 2048}
    runs = [run(option(63), daily_heston(EQUITY), ENGINE, seed=seed, **options) for seed in range(1, 151)]
    return np.std([r.value for r in runs], ddof=1), np.sqrt(np.mean([r.errorEstimate**2 for r in runs]))


def test_errors_match_the_spread_and_correlation_is_handled():
    spreads, estimates = np.transpose([spread_and_estimate(conditioning) for conditioning in METHODS])
    np.testing.assert_allclose(spreads / estimates, 1, atol=4 / np.sqrt(300))
    correlated, paper, _ = (estimates[-1] / estimates) ** 2
    assert correlated > 30
    assert paper == pytest.approx(1.8, abs=0.3)


@pytest.mark.parametrize("process", [lambda: hull_white(2), lambda: daily_heston((0.09, 20, 0.02, 0.3, 0))])
def test_the_residual_variance_theorems(process):
    theory = ENGINE(process(), seed=1).residualVariance(option(30), samples=200_000)
    assert theory.formula == pytest.approx(theory.simulated, rel=0.05)
    assert 0.01 < theory.formula < theory.bound < 1


@pytest.mark.parametrize(
    ("act", "cause"),
    [
        (lambda: ENGINE(hull_white(1, 0.5)).residualVariance(option(5)), "rho is 0"),
        (lambda: ENGINE(hull_white(1), scheme=qlext.AlmostExact()), "Euler"),
        (lambda: ENGINE(hull_white(1), conditioning="full"), "conditioning"),
        (lambda: run(vanilla(), heston(), ENGINE, requiredSamples=100), "only contracts on realised variance"),
        (lambda: qlext.MCHestonEngine(hull_white(1)), "HullWhiteSVProcess"),
        (lambda: hull_white(1, 2.0), "rho"),
        (lambda: qlext.SabrProcess(0.02, *market()[1:], 0.2, 1, 0.3, 0), "riskFreeTS"),
        (lambda: autoregressive(shocks=lambda z: 2 * z), "variance 1"),
        (
            lambda: run(option(5), autoregressive(diffusion=lambda s: s.bad), ENGINE, requiredSamples=99),
            "diffusion failed",
        ),
        (
            lambda: run(option(200), qlext.SabrProcess(*market(), 150, 0, 1, 0), ENGINE, requiredSamples=999),
            "reached zero",
        ),
    ],
)
def test_bad_input(act, cause):
    with pytest.raises(qlext.Error, match=cause):
        act()
