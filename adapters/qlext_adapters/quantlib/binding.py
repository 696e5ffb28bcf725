"""Python engines on QuantLib's instruments.

QuantLib's wheel cannot call an engine that is written in Python. So an instrument with such an engine gets a null one
in C++, where asking for a price is then an error, and a `Binding` in Python, from which its methods answer.
"""

import weakref
from collections.abc import Iterable
from typing import Any, Protocol, TypeGuard

import QuantLib as ql

from qlext_adapters.errors import Error
from qlext_adapters.quantlib import patching
from qlext_adapters.quantlib.identity import UNKNOWN_INSTRUMENT, State, original_of, register, state_of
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

    _qlext_engine = True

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
    return hasattr(type(engine), "_qlext_engine")


class Binding(Lazy[Outcome]):
    """One instrument's lazy results."""

    def __init__(self, state: State, engine: Engine) -> None:
        super().__init__([*engine._observables(), *state.observables])
        self.engine, self._state = engine, weakref.ref(state)

    def update(self) -> None:
        super().update()
        if (state := self._state()) is not None:
            _notify(state)

    def outcome(self, instrument: Any) -> Outcome:
        """The results, calculated if need be."""
        frozen = (state := self._state()) is not None and state.frozen
        return self.get(lambda: self.engine._calculate(original_of(instrument)), frozen)


def binding_of(instrument: Any) -> Any:
    """The `Binding` of ``instrument``, or None if it has no Python engine."""
    return None if (state := state_of(instrument)) is None else state.binding


def outcome_of(instrument: Any) -> Outcome | None:
    """The results of ``instrument``, if it has a Python engine."""
    return None if (binding := binding_of(instrument)) is None else binding.outcome(instrument)


def set_engine(state: State, engine: Any) -> None:
    """Give an instrument any engine. While it is frozen it keeps its results, and the change waits."""
    ours = is_python_engine(engine)
    if not ours:
        patching.original("Instrument", "setPricingEngine")(state.in_cpp, engine)
    if state.frozen:
        state.waiting = (engine,)
        return
    state.binding = Binding(state, engine) if ours else None
    if ours:
        patching.original("Instrument", "setPricingEngine")(state.in_cpp, None)
        for composite in list(state.composites or ()):
            assert composite.sum_legs is not None
            composite.sum_legs(composite)
    _notify(state)


def _notify(state: State) -> None:
    if state.trigger is not None:
        state.trigger.setValue(state.trigger.value() + 1)
    if not state.frozen:  # Thawing is the one way to make a lazy object notify that is always open.
        patching.compiled("LazyObject", "freeze")(state.in_cpp)
        patching.compiled("LazyObject", "unfreeze")(state.in_cpp)


def _thaw(state: State) -> None:
    waiting, state.waiting, state.frozen = state.waiting, (), False
    if waiting:
        set_engine(state, *waiting)


def _deep_update(instrument: Any) -> None:
    """Do for Python's results what ``deepUpdate`` does for those in C++, which goes through a composite's legs."""
    if (state := state_of(instrument)) is not None:
        for leg, _ in state.legs or ():
            _deep_update(leg)
        if state.binding is not None:
            state.binding.deep_update()


def _is_priced_in_python(state: State | None) -> TypeGuard[State]:
    """Whether an instrument has a Python engine, or waits for one."""
    return state is not None and (state.binding is not None or bool(state.waiting))


def _is_written_in_python(instrument: Any) -> bool:
    """Whether it is a `PythonInstrument`, even one from before this module was reloaded."""
    return hasattr(type(instrument), "_qlext_binding")


def install() -> None:
    """Hook the methods of ``ql.Instrument``. Those of an instrument with no Python engine go straight to C++."""
    set_in_cpp = patching.compiled("Instrument", "setPricingEngine")
    is_expired_in_cpp = patching.compiled("Instrument", "isExpired")
    freeze_in_cpp, unfreeze_in_cpp, recalculate_in_cpp = (
        patching.compiled("LazyObject", name) for name in ("freeze", "unfreeze", "recalculate")
    )

    def setPricingEngine(self: Any, arg2: Any) -> None:  # The argument has SWIG's name.
        if not is_python_engine(arg2) and not _is_priced_in_python(state_of(self)):
            set_in_cpp(self, arg2)
        elif _is_written_in_python(original := original_of(self)):
            PythonInstrument.setPricingEngine(original, arg2)
        elif type(original) is ql.Instrument and is_python_engine(arg2):
            raise Error(UNKNOWN_INSTRUMENT)
        else:
            set_engine(register(original), arg2)

    def freeze(self: Any) -> None:
        freeze_in_cpp(self)
        if issubclass(type(self), ql.Instrument):
            register(self).frozen = True
        elif (state := state_of(self)) is not None:
            state.frozen = True

    def unfreeze(self: Any) -> None:
        if (state := state_of(self)) is not None:
            _thaw(state)
        unfreeze_in_cpp(self)

    def recalculate(self: Any) -> None:
        if not _is_priced_in_python(state := state_of(self)):
            recalculate_in_cpp(self)
            return
        frozen = state.frozen
        _thaw(state)
        try:
            if state.binding is None:
                recalculate_in_cpp(self)
            else:
                state.binding.forget()
                state.binding.outcome(self)
                _notify(state)
        finally:
            if frozen:
                freeze(self)

    def deepUpdate(self: Any) -> None:
        patching.compiled("LazyObject", "deepUpdate")(self)
        _deep_update(self)

    def isExpired(self: Any) -> bool:
        if type(self) is ql.Instrument and _is_written_in_python(original := original_of(self)):
            return original.isExpired()
        return is_expired_in_cpp(self)

    for hook in (setPricingEngine, isExpired):
        patching.replace("Instrument", hook.__name__, hook)
    for method in (freeze, unfreeze, recalculate):
        patching.replace("LazyObject", method.__name__, method)
    if patching.exists("LazyObject", "deepUpdate"):
        patching.replace("LazyObject", "deepUpdate", deepUpdate)
    served = [(class_name, name) for class_name, names in _SERVED.items() for name in names.split()]
    for class_name, name in served + [pair for pair in _SERVED_WHERE_PRESENT if patching.exists(*pair)]:
        patching.replace(class_name, name, _serving(name, patching.compiled(class_name, name)))
    if patching.exists("Instrument", "pricingEngine"):
        patching.replace(
            "Instrument", "pricingEngine", _engine_getter(patching.compiled("Instrument", "pricingEngine"))
        )


def _serving(name: str, in_cpp: patching.Method) -> patching.Method:
    def method(self: Any) -> Any:
        if (state := state_of(self)) is None or state.binding is None:
            return in_cpp(self)
        return state.binding.outcome(self).result(name)

    return method


def _engine_getter(in_cpp: patching.Method) -> patching.Method:
    def method(self: Any) -> Any:
        binding = binding_of(self)
        return in_cpp(self) if binding is None else binding.engine

    return method


class PythonInstrument(ql.Stock):
    """The base of instruments that are written in Python. C++ sees a stock whose quote is their price."""

    def __init__(self, observables: Iterable[Any] = ()) -> None:
        trigger, reference = ql.SimpleQuote(0.0), weakref.ref(self)
        price = ql.DerivedQuote(ql.QuoteHandle(trigger), lambda _: _price(reference()))
        super().__init__(ql.QuoteHandle(price))
        state = register(self)
        state.observables, state.trigger = tuple(observables), trigger
        set_engine(state, _NoEngine())

    def setPricingEngine(self, engine: Any) -> None:
        """Set one of qlext's engines, or None."""
        if engine is not None and not is_python_engine(engine):
            raise Error(f"{type(self).__name__} takes only qlext's engines, not {type(engine).__name__}")
        set_engine(register(self), _NoEngine() if engine is None else engine)

    @property
    def _qlext_binding(self) -> Any:
        return binding_of(self)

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
