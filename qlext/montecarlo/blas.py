"""Keeping BLAS to one thread.

Its own threads would not obey the engine's ``threads``, would change the last bits of a regression with their number,
and gain nothing on such small matrices.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_lock = threading.RLock()


@cache
def _libraries() -> Any:
    """Looking for them takes milliseconds."""
    import scipy.linalg  # noqa: F401  Only a library that is loaded can be limited.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """For a piece of linear algebra. The limit may be the whole process's, so threads take turns in here."""
    with _lock, _libraries().limit(limits=1):
        yield
