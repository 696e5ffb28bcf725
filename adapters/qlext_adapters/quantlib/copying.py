"""Copies of the arguments that C++ takes by value.

The caller may reuse a list or an array. Less plainly, ``vector[0]`` is a view of the vector's memory, so even a
``ql.Date`` can change, or dangle, after it has been passed.
"""

import numbers
from typing import Any

import numpy as np
import QuantLib as ql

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
    return tuple(map(copied, value)) if _is_sequence(value) else value


def _is_sequence(value: Any) -> bool:
    """Whether SWIG would read ``value`` as a vector or an array."""
    kind = type(value)
    if hasattr(kind, "thisown"):
        return hasattr(kind, "__iter__") or isinstance(value, ql.Array)
    is_scalar = isinstance(value, str | bytes | numbers.Number | np.generic)
    return not is_scalar and (hasattr(kind, "__iter__") or hasattr(kind, "__getitem__"))
