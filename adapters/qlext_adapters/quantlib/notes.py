"""What qlext knows of a QuantLib object, kept where the user's own code does not meet it.

A proxy's only attribute is ``this``, SWIG's pointer to C++, and code that pickles, copies or guards a subclass counts
on that. So the notes travel inside ``this``: SWIG follows a ``this`` that has a ``this`` of its own. A shallow copy
then shares the notes as it shares the C++ object, and whatever leaves out the pointer leaves out the notes.
"""

from operator import attrgetter
from typing import Any


class _NotedPointer:
    """SWIG's pointer, and a dictionary."""

    __slots__ = ("qlext_notes", "this")

    def __init__(self, pointer: Any, notes: dict[str, Any]) -> None:
        self.this, self.qlext_notes = pointer, notes

    acquire, append, disown, next, own = (
        property(attrgetter(f"this.{name}")) for name in ("acquire", "append", "disown", "next", "own")
    )

    def __eq__(self, other: object) -> bool:
        return bool(self.this == getattr(other, "this", other))

    def __int__(self) -> int:
        return int(self.this)

    def __repr__(self) -> str:
        return repr(self.this)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.this.__reduce_ex__(protocol)


def noted(proxy: Any, name: str) -> Any:
    """A note on ``proxy``, or None."""
    notes = getattr(getattr(proxy, "this", None), "qlext_notes", None)
    return None if notes is None else notes.get(name)


def note(proxy: Any, **notes: Any) -> None:
    """Add notes to ``proxy``, whatever its class does about setting attributes."""
    if hasattr(proxy.this, "qlext_notes"):
        proxy.this.qlext_notes.update(notes)
    else:
        object.__setattr__(proxy, "this", _NotedPointer(proxy.this, notes))
