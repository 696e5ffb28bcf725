"""The terms of QuantLib's dividends.

A ``ql.FractionalDividend`` has no getter for its rate, and a ``ql.DividendSchedule`` hands it back as a plain
``ql.Dividend``, perhaps after Python has dropped the object that built it. So its rate is kept by its address in C++.
"""

from typing import Any

import QuantLib as ql

from qlext_adapters.errors import Error
from qlext_adapters.quantlib import patching
from qlext_adapters.quantlib.identity import pointer_of

# An entry outlives its dividend, but is replaced before it could be read for another: only these dividends look here.
_rates: dict[int | None, float] = {}


def install() -> None:
    """Start recording."""
    construct = patching.original("FractionalDividend", "__init__")

    def __init__(self: Any, rate: float, date: ql.Date) -> None:
        construct(self, rate, date)
        _rates[_address(self)] = float(rate)

    patching.replace("FractionalDividend", "__init__", __init__)


def cash_and_rate(dividend: Any) -> tuple[float, float]:
    """What a dividend pays in cash, and as a share of the spot."""
    try:
        return dividend.amount(), 0.0
    except RuntimeError:  # One that is a share of the spot has no amount.
        if (rate := _rates.get(_address(dividend))) is None:
            raise Error(
                "this ql.FractionalDividend was built before import qlext, so its rate cannot be read;"
                " build it after the import"
            ) from None
        return 0.0, rate


def _address(dividend: Any) -> int | None:
    return pointer_of(ql.DividendSchedule(1, dividend).pop())
