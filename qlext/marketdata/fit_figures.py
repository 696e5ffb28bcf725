"""How well a model fits some quotes, in basis points of implied volatility.

A few wide quotes in the wings can make the RMS error of a good fit large. So two other figures come first: the RMS of
what the errors go beyond the spreads, and the median error.
"""

from typing import NamedTuple

import numpy as np

from qlext.marketdata.quotes import Quotes


class FitFigures(NamedTuple):
    """The figures, under the names that they have on a fitted model. Errors that are NaN are left out."""

    rmsErrorBeyondSpreadBp: float
    medianErrorBp: float
    rmsErrorBp: float

    @classmethod
    def of(cls, errors: np.ndarray, beyond: np.ndarray) -> "FitFigures":
        """From the errors, and what they go beyond the spreads."""
        rms, rms_beyond = (float(np.sqrt(np.nanmean(each**2))) for each in (errors, beyond))
        return cls(rms_beyond, float(np.nanmedian(np.abs(errors))), rms)

    def __str__(self) -> str:
        beyond, median, rms = self
        first = f"RMS error beyond the spreads {beyond:.1f} bp, " * (beyond != rms)
        return f"{first}median error {median:.1f} bp, RMS error {rms:.1f} bp"


def spreads_bp(quotes: Quotes) -> np.ndarray:
    """Return two rows: how far each bid and each ask is from its quote, or 0 where that is not known."""
    return 1e4 * np.nan_to_num(np.array([quotes.bidVolatilities, quotes.askVolatilities]) - quotes.volatilities)


def beyond_spreads(errors: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Return what is left of the errors under the bids and above the asks of `spreads_bp`."""
    return errors - np.clip(errors, spreads[0], spreads[1])
