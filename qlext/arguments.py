"""Checks of the arguments that several public classes share."""

import datetime
import itertools
import secrets
from collections.abc import Iterable
from typing import Any

import QuantLib as ql

from qlext.dynamics.heston.schemes.base import Scheme
from qlext.errors import Error, choice, count
from qlext.montecarlo.threads import all_cores
from qlext_adapters.quantlib.copying import copied

MAX_DATES = 50_000
_MAX_THREADS = 1024
_TRAITS = {"pr": "pseudorandom", "ld": "lowdiscrepancy"}


def checked_seed(seed: Any) -> int:
    """The seed; or, for zero, a fresh one."""
    return count("seed", seed, 0, 2**64 - 1) or 1 + secrets.randbits(52)


def checked_threads(threads: Any) -> int:
    """The number of threads; all cores for None."""
    return all_cores() if threads is None else count("threads", threads, 1, _MAX_THREADS)


def checked_traits(traits: Any) -> str | None:
    """The long spelling of QuantLib's traits."""
    if traits is None:
        return None
    spelling = choice("traits", traits, [*_TRAITS.values(), *_TRAITS])
    return _TRAITS.get(spelling, spelling)


def checked_scheme(scheme: Any) -> Scheme | None:
    """A scheme, or None."""
    if scheme is not None and not isinstance(scheme, Scheme):
        raise Error(f"scheme must be a scheme object, such as qlext.QuadraticExponential(); got {scheme!r}")
    return scheme


def checked_date(name: str, date: Any) -> ql.Date:
    """A ``ql.Date``, from one or from a ``datetime.date``."""
    if isinstance(date, ql.Date) and date != ql.Date():
        return copied(date)
    if isinstance(date, datetime.date) and 1900 < date.year < 2200:
        return ql.Date(date.day, date.month, date.year)
    raise Error(f"{name} must be a ql.Date or a datetime.date, got {date!r}")


def listed(name: str, items: Any, what: str) -> list[Any]:
    """The items of a list, an array, a ``ql.Schedule`` or the like."""
    if isinstance(items, str) or not (isinstance(items, Iterable) or hasattr(items, "__getitem__")):
        raise Error(f"{name} must be a sequence of {what}, got {type(items).__name__}")
    return list(items)


def checked_dates(name: str, dates: Any, fewest: int = 0, increasing: bool = True) -> tuple[ql.Date, ...]:
    """Some dates. Unless they must be ``increasing``, they are sorted."""
    checked = [checked_date(f"each of {name}", date) for date in listed(name, dates, "dates")]
    if not fewest <= len(checked) <= MAX_DATES:
        raise Error(
            f"{name} must hold at least {fewest} dates and at most the limit of {MAX_DATES:,}; got {len(checked)}"
        )
    for earlier, later in itertools.pairwise(checked):
        if increasing and later <= earlier:
            raise Error(f"{name} must increase, but {later.ISO()} follows {earlier.ISO()}")
    return tuple(sorted(checked))
