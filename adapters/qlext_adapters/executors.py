"""Executors and Dask clients, behind one interface."""

from concurrent.futures import Executor
from typing import Any

from qlext_adapters.errors import Error


def as_executor(given: Any) -> Executor | None:
    """Return None, a ``concurrent.futures.Executor``, or a ``distributed.Client`` as one."""
    if given is None or isinstance(given, Executor):
        return given
    if callable(getattr(given, "get_executor", None)):
        return given.get_executor(pure=False)
    raise Error(f"executor must be a concurrent.futures.Executor or a distributed.Client, got {type(given).__name__}")
