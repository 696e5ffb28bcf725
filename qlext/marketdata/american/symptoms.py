"""Signs that prices are American, and that a stock pays discrete dividends."""

import numpy as np

from qlext.marketdata.forwards import Carry
from qlext.marketdata.parity import Parity, scatter
from qlext_adapters.sheets.cells.entries import Table, members
from qlext_adapters.sheets.quotes.screening import pairs

_FEWEST_PAIRS = 6
_EXPIRIES = 3  # The premium grows with time, so the last few expiries are asked.
_LEAST_BEND = 2e-4  # As a share of the spot.
_STANDARD_ERRORS = 3.0
_STALE_SPOT = 2e-3  # The options and the spot are seldom recorded at one moment.
_MOST_IN_LINE = 20
_LEAST_STEP = 1e-3  # As a share of the forward. Smaller dividends leave the premiums nearly as a yield does.


def look_american(table: Table, spot: float) -> bool:
    """Tell whether call - put bends away from a line as early exercise bends it.

    Deep in the money an American option is dearer than parity says, and is never offered under its intrinsic value.
    """
    calls, puts = pairs(table, table["price"])
    smiles = [each for each in members(table["expiry"][calls]).values() if len(each) >= _FEWEST_PAIRS][-_EXPIRIES:]
    wings = [
        (_wing(table, spot, calls[each], puts[each]), _wing(table, spot, puts[each][::-1], calls[each][::-1]))
        for each in smiles
    ]
    votes = [-1 if -1 in each else max(each) for each in wings]
    return sum(votes) >= max(len(votes) / 2, 1)


def _wing(table: Table, spot: float, options: np.ndarray, twins: np.ndarray) -> int:
    """Judge the first of some options, which are the deepest in the money.

    Return -1 if they are offered under their intrinsic value, 1 if they lie above the line of the rest, and else 0.
    """
    from scipy.stats import siegelslopes

    strikes, differences = table["strike"][options], table["price"][options] - table["price"][twins]
    intrinsic = table["type"][options] * (spot - strikes)
    deep = np.arange(min(max(len(options) // 4, 2), np.sum(intrinsic > 0)))
    if len(deep) < 2:  # One price may be stale.
        return 0
    # The line is from the middle, as the other wing may bend too.
    middle = np.unique(np.linspace(len(deep), len(options) - 1 - len(options) // 6, _MOST_IN_LINE).round().astype(int))
    slope, intercept = siegelslopes(differences[middle], strikes[middle])
    misses = differences - intercept - slope * strikes
    widths = (table["ask"] - table["bid"])[options] + (table["ask"] - table["bid"])[twins]
    # Third differences see the noise, with 20 times its variance, but hardly a smooth bend.
    # A price may also lie anywhere in its spread.
    noise = scatter(np.diff(misses, 3)) / np.sqrt(20)
    doubts = np.fmax(widths[deep] / np.sqrt(3 * len(deep)), _STANDARD_ERRORS * noise) + _LEAST_BEND * spot
    if np.median(intrinsic[deep] - np.fmax(table["ask"], table["price"])[options[deep]] - doubts) > _STALE_SPOT * spot:
        return -1
    return int(np.median(misses[deep] - doubts) > 0 and np.mean(misses[deep] > _LEAST_BEND * spot) > 0.5)


def largest_step(carries: dict[int, Carry], parities: dict[int, Parity]) -> float:
    """Return how far the forwards are from those of one flat yield, if that is more than their noise explains."""
    days, logs = np.array(list(carries)), np.log([each.dividend_discount for each in carries.values()])
    noise = np.array([parities[d].noise / each.forward if d in parities else 0.0 for d, each in carries.items()])
    misses = np.abs(logs - days * (logs @ days) / (days @ days))
    return float(np.max(misses, initial=0.0, where=misses > _LEAST_STEP + _STANDARD_ERRORS * noise))
