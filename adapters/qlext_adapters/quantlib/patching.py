"""Replacing methods of QuantLib's Python classes, once however often it is asked for."""

import functools
from collections.abc import Callable
from typing import Any

import QuantLib as ql

from qlext_adapters.errors import Error

Method = Callable[..., Any]


def original(class_name: str, name: str) -> Method:
    """A method as QuantLib has it."""
    method = getattr(getattr(ql, class_name, None), name, None)
    if method is None:
        raise Error(
            f"QuantLib {ql.__version__} has no {class_name}.{name}, which qlext needs;"
            " upgrade qlext, or install a QuantLib from 1.40 to 1.44"
        )
    return getattr(method, "_qlext_original", method)


def compiled(class_name: str, name: str) -> Method:
    """The C function under an `original` without default arguments. Calling it directly pays for a hook."""
    method = original(class_name, name)
    return getattr(method.__globals__.get("_QuantLib"), f"{class_name}_{name}", method)


def replace(class_name: str, name: str, hook: Method) -> None:
    """Put ``hook`` in the place of a method, or of an earlier hook."""
    method = original(class_name, name)
    functools.update_wrapper(hook, method)
    hook._qlext_original = method  # type: ignore[attr-defined]
    setattr(getattr(ql, class_name), name, hook)


def exists(class_name: str, name: str) -> bool:
    """Whether this QuantLib has a method that not every supported one has."""
    return hasattr(getattr(ql, class_name, None), name)


def quantlib_name(instance: Any) -> str:
    """The name of the QuantLib class that ``instance`` is, whatever Python classes derive from that."""
    classes = type(instance).__mro__
    return next((cls for cls in classes if cls.__module__.startswith("QuantLib")), classes[0]).__name__
