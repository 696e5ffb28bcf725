"""Python engines on QuantLib's instruments.

QuantLib's wheel cannot call an engine that is written in Python. So an instrument with such an engine gets a null one
in C++, where asking for a price is then an error, and a `Binding` in Python, from which its methods answer.
"""

import weakref
from collections.abc import Iterable
from typing import Any, Protocol

import QuantLib as ql

from qlext_adapters.errors import Error
from qlext_adapters.quantlib import patching
from qlext_adapters.quantlib.identity import UNKNOWN_INSTRUMENT, original_of, register
from qlext_adapters.quantlib.signals import Lazy

_SERVED = {
    "Instrument": "NPV errorEstimate",
    "OneAssetOption": "delta gamma vega theta thetaPerDay rho dividendRho deltaForward elasticity"
    " strikeSensitivity itmCashProbability",
    "MultiAssetOption": "delta gamma vega theta rho dividendRho",
}
_SERVED_WHERE_PRESENT = [("VarianceSwap", "variance"), ("Instrument", "valuationDate")]


class Outcome(Protocol):
    """What an engine makes of an instrument."""

    def result(self, name: str) -> Any:
        """The result of the instrument's method of that name."""


class Engine(ql.PricingEngine):
    """The base of Python engines. It has no C++ part, so C++ refuses it wherever it is not hooked."""

    def __init__(self) -> None:
        pass

    def __repr__(self) -> str:
        return f"<qlext.{type(self).__name__}>"

    def _observables(self) -> Iterable[Any]:
        """What its results depend on, besides the evaluation date."""
        raise NotImplementedError

    def _calculate(self, instrument: Any) -> Outcome:
        raise NotImplementedError


def is_python_engine(engine: Any) -> bool:
    """Whether ``engine`` is an `Engine`, even one from before this module was reloaded."""
    return isinstance(engine, ql.PricingEngine) and hasattr(engine, "_calculate")


class Binding(Lazy[Outcome]):
    """One instrument's lazy results."""

    def __init__(self, instrument: Any, engine: Engine) -> None:
        super().__init__([*engine._observables(), *getattr(instrument, "_qlext_observables", ())])
        self.engine, self._instrument = engine, weakref.ref(instrument)

    def update(self) -> None:
        super().update()
        if (instrument := self._instrument()) is not None:
            _notify(instrument)

    def outcome(self, instrument: Any) -> Outcome:
        """The results, calculated if need be."""
        return self.get(lambda: self.engine._calculate(instrument), instrument._qlext_frozen)


def outcome_of(instrument: Any) -> Outcome | None:
    """The results of ``instrument``, if it has a Python engine."""
    instrument = original_of(instrument)
    binding = getattr(instrument, "_qlext_binding", None)
    return None if binding is None else binding.outcome(instrument)


def set_engine(instrument: Any, engine: Any) -> None:
    """Give ``instrument`` any engine. While it is frozen it keeps its results, and the change waits."""
    ours = is_python_engine(engine)
    if ours and type(instrument) is ql.Instrument:
        raise Error(UNKNOWN_INSTRUMENT)
    if ours:
        register(instrument)
    else:
        patching.original("Instrument", "setPricingEngine")(instrument, engine)
    if instrument._qlext_frozen:
        instrument._qlext_waiting = (engine,)
        return
    instrument._qlext_binding = Binding(instrument, engine) if ours else None
    if ours:
        patching.original("Instrument", "setPricingEngine")(instrument, None)
        for composite in list(vars(instrument).get("_qlext_composites", ())):
            composite._qlext_sum_legs()
    _notify(instrument)


def _notify(instrument: Any) -> None:
    if trigger := vars(instrument).get("_qlext_trigger"):
        trigger.setValue(trigger.value() + 1)
    if not instrument._qlext_frozen:  # Thawing is the one way to make a lazy object notify that is always open.
        patching.compiled("LazyObject", "freeze")(instrument)
        patching.compiled("LazyObject", "unfreeze")(instrument)


def _thaw(instrument: Any) -> None:
    instrument._qlext_frozen = False
    if waiting := vars(instrument).pop("_qlext_waiting", None):
        set_engine(instrument, *waiting)


def _deep_update(instrument: Any) -> None:
    """Do for Python's results what ``deepUpdate`` does for those in C++, which goes through a composite's legs."""
    for leg, _ in vars(instrument).get("_qlext_legs", ()):
        _deep_update(leg)
    if instrument._qlext_binding is not None:
        instrument._qlext_binding.deep_update()


def install() -> None:
    """Hook the methods of ``ql.Instrument``. Those of an instrument with no Python engine go straight to C++."""
    set_in_cpp = patching.compiled("Instrument", "setPricingEngine")
    is_expired_in_cpp = patching.compiled("Instrument", "isExpired")
    freeze_in_cpp, unfreeze_in_cpp, recalculate_in_cpp = (
        patching.compiled("LazyObject", name) for name in ("freeze", "unfreeze", "recalculate")
    )

    def setPricingEngine(self: Any, arg2: Any) -> None:  # The argument has SWIG's name.
        if (original := original_of(self)) is not self:
            original.setPricingEngine(arg2)
        elif self._qlext_binding is None and not self._qlext_frozen and not hasattr(arg2, "_calculate"):
            set_in_cpp(self, arg2)
        else:
            set_engine(self, arg2)

    def freeze(self: Any) -> None:
        freeze_in_cpp(self)
        original_of(self)._qlext_frozen = True

    def unfreeze(self: Any) -> None:
        _thaw(original_of(self))
        unfreeze_in_cpp(self)

    def recalculate(self: Any) -> None:
        self = original_of(self)
        frozen = self._qlext_frozen
        _thaw(self)
        try:
            if self._qlext_binding is None:
                recalculate_in_cpp(self)
            else:
                self._qlext_binding.forget()
                self._qlext_binding.outcome(self)
                _notify(self)
        finally:
            if frozen:
                freeze(self)

    def deepUpdate(self: Any) -> None:
        patching.compiled("LazyObject", "deepUpdate")(self)
        _deep_update(original_of(self))

    def isExpired(self: Any) -> bool:
        original = original_of(self)
        return is_expired_in_cpp(self) if original is self else original.isExpired()

    for hook in (setPricingEngine, isExpired):
        patching.replace("Instrument", hook.__name__, hook)
    for method in (freeze, unfreeze, recalculate):
        patching.replace("LazyObject", method.__name__, method)
    if patching.exists("LazyObject", "deepUpdate"):
        patching.replace("LazyObject", "deepUpdate", deepUpdate)
    ql.LazyObject._qlext_binding, ql.LazyObject._qlext_frozen = None, False
    served = [(class_name, name) for class_name, names in _SERVED.items() for name in names.split()]
    for class_name, name in served + [pair for pair in _SERVED_WHERE_PRESENT if patching.exists(*pair)]:
        patching.replace(class_name, name, _serving(name, patching.compiled(class_name, name)))
    if patching.exists("Instrument", "pricingEngine"):
        patching.replace(
            "Instrument", "pricingEngine", _engine_getter(patching.compiled("Instrument", "pricingEngine"))
        )


def _serving(name: str, in_cpp: patching.Method) -> patching.Method:
    def method(self: Any) -> Any:
        self = original_of(self)
        if self._qlext_binding is None:
            return in_cpp(self)
        return self._qlext_binding.outcome(self).result(name)

    return method


def _engine_getter(in_cpp: patching.Method) -> patching.Method:
    def method(self: Any) -> Any:
        binding = original_of(self)._qlext_binding
        return in_cpp(self) if binding is None else binding.engine

    return method


class PythonInstrument(ql.Stock):
    """The base of instruments that are written in Python. C++ sees a stock whose quote is their price."""

    def __init__(self, observables: Iterable[Any] = ()) -> None:
        self._qlext_observables = tuple(observables)
        self._qlext_trigger = ql.SimpleQuote(0.0)
        reference = weakref.ref(self)
        price = ql.DerivedQuote(ql.QuoteHandle(self._qlext_trigger), lambda _: _price(reference()))
        super().__init__(ql.QuoteHandle(price))
        set_engine(self, _NoEngine())

    def setPricingEngine(self, engine: Any) -> None:
        """Set one of qlext's engines, or None."""
        if engine is not None and not is_python_engine(engine):
            raise Error(f"{type(self).__name__} takes only qlext's engines, not {type(engine).__name__}")
        set_engine(self, _NoEngine() if engine is None else engine)

    def _result(self, name: str) -> float:
        return self._qlext_binding.outcome(self).result(name)


def _price(instrument: Any) -> float:
    if instrument is None:
        raise Error("C++ asked for the price of a qlext instrument that Python has dropped")
    return ql.Instrument.NPV(instrument)


class _NoEngine(Engine):
    def _observables(self) -> Iterable[Any]:
        return ()

    def _calculate(self, instrument: Any) -> Outcome:
        raise Error(f"null pricing engine: call setPricingEngine on the {type(instrument).__name__} first")
