"""Closes by date, from a mapping, a ``ql.RealTimeSeries`` or a ``ql.Index``."""

from collections.abc import Iterable
from typing import Any

import QuantLib as ql


def is_dated(given: Any) -> bool:
    """Whether ``given`` holds its closes by date, and not merely in order."""
    if isinstance(given, ql.Index | ql.RealTimeSeries):
        return True
    keys = given.keys() if callable(getattr(given, "keys", None)) else None  # A pandas Series has keys too.
    return keys is not None and (isinstance(given, dict) or any(not _is_position(key) for key in keys))


def dated_closes(given: Any) -> Iterable[tuple[Any, Any]]:
    """The pairs of a date and a close that ``given`` holds now."""
    series = given.timeSeries() if isinstance(given, ql.Index) else given
    if isinstance(series, ql.RealTimeSeries):
        return zip(series.dates(), series.values(), strict=True)
    return series.items()


def _is_position(key: Any) -> bool:
    return hasattr(key, "__index__")
