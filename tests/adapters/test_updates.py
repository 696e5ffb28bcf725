"""Prices while QuantLib's notifications are disabled or deferred, and after ``deepUpdate``."""

from contextlib import contextmanager

import pytest
import QuantLib as ql
from markets import TODAY, analytic, flat, heston, npv, quick, vanilla

import qlext

pytestmark = pytest.mark.skipif(not hasattr(ql, "ObservableSettings"), reason="this QuantLib cannot disable updates")
disabled_or_deferred = pytest.mark.parametrize("deferred", [False, True])


@contextmanager
def updates_off(deferred):
    ql.ObservableSettings.instance().disableUpdates(deferred)
    try:
        yield
    finally:
        ql.ObservableSettings.instance().enableUpdates()


def with_engine(instrument, engine):
    instrument.setPricingEngine(engine)
    return instrument


def quantlibs_option(process):
    return with_engine(vanilla(), quick(process))


def own_option(process):
    return with_engine(qlext.PathDependentOption(lambda spots: spots[:, 0] ** 0.5, [TODAY + 365]), quick(process))


def slv_option(process):
    model = qlext.HestonSLVModel(
        lambda t, spots: 2 / spots**0.5, process, TODAY + 30, timeStepsPerYear=30, calibrationPaths=4096, seed=1
    )
    return with_engine(vanilla(days=30), qlext.MCHestonSLVEngine(model, requiredSamples=512, seed=1))


def nested_composite(process):
    inner, outer = ql.CompositeInstrument(), ql.CompositeInstrument()
    inner.add(quantlibs_option(process), 2.0)
    outer.add(inner)
    outer.subtract(own_option(process))
    return outer


def mixed_composite(process):
    composite = nested_composite(process)
    composite.add(with_engine(vanilla(), analytic(process)))
    return composite


BUILDERS = [quantlibs_option, own_option, slv_option, nested_composite]


@disabled_or_deferred
@pytest.mark.parametrize("asked_meanwhile", [False, True])
@pytest.mark.parametrize("build", BUILDERS)
def test_a_move_that_was_not_notified_is_priced(build, deferred, asked_meanwhile):
    spot, expected = ql.SimpleQuote(100.0), build(heston(spot=107.0)).NPV()
    instrument = build(heston(spot=spot))
    assert instrument.NPV() != expected
    with updates_off(deferred):
        spot.setValue(107.0)
        if asked_meanwhile:
            assert instrument.NPV() == expected
    assert instrument.NPV() == expected


@pytest.mark.parametrize("through_a_vector", [False, True])
@pytest.mark.parametrize("build", [*BUILDERS, mixed_composite])
def test_deep_update_reaches_legs_and_calibrations(build, through_a_vector):
    spot = ql.SimpleQuote(100.0)
    unobserved = ql.QuoteHandle(spot, False)
    instrument = build(ql.HestonProcess(flat(0.03), flat(0.01), unobserved, 0.05, 2.0, 0.04, 0.5, -0.7))
    before = instrument.NPV()
    spot.setValue(107.0)
    assert instrument.NPV() == before
    (ql.InstrumentVector([instrument])[0] if through_a_vector else instrument).deepUpdate()
    assert instrument.NPV() == build(heston(spot=107.0)).NPV()


@disabled_or_deferred
def test_a_frozen_instrument_stays_frozen(deferred):
    spot = ql.SimpleQuote(100.0)
    option = quantlibs_option(heston(spot=spot))
    before = option.NPV()
    option.freeze()
    with updates_off(deferred):
        spot.setValue(107.0)
        option.deepUpdate()
        assert option.NPV() == before
    assert option.NPV() == before
    option.unfreeze()
    assert option.NPV() == quantlibs_option(heston(spot=107.0)).NPV()


@disabled_or_deferred
def test_paths_follow_the_spot(deferred):
    spot = ql.SimpleQuote(100.0)
    generator = qlext.HestonPathGenerator(heston(spot=spot), [0.0, 0.1], seed=1)
    with updates_off(deferred):
        spot.setValue(107.0)
        assert generator.next().value()[0][0] == pytest.approx(107.0)
        spot.setValue(109.0)
    assert generator.paths(1).spot[0, 0] == pytest.approx(109.0)


def test_deferring_updates_keeps_results_whose_inputs_stand_still():
    option = quantlibs_option(heston())
    before = qlext.results(option)
    with updates_off(deferred=True):
        pass
    assert qlext.results(option) is before


@disabled_or_deferred
@pytest.mark.parametrize("strike", [90.0, 110.0])
def test_calibration_needs_no_notifications(deferred, strike):
    def calibrated():
        model, volatility = ql.HestonModel(heston()), ql.QuoteHandle(ql.SimpleQuote(0.27))
        helper = ql.HestonModelHelper(ql.Period("1Y"), ql.TARGET(), 100.0, strike, volatility, flat(0.03), flat(0.01))
        helper.setPricingEngine(quick(model))
        criteria, all_but_v0 = ql.EndCriteria(50, 10, 1e-8, 1e-8, 1e-8), [True] * 4 + [False]
        model.calibrate([helper], ql.LevenbergMarquardt(), criteria, ql.NoConstraint(), [], all_but_v0)
        return model, helper

    with updates_off(deferred):
        model, helper = calibrated()
    assert model.v0() == calibrated()[0].v0()
    assert helper.modelValue() == pytest.approx(helper.marketValue(), rel=1e-5)
    option = vanilla(ql.Option.Put if strike < 100 else ql.Option.Call, strike)
    assert helper.modelValue() == pytest.approx(npv(option, quick(model)), rel=1e-12)
