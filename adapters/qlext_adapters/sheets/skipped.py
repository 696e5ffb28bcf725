"""The count of what is left out of a sheet."""

from collections import Counter

import numpy as np

from qlext_adapters.errors import Error

REASONS = {
    "remark": "a footer, a comment or a total, and not a quote",
    "no quote": "the cells of the quote are empty or hold dashes",
    "not a number": "the quote is not a number",
    "no expiry": "the expiry is missing",
    "no strike": "the strike is missing",
    "not an option": "the type is neither call nor put",
    "other date": "the quote is of another date",
    "other underlying": "the quote is on another underlying",
    "other expiry": "the quote is for another expiry",
    "other style": "the option has another style of exercise",
    "other root": "another root of the same underlying has more quotes for that expiry",
    "expired": "the expiry is not after the reference date",
    "no bid": "the bid is zero or missing; to use last prices, leave out the bid and the ask with columns",
    "no ask": "the ask is zero or missing",
    "no price": "the price is zero or missing",
    "crossed": "the bid is above the ask",
    "placeholder volatility": "the volatility is not positive, or is out of all proportion to the rest",
    "incomplete smile": "a risk reversal, a butterfly or their at-the-money volatility is missing",
    "duplicate": "the option is quoted more than once",
    "no forward": "no call and put of that expiry share a strike, so parity gives no forward",
    "under intrinsic value": "the price is not above the intrinsic value",
    "no implied volatility": "no volatility gives the price",
    "in the money": "the out-of-the-money side is kept instead",
}

# The reasons for which a quote that was wanted is of no use.
_LOSSES = (
    *("not a number", "no expiry", "no strike", "not an option", "no bid", "no ask", "crossed", "no forward"),
    *("placeholder volatility", "incomplete smile", "under intrinsic value", "no implied volatility"),
)


class Skipped:
    """How many entries were left out for each of `REASONS`."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._first_rows: dict[str, int] = {}

    def add(self, reason: str, rows: np.ndarray) -> None:
        """Count an entry for each of ``rows``."""
        if len(rows):
            self.counts[reason] += len(rows)
            self._first_rows.setdefault(reason, int(rows.min()))

    def nothing_left(self) -> Error:
        """Return the error for a sheet of which all was left out."""
        causes = [self._cause(reason) for reason, _ in self.counts.most_common()]
        return Error(". Skipped: ".join(["there are no quotes to use below the header", *causes]))

    def about_losses(self, kept: int) -> list[str]:
        """Return a warning if most of the quotes that have a figure were lost."""
        losses = Counter({reason: self.counts[reason] for reason in _LOSSES})
        # An option in the money is no loss if its twin is kept, or is too far out to have a bid.
        twins = min(self.counts["in the money"], kept + self.counts["no bid"])
        losses["in the money"] = self.counts["in the money"] - twins
        if losses.total() <= kept + twins:
            return []
        causes = [self._cause(reason) for reason, count in losses.most_common(2) if count]
        return [". Skipped: ".join([f"most of the quotes are lost, and only {kept:,} are kept", *causes])]

    def _cause(self, reason: str) -> str:
        return f"{self.counts[reason]:,} from row {self._first_rows[reason]} on, where {REASONS[reason]}"
