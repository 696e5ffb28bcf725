"""QuantLib's observer pattern, for Python objects."""

import itertools
import weakref
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, Generic, TypeVar

import QuantLib as ql

from qlext_adapters.quantlib import patching

_Value = TypeVar("_Value")
_versions = itertools.count(1)
_alive: weakref.WeakSet["Lazy[Any]"] = weakref.WeakSet()


@cache
def _evaluation_date() -> Any:
    """An observable that moves with the evaluation date, which Python cannot observe directly."""
    return ql.BlackConstantVol(0, ql.NullCalendar(), 0.0, ql.Actual365Fixed())


def updates_enabled() -> bool:
    """Whether QuantLib's observers hear of a move at once."""
    return not hasattr(ql, "ObservableSettings") or ql.ObservableSettings.instance().updatesEnabled()


class Lazy(Generic[_Value]):
    """A value that is kept until one of ``observables`` or the evaluation date moves.

    After each such move, ``trigger`` moves too. C++ holds this object only weakly, so it is freed with its owner.
    While QuantLib's updates are disabled or deferred a move goes unheard, so the value is calculated at each request.
    """

    def __init__(self, observables: Iterable[Any]) -> None:
        self.trigger = ql.SimpleQuote(0.0)
        self._version = 0
        self._kept: tuple[int, _Value] | None = None
        reference = weakref.ref(self)

        def notified() -> None:
            if (alive := reference()) is not None:
                alive.update()

        observables = list(observables)
        self._nested = [each._qlext_lazy for each in observables if hasattr(each, "_qlext_lazy")]
        self.trigger._qlext_lazy = reference
        _alive.add(self)
        self._observer = ql.Observer(notified)
        for observable in (_evaluation_date(), *observables):
            self._observer.registerWith(observable)

    def watch(self, observable: Any) -> None:
        """Depend on one more thing."""
        self._observer.registerWith(observable)
        self.update()

    def update(self) -> None:
        """Mark the value as out of date."""
        self._version = next(_versions)
        self.trigger.setValue(self._version)

    def deep_update(self) -> None:
        """Mark as out of date the value, and the lazy values that it is made from, such as a calibration."""
        for reference in self._nested:
            if (nested := reference()) is not None:
                nested.deep_update()
        self.update()

    def get(self, calculate: Callable[[], _Value], frozen: bool = False) -> _Value:
        """The value. If ``frozen``, one that is out of date will do."""
        kept, version = self._kept, self._version
        if kept is None or not (frozen or (kept[0] == version and updates_enabled())):
            kept = self._kept = version, calculate()
        return kept[1]

    def saved(self) -> Callable[[], None]:
        """A function that brings back the value, if it is up to date now, and the lazy values that it is made from."""
        kept = self._kept if self._kept is not None and self._kept[0] == self._version else None
        others = [nested.saved() for reference in self._nested if (nested := reference()) is not None]

        def restore() -> None:
            for other in others:
                other()
            if kept is not None:
                self._kept = self._version, kept[1]

        return restore

    def forget(self) -> None:
        """Drop the value."""
        self._kept = None


def install() -> None:
    """Put every value out of date at the end of a period in which QuantLib dropped its notifications."""
    if hasattr(ql, "ObservableSettings"):
        for name in ("enableUpdates", "disableUpdates"):
            patching.replace("ObservableSettings", name, _catching_up(patching.original("ObservableSettings", name)))


def _catching_up(in_cpp: patching.Method) -> patching.Method:
    def method(self: Any, *args: Any, **kwargs: Any) -> None:
        were_dropped = not (self.updatesEnabled() or self.updatesDeferred())
        in_cpp(self, *args, **kwargs)
        if were_dropped:
            for lazy in list(_alive):
                lazy.update()

    return method
