"""The exercise boundary of an American or a Bermudan option."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from qlext.arguments import listed
from qlext.engines.risk.outcomes import Priced
from qlext.errors import Error, real
from qlext.montecarlo import progress
from qlext.montecarlo.run import Workers
from qlext.payoffs.american import EarlyVanilla
from qlext.payoffs.american_boundary import DATES, exercise_region
from qlext.plotting import new_axes
from qlext.sampling.jit import Array
from qlext_adapters.quantlib.binding import outcome_of


@dataclass(frozen=True, eq=False)
class ExerciseBoundary:
    """Where exercise is best before expiry. Each array but the first two has a row a time and a column a quantile.

    Attributes
    ----------
    times : ndarray
        In years. Those at which exercise is never best, whatever the spot, may be left out.
    quantiles : ndarray
    variances : ndarray
        Those quantiles of the variance at each time.
    spots : ndarray
        A put is exercised at or under these, and a call at or over them. They are NaN where neither is, at any spot
        within some three standard deviations of the strike.
    farSpots : ndarray
        The other end of that range: zero for a put and infinite for a call, unless holding is better again further
        in the money, as it can be under negative rates.
    strike, expiry : float
    american : bool
    """

    times: Array
    quantiles: Array
    variances: Array
    spots: Array
    farSpots: Array
    strike: float
    expiry: float
    american: bool

    def plot(self, ax: Any = None) -> Any:
        """Draw the boundary for each quantile, and return the Matplotlib axes. It needs the ``plot`` extra."""
        ax = new_axes() if ax is None else ax
        cuts = 1 + np.flatnonzero(np.diff(self.times) > self.expiry / (DATES - 1))  # No exercise between these.
        style = {"marker": "." if self.american else "o", "linestyle": "-" if self.american else "none"}
        for quantile, near, far in zip(self.quantiles, self.spots.T, self.farSpots.T, strict=True):
            far = np.where((far > 0) & (far < np.inf), far, np.nan)
            times, near, far = (np.insert(each, cuts, np.nan) for each in (self.times, near, far))
            (line,) = ax.plot(times, near, label=f"variance at its {100 * quantile:g}% quantile", **style)
            ax.plot(times, far, color=line.get_color(), **style)
        ax.axhline(self.strike, color="grey", linestyle="--", linewidth=1, label="strike")
        ax.set(xlabel="years", ylabel="spot", title="Exercise boundary", xlim=(0, self.expiry or 1.0))
        ax.legend(fontsize="small")
        return ax


def exerciseBoundary(option: Any, quantiles: Iterable[float] = (0.1, 0.5, 0.9)) -> ExerciseBoundary:
    """Find the spots at which an American or a Bermudan ``ql.VanillaOption`` is exercised, by time and variance.

    Parameters
    ----------
    option : ql.VanillaOption
        It must have a Monte Carlo engine, which gives the model, the market, the dividends and the seed.
    quantiles : sequence of float
        Of the variance at each time.

    Notes
    -----
    A price hardly depends on where exactly its boundary is, and so the paths fix that only to a percent or so.
    """
    levels = np.array([real("each of quantiles", each, 0.0, 1.0) for each in listed("quantiles", quantiles, "numbers")])
    outcome = outcome_of(option)
    if not isinstance(outcome, Priced) or not isinstance(terms := outcome.payoff, EarlyVanilla):
        raise Error(
            "an exercise boundary is given for a ql.VanillaOption with American or Bermudan exercise that has not"
            " expired and has a qlext engine"
        )
    if not outcome.record.samples and outcome.record.timeSteps:
        raise Error("an exercise boundary comes from paths, so give the option a Monte Carlo engine for it")
    region = exercise_region(terms, outcome.risk.simulation, levels, Workers(1, None, progress.silent))
    near, far = (region.lowest, region.highest) if terms.sign > 0 else (region.highest, region.lowest)
    own = terms.strike, float(terms.exercise.times[-1]), terms.exercise.american
    return ExerciseBoundary(region.times, levels, region.variances, near, far, *own)
