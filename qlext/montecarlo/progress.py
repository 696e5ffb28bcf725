"""A progress bar for long runs."""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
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
        with _bar(title, 0.0 if progress else _PATIENCE) as bar:
            yield partial(_update, bar)
    else:
        yield silent


def silent(done: int, total: int) -> None:
    """Report nothing."""


def _watched() -> bool:
    stream = sys.stderr
    return stream is not None and (stream.isatty() or type(stream).__module__.startswith("ipykernel"))


def _bar(title: str, delay: float) -> Any:
    """A line of text, or a widget in a notebook that has them."""
    with warnings.catch_warnings(action="ignore"):  # It warns of a notebook without widgets, where text does as well.
        from tqdm.auto import tqdm

    class Bar(tqdm):
        monitor_interval = 0  # No thread of its own, which would still be alive at a later fork.

    return Bar(desc=title, delay=delay, miniters=0, unit="", unit_scale=True, file=sys.stderr)


def _update(bar: Any, done: int, total: int) -> None:
    bar.total = total
    if (widget := getattr(bar, "container", None)) is not None:  # It takes its length only when it is made.
        widget.children[1].max, widget.children[1].bar_style = total, ""
    bar.update(done - bar.n)
