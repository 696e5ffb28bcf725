"""The summary of a set of quotes, and the plot of its smiles."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import QuantLib as ql

from qlext.plotting import new_axes
from qlext.tables import html_table

_HEADINGS = ("expiry", "quotes", "strikes", "forward", "rate", "ATM vol", "spread")
_LINE = "{:10} {:>6} {:>20} {:>10} {:>7} {:>8} {:>7}"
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


class Summary:
    """A table with a row for each expiry, and what was assumed and left out."""

    def __init__(
        self,
        smiles: list[Smile],
        today: ql.Date,
        spot: float,
        exercise: str,
        notes: tuple[str, ...],
        skipped: Mapping[str, int],
    ) -> None:
        total = sum(len(smile.strikes) for smile in smiles)
        self._above = [f"{total:,} quotes of {today.ISO()} on a spot of {spot:g}, taken as {exercise.title()} options"]
        if notes:
            self._above.append(f"Read with: {'; '.join(notes)}")
        self._rows = [_row(smile) for smile in smiles]
        counts = ", ".join(f"{count:,} {reason}" for reason, count in skipped.items())
        self._below = f"Skipped: {counts or 'nothing'}"

    def text(self) -> str:
        """For a terminal."""
        return "\n".join([*self._above, *(_LINE.format(*row) for row in [_HEADINGS, *self._rows]), self._below])

    def html(self) -> str:
        """For a notebook."""
        return html_table(_HEADINGS, self._rows, [*self._above, self._below])


def _row(smile: Smile) -> tuple[str, ...]:
    at_the_money = np.interp(smile.forward, smile.strikes, smile.volatilities, np.nan, np.nan)
    spreads = (smile.asks - smile.bids)[~np.isnan(smile.bids)]
    return (
        smile.expiry.ISO(),
        str(len(smile.strikes)),
        f"{smile.strikes[0]:.6g} to {smile.strikes[-1]:.6g}",
        f"{smile.forward:.6g}",
        f"{smile.rate:z.2%}",
        "-" if np.isnan(at_the_money) else f"{at_the_money:.2%}",
        f"{np.median(spreads):.2%}" if len(spreads) else "-",
    )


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
