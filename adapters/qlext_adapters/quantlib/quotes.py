"""Moving a user's quote for a moment."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from qlext_adapters.errors import Error
from qlext_adapters.quantlib.binding import binding_of
from qlext_adapters.quantlib.signals import updates_enabled


@contextmanager
def moved(quote: Any, shift: float) -> Iterator[None]:
    """Add ``shift`` to a ``ql.SimpleQuote``. It has its old value afterwards, whatever happens."""
    old = quote.value()
    try:
        quote.setValue(old + shift)
        yield
    finally:
        quote.setValue(old)


@contextmanager
def kept_through_bumps(instrument: Any, read_inputs: Callable[[], object]) -> Iterator[None]:
    """Keep the instrument's results, and any calibration under them, while quotes are moved and put back.

    A lazy curve passes on a notification only if it has been calculated since the last. So the results may count as up
    to date only once all their inputs have been read again. Other instruments calculate anew when they are next asked.
    """
    if not updates_enabled():
        raise Error("QuantLib's updates are disabled, so a curve would not follow its quotes; enable them first")
    restore = binding_of(instrument).saved()
    try:
        yield
    finally:
        read_inputs()
        restore()
