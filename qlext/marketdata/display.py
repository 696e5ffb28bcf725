"""The summary of a set of quotes, and the plot of its smiles."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from qlext.plotting import new_axes

_MOST_IN_LEGEND = 12
_MOST_MARKED = 40  # Strikes of a smile. More are drawn as a plain line.


class Smile(NamedTuple):
    """The quotes of one expiry."""

    expiry: ql.Date
    forward: float
    rate: float
    strikes: np.ndarray
    volatilities: np.ndarray
    bids: np.ndarray
    asks: np.ndarray


def summary(
    smiles: list[Smile], today: ql.Date, spot: float, notes: tuple[str, ...], skipped: Mapping[str, int]
) -> str:
    """Return a table with a row for each expiry, and what was assumed and left out."""
    total = sum(len(smile.strikes) for smile in smiles)
    lines = [f"{total:,} quotes of {today.ISO()} on a spot of {spot:g}, taken as European options"]
    if notes:
        lines.append(f"Read with: {'; '.join(notes)}")
    lines.append(
        f"{'expiry':10} {'quotes':>6} {'strikes':>20} {'forward':>10} {'rate':>7} {'ATM vol':>8} {'spread':>7}"
    )
    for smile in smiles:
        strikes = f"{smile.strikes[0]:.6g} to {smile.strikes[-1]:.6g}"
        at_the_money = np.interp(smile.forward, smile.strikes, smile.volatilities, np.nan, np.nan)
        spreads = (smile.asks - smile.bids)[~np.isnan(smile.bids)]
        lines.append(
            f"{smile.expiry.ISO()} {len(smile.strikes):6} {strikes:>20} {smile.forward:10.6g} {smile.rate:z7.2%}"
            f" {'-' if np.isnan(at_the_money) else format(at_the_money, '.2%'):>8}"
            f" {format(np.median(spreads), '.2%') if len(spreads) else '-':>7}"
        )
    counts = ", ".join(f"{count:,} {reason}" for reason, count in skipped.items())
    return "\n".join([*lines, f"Skipped: {counts or 'nothing'}"])


def plot(smiles: list[Smile], today: ql.Date, ax: Any) -> Any:
    """Draw the smiles against moneyness, from dark for the first expiry to light for the last."""
    ax = ax or new_axes()
    from matplotlib import colormaps

    colours = colormaps["viridis"](np.linspace(0, 0.9, len(smiles)))
    named = np.linspace(0, len(smiles) - 1, _MOST_IN_LEGEND).round()
    for index, (smile, colour) in enumerate(zip(smiles, colours, strict=True)):
        moneyness, label = smile.strikes / smile.forward, smile.expiry.ISO() if index in named else None
        marker = "o" if len(moneyness) <= _MOST_MARKED else ""
        ax.plot(moneyness, smile.volatilities, color=colour, marker=marker, markersize=3, linewidth=1, label=label)
        ax.fill_between(moneyness, smile.bids, smile.asks, color=colour, alpha=0.25, linewidth=0)
    ax.set(xlabel="strike / forward", ylabel="implied volatility", title=f"Quotes of {today.ISO()}")
    ax.yaxis.set_major_formatter(lambda volatility, _: f"{100 * volatility:.4g}%")
    ax.legend(title="expiry", fontsize="small", ncols=2)
    return ax
