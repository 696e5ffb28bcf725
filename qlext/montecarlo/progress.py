"""A progress bar for long runs."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from qlext.errors import Error

Report = Callable[[int, int], object]
#: None for a bar on long runs in a terminal or notebook; True or False; or a function of the work done and planned.
Progress = bool | Report | None

_PATIENCE, _REFRESH, _WIDTH = 1.0, 0.1, 30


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
        bar = _Bar(title, 0.0 if progress else _PATIENCE)
        try:
            yield bar.update
        finally:
            bar.close()
    else:
        yield silent


def silent(done: int, total: int) -> None:
    """Report nothing."""


def _watched() -> bool:
    stream = sys.stderr
    return stream is not None and (stream.isatty() or type(stream).__module__.startswith("ipykernel"))


class _Bar:
    def __init__(self, title: str, delay: float) -> None:
        self._title, self._start, self._shown = title, time.monotonic(), False
        self._due = self._start + delay

    def update(self, done: int, total: int) -> None:
        now = time.monotonic()
        if now >= self._due or (self._shown and done == total):
            self._due, self._shown = now + _REFRESH, True
            bar = ("#" * (_WIDTH * done // total)).ljust(_WIDTH, ".")
            line = f"{self._title} [{bar}] {done / total:4.0%} of {total:,}, {now - self._start:.0f} s"
            print(f"\r{line:79}", end="", file=sys.stderr, flush=True)

    def close(self) -> None:
        if self._shown:
            print(file=sys.stderr)
