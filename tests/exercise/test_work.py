"""Early exercise that is hard to bound, within a budget of work; and the limits on that work."""

import math

import numpy as np
import pytest
import QuantLib as ql
import threadpoolctl
from markets import (
    CALL,
    EQUITY,
    PUT,
    TODAY,
    american,
    assert_agree,
    assert_close,
    bates,
    bermudan,
    black_scholes,
    cash,
    european,
    flat,
    heston,
    npv,
    plain,
    run,
)
from scipy.integrate import quad
from scipy.stats import norm
from stepped_markets import constant, curve

import qlext
from qlext.montecarlo.exercise import dual, planning, training

slow = pytest.mark.slow


@pytest.fixture
def work(monkeypatch):
    """That of training and of the bound so far, in steps of one asset."""
    spent = []

    def train(terms, dates, paths, count, *rest):
        trained = training.train(terms, dates, paths, count, *rest)
        spent.append(count * (paths.work + 3 * len(dates.times) * trained.policy.basis.cost))
        return trained

    def gaps(*arguments):
        spent.append((found := dual.gaps(*arguments)).work)
        return found

    monkeypatch.setattr(planning, "train", train)
    monkeypatch.setattr(planning, "gaps", gaps)
    return lambda: sum(spent)


@pytest.mark.parametrize("parameters", [constant(0.2), EQUITY])
def test_an_ordinary_put(parameters, work):
    assert run(american(), heston(parameters, 0.05, 0.0), requiredTolerance=0.01).biasEstimate <= 0.005
    assert work() < 2e7


def test_rare_large_jumps_have_their_published_value(work):
    """That of Merton's model, which many papers on finite differences for it report."""
    rate, dividend = (flat(x, ql.Actual360()) for x in (0.05, 0.0))
    process = bates((0.1, -0.9, 0.45), constant(0.15), rate=rate, dividend=dividend)
    result = run(american(days=90), process, requiredTolerance=0.01)
    assert result.biasEstimate <= 0.005 and work() < 5e7
    assert_close(result, 3.2412435, result.biasEstimate, 0.01)


@pytest.mark.parametrize(("kind", "dividend", "jumps"), [(PUT, 0.0, (0.03, -1.6, 0.5)), (CALL, 0.07, (0.2, 0.5, 0.3))])
def test_other_rare_jumps_are_bounded_closely(kind, dividend, jumps, work):
    assert run(american(kind), bates(jumps, rate=0.05, dividend=dividend), requiredTolerance=0.02).biasEstimate <= 0.01
    assert work() < 2e8


@pytest.mark.parametrize("amount", [55.0, 75.0, 95.0])
def test_a_put_with_a_dividend_near_the_spot(amount, work):
    """It is held for the dividend, and is then so far in the money that it is all but surely exercised."""
    time, process = 150 / 365, heston(constant(0.2), 0.05, 0.0)

    def paid(z):
        return (160 - max(100 * math.exp(0.03 * time + 0.2 * math.sqrt(time) * z) - amount, 0)) * norm.pdf(z)

    result = run(american(PUT, 160.0), process, requiredSamples=4096, dividends=cash((150, amount)))
    assert result.upperValue - result.lowerValue < 0.02 and work() < 2e8
    assert_close(result, math.exp(-0.05 * time) * quad(paid, -8, 8)[0], result.biasEstimate + 1e-4, 0.02)


def exchange(kind=CALL, exercise=None):
    return ql.BasketOption(ql.SpreadBasketPayoff(plain(kind, 0.0)), exercise or ql.AmericanExercise(TODAY, TODAY + 365))


@pytest.mark.parametrize(
    ("kind", "yields", "correlation"), [(CALL, (0.07, 0.01), -0.2), pytest.param(PUT, (0.02, 0.06), 0.6, marks=slow)]
)
def test_an_exchange_option_is_a_vanilla_on_the_ratio(kind, yields, correlation, work):
    first, second = heston(constant(0.2), 0.04, yields[0]), heston(constant(0.3), 0.04, yields[1], 95.0)
    model = qlext.MultiAssetModel([first, second], correlation)
    result = run(exchange(kind), model, qlext.MCMultiAssetEngine, requiredTolerance=0.02)
    ratio = black_scholes(heston(rate=yields[1], dividend=yields[0]), math.sqrt(0.13 - 0.12 * correlation))
    assert result.biasEstimate <= 0.01 and work() < 5e8
    assert_close(result, npv(american(kind, 95.0), ql.QdFpAmericanEngine(ratio)), result.biasEstimate, 0.02)


def test_an_exchange_under_heston_for_an_asset_that_hardly_moves_is_a_vanilla():
    process = heston(EQUITY, 0.03, 0.06)
    model = qlext.MultiAssetModel([process, heston(constant(1e-3), 0.03, 0.03)], 0.0)
    result = run(exchange(), model, qlext.MCMultiAssetEngine, requiredTolerance=0.03)
    alone = run(american(CALL), process, requiredTolerance=0.01)
    assert_agree(result, alone, result.biasEstimate + alone.biasEstimate, 0.035)


@slow
def test_an_exchange_of_two_heston_assets_meets_its_tolerance(work):
    assets = [heston(EQUITY, 0.05, 0.06), heston((0.09, 1.0, 0.07, 0.4, -0.5), 0.05, 0.02)]
    result = run(exchange(), qlext.MultiAssetModel(assets, 0.5), qlext.MCMultiAssetEngine, requiredTolerance=0.02)
    assert result.biasEstimate <= 0.01 and work() < 1e9


def test_an_exchange_for_an_asset_that_pays_nothing_is_european():
    model = qlext.MultiAssetModel([heston(dividend=0.0), heston(dividend=0.03)], 0.5)
    early, late = (
        run(exchange(exercise=each), model, qlext.MCMultiAssetEngine, requiredSamples=1024)
        for each in (None, european())
    )
    assert early.value == late.value


@pytest.mark.parametrize("payoff", [ql.MinBasketPayoff(plain(PUT)), ql.SpreadBasketPayoff(plain(CALL, 0.0))])
def test_any_threads_of_blas_give_the_same_bits(payoff):
    def priced(threads):
        model = qlext.MultiAssetModel([heston(dividend=0.05), heston(spot=92.0)], 0.4)
        option = ql.BasketOption(payoff, ql.BermudanExercise([TODAY + 60, TODAY + 120, TODAY + 200]))
        with threadpoolctl.threadpool_limits(threads, "blas"):
            return run(option, model, qlext.MCMultiAssetEngine, requiredSamples=1024, timeSteps=6, threads=threads)

    assert priced(1) == priced(2)


def test_regressions_take_one_thread_of_blas_and_give_the_others_back(monkeypatch):
    def threads():
        return min(each["num_threads"] for each in pools.info())

    def solve(*arguments, original=np.linalg.solve):
        seen.add(threads())
        return original(*arguments)

    seen, pools = set(), threadpoolctl.ThreadpoolController().select(user_api="blas")
    monkeypatch.setattr(np.linalg, "solve", solve)
    with pools.limit(limits=2):
        before = threads()
        run(bermudan([100, 200]), heston(), requiredSamples=256, threads=1)
        assert (seen, threads()) == ({1}, before)


@pytest.mark.parametrize(
    ("option", "options", "limit"),
    [
        (american, {"requiredTolerance": 3e-8}, "maxWork"),
        (american, {"requiredTolerance": 1e-4, "maxWork": 1e7}, "maxWork"),
        (american, {"requiredTolerance": 1e-4, "maxSamples": 10_000}, "maxSamples"),
        (lambda: bermudan([100, 200, 300]), {"requiredTolerance": 1e-9}, "maxWork"),
    ],
)
def test_a_hopeless_tolerance_is_refused_after_the_first_policy(option, options, limit, work):
    with pytest.raises(qlext.Error, match=limit):
        run(option(), heston(rate=0.05), **options)
    assert work() < 2e6


@pytest.mark.parametrize("steps", [2000, pytest.param(65_536, marks=slow)])
def test_very_many_steps_lie_between_the_dates(steps, work):
    process = heston(constant(0.2), 0.05, 0.0)
    result = run(american(), process, timeSteps=steps, requiredSamples=256)
    assert result.timeSteps == pytest.approx(steps, rel=0.01) and work() < 20_000 * steps
    assert_close(result, npv(american(), ql.QdFpAmericanEngine(black_scholes(process, 0.2))), result.biasEstimate)


def test_a_long_wait_after_a_dividend_season_is_hedged(work):
    """Under SLV there is no European control to take out its noise."""
    process = heston(constant(0.2), 0.03, curve([(60, 0.0), (90, 0.4), (400, 0.0)]))
    slv = qlext.HestonSLVModel(lambda t, s: 0.2, process, TODAY + 220, mixingFactor=0.0, calibrationPaths=1024, seed=1)
    result = run(american(CALL, 92.0, 220), slv, qlext.MCHestonSLVEngine, requiredTolerance=0.02)
    assert result.biasEstimate <= 0.01 and work() < 2e8
