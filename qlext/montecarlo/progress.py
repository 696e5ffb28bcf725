"""A progress bar for long runs."""

import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import Any

from qlext.errors import Error

Report = Callable[[int, int], object]
#: None for a bar on long runs in a terminal or notebook; True or False; or a function of the work done and planned.
Progress = bool | Report | None

_PATIENCE = 1.0  # In seconds. A run that is shorter shows no bar unless one is asked for.


def checked(progress: Any) -> Progress:
    """Return ``progress`` if it is one."""
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise Error(f"progress must be None, True, False or a function of (done, total); got {progress!r}")
    return progress


@contextmanager
def reporting(progress: Progress, title: str) -> Iterator[Report]:
    """A function to call with the work done and planned."""
    if callable(progress):
        yield progress
    elif progress or (progress is None and _watched()):
        with closing(_Bar(title, 0.0 if progress else _PATIENCE)) as bar:
            yield bar.update
    else:
        yield silent


def silent(done: int, total: int) -> None:
    """Report nothing."""


def _watched() -> bool:
    stream = sys.stderr
    return stream is not None and (stream.isatty() or type(stream).__module__.startswith("ipykernel"))


class _Bar:
    """It is made only once it is due, so that a book of quick prices pays nothing for it."""

    def __init__(self, title: str, delay: float) -> None:
        self._title, self._due = title, time.monotonic() + delay
        self._shown: Any = None

    def update(self, done: int, total: int) -> None:
        if self._shown is not None:
            self._shown.total = total
            if (widget := getattr(self._shown, "container", None)) is not None:  # It does not follow the total itself.
                widget.children[1].max = total
            self._shown.update(done - self._shown.n)
        elif time.monotonic() >= self._due:
            self._shown = _tqdm(desc=self._title, initial=done, total=total, unit="", unit_scale=True, miniters=0)

    def close(self) -> None:
        if self._shown is not None:
            self._shown.close()


def _tqdm(**options: Any) -> Any:
    """A line of text, or a widget in a notebook that has them."""
    with warnings.catch_warnings(action="ignore"):  # It warns of a notebook without widgets, where text does as well.
        from tqdm.auto import tqdm

    class Quiet(tqdm):
        monitor_interval = 0  # No thread of its own, which would still be alive at a later fork.

    Quiet.set_lock(threading.RLock())  # Its own lock would fix the start method of the user's processes.
    return Quiet(**options)
