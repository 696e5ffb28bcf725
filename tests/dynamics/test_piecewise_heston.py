import numpy as np
import pytest
import QuantLib as ql
import reference
from markets import (
    BREAKS,
    CALL,
    EQUITY,
    PIECES,
    PUT,
    TODAY,
    assert_agree,
    assert_close,
    assert_mean,
    european,
    heston,
    npv,
    piecewise,
    plain,
    random_cases,
    run,
    vanilla,
)

import qlext


def formula(model):
    return ql.AnalyticPTDHestonEngine(model, 1e-9, 1_000_000)


class NumPyEuler(qlext.Scheme):
    def step(self, p, dt, variance, normal, rng):
        integrated = np.maximum(variance, 0) * dt
        return variance + p.kappa * (p.theta * dt - integrated) + p.sigma * np.sqrt(integrated) * normal, integrated


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"timeSteps": 1},
        {"timeSteps": 37},
        {"scheme": qlext.GammaExpansion()},
        {"scheme": NumPyEuler(), "timeSteps": 500},
    ],
)
def test_vanillas_match_the_formula_whatever_the_steps(options):
    model, book = piecewise(), [vanilla(PUT, 95, 50), vanilla(CALL, 100, 73), vanilla(CALL, 115, 500)]
    prices = qlext.priceAll(book, qlext.MCHestonEngine(model, requiredSamples=2**15, seed=1, **options))
    for option, price in zip(book, prices, strict=True):
        assert_close(price, npv(option, formula(model)), bias=0.005)


def test_random_vanillas_are_within_three_tolerances():
    cases, hits = list(random_cases(202, longest=10)), []
    for k, (seed, parameters, days, kind, log_moneyness) in enumerate(cases[:200]):
        pieces = [each[1][1:] for each in cases[k : k + 3]]
        model = piecewise(pieces, [days / 365 * share for share in (0.3, 0.8)], parameters[0])
        option = vanilla(kind, 100 * np.exp(log_moneyness), days)
        hits.append(
            abs(run(option, model, requiredTolerance=0.02, seed=seed).value - npv(option, formula(model))) <= 0.06
        )
    assert np.mean(hits) >= 0.98


def test_path_dependent_contracts_match_a_simulation_in_numpy():
    draws, state, spots = reference.Draws(40_000, 1), reference.State(reference.Asset(0.04, *PIECES[0]), 80_000), []
    for piece, steps in zip(PIECES, (50, 100, 100), strict=True):
        state.asset = reference.Asset(0.04, *piece)
        for _ in range(steps):
            state.diffuse(1 / 250, draws.normal(), draws.normal(), draws.exponential())
            spots.append(np.exp(state.log_spot))
    dates, average = [TODAY + 146, TODAY + 365], (spots[99] + spots[-1]) / 2
    for contract, payoff in [
        (
            ql.BarrierOption(ql.Barrier.UpOut, 115, 0, plain(PUT), european()),
            np.maximum(100 - spots[-1], 0) * (state.log_highest < np.log(115)),
        ),
        (ql.ContinuousFixedLookbackOption(100, plain(PUT), european()), 100 - np.exp(state.log_lowest)),
        (
            ql.DiscreteAveragingAsianOption(ql.Average.Arithmetic, dates, plain(), european()),
            np.maximum(average - 100, 0),
        ),
        (
            qlext.VolatilitySwap(ql.Position.Long, 0, 50, dates, annualization=1),
            50 * abs(np.log(spots[-1] / spots[99])),
        ),
    ]:
        expected = reference.estimate(np.exp(-0.03) * payoff)
        assert_agree(run(contract, piecewise(), requiredTolerance=0.01), expected, bias=0.02)


def test_it_is_lazy_and_follows_its_spot_and_its_recalibration():
    spot, option = ql.SimpleQuote(100.0), vanilla()
    model = piecewise(spot=spot)
    generator = qlext.HestonPathGenerator(model, [1.0], seed=1)
    run(option, model, requiredTolerance=0.01)
    for change in (lambda: spot.setValue(108.0), lambda: model.setParams([1.1 * each for each in model.params()])):
        change()
        expected = npv(vanilla(), formula(model))
        assert_close(qlext.results(option), expected, bias=0.005)
        assert_mean(np.exp(-0.03) * np.maximum(generator.paths(100_000).spot[:, -1] - 100, 0), expected)


def test_greeks_match_the_bumped_formula():
    option = vanilla()
    run(option, piecewise(), requiredSamples=2**16), option.delta(), option.vega()
    for name, bumped, bump in [
        ("delta", lambda x: {"spot": 100 + x}, 0.1),
        ("vega", lambda x: {"v0": (0.2 + x) ** 2}, 1e-3),
    ]:
        up, down = (npv(vanilla(), formula(piecewise(**bumped(x)))) for x in (bump, -bump))
        assert_close(qlext.results(option).greeks[name], (up - down) / (2 * bump), bias=0.002 * (up - down) / bump)


def test_equal_pieces_are_the_heston_model():
    model, options = piecewise([EQUITY[1:]] * 3, v0=EQUITY[0]), {"requiredSamples": 4096}
    assert run(vanilla(), model, **options).value == run(vanilla(), heston(), **options).value


def test_what_cannot_be_done_is_named():
    with pytest.raises(qlext.Error, match="past the end of the model's timeGrid"):
        run(vanilla(), piecewise(grid=[*BREAKS, 0.9]), requiredSamples=100)
    with pytest.warns(qlext.AccuracyWarning, match=r"change between the times 0 and 0.6"):
        run(vanilla(), piecewise(grid=[0.6, 2.0]), requiredSamples=100)
    with pytest.raises(qlext.Error, match="PiecewiseTimeDependentHestonModel"):
        qlext.ConditionalMCVarianceEngine(piecewise())
    swap = qlext.DiscreteVarianceSwap(ql.Position.Long, 0.04, 1, [TODAY, TODAY + 200])
    with pytest.raises(qlext.Error, match="PiecewiseTimeDependentHestonModel has no closed form"):
        npv(swap, qlext.AnalyticHestonVarianceSwapEngine(piecewise()))
