"""The report on a calibrated model, and its plots."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import QuantLib as ql

from qlext.dynamics.slv.leverage import Leverage
from qlext.marketdata.fit_figures import FitFigures, beyond_spreads
from qlext.plotting import new_axes
from qlext.sampling.jit import Array
from qlext.tables import html_table

_HEADINGS = ("expiry", "strike", "target", "error bp", "noise bp")
_LINE = "{:10} {:>10} {:>8} {:>9} {:>9}"
_PLOTTED_WIDTHS = 1.75


@dataclass(frozen=True, eq=False)
class FitReport:
    """Repricing errors in basis points of implied volatility, model minus target, with an entry for each option.

    Print it for a table.

    Attributes
    ----------
    expiries : tuple of ql.Date
    strikes, targetVolatilities : numpy.ndarray
    errorsBp : numpy.ndarray
        NaN for an option so far from the money that no path reached it.
    noiseBp : numpy.ndarray
        The standard errors of the repricing. The calibration's own noise is part of ``errorsBp``.
    """

    expiries: tuple[ql.Date, ...]
    strikes: Array
    targetVolatilities: Array
    errorsBp: Array
    noiseBp: Array
    _spreads: Array | None = field(default=None, repr=False)

    @property
    def rmsErrorBeyondSpreadBp(self) -> float:
        """The root mean square of what the errors go under the bids and above the asks, where the quotes have those."""
        return self._figures().rmsErrorBeyondSpreadBp

    @property
    def medianErrorBp(self) -> float:
        """The median size of the errors that are not NaN."""
        return self._figures().medianErrorBp

    @property
    def rmsErrorBp(self) -> float:
        """The root mean square of the errors that are not NaN."""
        return self._figures().rmsErrorBp

    def _figures(self) -> FitFigures:
        beyond = self.errorsBp if self._spreads is None else beyond_spreads(self.errorsBp, self._spreads)
        return FitFigures.of(self.errorsBp, beyond)

    def __str__(self) -> str:
        return "\n".join([*(_LINE.format(*row) for row in [_HEADINGS, *self._rows()]), self._total()])

    def _repr_html_(self) -> str:
        return html_table(_HEADINGS, self._rows(), [self._total()])

    def _rows(self) -> list[tuple[str, ...]]:
        columns = zip(self.expiries, self.strikes, self.targetVolatilities, self.errorsBp, self.noiseBp, strict=True)
        return [
            (date.ISO(), f"{strike:.5g}", f"{target:.2%}", f"{error:.1f}", f"{noise:.1f}")
            for date, strike, target, error, noise in columns
        ]

    def _total(self) -> str:
        reached = np.count_nonzero(np.isfinite(self.errorsBp))
        return f"Fit: {self._figures()} over {reached} of {len(self.strikes)} options"

    def plot(self, ax: Any = None) -> Any:
        """Draw the errors by strike, with two standard errors, and return the Matplotlib axes."""
        ax = ax or new_axes()
        labels = np.array([date.ISO() for date in self.expiries])
        for label in np.unique(labels):
            x, y, noise = (column[labels == label] for column in (self.strikes, self.errorsBp, self.noiseBp))
            ax.errorbar(x, y, 2 * noise, marker="o", markersize=3, linewidth=1, capsize=2, label=label)
        ax.axhline(0, color="black", linewidth=0.5)
        ax.set(xlabel="strike", ylabel="model minus target (bp of implied volatility)")
        ax.set_title(f"Repricing error: median {self.medianErrorBp:.1f} bp, RMS {self.rmsErrorBp:.1f} bp")
        ax.legend(title="expiry", fontsize="small", ncols=2)
        return ax


def plot_leverage(leverage: Leverage, ax: Any) -> Any:
    """Draw the leverage where the paths are."""
    ax = ax or new_axes()
    shown = abs(leverage.offsets) <= _PLOTTED_WIDTHS
    spots, values = leverage.spots()[:, shown], leverage.values[:, shown]
    times = np.broadcast_to(leverage.times[:, None], spots.shape)
    mesh = ax.pcolormesh(times, spots, values, shading="gouraud", norm="log")
    ax.figure.colorbar(mesh, ax=ax, label="leverage", format="%g").ax.yaxis.set_minor_formatter("{x:g}")
    ax.set(xlabel="time (years)", ylabel="spot", yscale="log", title="Leverage within 3.5 standard deviations")
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[:3] in ("2.0", "3.0", "5.0") else "")
    return ax
