"""Percent or decimal."""

import statistics
from collections.abc import Mapping
from decimal import Decimal

from qlext_adapters.sheets.columns import says_percent
from qlext_adapters.sheets.table import Cell

# Figures without a unit are decimals only where percent is far-fetched.
_BARE_VOLATILITY = 3.0
_BARE_MEDIAN_VOLATILITY = 1.0
_BARE_RATE = 0.1

_MAX_VOLATILITY = 10.0
_MAX_VOLATILITY_RATIO = 20.0
MAX_RATE = 1.0


def volatilities(figures: Mapping[Cell, float], unit: str | None) -> dict[Cell, float]:
    """Return a column of volatilities as decimals."""
    for cell, figure in figures.items():
        if figure <= 0:
            raise cell.error("is not a positive volatility; leave the cell empty if there is no quote")
    if unit is None:
        bare = {cell: figure for cell, figure in figures.items() if not in_percent(cell)}
        if bare and (
            max(bare.values()) > _BARE_VOLATILITY or statistics.median(bare.values()) > _BARE_MEDIAN_VOLATILITY
        ):
            raise max(bare, key=bare.__getitem__).error(_ask("volatilityUnit"))
        headed = {cell: figure for cell, figure in figures.items() if cell not in bare and "%" not in cell.text}
        if headed and statistics.median(headed.values()) < _BARE_MEDIAN_VOLATILITY:
            raise next(iter(headed)).error("is small for a column headed as percent, so " + _ask("volatilityUnit"))
    values = _decimals(figures, unit)
    median = statistics.median(values.values())
    for cell, value in values.items():
        if value > _MAX_VOLATILITY:
            raise cell.error(f"is a volatility of {value:.0%}, above {_MAX_VOLATILITY:.0%}; see volatilityUnit")
        if not 1 / _MAX_VOLATILITY_RATIO <= value / median <= _MAX_VOLATILITY_RATIO:
            raise cell.error(
                f"is a volatility of {value:.2%} where the median is {median:.2%};"
                " does the column mix percent and decimals?"
            )
    return values


def rates(figures: Mapping[Cell, float], unit: str | None) -> dict[Cell, float]:
    """Return rates and dividend yields as decimals. If one is in percent, the others must say what they are."""
    if unit is None:
        some_percent = any(map(in_percent, figures))
        for cell, figure in figures.items():
            if figure and not in_percent(cell) and (some_percent or abs(figure) >= _BARE_RATE):
                raise cell.error(_ask("rateUnit"))
    # The unit is given for the columns that lack one, so it does not overrule the other's heading.
    values = _decimals(figures, unit) | _decimals({c: f for c, f in figures.items() if in_percent(c)}, None)
    for cell, value in values.items():
        if abs(value) > MAX_RATE:
            raise cell.error(f"is a rate of {value:.0%}, beyond {MAX_RATE:.0%}; see rateUnit")
    return values


def in_percent(cell: Cell) -> bool:
    """Tell whether the cell or its heading says percent."""
    return "%" in cell.text or says_percent(cell.heading)


def _decimals(figures: Mapping[Cell, float], unit: str | None) -> dict[Cell, float]:
    def scaled(cell: Cell) -> bool:
        return "%" in cell.text or (unit == "percent" if unit else in_percent(cell))

    # Shifting the decimal point gives 25.3% the very bits of 0.253; dividing by 100 does not.
    return {c: float(Decimal(repr(f)).scaleb(-2)) if scaled(c) else f for c, f in figures.items()}


def _ask(argument: str) -> str:
    return f"could be in percent or a decimal; pass {argument}='percent' or {argument}='decimal'"
