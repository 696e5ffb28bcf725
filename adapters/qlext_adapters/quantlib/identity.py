"""From a proxy that C++ hands back to the Python object that the user built.

Each read of a ``ql.InstrumentVector`` makes a new proxy of the same C++ instrument. The terms and the Python engine
are kept on the first proxy, the *original*, so every other proxy must act through that one.
"""

import ctypes
import weakref
from functools import cache
from typing import Any

import QuantLib as ql

UNKNOWN_INSTRUMENT = (
    "this instrument came back from C++ as a plain ql.Instrument, so its terms cannot be read;"
    " keep the object that you built, and use that"
)
_HANDED_BACK = (ql.Instrument, ql.VanillaOption)  # By ql.InstrumentVector and by ql.CalibrationPair.
_originals: weakref.WeakValueDictionary[int | None, Any] = weakref.WeakValueDictionary()


def register(instrument: Any) -> None:
    """Make ``instrument`` the original of its C++ object, for as long as Python keeps it."""
    if "_qlext_is_original" not in vars(instrument) and _addresses_hold():
        _originals[_address(instrument)] = instrument
        instrument._qlext_is_original = True


def original_of(proxy: Any) -> Any:
    """The original behind ``proxy``; or ``proxy`` itself, if there is no other."""
    if type(proxy) not in _HANDED_BACK or "_qlext_is_original" in proxy.__dict__ or not _addresses_hold():
        return proxy
    return _originals.get(_address(proxy), proxy)


@cache
def _addresses_hold() -> bool:
    """Whether this build of QuantLib is laid out as `_address` takes it to be.

    If not, no proxy is traced, and one that C++ hands back is refused as an unknown instrument.
    """
    try:
        one, other = (ql.Stock(ql.QuoteHandle()) for _ in range(2))
        handed_back = ql.InstrumentVector(1, one).pop()
        return _address(one) == _address(handed_back) != _address(other)
    except (AttributeError, TypeError):
        return False


def _address(instrument: Any) -> int | None:
    """Where the C++ instrument is. The vector casts it to ``Instrument``, which is the same for any proxy."""
    return pointer_of(ql.InstrumentVector(1, instrument).pop())


def pointer_of(proxy: Any) -> int | None:
    """SWIG gives only the address of a proxy's own ``shared_ptr``, whose first word is the pointer that it holds."""
    return ctypes.c_void_p.from_address(int(proxy.this)).value
