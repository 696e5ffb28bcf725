"""Percent or decimal; cash or units of the underlying."""

from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from qlext_adapters.errors import Error
from qlext_adapters.sheets.cells.entries import Column, Table
from qlext_adapters.sheets.cells.headings import says_percent
from qlext_adapters.sheets.request import Questions

MAX_RATE = 1.0
MAX_VOLATILITY = 10.0

# Figures without a unit are decimals only where percent is far-fetched.
_BARE_VOLATILITY = 3.0
_BARE_MEDIAN_VOLATILITY = 1.0
_BARE_RATE = 0.1

# Where a vendor's solver fails it leaves its first guess or a bound, such as 0.00001 or 999.
_LEAST_VOLATILITY, _SENTINEL = 1e-4, 999.0
_MAX_VOLATILITY_RATIO = 20.0  # To the median, either way.

_DEEP = 0.05  # This far in the money, intrinsic value is beyond any doubt about the forward.
_LEAST_PREMIUM = 0.002  # As a share of the spot. The dearest option of a chain in cash is worth more.

_EITHER = "'percent' or 'decimal'"


def doubt_about_volatilities(column: Column, is_chain: bool) -> Error | None:
    """Return why the unit of a column is not plain, if it is not. A chain's wings may be above 300%."""
    signed, headed = _percent_signs(column)
    real = (column.values > _LEAST_VOLATILITY) & (column.values < _SENTINEL)
    if (bare := real & ~signed & ~headed).any():
        figures = column.values[bare]
        if np.median(figures) > _BARE_MEDIAN_VOLATILITY or (figures.max() > _BARE_VOLATILITY and not is_chain):
            return column.first(bare & (column.values == figures.max())).error("could be in percent or a decimal")
    if (small := real & headed & ~signed).any() and np.median(column.values[small]) < _BARE_MEDIAN_VOLATILITY:
        return column.first(small).error("is small for a column headed as percent, so it could be a decimal")
    return None


def volatility_unit(columns: Sequence[Column], is_chain: bool, questions: Questions | None) -> str | None:
    """Return None if the columns show their unit. Else return the likelier, and add to any ``questions``."""
    for column in columns:
        if doubt := doubt_about_volatilities(column, is_chain):
            if questions is not None:
                questions.ask(doubt, volatilityUnit=_EITHER)
            return "percent" if np.nanmedian(column.values) > _BARE_VOLATILITY else "decimal"
    return None


def scale_volatilities(column: Column, unit: str | None, is_chain: bool, strict: bool) -> None:
    """Set a column's values to decimals, and its placeholders to NaN. If ``strict``, refuse a mix of units."""
    values = decimals(column, unit)
    values[(column.values >= _SENTINEL) | (values <= _LEAST_VOLATILITY)] = np.nan
    if not np.isnan(values).all():
        median = np.nanmedian(values)
        if strict and (median > MAX_VOLATILITY or not is_chain) and (high := values > MAX_VOLATILITY).any():
            cause = f"is a volatility of {values[high][0]:.0%}, above {MAX_VOLATILITY:.0%}; see volatilityUnit"
            raise column.first(high).error(cause)
        if strict and not is_chain and (high := values > median * _MAX_VOLATILITY_RATIO).any():
            raise column.first(high).error(
                f"is a volatility of {values[high][0]:.2%} where the median is {median:.2%};"
                " does the column mix percent and decimals?"
            )
        highest = min(MAX_VOLATILITY, median * _MAX_VOLATILITY_RATIO)
        values[(values < median / _MAX_VOLATILITY_RATIO) | (values > highest)] = np.nan
    column.values = values


def scale_rates(columns: Sequence[Column], unit: str | None, questions: Questions) -> None:
    """Set rates and dividend yields to decimals. If one is in percent, the others must say what they are."""
    declared = [in_percent(column) & column.filled for column in columns]
    if unit is None:
        least = 0 if any(each.any() for each in declared) else _BARE_RATE
        for column, percent in zip(columns, declared, strict=True):
            if (bare := ~percent & (column.values != 0) & (np.abs(column.values) >= least)).any():
                questions.ask(column.first(bare).error("could be in percent or a decimal"), rateUnit=_EITHER)
                unit = "percent"
    for column, percent in zip(columns, declared, strict=True):
        # The unit is given for the columns that lack one, so it does not overrule the other's heading.
        column.values = _shifted(column.values, percent | (unit == "percent"))
        if (beyond := np.abs(column.values) > MAX_RATE).any():
            cause = f"is a rate of {column.values[beyond][0]:.0%}, beyond {MAX_RATE:.0%}; see rateUnit"
            raise column.first(beyond).error(cause)


def priced_in_underlying(table: Table, spot: float, from_prices: bool, questions: Questions) -> bool:
    """Tell whether prices are in units of the underlying, as options on crypto-currencies are, and not in cash."""
    prices, intrinsic = table["price"], table["type"] * (1 - table["strike"] / spot)
    if np.isnan(prices).all():
        return False
    if (deep := (intrinsic > _DEEP) & (prices > 0)).any():
        # At least 1 in units of the underlying, and the spot in cash.
        ratio = np.median(prices[deep] / intrinsic[deep])
        if ratio > spot / 2:
            return False
        if ratio > 1 / 2 and np.nanmedian(prices) < 1:
            return True
        if from_prices:
            raise Error(
                "most options in the money are priced under their intrinsic value. Check the spot and the types; if the"
                " figures are volatilities, map them to 'volatility', 'bidVolatility' or 'askVolatility' with columns"
            )
    is_tiny = bool(np.nanmax(prices) < min(1, _LEAST_PREMIUM * spot))
    if is_tiny and from_prices:
        questions.ask("the prices are tiny beside the spot", priceUnit="'underlying' or 'cash'")
    return is_tiny


def in_percent(column: Column) -> np.ndarray:
    """Tell of each cell whether it or its heading says percent."""
    return np.logical_or(*_percent_signs(column))


def decimals(column: Column, unit: str | None) -> np.ndarray:
    """Return a column's values as decimals. ``unit`` overrules the heading, but not a cell's own percent sign."""
    signed, headed = _percent_signs(column)
    return _shifted(column.values, signed | (unit == "percent" if unit else headed))


def _percent_signs(column: Column) -> tuple[np.ndarray, np.ndarray]:
    headed = {heading: says_percent(heading) for heading in set(column.headings)}
    return np.array(["%" in text for text in column.texts]), np.array([headed[each] for each in column.headings])


def _shifted(figures: np.ndarray, where: np.ndarray) -> np.ndarray:
    # Shifting the decimal point gives 25.3% the very bits of 0.253; dividing by 100 does not.
    values = figures.copy()
    values[where] = [float(Decimal(repr(figure)).scaleb(-2)) for figure in figures[where].tolist()]
    return values
