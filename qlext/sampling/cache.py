"""Numba's cache on disk, made safe to lose: whatever is wrong with it costs a compilation, and nothing more.

Numba keeps an index for each function, which names a numbered file of machine code for each signature. It writes the
index first and then trusts it, so after a failed write, or a race between processes, the index names other code.
Here every file opens with a *seal*: a hash of its name, of the source that it was made for, and of its contents. A file
of code also holds its own signature. What does not match is not there.
"""

import hashlib
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import caching, types

_SEAL_BYTES = hashlib.sha256().digest_size


class KernelCache(caching.FunctionCache):
    """The cache of one function, for as long as ``stamp`` stays equal. ``failure`` is why a write failed."""

    def __init__(self, function: Callable[..., Any], stamp: list[str]) -> None:
        super().__init__(function)
        self._cache_file = _SealedFiles(self.cache_path, self._impl.filename_base, stamp)
        self.failure: OSError | None = None

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):  # A sound file may still name a class or a module that is gone.
            return super().load_overload(signature, context)
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            super().save_overload(signature, compiled)
        except OSError as failure:
            self.failure = failure.with_traceback(None)

    def _index_key(self, signature: Any, codegen: Any) -> Any:
        return super()._index_key(signature, codegen), _fields(signature)


def _fields(kinds: Any) -> tuple[Any, ...]:
    """Numba knows a named tuple by its class alone, but the machine code holds the order of its fields."""
    return tuple((getattr(each, "fields", ()), _fields(each)) for each in kinds if isinstance(each, types.BaseTuple))


class _SealedFiles(caching.IndexDataCacheFile):
    def load(self, key: Any) -> Any:
        own_key, code = super().load(key) or (None, None)
        return code if own_key == key else None

    def save(self, key: Any, code: Any) -> None:
        super().save(key, (key, code))

    def _load_index(self) -> dict[Any, str]:
        return self._load_data(self._index_name) or {}

    def _save_index(self, overloads: dict[Any, str]) -> None:
        self._save_data(self._index_name, overloads)

    def _load_data(self, name: str) -> Any:
        with suppress(Exception):
            sealed = Path(self._data_path(name)).read_bytes()
            if sealed[:_SEAL_BYTES] == self._seal(name, contents := sealed[_SEAL_BYTES:]):
                return pickle.loads(contents)
        return None

    def _save_data(self, name: str, data: Any) -> None:
        contents = self._dump(data)
        with self._open_for_write(self._data_path(name)) as file:
            file.write(self._seal(name, contents) + contents)

    def _seal(self, name: str, contents: bytes) -> bytes:
        origin = name, self._source_stamp, numba.__version__, llvmlite.__version__
        return hashlib.sha256(repr(origin).encode() + contents).digest()
