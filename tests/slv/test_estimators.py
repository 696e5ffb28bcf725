"""The step's order, the hedge, and the calibration's noise."""

import numpy as np
import pytest
import QuantLib as ql
from markets import CALL, DAYS, PUT, TODAY, assert_close, european, heston, npv, plain, run, sloped, vanilla

import qlext
from qlext.dynamics.slv.estimators import SmoothEstimator
from qlext.dynamics.slv.leverage import Leverage, node_offsets
from qlext.montecarlo.grid import Grid

ENGINE = qlext.MCHestonSLVEngine
MILD = (0.05, 2.0, 0.04, 0.35, -0.6)


def skewed_leverage():
    spots = np.geomspace(1, 3000, 1000)
    values = 1.5 * (1 - 0.6 * np.tanh(np.log(spots / 100)))
    return ql.FixedLocalVolSurface(TODAY, [0.0, 2.0], spots.tolist(), ql.Matrix(np.c_[values, values].tolist()), DAYS)


def pde(engine, process, leverage, variances=40):
    return engine(ql.HestonModel(process), 100, 300, variances, 0, ql.FdmSchemeDesc.Hundsdorfer(), leverage)


def test_the_step_is_of_second_order():
    process, leverage, option = heston((0.04, 1.0, 0.04, 1e-3, 0.0), 0.0, 0.0), skewed_leverage(), vanilla()
    exact, given = (
        npv(option, pde(ql.FdHestonVanillaEngine, process, leverage, 5)),
        ql.HestonSLVProcess(process, leverage),
    )
    two, four, eight = (run(option, given, ENGINE, timeSteps=n, requiredSamples=2**17) for n in (2, 4, 8))
    assert (two.value - four.value) / (four.value - eight.value) == pytest.approx(4, abs=1)
    assert_close(eight, exact, bias=0.003, max_error=3e-4)  # A step of first order is off by 0.04.


def test_averaging_the_leverage_keeps_its_variance_at_each_spot():
    grid, offsets = Grid.through([0.1, 0.1 + 1e-9, 0.3, 1.0]), node_offsets(256)
    centres, widths, levels, means = np.array([[0, 0, 0.1, 0.2], [0.3, 0.4, 0.5, 0.9], [1, 50, 3, 2], [1, 1, 2, 4]])
    values = levels[:, None] * (2 + np.tanh(centres[:, None] + widths[:, None] * offsets))
    other = Leverage(grid, centres, widths, values, means, np.empty(0)).on(Grid.through([0.05, 0.5, 0.6, 1.0]))
    log_spots = np.linspace(-0.5, 0.5, 5)
    totals = (other.grid.steps * other.mean_variances) @ other.at(np.arange(4), log_spots) ** 2
    assert totals == pytest.approx((grid.steps * means) @ levels**2 * (2 + np.tanh(log_spots)) ** 2, rel=1e-4)


@pytest.mark.parametrize("cells", [8, 128])
def test_the_estimate_solves_its_penalised_likelihood(cells):
    rng, differences = np.random.default_rng(1), np.diff(np.eye(cells + 1), 2, axis=0)
    counts = rng.uniform(100, 1000, cells + 1)
    sums = counts * np.exp(np.linspace(-1, 1, cells + 1) ** 2 + 0.1 * rng.standard_normal(cells + 1))
    penalty, estimator = 2000 * (cells / 128) ** 3 * differences.T @ differences, SmoothEstimator(cells)
    for _ in range(10):
        fit = estimator.log_shape(counts, sums)
    assert sums * counts.sum() / sums.sum() * np.exp(-fit) - counts == pytest.approx(penalty @ fit, abs=1e-4)
    changes = rng.standard_normal((3, cells + 1))
    expected = np.linalg.solve(penalty + np.diag(counts), changes.T).T
    assert estimator.responses(counts, changes) == pytest.approx(expected, abs=1e-9)


def test_a_default_cloud_that_is_halved_still_fits():
    process = heston((0.05, 20.0, 0.04, 1.0, -0.6))
    slv = qlext.HestonSLVModel(ql.LocalConstantVol(TODAY, 0.25, DAYS), process, TODAY + 73, estimator="smooth", seed=1)
    assert slv._calibrated().method.halvings == pytest.approx((0.03, 0.1))
    report = slv.fitReport(expiries=[TODAY + 30, TODAY + 73], strikes=[92, 100, 108], samples=2**18)
    assert np.all(abs(report.errorsBp) < 4 * report.noiseBp + 4) and report.noiseBp.max() < 3


@pytest.fixture(scope="module")
def model():
    ql.Settings.instance().evaluationDate = TODAY
    process = heston(MILD, sloped(0.02, 0.06), 0.01)
    return qlext.HestonSLVModel(
        lambda t, spots: 0.25 * (100 / spots) ** 0.6, process, TODAY + 182, calibrationPaths=2**15, seed=1
    )


def barrier(kind, level, payoff, rebate=0.0):
    return ql.BarrierOption(kind, level, rebate, payoff, european(182))


@pytest.mark.parametrize(
    ("option", "engine"),
    [
        (vanilla(PUT, 95.0, 182), ql.FdHestonVanillaEngine),
        (barrier(ql.Barrier.DownOut, 88.0, plain(), 2.0), ql.FdHestonBarrierEngine),
        (barrier(ql.Barrier.UpOut, 112.0, plain(PUT, 105.0)), ql.FdHestonBarrierEngine),
        (
            ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, 75.0, 130.0, 0.0, plain(PUT, 110.0), european(182)),
            ql.FdHestonDoubleBarrierEngine,
        ),
    ],
    ids=["vanilla", "down", "up", "double"],
)
def test_a_hedged_price_is_the_pdes_and_has_far_less_noise(model, option, engine):
    expected = npv(option, pde(engine, model.hestonProcess(), model.leverageFunction()))
    assert_close(run(option, model, ENGINE, requiredTolerance=0.01), expected, bias=0.01, max_error=0.01)
    hedged, unhedged = (
        run(option, model, ENGINE, traits="pseudorandom", requiredSamples=2**13, controlVariate=controlled)
        for controlled in (True, False)
    )
    assert hedged.errorEstimate < 0.45 * unhedged.errorEstimate


def test_in_and_out_add_up_to_the_vanilla_on_few_steps(model):
    book = [barrier(kind, 85.0, plain(PUT)) for kind in (ql.Barrier.DownIn, ql.Barrier.DownOut)] + [
        vanilla(PUT, days=182)
    ]
    knock_in, knock_out, whole = qlext.priceAll(book, ENGINE(model, requiredTolerance=0.01, seed=1))
    errors = np.linalg.norm([each.errorEstimate for each in (knock_in, knock_out, whole)])
    assert knock_in.value + knock_out.value == pytest.approx(whole.value, abs=4 * errors)
    rough = run(book[2], model, ENGINE, requiredTolerance=0.05)
    assert rough.timeSteps < 0.7 * run(book[2], model, ENGINE, requiredSamples=256).timeSteps


def test_threads_change_no_bit_of_a_price_or_of_its_calibration_error(model):
    option = barrier(ql.Barrier.UpIn, 115.0, plain())
    one, three = (run(option, model, ENGINE, requiredTolerance=0.02, threads=threads) for threads in (1, 3))
    assert one == three and one.calibrationError > 0


@pytest.mark.parametrize("seeds", [16, pytest.param(100, marks=pytest.mark.slow)])
def test_the_calibration_error_is_the_spread_over_seeds(seeds):
    book = [vanilla(days=182), vanilla(CALL, 105.0, 30), barrier(ql.Barrier.UpOut, 120.0, plain())]
    results = []
    for seed in range(1, seeds + 1):
        options = {"timeStepsPerYear": 30, "calibrationPaths": 2**12, "seed": seed, "threads": 1}
        slv = qlext.HestonSLVModel(ql.LocalConstantVol(TODAY, 0.2, DAYS), heston(), TODAY + 182, **options)
        prices = qlext.priceAll(book, ENGINE(slv, requiredSamples=2**12, seed=1, threads=1))
        results.append([(each.value, each.calibrationError) for each in prices])
    values, errors = np.transpose(results)
    ratios = np.sqrt(np.mean(errors**2, axis=1)) / values.std(axis=1, ddof=1)
    # Four standard errors of a spread, and a quarter for the estimate's linearisation.
    assert (abs(np.log(ratios)) < 4 / np.sqrt(2 * seeds) + 0.25).all(), ratios


def test_only_a_model_calibrated_here_has_a_calibration_error():
    given = ql.HestonSLVProcess(heston(), skewed_leverage())
    assert run(vanilla(days=30), given, ENGINE, requiredSamples=256).calibrationError is None
    assert run(vanilla(days=30), heston(), timeSteps=8, requiredSamples=256).calibrationError is None


@pytest.mark.parametrize("dividend", [ql.FixedDividend(4.0, TODAY + 60), ql.FractionalDividend(0.04, TODAY + 60)])
def test_the_hedge_moves_no_price_across_a_dividend(dividend):
    given, option = ql.HestonSLVProcess(heston(MILD), skewed_leverage()), barrier(ql.Barrier.DownOut, 80.0, plain())
    options = {"dividends": [dividend], "timeSteps": 32, "requiredSamples": 2**15}
    unhedged = run(option, given, ENGINE, controlVariate=False, **options)
    assert_close(run(option, given, ENGINE, **options), unhedged.value, bias=4 * unhedged.errorEstimate)


@pytest.mark.parametrize("seeds", [6, pytest.param(40, marks=pytest.mark.slow)])
def test_the_calibration_error_of_a_payoff_that_jumps_is_never_lost_in_its_noise(seeds):
    dates = [TODAY + 61 * k for k in range(1, 5)]
    note, results = qlext.Autocallable(100, 100.0, dates, coupon=0.02, couponLevels=0.8, knockInLevel=0.8), []
    for seed in range(1, seeds + 1):
        options = {"timeStepsPerYear": 30, "calibrationPaths": 2**13, "seed": seed}
        slv = qlext.HestonSLVModel(ql.LocalConstantVol(TODAY, 0.2, DAYS), heston(), dates[-1], **options)
        result = run(note, slv, ENGINE, requiredSamples=2**16)
        results.append((result.value, result.calibrationError))
    values, errors = np.transpose(results)
    assert errors.min() > errors.max() / 4
    assert abs(np.log(np.sqrt(np.mean(errors**2)) / values.std(ddof=1))) < 4 / np.sqrt(2 * seeds) + 0.25
