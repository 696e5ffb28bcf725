"""``ql.CompositeInstrument`` with legs that C++ cannot price: once it has one, Python adds up the legs."""

import weakref
from collections.abc import Iterable
from typing import Any, NamedTuple

import QuantLib as ql

from qlext_adapters.errors import Error
from qlext_adapters.quantlib import patching
from qlext_adapters.quantlib.binding import Engine, Outcome, set_engine
from qlext_adapters.quantlib.identity import original_of, register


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
        return (leg for leg, _ in self._legs)

    def _calculate(self, instrument: Any) -> Outcome:
        return _Total(sum(multiplier * ql.Instrument.NPV(leg) for leg, multiplier in self._legs))


def legs_of(instrument: Any) -> list[tuple[Any, float]] | None:
    """The legs of a composite, each with its multiplier; None for any other instrument."""
    return vars(original_of(instrument)).get("_qlext_legs")


def _sum_legs(composite: Any) -> None:
    binding = composite._qlext_binding
    if binding is None or not hasattr(binding.engine, "_legs"):
        set_engine(composite, _SumOfLegs(composite._qlext_legs))


def _adding(in_cpp: patching.Method, sign: float) -> patching.Method:
    def method(self: Any, instrument: Any, multiplier: float = 1.0) -> None:
        in_cpp(self, instrument, multiplier)
        if "_qlext_legs" not in vars(self):  # Built before the hooks, so it may have legs that are not known.
            return
        instrument = original_of(instrument)
        self._qlext_legs.append((instrument, sign * multiplier))
        vars(instrument).setdefault("_qlext_composites", weakref.WeakSet()).add(self)
        if self._qlext_binding is not None:
            self._qlext_binding.watch(instrument)
        elif instrument._qlext_binding is not None:
            _sum_legs(self)

    return method


def install() -> None:
    """Start recording legs."""
    construct = patching.original("CompositeInstrument", "__init__")

    def __init__(self: Any) -> None:
        construct(self)
        self._qlext_legs = []
        register(self)

    patching.replace("CompositeInstrument", "__init__", __init__)
    for name, sign in (("add", 1.0), ("subtract", -1.0)):
        patching.replace("CompositeInstrument", name, _adding(patching.original("CompositeInstrument", name), sign))
    ql.CompositeInstrument._qlext_sum_legs = _sum_legs
