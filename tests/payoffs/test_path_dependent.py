import numpy as np
import pytest
import QuantLib as ql
from markets import (
    CALL,
    EQUITY,
    PUT,
    TODAY,
    analytic,
    assert_agree,
    assert_close,
    black_scholes,
    european,
    heston,
    npv,
    plain,
    run,
    sloped,
    vanilla,
)

import qlext
from qlext.dynamics.heston.dynamics import HestonDynamics
from qlext.payoffs.controls.geometric_average import GeometricAverage

MONTHS = [TODAY + 30 * k for k in range(1, 13)]
ARITHMETIC, GEOMETRIC = ql.Average.Arithmetic, ql.Average.Geometric
HEAVY = (0.04, 0.5, 0.04, 1.0, 0.6)
both_kinds = pytest.mark.parametrize("kind", [CALL, PUT])


def asian(average, kind=CALL, dates=MONTHS, past=None, strike=100.0):
    terms = plain(kind, strike), european()
    return ql.DiscreteAveragingAsianOption(average, dates, *terms, *([past] if past else []))


def check(option, process, reference, tolerance=0.01, bias=0.0):
    expected = npv(option, reference)
    assert_close(run(option, process, requiredTolerance=tolerance), expected, tolerance / 2 + bias, tolerance)


@both_kinds
def test_geometric_asians_and_forward_starts_match_the_heston_formulas(kind):
    process = heston()
    on_expiry = ql.DiscreteAveragingAsianOption(GEOMETRIC, 1.0, 0, MONTHS, plain(kind), european(360))
    check(on_expiry, process, ql.AnalyticDiscreteGeometricAveragePriceAsianHestonEngine(process), 0.003)
    continuous = ql.ContinuousAveragingAsianOption(GEOMETRIC, plain(kind), european())
    check(continuous, process, ql.AnalyticContinuousGeometricAveragePriceAsianHestonEngine(process), 0.003)
    forward = ql.ForwardVanillaOption(1.05, TODAY + 180, plain(kind), european())
    check(forward, process, ql.AnalyticHestonForwardEuropeanEngine(process), 0.003)


def test_the_geometric_controls_mean_is_quantlibs():
    process, option = (
        heston(EQUITY, 0.0, 0.0),
        ql.DiscreteAveragingAsianOption(GEOMETRIC, MONTHS, plain(PUT), european(360)),
    )
    model = HestonDynamics(qlext.HestonParameters(*EQUITY))
    law = GeometricAverage(model.affine_law(np.arange(13) * 30 / 365), np.append(0, [1 / 12] * 12))
    expected = npv(option, ql.AnalyticDiscreteGeometricAveragePriceAsianHestonEngine(process))
    assert 100 * law.blurred_put(1.0, 1e-4) == pytest.approx(expected, abs=1e-4)


@both_kinds
def test_arithmetic_asian_matches_quantlibs_monte_carlo(kind):
    process, option = heston(), ql.DiscreteAveragingAsianOption(ARITHMETIC, 0.0, 0, MONTHS, plain(kind), european(360))
    peer = ql.MCDiscreteArithmeticAPHestonEngine(
        process, "pr", timeSteps=36, requiredSamples=20_000, seed=1, controlVariate=True
    )
    expected, error = npv(option, peer), option.errorEstimate()
    assert_agree(run(option, process, requiredTolerance=0.002), qlext.Estimate(expected, error))


@both_kinds
@pytest.mark.parametrize("parameters", [EQUITY, HEAVY])
@pytest.mark.parametrize("average", [ARITHMETIC, GEOMETRIC])
def test_seasoned_asians_match_the_same_payoff_in_numpy(kind, parameters, average):
    dates, past = [TODAY - 60, TODAY - 30, TODAY, *MONTHS[::3]], [90.0, 104.0]
    process = heston(parameters, sloped(0.01, 0.05), sloped(0.03, 0.0))

    def mean(spots):
        return spots.mean(axis=1) if average == ARITHMETIC else np.exp(np.log(spots).mean(axis=1))

    def price(payoff):
        option = qlext.PathDependentOption(payoff, dates, TODAY + 365, pastFixings=past)
        return run(option, process, requiredSamples=2**18, seed=2)

    expected = price(lambda spots: np.maximum(kind * (mean(spots) - 99), 0))
    accumulator = sum(past) if average == ARITHMETIC else float(np.prod(past))
    first = run(asian(average, kind, dates, past, 99), process, requiredTolerance=0.003)
    assert_agree(first, expected, bias=0.002)
    for listed in (dates, dates[2:]):
        other = ql.DiscreteAveragingAsianOption(average, accumulator, 2, listed, plain(kind, 99), european())
        assert run(other, process, requiredTolerance=0.003).value == pytest.approx(first.value, rel=1e-9)


def test_an_asian_whose_fixings_are_all_past_is_known():
    option = asian(ARITHMETIC, dates=[TODAY - 20, TODAY - 10], past=[104.0, 110.0])
    assert run(option, heston(), requiredTolerance=0.01).value == pytest.approx(7 * np.exp(-0.03))


def test_exact_schemes_step_from_fixing_to_fixing():
    assert run(asian(ARITHMETIC), heston(), scheme=qlext.GammaExpansion(), requiredSamples=500).timeSteps == 12


@pytest.mark.parametrize(
    ("barrier", "level", "kind"),
    [
        (ql.Barrier.DownOut, 85, CALL),
        (ql.Barrier.DownIn, 85, PUT),
        (ql.Barrier.UpOut, 115, PUT),
        (ql.Barrier.UpIn, 115, PUT),
    ],
)
def test_barriers_match_the_heston_pde(barrier, level, kind):
    process = heston(EQUITY, sloped(0.02, 0.08), sloped(0.02, 0.0))
    option = ql.BarrierOption(barrier, level, 3.0, plain(kind), european())
    check(option, process, ql.FdHestonBarrierEngine(ql.HestonModel(process), 100, 300, 50), bias=0.01)


def test_double_barrier_matches_the_heston_pde():
    option = ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, 80, 125, 1.0, plain(PUT), european())
    check(option, heston(), ql.FdHestonDoubleBarrierEngine(ql.HestonModel(heston()), 100, 300, 50), bias=0.01)


@pytest.mark.parametrize("parameters", [EQUITY, HEAVY])
@pytest.mark.parametrize("monitoring", [None, MONTHS])
def test_in_plus_out_is_the_vanilla(parameters, monitoring):
    process, terms = heston(parameters), (0.0, plain(), european(1000))
    book = [
        *(ql.BarrierOption(kind, 90, *terms) for kind in (ql.Barrier.DownIn, ql.Barrier.DownOut)),
        *(ql.BarrierOption(kind, 130, *terms) for kind in (ql.Barrier.UpIn, ql.Barrier.UpOut)),
        *(
            ql.DoubleBarrierOption(kind, 70, 140, *terms)
            for kind in (ql.DoubleBarrier.KnockIn, ql.DoubleBarrier.KnockOut)
        ),
    ]
    engine = qlext.MCHestonEngine(process, timeSteps=64, requiredSamples=2**16, seed=1, monitoringDates=monitoring)
    prices, exact = qlext.priceAll(book, engine), npv(vanilla(days=1000), analytic(process))
    for knock_in, knock_out in zip(prices[::2], prices[1::2], strict=True):
        total = qlext.Estimate(knock_in.value + knock_out.value, knock_in.errorEstimate + knock_out.errorEstimate)
        assert_close(total, exact, bias=0.01, max_error=0.02 * exact)


def test_discrete_barrier_matches_the_same_payoff_in_numpy():
    process, growth = heston(), np.exp(0.03 * (365 - 30 * np.arange(1, 13)) / 365)

    def payoff(spots):
        hit = spots[:, :-1] >= 112
        return np.where(hit.any(axis=1), 2 * growth[hit.argmax(axis=1)], np.maximum(spots[:, -1] - 100, 0))

    expected = run(qlext.PathDependentOption(payoff, [*MONTHS, TODAY + 365]), process, requiredSamples=2**18, seed=2)
    option = ql.BarrierOption(ql.Barrier.UpOut, 112, 2.0, plain(), european())
    result = run(option, process, requiredSamples=2**18, monitoringDates=[TODAY - 5, *MONTHS, TODAY + 400])
    assert result.timeSteps == 13
    assert_agree(result, expected)


@both_kinds
@pytest.mark.parametrize(
    ("build", "engine"),
    [
        (lambda k: ql.BarrierOption(ql.Barrier.UpOut, 120, 3, plain(k), european()), ql.AnalyticBarrierEngine),
        (lambda k: ql.BarrierOption(ql.Barrier.DownIn, 90, 3, plain(k), european()), ql.AnalyticBarrierEngine),
        (lambda k: ql.DoubleBarrierOption(1, 85, 120, 0, plain(k), european()), ql.AnalyticDoubleBarrierEngine),
        (
            lambda k: ql.ContinuousFixedLookbackOption(100 + 4 * k, plain(k), european()),
            ql.AnalyticContinuousFixedLookbackEngine,
        ),
        (
            lambda k: ql.ContinuousFloatingLookbackOption(100 - 4 * k, ql.FloatingTypePayoff(k), european()),
            ql.AnalyticContinuousFloatingLookbackEngine,
        ),
        (
            lambda k: ql.CliquetOption(
                ql.PercentageStrikePayoff(k, 1.02), european(), [TODAY, TODAY + 90, TODAY + 200]
            ),
            ql.AnalyticCliquetEngine,
        ),
        (lambda k: ql.ForwardVanillaOption(0.9, TODAY + 99, plain(k), european()), ql.ForwardEuropeanEngine),
        (lambda k: asian(GEOMETRIC, k), ql.AnalyticDiscreteGeometricAveragePriceAsianEngine),
    ],
)
def test_black_scholes_limit(kind, build, engine):
    process = heston((0.04, 1.0, 0.04, 1e-6, -0.5), 0.06)
    check(build(kind), process, engine(black_scholes(process, 0.2)))


def test_the_bridge_alone_prices_a_narrow_corridor_in_one_step():
    process = heston((0.04, 1.0, 0.04, 1e-6, 0.0))
    option = ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, 88, 115, 0, plain(CALL, 90), european())
    expected = npv(option, ql.AnalyticDoubleBarrierEngine(black_scholes(process, 0.2)))
    assert_close(run(option, process, timeSteps=1, requiredSamples=2**16), expected, bias=1e-4)


def test_continuous_arithmetic_asian_matches_a_published_value():
    """Linetsky (2004), "Spectral expansions for Asian (average price) options", Operations Research 52, case 5."""
    option = ql.ContinuousAveragingAsianOption(ARITHMETIC, plain(CALL, 2.0), european())
    process = heston((0.25, 1.0, 0.25, 1e-6, 0.0), 0.05, 0.0, 2.0)
    assert_close(run(option, process, requiredTolerance=5e-5), 0.2464156905, bias=2.5e-5)


def test_a_book_on_one_set_of_paths_matches_its_instruments_alone():
    book = [
        vanilla(PUT, 90, 100),
        asian(ARITHMETIC),
        vanilla(days=-1),
        ql.BarrierOption(ql.Barrier.DownOut, 85, 1, plain(), european(200)),
        vanilla(CALL, 110, 100),
        ql.ContinuousFixedLookbackOption(100, plain(PUT), european(150)),
        ql.ForwardVanillaOption(1.0, TODAY + 45, plain(), european(500)),
        qlext.VolatilitySwap(ql.Position.Long, 0.2, 100, [TODAY + day for day in range(40, 61)]),
    ]
    together = qlext.priceAll(book, qlext.MCHestonEngine(heston(), requiredTolerance=0.02, seed=2))
    for instrument, result in zip(book, together, strict=True):
        assert result.errorEstimate <= 0.02
        assert_agree(run(instrument, heston(), requiredTolerance=0.02), result, bias=0.02, max_error=0.03)
    with pytest.raises(qlext.Error, match=r"instruments\[1\].*Stock"):
        qlext.priceAll([book[0], ql.Stock(heston().s0())], qlext.MCHestonEngine(heston(), requiredSamples=100))


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (
            lambda: ql.BarrierOption(ql.Barrier.DownOut, 80, 0, plain(), ql.AmericanExercise(TODAY, TODAY + 99)),
            "American",
        ),
        (lambda: ql.VanillaOption(ql.CashOrNothingPayoff(CALL, 100, 1), ql.BermudanExercise(MONTHS)), "Bermudan"),
        (lambda: ql.VanillaOption(ql.GapPayoff(CALL, 100, 90), european()), "GapPayoff"),
        (lambda: ql.VanillaOption(plain(CALL, float("nan")), european()), "strike"),
        (lambda: ql.QuantoVanillaOption(plain(), european()), "QuantoVanillaOption"),
        (lambda: ql.QuantoForwardVanillaOption(1.0, TODAY + 9, plain(), european()), "QuantoForwardVanillaOption"),
        (lambda: ql.QuantoBarrierOption(ql.Barrier.UpOut, 120, 0, plain(), european()), "QuantoBarrierOption"),
        (lambda: ql.PartialTimeBarrierOption(3, 0, 120, 0, TODAY + 9, plain(), european()), "PartialTimeBarrierOption"),
        (lambda: ql.ContinuousPartialFixedLookbackOption(TODAY + 9, plain(), european()), "PartialFixedLookback"),
        (lambda: ql.ZeroCouponBond(0, ql.NullCalendar(), 100, TODAY + 99), "ZeroCouponBond"),
        (lambda: ql.DoubleBarrierOption(ql.DoubleBarrier.KIKO, 80, 120, 0, plain(), european()), "KIKO"),
        (lambda: ql.DoubleBarrierOption(ql.DoubleBarrier.KnockIn, 120, 80, 0, plain(), european()), "below"),
        (lambda: ql.ForwardVanillaOption(1.0, TODAY - 1, plain(), european()), "2025-01-14 is past"),
        (lambda: asian(ARITHMETIC, dates=[TODAY - 5, *MONTHS]), "2025-01-10 is missing"),
        (lambda: asian(ARITHMETIC, dates=[TODAY + 400]), "after the expiry"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(build, cause):
    with pytest.raises(qlext.Error, match=cause):
        run(build(), heston(), requiredSamples=100)
