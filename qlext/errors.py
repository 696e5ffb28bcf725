"""Errors, and the checks of numeric arguments that raise them."""

import math
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np

from qlext_adapters.errors import AccuracyWarning, Error, UntestedVersionWarning

__all__ = ["AccuracyWarning", "Error", "UntestedVersionWarning", "choice", "count", "flag", "positive", "real"]


def real(name: str, value: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """Return ``value`` as a finite float in ``[low, high]``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise Error(f"{name} must be a finite number, got {value!r}")
    if not low <= float(value) <= high:
        allowed = f"at least {low:g}" if high == math.inf else f"between {low:g} and {high:g}"
        raise Error(f"{name} must be {allowed}, got {value!r}")
    return float(value)


def positive(name: str, value: Any) -> float:
    """Return ``value`` as a finite float above zero."""
    if real(name, value) <= 0:
        raise Error(f"{name} must be positive, got {value!r}")
    return float(value)


def count(name: str, value: Any, low: int, high: int) -> int:
    """Return ``value`` as an int in ``[low, high]``. NumPy integers and floats such as 1e6 will do."""
    if not real(name, value).is_integer():
        raise Error(f"{name} must be a whole number, got {value!r}")
    if not low <= int(value) <= high:
        raise Error(f"{name} must be at least {low:,} and at most the limit of {high:,}, got {value!r}")
    return int(value)


def flag(name: str, value: Any) -> bool:
    """Return ``value`` as a bool, refusing what is only truthy, such as the string "False"."""
    if not isinstance(value, numbers.Integral | np.bool_) or value not in (0, 1):
        raise Error(f"{name} must be True or False, got {value!r}")
    return bool(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """Return the one of ``options`` that ``value`` spells, in any letter case."""
    if not isinstance(value, str) or value.lower() not in options:
        raise Error(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")
    return value.lower()
