"""QuantLib's observer pattern, for Python objects."""

import itertools
import weakref
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, Generic, TypeVar

import QuantLib as ql

_Value = TypeVar("_Value")
_versions = itertools.count(1)


@cache
def _evaluation_date() -> Any:
    """An observable that moves with the evaluation date, which Python cannot observe directly."""
    return ql.BlackConstantVol(0, ql.NullCalendar(), 0.0, ql.Actual365Fixed())


class Lazy(Generic[_Value]):
    """A value that is kept until one of ``observables`` or the evaluation date moves.

    After each such move, ``trigger`` moves too. C++ holds this object only weakly, so it is freed with its owner.
    """

    def __init__(self, observables: Iterable[Any]) -> None:
        self.trigger = ql.SimpleQuote(0.0)
        self._version = 0
        self._kept: tuple[int, _Value] | None = None
        reference = weakref.ref(self)

        def notified() -> None:
            if (alive := reference()) is not None:
                alive.update()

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

    def get(self, calculate: Callable[[], _Value], frozen: bool = False) -> _Value:
        """The value. If ``frozen``, one that is out of date will do."""
        kept, version = self._kept, self._version
        if kept is None or not (frozen or kept[0] == version):
            kept = self._kept = version, calculate()
        return kept[1]

    def forget(self) -> None:
        """Drop the value."""
        self._kept = None
