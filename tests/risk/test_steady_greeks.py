"""Delta and gamma where the payoff jumps: near a barrier, a date or an exercise boundary."""

import math

import numpy as np
import pytest
import QuantLib as ql
from markets import (
    CALL,
    EQUITY,
    PUT,
    TODAY,
    american,
    analytic,
    assert_agree,
    assert_close,
    bates,
    black_scholes,
    bumped,
    european,
    heston,
    npv,
    plain,
    run,
    vanilla,
)
from scipy import stats

import qlext
from qlext.montecarlo.progress import silent
from qlext.montecarlo.run import Workers
from qlext.risk.differences import Difference, estimate
from qlext_adapters.quantlib.binding import outcome_of

FLAT = (0.04, 1.0, 0.04, 1e-6, 0.0)
DIGITAL = ql.CashOrNothingPayoff(CALL, 95, 10)


def greeks(instrument):
    instrument.gamma()
    return qlext.results(instrument).greeks


def assert_delta_and_gamma(instrument, expected, biases, max_errors):
    """The biases and the errors are shares of the figures."""
    for name, value, bias, max_error in zip(("delta", "gamma"), expected, biases, max_errors, strict=True):
        assert_close(greeks(instrument)[name], value, bias * abs(value), max_error * abs(value))


def differences(price, h):
    down, middle, up = (price(100.0 + k * h) for k in (-1, 0, 1))
    return (up - down) / (2 * h), (up - 2 * middle + down) / h**2


def by_quadrature(spot, days, step):
    """Under Black and Scholes, backwards from date to date. ``step(k, spots, held)`` is the value at date k."""
    edges = math.log(100.0) + 0.002 * np.arange(-700, 701)
    x, value, times = 0.5 * (edges[1:] + edges[:-1]), 0.0, np.append(0, days) / 365
    for k, h in reversed(list(enumerate(np.diff(times)))):
        starts = x if k else np.log([spot])  # The log of the spot has no drift at these rates.
        masses = np.diff(stats.norm.cdf(edges, starts[:, None], 0.2 * math.sqrt(h)))
        value = math.exp(-0.03 * h) * masses @ step(k, np.exp(x), value)
    return value[0]


def level(cells):
    """One on an edge of the quadrature's cells."""
    return 100 * math.exp(0.002 * cells)


@pytest.mark.parametrize(
    ("kind", "barrier", "payoff", "max_error"),
    [(ql.Barrier.DownIn, 80, plain(PUT), 0.02), (ql.Barrier.DownOut, 99, plain(), 0.08)],
)
def test_a_continuous_barrier_against_finite_differences(kind, barrier, payoff, max_error):
    option = ql.BarrierOption(kind, barrier, 0, payoff, european())
    npv(option, ql.FdHestonBarrierEngine(ql.HestonModel(heston()), 60, 300, 60, 2))
    expected = option.delta(), option.gamma()
    run(option, heston(), requiredSamples=2**16, timeSteps=48)
    assert_delta_and_gamma(option, expected, (0.002, 0.02), (0.003, max_error))


@pytest.mark.parametrize("steps", [16, 24])
def test_gamma_beside_a_barrier_on_fixed_steps_under_a_constant_volatility(steps):
    option = ql.BarrierOption(ql.Barrier.DownOut, 99, 0, plain(), european())
    expected = differences(
        lambda spot: npv(option, ql.AnalyticBarrierEngine(black_scholes(heston(FLAT, spot=spot), 0.2))), 0.05
    )
    run(option, heston(FLAT), requiredSamples=2**14, timeSteps=steps)
    assert_delta_and_gamma(option, expected, (0.002, 0.05), (0.003, 0.1))


@pytest.mark.parametrize(("days", "cells"), [([1, 120, 240, 365], -5), ([91, 182, 273, 365], -100)])
def test_a_discrete_barrier_even_on_the_eve_of_a_date(days, cells):
    def step(k, spots, held):
        return np.where(spots > level(cells), held if k < 3 else np.maximum(110 - spots, 0), 2.0)

    option = ql.BarrierOption(ql.Barrier.DownOut, level(cells), 2.0, plain(PUT, 110), european())
    run(option, heston(FLAT), requiredSamples=2**15, monitoringDates=[TODAY + day for day in days])
    expected = differences(lambda spot: by_quadrature(spot, days, step), 0.05)
    assert_delta_and_gamma(option, expected, (0.005, 0.01), (0.02, 0.02))


def test_an_autocallable_on_the_eve_of_a_date():
    days = [1, 120, 240, 365]

    def step(k, spots, held):
        held = held if k < 3 else np.where(spots < level(-150), spots, 100.0)
        return np.where(spots >= level(4), 105.0, held)

    terms = {"autocallLevels": level(4) / 100, "coupon": 0.05, "knockInLevel": level(-150) / 100}
    note = qlext.Autocallable(100, 100.0, [TODAY + day for day in days], **terms)
    run(note, heston(FLAT), requiredSamples=2**15)
    expected = differences(lambda spot: by_quadrature(spot, days, step), 0.05)
    assert_delta_and_gamma(note, expected, (0.005, 0.01), (0.01, 0.02))


def note(**terms):
    dates = [TODAY + day for day in (2, 90, 180)]
    return qlext.Autocallable(100, 100.0, dates, coupon=0.03, couponLevels=0.99, memory=True, knockInLevel=0.9, **terms)


@pytest.mark.parametrize(
    ("build", "model"),
    [
        (lambda: ql.BarrierOption(ql.Barrier.DownIn, 97, 3, plain(PUT), european()), heston),
        (lambda: ql.BarrierOption(ql.Barrier.UpOut, 104, 30, DIGITAL, european()), bates),
        (lambda: ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, 90, 115, 1, plain(), european(200)), heston),
        (lambda: ql.DoubleBarrierOption(ql.DoubleBarrier.KnockIn, 90, 115, 1, DIGITAL, european(400)), bates),
        (note, bates),
        (lambda: note(autocallLevels=[None, 1, 1]), lambda: qlext.MultiAssetModel([heston(), heston(spot=101.0)], 0.5)),
    ],
)
def test_a_smoothed_payoff_has_the_price_of_the_plain_one(build, model):
    instrument, model = build(), model()
    engine = qlext.MCMultiAssetEngine if isinstance(model, qlext.MultiAssetModel) else qlext.MCHestonEngine
    dates = [TODAY + day for day in range(0, 366, 11)]
    price = run(instrument, model, engine, requiredSamples=2**15, timeSteps=36, monitoringDates=dates)
    bumps = outcome_of(instrument).risk._bumps()
    assert bumps.base.payoffs[0] is not bumps.terms
    (value,), (error,) = estimate([[Difference([1.0], [bumps.base])]], 2**15, Workers(1, None, silent))
    assert_agree(qlext.Estimate(value, error), price, max_error=0.03 * price.value)


def test_a_users_digital_has_the_greeks_of_the_formula_and_errors_that_match_their_spread():
    def digital(spot):
        engine = analytic(heston(spot=spot))
        return npv(vanilla(CALL, 104.95), engine) - npv(vanilla(CALL, 105.05), engine)

    option, found = qlext.PathDependentOption(lambda s: 0.1 * (s[:, 0] > 105), [TODAY + 365]), []
    for seed in range(1, 41):
        run(option, heston(), requiredSamples=2**13, timeSteps=16, seed=seed)
        found.append(list(greeks(option).values()))
    for values, errors, exact in zip(*np.array(found).T, differences(digital, 0.2), strict=True):
        assert_close(qlext.Estimate(values.mean(), values.std() / 40**0.5), exact, 0.01 * abs(exact), 0.1 * abs(exact))
        assert values.std(ddof=1) == pytest.approx(np.sqrt(np.mean(errors**2)), rel=0.4)


def test_a_users_barrier_that_cannot_be_reached_soon_takes_a_wide_bump():
    dates = [TODAY + day for day in (1, 2, 3, 91, 182, 273, 365)]
    ours = qlext.PathDependentOption(lambda s: (s.min(axis=1) <= 80) * np.maximum(100 - s[:, -1], 0), dates)
    compiled = ql.BarrierOption(ql.Barrier.DownIn, 80, 0, plain(PUT), european())
    for option in (ours, compiled):
        run(option, heston(), requiredSamples=2**17, monitoringDates=dates)
    expected = greeks(compiled)["gamma"]
    assert_agree(greeks(ours)["gamma"], expected, bias=0.01 * expected.value, max_error=0.1 * expected.value)


@pytest.mark.parametrize("level", [99.0, 100.0])
def test_a_users_jump_at_todays_fixing_is_not_bumped_across(level):
    option = qlext.PathDependentOption(
        lambda s: (s[:, 0] >= level) * np.maximum(s[:, 1] - 100, 0), [TODAY, TODAY + 365]
    )
    run(option, heston(), requiredSamples=2**17)
    expected = differences(lambda spot: npv(vanilla(), analytic(heston(spot=spot))), 0.1)
    assert_delta_and_gamma(option, expected, (0.002, 0.02), (0.01, 0.2))


@pytest.mark.parametrize(("strike", "samples"), [(100, 2**13), pytest.param(110, 2**15, marks=pytest.mark.slow)])
def test_an_american_put_against_finite_differences(strike, samples):
    names = ("v0", "kappa", "theta", "sigma", "rho")

    def pde(x, days=365):
        model = ql.HestonModel(heston([x[name] for name in names], 0.06, 0.0, x["spot"]))
        npv(option := american(PUT, strike, days), ql.FdHestonVanillaEngine(model, 60, 120, 30))
        return option

    inputs, option = {"spot": 100.0, **dict(zip(names, EQUITY, strict=True))}, american(PUT, strike)
    run(option, heston(EQUITY, 0.06, 0.0), requiredSamples=samples)
    assert_delta_and_gamma(option, (pde(inputs).delta(), pde(inputs).gamma()), (0.005, 0.02), (0.005, 0.03))
    theta = (pde(inputs, 355).NPV() - pde(inputs, 375).NPV()) * 365 / 20
    expected = bumped(lambda x: pde(x).NPV(), inputs, 0.01) | {"time": theta}
    for name, found in qlext.sensitivities(option, list(expected)).items():
        size = max(abs(expected[name]), 0.1 * option.NPV() / abs(inputs.get(name, 1.0)))
        assert_close(found, expected[name], 0.03 * size, 0.06 * size)


def test_an_american_put_that_is_exercised_today():
    option = american(PUT, 150)
    run(option, heston(EQUITY, 0.06, 0.0), requiredSamples=2**10)
    assert [option.delta(), option.gamma(), option.theta(), option.vega()] == pytest.approx([-1, 0, 0, 0], abs=1e-9)


@pytest.mark.parametrize("build", [vanilla, lambda: american(CALL)])
def test_cash_dividends_keep_their_amounts_and_their_dates(build):
    dividends, option = ql.DividendVector([TODAY + 100, TODAY + 300], [3.0, 3.0]), build()
    npv(option, ql.FdBlackScholesVanillaEngine(black_scholes(heston(FLAT), 0.2), dividends, 400, 400))
    expected, theta = (option.delta(), option.gamma()), option.theta()
    run(option, heston(FLAT), requiredSamples=2**15, dividends=dividends)
    assert_delta_and_gamma(option, expected, (0.003, 0.01), (0.005, 0.03))
    assert_close(qlext.sensitivities(option, "time")["time"], theta, 0.01 * abs(theta), 0.03 * abs(theta))
