import gc
import importlib
import subprocess
import sys
import weakref

import pytest
import QuantLib as ql
from markets import CALL, DAYS, EQUITY, TODAY, analytic, european, flat, heston, npv, plain, vanilla

import qlext
from qlext_adapters.quantlib import hooks


class Counting(qlext.MCHestonEngine):
    calculations = 0

    def __init__(self, process):
        super().__init__(process, timeSteps=4, requiredSamples=512, seed=1)

    def _calculate(self, instrument):
        self.calculations += 1
        return super()._calculate(instrument)


def observe(observable):
    heard = []
    observer = ql.Observer(lambda: heard.append(True))
    observer.registerWith(observable)
    return observer, heard


def own_option():
    return qlext.PathDependentOption(lambda spots: spots[:, 0] ** 0.5, [TODAY + 365])


@pytest.mark.parametrize("build", [vanilla, own_option])
@pytest.mark.parametrize("change", ["spot", "relink", "parameters", "date"])
def test_lazy_cached_and_observed(build, change):
    spot, curve = (
        ql.SimpleQuote(100.0),
        ql.RelinkableYieldTermStructureHandle(ql.FlatForward(0, ql.NullCalendar(), 0.03, DAYS)),
    )
    model, option = ql.HestonModel(heston(EQUITY, curve, spot=spot)), build()
    option.setPricingEngine(engine := Counting(model))
    assert engine.calculations == 0
    before, (_observer, heard) = option.NPV(), observe(option)
    assert (option.NPV(), engine.calculations, heard) == (before, 1, [])
    {
        "spot": lambda: spot.setValue(101.0),
        "relink": lambda: curve.linkTo(ql.FlatForward(TODAY, 0.05, DAYS)),
        "parameters": lambda: model.setParams(ql.Array([0.09, 1.0, 0.3, -0.2, 0.09])),
        "date": lambda: setattr(ql.Settings.instance(), "evaluationDate", TODAY + 30),
    }[change]()
    assert heard
    assert engine.calculations == 1
    assert before != option.NPV() == npv(build(), Counting(model))


def test_an_option_expires_though_its_curves_stand_still():
    fixed = ql.YieldTermStructureHandle(ql.FlatForward(TODAY, 0.03, DAYS))
    for option in (vanilla(), own_option()):
        ql.Settings.instance().evaluationDate = TODAY
        assert npv(option, Counting(heston(EQUITY, fixed, fixed))) > 0
        ql.Settings.instance().evaluationDate = TODAY + 366
        assert option.isExpired()
        assert option.NPV() == option.errorEstimate() == qlext.results(option).value == 0


@pytest.mark.parametrize("first", [Counting, analytic])
@pytest.mark.parametrize("second", [Counting, analytic])
def test_freezing_holds_the_price_as_in_quantlib(first, second):
    spot, option = ql.SimpleQuote(100.0), vanilla()
    process = heston(spot=spot)
    frozen, (_observer, heard) = npv(option, first(process)), observe(option)
    option.freeze()
    spot.setValue(105.0)
    option.setPricingEngine(second(process))
    assert (option.NPV(), heard) == (frozen, [])
    option.recalculate()
    fresh = npv(vanilla(), second(process))
    spot.setValue(110.0)
    assert option.NPV() == fresh
    option.unfreeze()
    assert heard
    assert option.NPV() == npv(vanilla(), second(process))


def test_swapping_engines_back_and_forth():
    process, option, other = heston(), vanilla(), vanilla(CALL, 110)
    ours, theirs = Counting(process), analytic(process)
    expected = npv(option, ours), npv(option, theirs), npv(other, ours)
    assert len(set(expected)) == 3
    for _ in range(3):
        assert (npv(option, ours), npv(option, theirs), other.NPV()) == expected
    with pytest.raises(qlext.Error, match="not priced by a qlext engine"):
        qlext.results(option)
    with pytest.raises(RuntimeError, match="error estimate not provided"):
        option.errorEstimate()


def test_cpp_never_gives_a_stale_or_dummy_price():
    option, engine = vanilla(), Counting(heston())
    assert isinstance(engine, ql.PricingEngine)
    npv(option, analytic(heston()))
    option.setPricingEngine(engine)
    with pytest.raises(RuntimeError, match="null pricing engine"):
        ql._QuantLib.Instrument_NPV(option)
    with pytest.raises(TypeError):
        ql._QuantLib.Instrument_setPricingEngine(option, engine)


def test_python_subclasses_keyword_arguments_and_later_changes_to_lists():
    class Lots(ql.VanillaOption):
        def NPV(self):
            return 100 * super().NPV()

    engine = Counting(heston())
    assert npv(Lots(exercise=european(), payoff=plain()), engine) == 100 * npv(vanilla(), engine)
    dates = [TODAY + 100, TODAY + 200]
    option = ql.DiscreteAveragingAsianOption(ql.Average.Geometric, dates, plain(), european())
    before = npv(option, engine)
    dates.pop()
    assert npv(option, engine) == before


def test_dropped_objects_are_freed_without_the_collector():
    process, references = heston(), []
    gc.collect()
    gc.disable()
    try:
        for build in (vanilla, own_option):
            option, engine, composite = build(), Counting(process), ql.CompositeInstrument()
            composite.add(option)
            npv(option, engine), option.delta(), composite.NPV()
            references += map(weakref.ref, (option, engine, composite))
            del option, engine, composite
        assert not any(reference() for reference in references)
    finally:
        gc.enable()


def test_ten_thousand_cycles_leak_nothing():
    process = heston()

    def objects_after(cycles):
        for _ in range(cycles):
            npv(vanilla(), qlext.MCHestonEngine(process, "pr", 1, requiredSamples=2, threads=1))
        sys._clear_type_cache()  # It keeps up to 4,096 attribute names alive, and fills slowly.
        gc.collect()
        return sys.getallocatedblocks()

    before = objects_after(500)
    assert objects_after(10_000) - before < 1000


@pytest.mark.parametrize("engine_first", [True, False])
@pytest.mark.parametrize("build", [vanilla, own_option])
def test_nested_composites_of_mixed_legs(engine_first, build):
    spot = ql.SimpleQuote(100.0)
    process, ours, theirs = heston(spot=spot), build(), vanilla(CALL, 110)
    inner, outer, engine = ql.CompositeInstrument(), ql.CompositeInstrument(), Counting(process)
    theirs.setPricingEngine(analytic(process))
    if engine_first:
        ours.setPricingEngine(engine)
    outer.add(inner, 2.0)
    inner.add(ours, 3.0)
    inner.subtract(theirs)
    if not engine_first:
        ours.setPricingEngine(engine)
    _observer, heard = observe(outer)
    for level in (100.0, 105.0):
        spot.setValue(level)
        assert outer.NPV() == pytest.approx(2 * (3 * ours.NPV() - theirs.NPV()))
    assert heard
    assert engine.calculations == 2
    outer.add(ql.Stock(process.s0()))
    theirs.setPricingEngine(engine)
    assert outer.NPV() == pytest.approx(2 * (3 * ours.NPV() - theirs.NPV()) + 105)


def test_own_instruments_are_real_in_cpp():
    spot, option = ql.SimpleQuote(100.0), own_option()
    with pytest.raises(qlext.Error, match="null pricing engine"):
        option.NPV()
    with pytest.raises(qlext.Error, match="only qlext's engines"):
        option.setPricingEngine(analytic(heston()))
    option.setPricingEngine(Counting(heston(spot=spot)))
    for level in (100.0, 120.0):
        spot.setValue(level)
        assert ql._QuantLib.Instrument_NPV(option) == option.NPV()


def helpers(engine, volatility=lambda days, strike: 0.2):
    built = []
    for days in (91, 365):
        for strike in (85.0, 100.0, 115.0):
            quote = ql.QuoteHandle(ql.SimpleQuote(volatility(days, strike)))
            built.append(
                ql.HestonModelHelper(
                    ql.Period(days, ql.Days), ql.TARGET(), 100.0, strike, quote, flat(0.03), flat(0.01)
                )
            )
            built[-1].setPricingEngine(engine)
    return built


def test_helpers_and_calibration():
    target = helpers(analytic(heston()))
    simulated = helpers(qlext.MCHestonEngine(heston(), requiredTolerance=0.002, seed=1))
    assert [h.modelValue() for h in simulated] == pytest.approx([h.modelValue() for h in target], abs=0.009)

    smile = iter([h.impliedVolatility(h.modelValue(), 1e-10, 100, 0.01, 1) for h in target])
    model = ql.HestonModel(heston((0.03, 2.0, 0.06, 0.3, -0.3)))
    quotes = helpers(qlext.MCHestonEngine(model, timeSteps=16, requiredSamples=8192, seed=1), lambda *_: next(smile))
    criteria = ql.EndCriteria(50, 10, 1e-6, 1e-6, 1e-6)
    model.calibrate(
        quotes, ql.LevenbergMarquardt(), criteria, ql.NoConstraint(), [], [False, True, False, False, False]
    )
    assert (model.v0(), model.theta(), model.sigma(), model.rho()) == pytest.approx((0.05, 0.04, 0.5, -0.7), rel=0.05)


def test_a_failure_inside_a_calibration_keeps_its_cause():
    model = ql.HestonModel(heston())
    failing = helpers(qlext.MCHestonEngine(model, timeSteps=4, requiredTolerance=1e-4, maxSamples=100))
    with pytest.raises(qlext.Error, match="max number of samples"):
        failing[0].modelValue()
    with pytest.raises(qlext.Error, match="max number of samples"):
        model.calibrate(failing, ql.LevenbergMarquardt(), ql.EndCriteria(50, 10, 1e-6, 1e-6, 1e-6))
    failing[0].setPricingEngine(analytic(heston()))
    assert failing[0].modelValue() > 0


def test_reloading_does_not_hook_twice():
    option = vanilla()
    before = npv(option, Counting(heston()))
    importlib.reload(qlext)
    for method in (
        ql.Instrument.NPV,
        ql.Instrument.setPricingEngine,
        ql.VanillaOption.__init__,
        ql.CompositeInstrument.add,
    ):
        assert not hasattr(method.__wrapped__, "__wrapped__")
    assert option.NPV() == before == npv(vanilla(), Counting(heston()))


def test_a_missing_hook_is_named(monkeypatch):
    monkeypatch.delattr(ql.LazyObject, "recalculate")
    with pytest.raises(qlext.Error, match=r"has no LazyObject\.recalculate"):
        hooks.install()


BEFORE_IMPORT = """
import QuantLib as ql
today = ql.Settings.instance().evaluationDate
curve = ql.YieldTermStructureHandle(ql.FlatForward(today, 0.02, ql.Actual365Fixed()))
process = ql.HestonProcess(curve, curve, ql.QuoteHandle(ql.SimpleQuote(100)), 0.04, 2, 0.04, 0.5, -0.7)
terms = ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(today + 365)
option, barrier = ql.VanillaOption(*terms), ql.BarrierOption(ql.Barrier.UpOut, 120, 0, *terms)
option.setPricingEngine(ql.AnalyticHestonEngine(ql.HestonModel(process)))
exact = option.NPV()

import qlext
option.recalculate()
assert option.NPV() == exact
engine = qlext.MCHestonEngine(process, requiredTolerance=0.01, seed=1)
option.setPricingEngine(engine)
assert abs(option.NPV() - exact) < 0.045
barrier.setPricingEngine(engine)
barrier.NPV()
"""


def test_objects_built_before_the_import():
    output = subprocess.run([sys.executable, "-c", BEFORE_IMPORT], capture_output=True, text=True, check=False).stderr
    assert output.splitlines()[-1].startswith("qlext.Error: this ql.BarrierOption was built before import qlext")
