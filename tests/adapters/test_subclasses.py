"""The import changes nothing for a program that works without it, and its classes work with qlext's engines too."""

import copy
import dataclasses
import json
import pickle
import subprocess
import sys
from pathlib import Path

import pytest
import QuantLib as ql
from markets import CALL, TODAY, analytic, european, heston, npv, plain, quick, vanilla

import qlext


def test_programs_give_the_same_with_and_without_the_import():
    command = [sys.executable, Path(__file__).with_name("plain_programs.py")]
    without, with_qlext = (json.loads(subprocess.check_output(command + more)) for more in ([], ["qlext"]))
    assert with_qlext == without
    failing = [name for name, result in without.items() if result.startswith("raises")]
    assert failing == ["not_picklable", "not_copied_deeply", "a_wrong_argument"]


@dataclasses.dataclass
class Call(ql.VanillaOption):
    strike: float

    def __post_init__(self):
        super().__init__(plain(CALL, self.strike), european())

    def __getstate__(self):
        return {name: value for name, value in vars(self).items() if name != "this"}

    def __setstate__(self, state):
        self.__init__(**state)


@dataclasses.dataclass
class Book(ql.CompositeInstrument):
    def __post_init__(self):
        super().__init__()


def test_equal_dataclasses_keep_their_own_engines_and_pickle_without_them():
    legs, books = [Call(95.0), Call(95.0)], [Book(), Book()]
    engines = quick(heston()), quick(heston(spot=110.0))
    for book in books:
        book.add(legs[0]), book.subtract(legs[1])
    for leg, engine in zip(legs, engines, strict=True):
        leg.setPricingEngine(engine)
    first, second = (npv(vanilla(CALL, 95.0), engine) for engine in engines)
    assert books[0].NPV() == books[1].NPV() == first - second
    assert npv(pickle.loads(pickle.dumps(legs[0])), engines[1]) == second


@pytest.mark.parametrize("module", ["QuantLibUtils", "QuantLib.mine", None])
@pytest.mark.parametrize("name", ["Mine", "BarrierOption"])
def test_a_subclass_may_be_named_like_quantlib(module, name):
    subclass = type(name, (ql.VanillaOption,), {"__module__": module})
    assert npv(subclass(plain(), european()), quick(heston())) == npv(vanilla(), quick(heston()))


def test_a_second_call_of_a_constructor_changes_nothing_as_in_quantlib():
    option = vanilla(CALL, 90.0)
    option.__init__(plain(CALL, 120.0), european())
    for engine in (analytic(heston()), quick(heston())):
        assert npv(option, engine) == npv(vanilla(CALL, 90.0), engine)


def variance_swap():
    if not hasattr(ql, "VarianceSwap"):
        pytest.skip("this QuantLib has no VarianceSwap")
    return ql.VarianceSwap(ql.Position.Long, 0.04, 100.0, TODAY, TODAY + 365)


def barrier():
    return ql.BarrierOption(ql.Barrier.UpOut, 130.0, 0.0, plain(), european())


def own_option():
    return qlext.PathDependentOption(lambda spots: spots[:, 0] ** 0.5, [TODAY + 365])


@pytest.mark.parametrize("build", [vanilla, barrier, variance_swap, own_option])
def test_a_shallow_copy_is_the_same_instrument(build):
    spot, option, book = ql.SimpleQuote(100.0), build(), ql.CompositeInstrument()
    twin, engine = copy.copy(option), quick(heston(spot=spot))
    assert npv(option, quick(heston((0.09, 1.0, 0.09, 0.3, 0.0)))) == twin.NPV()
    before = npv(twin, engine)
    assert option.NPV() == before == npv(build(), engine)
    twin.freeze(), spot.setValue(104.0)
    assert option.NPV() == before
    option.unfreeze(), copy.copy(book).add(twin), book.NPV()
    del option
    spot.setValue(108.0)
    assert book.NPV() == twin.NPV() == npv(build(), engine)


def anneal(model, engine):
    process = heston()
    market = ql.QuoteHandle(ql.SimpleQuote(0.25)), process.riskFreeRate(), process.dividendYield()
    helper = ql.HestonModelHelper(ql.Period("6M"), ql.TARGET(), 100.0, 100.0, *market)
    helper.setPricingEngine(engine)
    parts = ql.SamplerGaussian(1), ql.ProbabilityBoltzmannDownhill(1), ql.TemperatureExponential(0.01, 1, 0.9)
    method = ql.GaussianSimulatedAnnealing(*parts, ql.ReannealingTrivial(), 0.01, 1e-9)
    criteria = ql.EndCriteria(80, 70, 1e-10, 1e-10, 1e-10)
    model.calibrate([helper], method, criteria, ql.NoConstraint(), [], [True] * 4 + [False])
    return helper


class Watched(qlext.MCHestonEngine):
    """It notes v0 at each price, and is interrupted after ``most``."""

    def __init__(self, model, most=None):
        super().__init__(model, timeSteps=4, requiredSamples=256, seed=1, threads=1)
        self.watched, self.draws, self.most = model, [], most

    def _calculate(self, instrument):
        self.draws.append(self.watched.v0())
        if len(self.draws) == self.most:
            raise KeyboardInterrupt
        return super()._calculate(instrument)


def test_annealing_skips_a_draw_that_cannot_be_priced():
    model = ql.HestonModel(heston())
    helper = anneal(model, engine := Watched(model))
    assert min(engine.draws) < 0
    assert helper.modelValue() == pytest.approx(helper.marketValue(), rel=0.02)


def test_annealing_does_not_skip_an_interrupt():
    model = ql.HestonModel(heston())
    with pytest.raises(KeyboardInterrupt):
        anneal(model, engine := Watched(model, most=5))
    assert len(engine.draws) == 5
