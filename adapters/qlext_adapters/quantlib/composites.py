"""``ql.CompositeInstrument`` with legs that C++ cannot price: once it has one, Python adds up the legs."""

import weakref
from collections.abc import Iterable
from typing import Any, NamedTuple

import QuantLib as ql

from qlext_adapters.errors import Error
from qlext_adapters.quantlib import patching
from qlext_adapters.quantlib.binding import Engine, Outcome, set_engine
from qlext_adapters.quantlib.identity import State, original_of, plain, register, state_of


class _Total(NamedTuple):
    value: float

    def result(self, name: str) -> float:
        if name != "NPV":
            raise Error(f"{name} not provided for a CompositeInstrument; ask its legs")
        return self.value


class _SumOfLegs(Engine):
    def __init__(self, legs: list[tuple[Any, float]]) -> None:
        self._legs = legs

    def _observables(self) -> Iterable[Any]:
        return (plain(leg) for leg, _ in self._legs)

    def _calculate(self, instrument: Any) -> Outcome:
        return _Total(sum(multiplier * ql.Instrument.NPV(leg) for leg, multiplier in self._legs))


def legs_of(instrument: Any) -> list[tuple[Any, float]] | None:
    """The legs of a composite, each with its multiplier; None for any other instrument."""
    return None if (state := state_of(instrument)) is None else state.legs


def _sum_legs(composite: State) -> None:
    assert composite.legs is not None
    if composite.binding is None or not hasattr(composite.binding.engine, "_legs"):
        set_engine(composite, _SumOfLegs(composite.legs))


def _adding(in_cpp: patching.Method, sign: float) -> patching.Method:
    def method(self: Any, instrument: Any, multiplier: float = 1.0) -> None:
        in_cpp(self, instrument, multiplier)
        composite = state_of(self)
        if composite is None or composite.legs is None:  # Built before the hooks, so its legs are not all known.
            return
        if instrument is None:  # An old QuantLib refuses it only when it is priced.
            return
        # SWIG also takes a wrapper that passes on an instrument's attributes.
        instrument = original_of(instrument if issubclass(type(instrument), ql.Instrument) else plain(instrument))
        leg = register(instrument)
        composite.legs.append((instrument, sign * multiplier))
        leg.composites = leg.composites or weakref.WeakSet()
        leg.composites.add(composite)
        if composite.binding is not None:
            composite.binding.watch(leg.in_cpp)
        elif leg.binding is not None:
            _sum_legs(composite)

    return method


def install() -> None:
    """Start recording legs."""
    construct = patching.original("CompositeInstrument", "__init__")

    def __init__(self: Any) -> None:
        construct(self)
        state = register(self)
        state.legs, state.sum_legs = state.legs or [], _sum_legs

    patching.replace("CompositeInstrument", "__init__", __init__)
    for name, sign in (("add", 1.0), ("subtract", -1.0)):
        patching.replace("CompositeInstrument", name, _adding(patching.original("CompositeInstrument", name), sign))
