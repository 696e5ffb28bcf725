"""Copies of the arguments that C++ takes by value.

The caller may reuse a list or an array. Less plainly, ``vector[0]`` is a view of the vector's memory, so even a
``ql.Date`` can change, or dangle, after it has been passed.
"""

import numbers
from typing import Any

import numpy as np
import QuantLib as ql

from qlext_adapters.quantlib.patching import quantlib_class

# Popping from a vector is the one copy constructor that SWIG gives these classes.
_VECTORS = {
    ql.Date: ql.DateVector,
    ql.Period: ql.PeriodVector,
    ql.Calendar: ql.CalendarVector,
    ql.QuoteHandle: ql.QuoteHandleVector,
    ql.RelinkableQuoteHandle: ql.RelinkableQuoteHandleVector,
}


def copied(value: Any) -> Any:
    """``value``, safe from later changes. Any iterable becomes a tuple, and what C++ shares stays shared."""
    if type(value) in _VECTORS:  # Python has no way to change one that owns its memory.
        return value if value.thisown else _VECTORS[type(value)](1, value).pop()
    if hasattr(value, "this"):  # SWIG reads the C++ object, whatever methods Python has added.
        kind: Any = quantlib_class(value) if _is_sequence(value) else None
        if hasattr(kind, "__iter__"):
            return tuple(map(copied, kind.__iter__(value)))
        return tuple(ql.Array(value)) if kind is ql.Array else value
    return tuple(map(copied, value)) if _is_sequence(value) else value


def _is_sequence(value: Any) -> bool:
    """Whether ``value`` has the methods of a vector or an array."""
    has_items = hasattr(type(value), "__iter__") or hasattr(type(value), "__getitem__")
    return has_items and not isinstance(value, str | bytes | numbers.Number | np.generic)
