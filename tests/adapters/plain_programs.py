"""Small programs that use QuantLib alone. Run as a script, it prints what each gives; with an argument, after qlext."""

import copy
import dataclasses
import decimal
import gc
import inspect
import json
import logging
import os
import pickle
import random
import signal
import sys
import threading
import warnings
import weakref

import numpy as np
import QuantLib as ql

TODAY = ql.Date(15, 1, 2026)
DAYS = ql.Actual365Fixed()
PROGRAMS = []


def program(function):
    PROGRAMS.append(function)
    return function


def market():
    curve = ql.YieldTermStructureHandle(ql.FlatForward(TODAY, 0.03, DAYS))
    return curve, curve, ql.QuoteHandle(ql.SimpleQuote(100.0))


def heston():
    return ql.HestonProcess(*market(), 0.04, 2.0, 0.04, 0.3, -0.5)


def engine():
    return ql.AnalyticHestonEngine(ql.HestonModel(heston()))


def terms(strike=100.0):
    return ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(TODAY + 365)


def priced(option):
    option.setPricingEngine(engine())
    return option


def stock(value=7.0):
    return ql.Stock(ql.QuoteHandle(ql.SimpleQuote(value)))


def book_of(*legs):
    book = ql.CompositeInstrument()
    for leg in legs:
        book.add(leg)
    return book


def table(kind=ql.FixedLocalVolSurface):
    return kind(TODAY, [TODAY + 30, TODAY + 60], [90.0, 110.0], ql.Matrix(2, 2, 0.2), DAYS)


class Stored(ql.VanillaOption):
    def __init__(self, strike):
        super().__init__(*terms(strike))
        self.strike = strike

    def __getstate__(self):
        return {name: value for name, value in vars(self).items() if name != "this"}

    def __setstate__(self, state):
        self.__init__(**state)


@program
def attributes():
    option, leg = priced(ql.VanillaOption(*terms())), stock()
    model, handle = ql.HestonModel(heston()), ql.RelinkableLocalVolTermStructureHandle()
    option.freeze(), handle.linkTo(table())
    built = option, leg, book_of(leg, option), model, model.process(), handle, table()
    return [(list(vars(each)), dir(each)) for each in built]


@program
def pickled_and_copied():
    option = priced(Stored(90.0))
    option.freeze()
    _book = book_of(option)
    twins = pickle.loads(pickle.dumps(option)), copy.deepcopy(option), copy.copy(option)
    return [priced(twin).NPV() for twin in twins], json.dumps(option.__getstate__())


@program
def not_picklable():
    return pickle.dumps(ql.VanillaOption(*terms()))


@program
def not_copied_deeply():
    return copy.deepcopy(heston())


@program
def the_pointer():
    option = ql.VanillaOption(*terms())
    twin = copy.copy(option)
    return option.this == twin.this, option.this != stock().this, option.thisown, repr(option).split(" at ")[0]


@program
def dataclasses_without_a_hash():
    @dataclasses.dataclass
    class Book(ql.CompositeInstrument):
        name: str

        def __post_init__(self):
            super().__init__()

        def __len__(self):
            return 0

    inner, outer = Book("a"), Book("a")
    inner.add(stock()), outer.subtract(instrument=inner, multiplier=2.0)
    return outer.NPV(), inner == outer


@program
def frozen_and_slotted():
    def guard(self, name, value):
        if name != "this":
            raise AttributeError(name)
        object.__setattr__(self, name, value)

    def anything(self, name):
        return object.__getattribute__(self, name) if name == "this" else 1.0

    values = []
    for body in ({"__setattr__": guard}, {"__slots__": ("this",)}, {"__getattr__": anything}):
        option = priced(type("Option", (ql.VanillaOption,), body)(*terms()))
        book = type("Book", (ql.CompositeInstrument,), body)()
        book.add(option), book.NPV(), option.freeze(), option.recalculate(), option.unfreeze()
        values.append(book.NPV())
    return values


@program
def a_frozen_dataclass():
    @dataclasses.dataclass(frozen=True)
    class Call(ql.VanillaOption):
        strike: float

        def __post_init__(self):
            object.__setattr__(self, "this", ql.VanillaOption(*terms(self.strike)).this)

    option = priced(Call(95.0))
    option.freeze(), option.unfreeze()
    return book_of(option).NPV()


@program
def wrappers():
    class Trade:
        __slots__ = ("inner",)

        def __init__(self, inner):
            self.inner = inner

        def __getattr__(self, name):
            return getattr(self.inner, name)

        def __getitem__(self, name):
            raise KeyError(name)

    leg = stock()
    option = priced(ql.VanillaOption(*map(Trade, terms())))
    return book_of(Trade(option), Trade(stock()), weakref.proxy(leg)).NPV(), ql.Instrument.NPV(Trade(option))


@program
def an_argument_that_can_be_unpacked():
    class Call(ql.PlainVanillaPayoff):
        def __iter__(self):
            return iter((self.optionType(), self.strike()))

    return priced(ql.VanillaOption(Call(ql.Option.Call, 90.0), terms()[1])).NPV()


@program
def names_that_qlext_also_uses():
    class Engine(ql.AnalyticHestonEngine):
        def _calculate(self):
            pass

    class Model(ql.HestonModel):
        params = "mine"

    class Table(ql.FixedLocalVolSurface):
        timeFromReference = None

    option, model = ql.VanillaOption(*terms()), Model(heston())
    option.setPricingEngine(Engine(model))
    return option.NPV(), model.process().s0().value(), table(Table).maxTime()


@program
def cpp_does_not_call_an_override():
    class Option(ql.VanillaOption):
        def setPricingEngine(self, engine):
            raise NotImplementedError

        def isExpired(self):
            return True

    option = Option(*terms())
    element = priced(ql.InstrumentVector([option])[0])
    return element.isExpired(), option.NPV()


@program
def notifications():
    option, heard, counts = priced(ql.VanillaOption(*terms())), [], []
    observer = ql.Observer(lambda: heard.append(1))
    observer.registerWith(option)
    for step in (option.freeze, lambda: priced(option), option.recalculate, option.unfreeze, option.recalculate):
        option.NPV(), step()
        counts.append(len(heard))
    return counts


@program
def a_cycle_is_collected():
    leg = stock()
    leg.book = book_of(leg)
    reference = weakref.ref(leg)
    del leg
    gc.collect()
    return reference() is None


@program
def methods():
    hooked = ql.Instrument.NPV, ql.VanillaOption.__init__, ql.CompositeInstrument.add, ql.CalibratedModel.calibrate
    return [(str(inspect.signature(each)), each.__doc__, pickle.loads(pickle.dumps(each)) is each) for each in hooked]


@program
def a_wrong_argument():
    ql.VanillaOption(*terms()).setPricingEngine("engine")


def settings():
    return (
        np.geterr(),
        np.get_printoptions(),
        np.random.get_state()[1].tolist(),
        random.getstate(),
        repr(decimal.getcontext()),
        (gc.isenabled(), gc.get_threshold(), sys.getrecursionlimit(), sys.excepthook, threading.active_count()),
        (signal.getsignal(signal.SIGINT), logging.root.level, list(logging.root.handlers), warnings.showwarning),
        dict(os.environ),
        ql.Settings.instance().evaluationDate.ISO(),
    )


if __name__ == "__main__":
    ql.Settings.instance().evaluationDate = TODAY
    before = settings()
    if sys.argv[1:]:
        import qlext  # noqa: F401
    results = {"settings": repr([now == then for now, then in zip(settings(), before, strict=True)])}
    for each in PROGRAMS:
        try:
            results[each.__name__] = repr(each())
        except Exception as error:
            results[each.__name__] = f"raises {error!r}"
    print(json.dumps(results))
