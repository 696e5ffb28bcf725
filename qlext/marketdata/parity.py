"""Forwards and discounts from put-call parity.

For European options of one expiry, call - put = D (F - K): a line in the strike K, with slope -D and root F.
"""

from typing import NamedTuple

import numpy as np

# Far from the money one option of a pair is deep in it: seldom traded, and if American worth exercising early.
# So the line is fitted to the nearer half of the pairs, within these bounds.
_FEWEST_PAIRS, _MOST_PAIRS = 12, 100
_OUTLIER = 4.0  # In standard deviations of the residuals.
_DEVIATION_PER_MEDIAN = 1.4826  # The normal law's standard deviation over its median absolute deviation.
_LEAST_NOISE = 1e-7  # As a share of the strike, so that exact prices have no outliers.


class Parity(NamedTuple):
    """The pairs of one expiry that lie on a line, and that line.

    ``differences`` are call - put, and ``noise`` is their standard deviation about the line. With too few pairs for a
    slope, ``discount`` is NaN; with too few to check it, ``discount_error`` is infinite.
    """

    strikes: np.ndarray
    differences: np.ndarray
    weights: np.ndarray
    noise: float
    discount: float
    discount_error: float

    def forward(self, discount: float) -> float:
        """Return the forward that goes with a discount factor. It comes from the pairs nearest the money."""
        forwards = self.strikes + self.differences / discount
        if np.isnan(self.discount):
            return float(np.median(forwards))
        # Where the line of the pairs crosses zero does not depend on the discount.
        if self.differences.min() <= 0 <= self.differences.max() and self.discount_error < np.inf:
            forwards = self.strikes + self.differences / self.discount
        return float(np.average(forwards, weights=self.weights))


def weights_of(spreads: np.ndarray) -> np.ndarray:
    """Return 1 for each pair, but for a wide one the inverse square of its spread against the median."""
    weights = np.ones(len(spreads))
    if (known := spreads > 0).any():
        weights[known] = np.minimum(np.median(spreads[known]) / spreads[known], 1) ** 2
    return weights


def scatter(misses: np.ndarray) -> float:
    """Return the standard deviation of some misses about zero, whatever their outliers."""
    return float(_DEVIATION_PER_MEDIAN * np.median(np.abs(misses)))


def fit_parity(strikes: np.ndarray, differences: np.ndarray, spreads: np.ndarray) -> Parity:
    """Fit the line: Siegel's repeated medians find the outliers, and least squares fits the rest.

    ``spreads`` are the pairs' bid-ask spreads, or NaN.
    """
    from scipy.stats import siegelslopes

    count = int(np.clip(len(strikes) // 2, _FEWEST_PAIRS, _MOST_PAIRS))
    # A stale pair can have any difference, so the money is found by where the sign changes on the whole.
    money = strikes[min(int(np.sum(differences > 0)), len(strikes) - 1)]
    near = np.sort(np.argsort(np.abs(strikes - money), kind="stable")[:count])
    strikes, differences, spreads = strikes[near], differences[near], spreads[near]
    weights = weights_of(spreads)
    if len(strikes) == 1:
        return Parity(strikes, differences, weights, 0.0, np.nan, np.inf)

    slope, intercept = siegelslopes(differences, strikes)
    misses = np.abs(differences - intercept - slope * strikes)
    kept = misses <= _OUTLIER * max(scatter(misses), _LEAST_NOISE * money * abs(slope))
    strikes, differences, weights = strikes[kept], differences[kept], weights[kept]
    distances = strikes - np.average(strikes, weights=weights)
    leverage = np.sum(weights * distances**2)
    slope = np.sum(weights * distances * differences) / leverage
    if len(strikes) == 2:
        return Parity(strikes, differences, weights, 0.0, -slope, np.inf)
    residuals = differences - np.average(differences, weights=weights) - slope * distances
    noise = float(np.sqrt(np.sum(weights * residuals**2) / (len(strikes) - 2)))
    return Parity(strikes, differences, weights, noise, -slope, noise / np.sqrt(leverage))
