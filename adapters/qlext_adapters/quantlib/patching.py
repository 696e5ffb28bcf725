"""Replacing methods of QuantLib's Python classes, once however often it is asked for."""

import functools
import re
import warnings
from collections.abc import Callable
from typing import Any

import QuantLib as ql

from qlext_adapters.errors import Error, UntestedVersionWarning

Method = Callable[..., Any]

#: The first and the last release of QuantLib that the tests pass on.
OLDEST, NEWEST = (1, 40), (1, 44)
_ADVICE = "upgrade qlext, or install a QuantLib from {}.{} to {}.{}".format(*OLDEST, *NEWEST)


def check_version() -> None:
    """Warn of a QuantLib whose classes may take terms, or have methods, that the hooks do not know of."""
    if not OLDEST <= tuple(map(int, re.findall(r"\d+", ql.__version__)[:2])) <= NEWEST:
        message = f"qlext hooks QuantLib's Python classes, and is not tested with QuantLib {ql.__version__}; {_ADVICE}"
        warnings.warn(message, UntestedVersionWarning, stacklevel=2)


def original(class_name: str, name: str) -> Method:
    """A method as QuantLib has it."""
    method = getattr(getattr(ql, class_name, None), name, None)
    if method is None:
        raise Error(f"QuantLib {ql.__version__} has no {class_name}.{name}, which qlext needs; {_ADVICE}")
    return getattr(method, "_qlext_original", method)


def compiled(class_name: str, name: str) -> Method:
    """The C function under an `original` without default arguments. Calling it directly pays for a hook."""
    method = original(class_name, name)
    return getattr(getattr(method, "__globals__", {}).get("_QuantLib"), f"{class_name}_{name}", method)


def replace(class_name: str, name: str, hook: Method) -> None:
    """Put ``hook`` in the place of a method, or of an earlier hook."""
    method = original(class_name, name)
    functools.update_wrapper(hook, method)
    hook._qlext_original = method  # type: ignore[attr-defined]
    setattr(getattr(ql, class_name), name, hook)


def exists(class_name: str, name: str) -> bool:
    """Whether this QuantLib has a method that not every supported one has."""
    return hasattr(getattr(ql, class_name, None), name)


def quantlib_class(instance: Any) -> Any:
    """The QuantLib class that ``instance`` is, whatever Python classes derive from that; or None."""
    return next((cls for cls in type(instance).__mro__ if vars(ql.QuantLib).get(cls.__name__) is cls), None)


def quantlib_name(instance: Any) -> str:
    """The name of its `quantlib_class`, or else of its own."""
    return (quantlib_class(instance) or type(instance)).__name__
