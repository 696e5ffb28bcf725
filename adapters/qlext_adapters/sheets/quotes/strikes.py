"""Strikes as prices, as moneyness or as deltas."""

import re

import numpy as np

from qlext_adapters.sheets.cells.axis_labels import Pillar, pillar_of
from qlext_adapters.sheets.cells.entries import Column, Table
from qlext_adapters.sheets.cells.headings import PUT, key, says_percent
from qlext_adapters.sheets.request import Questions, Request

STRIKE_UNITS = ("price", "spot", "forward")

MAX_STRIKE_RATIO = 100.0
_MAX_NEAREST_STRIKE_RATIO = 3.0
_NEARLY = 1.1  # A chain of one side only may stop short of the spot.
_LEAST_PERCENT = 10.0  # A moneyness above this is in percent.
_MONEYNESS = re.compile(r"moneyness|mny|relative|log|^(?:ln)?k[sf]0?$|spot|forward|fwd")
_LOGARITHM = re.compile(r"log|^lnk")
_OF_FORWARD = re.compile(r"forward|fwd|kf$")
_OF_SPOT = re.compile(r"spot|ks0?$")


def by_delta(table: Table) -> bool:
    """Tell whether the strikes are deltas."""
    column = table.columns["strike"]
    pillars = [pillar for text in column.distinct() if (pillar := pillar_of(text))]
    named = "delta" in column.heading.casefold()
    return named or any(pillar.kind != "atm" for pillar in pillars) or len(pillars) == len(column.distinct())


def pillars_of(table: Table) -> list[Pillar]:
    """Return the pillar of each entry. A plain number is a put's delta if its sign or its type says so."""
    column, pillars = table.columns["strike"], []
    scale = 100 if np.nanmax(np.abs(column.values), initial=0) > 1 else 1
    for entry, (text, value, side) in enumerate(zip(column.texts, column.values, table["type"], strict=True)):
        pillar = pillar_of(text)
        if pillar is None and 0 < abs(value) < scale:
            if not (side or (column.values < 0).any()):
                raise column.cell(entry).error("does not say whether it is a call's delta or a put's; write 25C or 25P")
            pillar = Pillar("put" if value < 0 or side == PUT else "call", abs(value) / scale)
        if pillar is None:
            raise column.cell(entry).error("is not a delta, such as ATM, 25D RR, 25D BF, 10C or 10P")
        pillars.append(pillar)
    return pillars


def read_strikes(table: Table, spot: float | None, request: Request, questions: Questions) -> bool:
    """Set the strikes to prices; or to shares of the forward, and then return True."""
    column = table.columns["strike"]
    at_the_money = np.isin(column.texts, [text for text in column.distinct() if pillar_of(text)])
    if (unread := np.isnan(column.values) & ~at_the_money).any():
        raise column.first(unread).error("is not a number")
    if request.strike_scale is not None:
        column.values = np.round(column.values * request.strike_scale, 10)
    in_percent = says_percent(column.heading) or any("%" in text for text in column.distinct())
    unit = request.strike_unit or _unit(
        column, bool(in_percent or at_the_money.any()), spot, table.is_matrix, questions
    )
    if unit == "price":
        if in_percent or at_the_money.any():
            raise column.cell(0).error("is a moneyness, though strikeUnit='price'")
        table.skip(column.values <= 0, "no strike")
        return False

    values = column.values / (100 if in_percent or np.nanmax(np.abs(column.values)) > _LEAST_PERCENT else 1)
    if _LOGARITHM.search(key(column.heading)):
        values = np.exp(np.minimum(values, MAX_STRIKE_RATIO))
    elif np.nanmin(values) <= 0:
        if not in_percent:
            raise column.first(values <= 0).error(
                "could be a log-moneyness or a distance from the money; head the column 'log moneyness', or write -10%"
            )
        values = 1 + values
    values[at_the_money] = 1.0
    check_strikes(column, values, 1.0)
    # Rounding gives 95% of 5,000 the very bits of 4,750.
    column.values = values if unit == "forward" else np.round(values * (spot or 1.0), 10)
    return unit == "forward"


def ask_for_scale(column: Column, spot: float, request: Request, questions: Questions) -> None:
    """Ask for the power of ten that brings the strikes about the spot, if none is near it as they stand."""
    low, high = column.values.min(), column.values.max()
    if np.abs(np.log(column.values / spot)).min() <= np.log(_MAX_NEAREST_STRIKE_RATIO):
        return
    scale = 10.0 ** np.round(np.log10(spot / np.median(column.values)))
    if low * scale / _NEARLY <= spot <= high * scale * _NEARLY:
        cause = f"is far from the spot of {spot:g}, as all the strikes are"
        if any(low <= centre <= high for centre in (1, 100)):
            cause += " (if they are a moneyness, pass strikeUnit='spot' or 'forward' instead)"
        questions.ask(column.cell(0).error(cause), strikeScale=f"{scale * (request.strike_scale or 1):g}")
        column.values = column.values * scale


def check_strikes(column: Column, strikes: np.ndarray, spot: float, limit: float = MAX_STRIKE_RATIO) -> None:
    """Refuse strikes that are not in the units of the spot."""
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = np.nan_to_num(np.exp(np.abs(np.log(strikes / spot))), nan=np.inf, posinf=np.inf)
    if (far := ratios > (limit if ratios.min() <= _MAX_NEAREST_STRIKE_RATIO else 0)).any():
        raise column.first(far).error(
            f"is a strike of {strikes[far][0]:g}, far from the spot of {spot:g}. For a moneyness pass"
            " strikeUnit='spot' or 'forward'; for other units, strikeScale; if a thousands separator is the cause, see"
            " decimalMark"
        )


def _unit(column: Column, is_relative: bool, spot: float | None, is_matrix: bool, questions: Questions) -> str:
    name = key(column.heading)
    if _OF_FORWARD.search(name) or "atmf" in map(key, column.distinct()):
        return "forward"
    if _LOGARITHM.search(name) and not _OF_SPOT.search(name):
        questions.ask(f"{column.heading!r} could be against the spot or the forward", strikeUnit="'spot' or 'forward'")
    if is_relative or _MONEYNESS.search(name):
        return "spot"
    if not is_matrix or spot is None or "strike" in name or name == "k":
        return "price"
    # Unexplained labels of a matrix are a moneyness if they lie about 1 or 100, and the spot does not.
    low, high = column.values.min(), column.values.max()
    centre = next((centre for centre in (1.0, 100.0) if low <= centre <= high), None)
    if centre is None or centre == spot:
        return "price"
    if low / _MAX_NEAREST_STRIKE_RATIO < spot < high * _MAX_NEAREST_STRIKE_RATIO:
        cause = f"the labels from {low:g} to {high:g} could be strikes, or a moneyness against the spot of {spot:g}"
        questions.ask(cause, strikeUnit="'price' or 'spot'")
    return "spot"
