"""One state for each C++ instrument, however many Python proxies it has.

Each read of a ``ql.InstrumentVector`` makes a new proxy of the same C++ instrument, and so does ``copy.copy``. All of
them share a `State`. Only the proxy that the user built, the *original*, has the class that tells the terms.
"""

import ctypes
import weakref
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import QuantLib as ql

from qlext_adapters.quantlib.notes import note, noted

UNKNOWN_INSTRUMENT = (
    "this instrument came back from C++ as a plain ql.Instrument, so its terms cannot be read;"
    " keep the object that you built, and use that"
)
_HANDED_BACK = (ql.Instrument, ql.VanillaOption)  # By ql.InstrumentVector and by ql.CalibrationPair.
# Their terms have getters, so a proxy with no notes may have a twin with a qlext engine. Old QuantLibs have no swap.
_READ_BY_GETTERS = (ql.VanillaOption, getattr(ql, "VarianceSwap", ql.VanillaOption))


@dataclass(eq=False)
class State:
    """What Python adds to a C++ instrument. It lives as long as a proxy that has it among its notes."""

    #: A plain proxy, through which to call C++.
    in_cpp: Any
    original: Callable[[], Any] = lambda: None
    #: The results of a Python engine.
    binding: Any = None
    frozen: bool = False
    #: An engine that was set while the instrument was frozen, alone in a tuple.
    waiting: tuple[Any, ...] = ()
    #: Of an instrument that is written in Python: what its terms depend on, and the quote that tells C++ of a move.
    observables: tuple[Any, ...] = ()
    trigger: Any = None
    #: Of a composite that was built after the hooks: its legs with their multipliers, and how to sum them in Python.
    legs: list[tuple[Any, float]] | None = None
    sum_legs: Callable[["State"], None] | None = None
    #: The states of the composites that the instrument is a leg of.
    composites: "weakref.WeakSet[State] | None" = None


_states: weakref.WeakValueDictionary[int | None, State] = weakref.WeakValueDictionary()


def state_of(proxy: Any) -> State | None:
    """The state of the instrument behind ``proxy``, if it has one."""
    state = noted(proxy, "state")
    if state is None and (type(proxy) is ql.Instrument or isinstance(proxy, _READ_BY_GETTERS)) and _addresses_hold():
        return _states.get(_address(proxy))
    return state


def register(instrument: Any) -> State:
    """The state of ``instrument``, which is made if need be, and kept for as long as Python keeps ``instrument``."""
    if (state := noted(instrument, "state")) is None:
        state = State(plain(instrument))
        if _addresses_hold():
            state = _states.setdefault(pointer_of(state.in_cpp), state)
        note(instrument, state=state)
    if state.original() is None and type(instrument) is not ql.Instrument:
        state.original = weakref.ref(instrument)
    return state


def original_of(proxy: Any) -> Any:
    """The original behind ``proxy``; or ``proxy`` itself, if there is no other."""
    state = state_of(proxy) if type(proxy) in _HANDED_BACK else None
    return proxy if state is None or (original := state.original()) is None else original


def plain(instrument: Any) -> Any:
    """A new ``ql.Instrument`` for the C++ instrument, from anything that SWIG takes for one."""
    return ql.InstrumentVector(1, instrument).pop()


@cache
def _addresses_hold() -> bool:
    """Whether this build of QuantLib is laid out as `_address` takes it to be.

    If not, no proxy is traced, and one that C++ hands back is refused as an unknown instrument.
    """
    try:
        one, other = (ql.Stock(ql.QuoteHandle()) for _ in range(2))
        return _address(one) == _address(plain(one)) != _address(other)
    except (AttributeError, TypeError):
        return False


def _address(instrument: Any) -> int | None:
    """Where the C++ instrument is. The vector casts it to ``Instrument``, which is the same for any proxy."""
    return pointer_of(plain(instrument))


def pointer_of(proxy: Any) -> int | None:
    """SWIG gives only the address of a proxy's own ``shared_ptr``, whose first word is the pointer that it holds."""
    return ctypes.c_void_p.from_address(int(proxy.this)).value
