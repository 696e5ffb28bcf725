"""Running work on threads, so that an interrupt or an error stops them all at once."""

import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, Executor, Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

_Result = TypeVar("_Result")
_this_thread = threading.local()


def all_cores() -> int:
    """How many cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def checkpoint() -> None:
    """Leave the task if this thread belongs to a `pool` that has been given up."""
    stop = getattr(_this_thread, "stop", None)
    if stop is not None and stop.is_set():
        raise CancelledError


@contextmanager
def pool(threads: int) -> Iterator[Executor | None]:
    """Threads that end with the block, so none is alive at a later fork. None stands for this thread alone."""
    if threads <= 1:
        yield None
        return
    stop = threading.Event()
    executor = ThreadPoolExecutor(threads, "qlext", setattr, (_this_thread, "stop", stop))
    try:
        yield executor
    finally:
        stop.set()
        executor.shutdown(cancel_futures=True)


def in_order(
    executor: Executor | None, function: Callable[..., _Result], tasks: Iterable[tuple[Any, ...]], ahead: int
) -> Generator[_Result, None, None]:
    """``function(*task)`` for each task, with at most ``ahead`` of them submitted and not yet returned."""
    if executor is None:
        yield from (function(*task) for task in tasks)
        return
    pending: deque[Future[_Result]] = deque()
    try:
        for task in tasks:
            pending.append(executor.submit(function, *task))
            if len(pending) >= ahead:
                yield pending[0].result()
                pending.popleft()
        while pending:
            yield pending[0].result()
            pending.popleft()
    finally:
        for future in pending:
            future.cancel()
