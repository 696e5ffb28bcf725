"""MultiAssetModel, its engine and its generator, with stochastic variances."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given, settings
from hypothesis import strategies as st
from markets import (
    CALL,
    DAYS,
    EQUITY,
    PUT,
    TODAY,
    analytic,
    assert_agree,
    assert_close,
    assert_mean,
    bates,
    black_scholes,
    european,
    flat,
    heston,
    npv,
    plain,
    run,
    vanilla,
)
from reference import Asset, estimate, simulate_together

import qlext
from qlext.dynamics.multi_asset.correlation import checked_correlation, common_direction, square_root
from qlext.engines.contracts import read
from qlext.montecarlo.grid import Grid
from qlext.montecarlo.market import Market
from qlext.montecarlo.multilevel import coupled_job
from qlext.montecarlo.paths import Needs, State
from qlext.montecarlo.samplers import Sampler
from qlext.montecarlo.simulation import Job

PARAMETERS = [EQUITY, (0.09, 1.0, 0.06, 0.4, -0.9), (0.03, 3.0, 0.05, 0.6, 0.3)]
MATRIX = np.array([[1.0, 0.8, -0.3], [0.8, 1.0, 0.1], [-0.3, 0.1, 1.0]])
Engine = qlext.MCMultiAssetEngine


def three():
    return qlext.MultiAssetModel([heston(p, dividend=0.02 * k) for k, p in enumerate(PARAMETERS)], MATRIX)


def worst_of(kind=PUT):
    return ql.BasketOption(ql.MinBasketPayoff(plain(kind)), european())


def on_one(asset, assets, kind=CALL, strike=100.0):
    return ql.BasketOption(ql.AverageBasketPayoff(plain(kind, strike), np.eye(assets)[asset].tolist()), european())


def test_each_asset_keeps_its_vanillas():
    model, cases = three(), [(k, *terms) for k in range(3) for terms in ((PUT, 80.0), (CALL, 115.0))]
    book = qlext.priceAll([on_one(k, 3, *terms) for k, *terms in cases], Engine(model, requiredTolerance=0.015, seed=1))
    for (k, *terms), results in zip(cases, book, strict=True):
        assert results.biasEstimate <= 0.0075
        assert_close(results, npv(vanilla(*terms), analytic(model.assets()[k])), bias=0.0075, max_error=0.015)


@pytest.fixture(scope="module")
def plain_spots():
    assets = [Asset(*p, dividend=0.02 * k) for k, p in enumerate(PARAMETERS)]
    return simulate_together(assets, MATRIX, [1.0], 50_000, 100).spot[:, -1]


@pytest.mark.parametrize(
    "options",
    [
        {"requiredTolerance": 0.02},
        {"timeSteps": 50, "requiredSamples": 2**15, "traits": "pr", "antitheticVariate": True},
        {"timeSteps": 100, "requiredSamples": 2**14, "scheme": qlext.Euler()},
    ],
)
def test_an_exchange_option_against_a_plain_simulation(options, plain_spots):
    """With these strong rhos, it tells whether the matrix is that of the spots' whole Brownian motions."""
    option = qlext.PathDependentOption(lambda spots: abs(spots[:, 0, 0] - spots[:, 0, 1]), [TODAY + 365])
    expected = estimate(np.exp(-0.03) * abs(plain_spots[:, 0] - plain_spots[:, 1]))
    assert_agree(run(option, three(), Engine, **options), expected, bias=0.06, max_error=0.09)


def test_heston_piecewise_and_slv_assets_together():
    process = heston()
    local_volatility = ql.LocalConstantVol(TODAY, 0.3, DAYS)
    slv = qlext.HestonSLVModel(local_volatility, process, TODAY + 365, calibrationPaths=2**15, seed=1)
    rho = ql.PiecewiseConstantParameter([0.4], ql.NoConstraint())
    rho.setParam(0, -0.8), rho.setParam(1, 0.4)
    theta, kappa, sigma = (ql.ConstantParameter(x, ql.NoConstraint()) for x in (0.05, 2.0, 0.4))
    market = process.riskFreeRate(), process.dividendYield(), process.s0()
    pieces = ql.PiecewiseTimeDependentHestonModel(*market, 0.04, theta, kappa, sigma, rho, ql.TimeGrid([0.4, 2.0]))
    engine = Engine(qlext.MultiAssetModel([process, slv, pieces], MATRIX), requiredSamples=2**14, seed=1)
    formulas = (
        analytic(process),
        ql.AnalyticEuropeanEngine(black_scholes(process, 0.3)),
        ql.AnalyticPTDHestonEngine(pieces),
    )
    for results, formula in zip(qlext.priceAll([on_one(k, 3) for k in range(3)], engine), formulas, strict=True):
        assert_close(results, npv(vanilla(), formula), bias=0.04)  # The calibration's noise.


def test_slv_assets_on_a_flat_surface_reach_a_tolerance_and_tell_their_calibrations_noise():
    process, surface = heston(), ql.LocalConstantVol(TODAY, 0.3, DAYS)
    assets = [qlext.HestonSLVModel(surface, process, TODAY + 365, calibrationPaths=2**16, seed=k) for k in (1, 2)]
    results = run(on_one(1, 2), qlext.MultiAssetModel(assets, 0.5), Engine, requiredTolerance=0.03)
    alone = run(vanilla(), assets[1], qlext.MCHestonSLVEngine, requiredTolerance=0.03)
    expected = npv(vanilla(), ql.AnalyticEuropeanEngine(black_scholes(process, 0.3)))
    assert_close(results, expected, bias=0.015 + 3 * results.calibrationError, max_error=0.03)
    assert results.calibrationError == pytest.approx(alone.calibrationError, rel=0.4)


def test_a_model_of_one_asset_prices_its_vanillas():
    model = qlext.MultiAssetModel([heston()], [[1.0]])
    assert_close(run(vanilla(), model, Engine, requiredTolerance=0.02), npv(vanilla(), analytic(heston())), bias=0.01)


def test_threads_and_an_executor_give_the_same_bits():
    note = qlext.Autocallable(100, 100, [TODAY + 90, TODAY + 180], coupon=0.02, knockInLevel=0.8)
    options, seen = {"timeSteps": 20, "requiredSamples": 9000}, []
    one = run(note, three(), Engine, threads=1, progress=lambda *counts: seen.append(counts), **options)
    with ThreadPoolExecutor(2) as executor:
        assert one == run(note, three(), Engine, threads=3, **options)
        assert one == run(note, three(), Engine, executor=executor, **options)
    assert seen[-1] == (9000, 9000)


@pytest.mark.slow
def test_dask_gives_the_same_bits():
    distributed = pytest.importorskip("distributed")
    note = qlext.Autocallable(100, 100, [TODAY + 90, TODAY + 180], knockInLevel=0.8, knockInDates="continuous")
    with distributed.Client(n_workers=1, threads_per_worker=1, dashboard_address=None, host="127.0.0.1") as client:
        remote = run(note, three(), Engine, requiredTolerance=0.1, executor=client)
    assert remote == run(note, three(), Engine, requiredTolerance=0.1)


@pytest.mark.slow
def test_the_worst_of_note_has_the_value_that_ore_gives():
    """ORE 1.8.17, by the quadratic-exponential scheme on 72 steps, whose bias is about 0.01."""
    model = qlext.MultiAssetModel([heston((0.04, 1.5, 0.05, 0.6, -0.7))] * 3, 0.6)
    dates = [TODAY + 91 * k for k in range(1, 13)]
    note = qlext.Autocallable(100, 100, dates, coupon=0.02, couponLevels=0.7, knockInLevel=0.6)
    assert_agree(run(note, model, Engine, requiredTolerance=0.015), qlext.Estimate(96.047, 0.009), 0.015, 0.018)


def test_twins_follow_the_coarse_paths_better_than_one_path_does():
    engine = Engine(three(), timeSteps=16, requiredSamples=256, seed=1)
    payoff, curves = read(worst_of(), engine._curves, engine._conventions)
    coarse = engine._simulate([payoff], curves).simulation
    job = coupled_job(lambda level, seed: replace(coarse, grid=coarse.grid.split(2**level)), 1, 1)
    twins, single = (each.samples(0, 4096)[-1][0][0] for each in (job, Job(job.simulations, [(1.0, 0.0, -1.0)])))
    assert twins.std() < 0.6 * single.std()
    assert_mean(twins - single, 0.0, max_error=0.02)


def test_long_steps_leave_little_bias_in_the_correlation():
    """With no correction, eight steps give a price that is 0.10 too low."""
    model = qlext.MultiAssetModel([heston((0.04, 2.0, 0.04, 0.3, 0.0))] * 2, 0.7)
    option = ql.BasketOption(ql.SpreadBasketPayoff(plain(CALL, 0.0)), european())
    coarse, fine = (run(option, model, Engine, timeSteps=n, requiredSamples=2**17, seed=n) for n in (8, 64))
    assert_agree(coarse, fine, bias=0.015, max_error=0.012)


def test_the_price_follows_a_correlation_quote_and_outlives_a_bad_one():
    quote, option = ql.SimpleQuote(0.2), worst_of()
    model = qlext.MultiAssetModel([heston(), heston()], [[1, quote], [ql.QuoteHandle(quote), 1]])
    low = run(option, model, Engine, timeSteps=4, requiredSamples=1024).value
    quote.setValue(1.2)
    with pytest.raises(qlext.Error, match=r"correlation\[0,1\] must be between -1 and 1"):
        option.NPV()
    quote.setValue(0.9)
    assert option.NPV() < low - 1
    assert model.correlation()[1][0] == 0.9


def test_the_generator_has_the_law_of_the_engine(plain_spots):
    generator = qlext.MultiAssetPathGenerator(three(), [0.5, 1.0], timeStepsPerYear=50, seed=1)
    single, paths = generator.next().value(), generator.paths(40_000)
    assert paths.spot.shape == paths.variance.shape == (40_000, 3, 3)
    assert (single.assetNumber(), single[1][0], single[4][0]) == (6, 100.0, 0.09)
    for k in range(3):
        assert_mean(paths.spot[:, 2, k], 100 * np.exp(0.03 - 0.02 * k))
    ours, plain_ones = (np.corrcoef(np.log(spots.T)) for spots in (paths.spot[:, 2], plain_spots))
    np.testing.assert_allclose(ours, plain_ones, atol=0.025)
    again = qlext.MultiAssetPathGenerator(three(), [0.5, 1.0], timeStepsPerYear=50, seed=1, threads=1).paths(2)
    assert (again.spot[1] == paths.spot[0]).all()


def test_twenty_assets_have_their_correlations_over_a_day():
    loadings = np.linspace(-0.9, 0.9, 20)
    matrix = np.outer(loadings, loadings) + np.diag(1 - loadings**2)
    model = qlext.MultiAssetModel([heston()] * 20, matrix)
    spots = qlext.MultiAssetPathGenerator(model, [1 / 365], timeStepsPerYear=365, seed=1).paths(40_000).spot
    np.testing.assert_allclose(np.corrcoef(spots[:, 1].T), matrix, atol=0.025)


def test_paths_go_on_from_a_state_as_they_would_have():
    model, grid = three(), Grid.through(np.arange(1, 41) / 40).split(3)
    markets = [Market(*snapshot) for snapshot in model._curves().snapshots_at(grid.times)]
    generator = model._dynamics(1.0).path_generator(grid, markets, Needs())
    shocks = Sampler("lowdiscrepancy").source(1, generator).shocks(0, 256)

    def rows(start=None):
        parts = [
            np.array([(s.log_spot[1:], s.variance[1:]) for s in each])
            for each in generator.segments(shocks, 256, start)
        ]
        return np.concatenate(parts, axis=2)

    whole = rows()
    np.testing.assert_allclose(rows(State(7, whole[:, 0, 6], whole[:, 1, 6])), whole[:, :, 7:], atol=1e-12)


@settings(max_examples=50)
@given(st.integers(1, 8), st.integers(1, 8), st.integers(0, 1000))
def test_any_correlation_matrix_has_a_root_and_its_factor_moves_no_variance(assets, rank, seed):
    rng = np.random.default_rng(seed)
    loadings, rho = rng.normal(0.5, 1.0, (assets, rank)), rng.uniform(-0.95, 0.95, assets)
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    root = square_root(checked_correlation(loadings @ loadings.T))
    np.testing.assert_allclose(root @ root.T, loadings @ loadings.T, atol=1e-9)
    if (direction := common_direction(root, rho)) is not None:
        moves = root @ direction[:assets]
        assert moves.min() > 0
        np.testing.assert_allclose(rho * moves + np.sqrt(1 - rho**2) * direction[assets:], 0.0, atol=1e-12)


@pytest.mark.parametrize(
    ("assets", "correlation", "message"),
    [
        (lambda: [heston()] * 2, [[1, 0.5], [0.4, 1]], "symmetric"),
        (lambda: [heston()] * 2, [[0.9, 0.5], [0.5, 1]], "diagonal"),
        (lambda: [heston()] * 3, -0.6, "positive semidefinite, but its least eigenvalue is -0.2"),
        (lambda: [heston()] * 3, np.eye(2), "3 by 3"),
        (lambda: [heston()] * 2, [[1, np.nan], [np.nan, 1]], "finite"),
        (lambda: [heston()] * 2, ql.SimpleQuote(), "quote"),
        (lambda: [], [], "at least one"),
        (lambda: [heston(), bates()], 0.5, r"assets\[1\]: a Bates"),
        (lambda: [heston(), black_scholes(heston(), 0.2)], 0.5, r"assets\[1\] must be"),
        (lambda: [heston(), heston(rate=0.04)], 0.5, "one risk-free curve"),
        (lambda: [heston(), heston(rate=flat(0.03, ql.Actual360()))], 0.5, "one risk-free curve"),
    ],
)
def test_a_bad_model_is_an_error_that_says_why(assets, correlation, message):
    with pytest.raises(qlext.Error, match=message):
        run(worst_of(), qlext.MultiAssetModel(assets(), correlation), Engine, requiredSamples=256)


@pytest.mark.parametrize("scheme", [qlext.PoissonGammaExpansion(), qlext.AlmostExact(), qlext.Euler(logSpot=False)])
def test_a_scheme_that_cannot_be_correlated_is_refused(scheme):
    with pytest.raises(qlext.Error, match=type(scheme).__name__):
        Engine(three(), scheme=scheme)
