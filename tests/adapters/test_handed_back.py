"""Objects that come back from C++ under another proxy."""

import numpy as np
import pytest
import QuantLib as ql
from markets import EQUITY, TODAY, analytic, european, flat, heston, npv, plain, quick, vanilla

import qlext


def barrier():
    return ql.BarrierOption(ql.Barrier.UpOut, 130.0, 0.0, plain(), european())


def own_option():
    return qlext.PathDependentOption(lambda spots: spots[:, 0] ** 0.5, [TODAY + 365])


def from_vector(instrument):
    return ql.InstrumentVector([instrument])[0]


def from_loop(instrument):
    return next(iter(ql.InstrumentVector([instrument])))


def from_pair(option):
    return ql.CalibrationPair(option, ql.SimpleQuote(0.2)).first


@pytest.mark.parametrize("handed_back", [from_vector, from_loop, from_pair])
def test_the_last_engine_answers_through_either_proxy(handed_back):
    option, ours, theirs = vanilla(), quick(heston()), analytic(heston(spot=105.0))
    other = handed_back(option)
    for proxy, engine in [(option, ours), (other, theirs), (other, ours), (option, theirs)]:
        proxy.setPricingEngine(engine)
        assert option.NPV() == other.NPV() == npv(vanilla(), engine)


@pytest.mark.parametrize("build", [vanilla, barrier, own_option])
def test_an_element_of_a_vector_is_the_instrument(build):
    spot, option, composite = ql.SimpleQuote(100.0), build(), ql.CompositeInstrument()
    engine, vector = quick(heston(spot=spot)), ql.InstrumentVector([option, composite])
    composite.add(vector[0], 2.0)
    before = npv(vector[0], engine)
    assert before == npv(build(), engine) == vector[1].NPV() / 2
    assert qlext.results(vector[0]) == qlext.results(option) == qlext.priceAll([vector[0]], engine)[0]
    vector[0].freeze()
    spot.setValue(104.0)
    assert option.NPV() == before
    vector[0].recalculate()
    assert option.NPV() == npv(build(), engine)
    spot.setValue(108.0)
    vector[0].unfreeze()
    assert option.NPV() == npv(build(), engine) == composite.NPV() / 2
    ql.Settings.instance().evaluationDate = TODAY + 400
    assert vector[0].isExpired()


def test_an_own_instrument_refuses_quantlibs_engine_through_a_vector():
    option = own_option()
    before = npv(option, quick(heston()))
    with pytest.raises(qlext.Error, match="only qlext's engines"):
        from_vector(option).setPricingEngine(analytic(heston()))
    assert option.NPV() == before


def test_an_instrument_that_only_cpp_keeps_is_refused_and_stays_usable():
    orphan = from_vector(vanilla())
    before = npv(orphan, analytic(heston()))
    with pytest.raises(qlext.Error, match="keep the object that you built"):
        orphan.setPricingEngine(quick(heston()))
    with pytest.raises(qlext.Error, match="keep the object that you built"):
        qlext.priceAll([orphan], quick(heston()))
    assert orphan.NPV() == before


def bates():
    return ql.BatesProcess(flat(0.0), flat(0.0), heston().s0(), *EQUITY, 0.7, -0.15, 0.25)


def behind_a_handle(model):
    return ql.HestonModelHandle(model).currentLink()


@pytest.mark.parametrize(
    "build",
    [
        bates,
        lambda: ql.HestonModel(bates()),
        lambda: ql.BatesModel(bates()).process(),
        lambda: behind_a_handle(ql.BatesModel(bates())),
        lambda: behind_a_handle(ql.BatesModel(bates())).process(),
        lambda: ql.HestonModelHandle(ql.BatesModel(bates())).process(),
    ],
)
def test_jumps_are_never_ignored(build):
    for use in (qlext.ConditionalMCVarianceEngine, lambda given: qlext.HestonSLVModel(np.hypot, given, TODAY + 99)):
        with pytest.raises(qlext.Error, match="Bates"):
            use(build())
    try:
        engine = quick(build())
    except qlext.Error as refusal:
        assert "Bates" in str(refusal)
    else:
        assert npv(vanilla(), engine) == npv(vanilla(), quick(bates()))


def test_a_heston_model_behind_a_handle_is_followed():
    model, option = ql.HestonModel(heston()), vanilla()
    npv(option, quick(behind_a_handle(model)))
    model.setParams(ql.Array([0.09, 1.0, 0.3, -0.2, 0.08]))
    expected = npv(vanilla(), quick(heston((0.08, 1.0, 0.09, 0.3, -0.2))))
    assert option.NPV() == expected == npv(vanilla(), quick(model.process()))
