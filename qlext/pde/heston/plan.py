"""The meshes and the time steps of one leg, at any fineness."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qlext.montecarlo.grid import Grid
from qlext.montecarlo.kinks import kinks_of
from qlext.montecarlo.market import TODAY, Market
from qlext.montecarlo.offers import Offer
from qlext.pde.heston.legs import Leg
from qlext.pde.heston.meshes import Focus, Mesh, Variance, spot_mesh, variance_mesh
from qlext.sampling.jit import Array

#: The standard deviations from the forward at which the mesh ends. No finer mesh would show an end that is too near,
#: and cells that far out are few.
_REACH, _FARTHEST = 12.0, 20.0
_LEAST_DEVIATION = 1e-5
_LEAST_LEFT = 0.01  # Of the spot. Cash dividends that take more still leave this much inside the mesh.
_CELLS = 3.0  # At a fineness of one, for each factor of e in the distance from a focus.
_FOCUS_WIDTH = 0.5  # Of the spot's deviation over the time in which a feature is smoothed.
#: The steps at a fineness of one: so many even ones, and under a leverage so many more that are even in the root of
#: the time, since the leverage changes fastest at first.
_STEPS, _EARLY_STEPS = 6, 10
_SHORTEST_FEATURE = 2 / 365  # A leverage is steep in the spot over about the deviation of so long a time.


class Equation(NamedTuple):
    """A model, as the backward equation needs it."""

    #: The time from which each set of parameters holds. The first has today's variance.
    pieces: Sequence[tuple[float, Variance]]
    #: Roughly the standard deviation of the log of the spot by some time.
    deviation: Callable[[float], float]
    #: The leverage by step of a grid and by log of the spot; None if it is one.
    leverage: Callable[[Grid, Array], Array] | None = None
    #: The times at which the leverage changes abruptly.
    breaks: Array = np.empty(0)

    def at(self, time: float) -> Variance:
        """The parameters just after a time."""
        return [p for start, p in self.pieces if start <= time + TODAY][-1]


class Solvable(Offer):
    """A model of one asset that has a backward equation, or nearly so."""

    def equation(self) -> Equation | None:
        """That equation."""
        return None


@dataclass(frozen=True, eq=False)
class Plan:
    """It is made once, and kept while the inputs are bumped."""

    spots: Mesh
    variances: Mesh
    #: Whether each end of the spots is a barrier.
    absorbs: tuple[bool, bool]
    #: The times that must be nodes; and for each step between them, whether the value has a kink or a jump at its end.
    stops: Grid
    kinked: NDArray[np.bool_]
    early_steps: float

    @classmethod
    def of(cls, leg: Leg, equation: Equation, market: Market) -> "Plan":
        """The leg must have an event after today, and today's spot must be between its barriers."""
        events = [event for event in leg.events if event.time > TODAY]
        expiry, right = events[-1].time, leg.right
        drops = market.dividends.where(market.dividends.ex_times <= expiry)
        kinks = [event.time for event in events]
        if right is not None or leg.low > 0 or leg.high < math.inf:
            kinks += [*drops.ex_times, *([] if right is None else right.times[right.american :])]
        starts = [start for start, _ in equation.pieces if start < expiry]
        stops = Grid.through([*kinks, *drops.ex_times, *([] if right is None else right.times)])
        stops = stops.with_nodes(np.array([*starts, *equation.breaks]))
        usual = stops.with_longest(expiry / (4 * _STEPS))
        variances = np.interp(usual.times, [0.0, expiry], [0.0, equation.deviation(expiry) ** 2])
        stops = stops.with_nodes(kinks_of(market.without_drops(), usual, variances)).all_observed()

        periods = list(zip((p for _, p in equation.pieces), np.diff([*starts, expiry]).tolist(), strict=False))
        spots, absorbs = _spots(leg, equation, market, stops)
        early = 0.0 if equation.leverage is None else _EARLY_STEPS
        return cls(spots, variance_mesh(periods), absorbs, stops, np.isin(stops.times[1:], kinks), early)

    def steps(self, fineness: int) -> tuple[Grid, Array]:
        """The grid, in which the stops are observed; and whether each step is damped.

        Going backwards from a kink, the steps grow as the squares. So the one that is damped is short enough to leave
        the error of the second order.
        """
        stops, early = self.stops, self.early_steps
        shares = stops.times / stops.maturity
        marks = _STEPS * shares + early * np.sqrt(shares)
        counts = np.where(stops.steps > TODAY, fineness * np.ceil(np.diff(marks) * (1 + self.kinked) - 0.2).clip(1), 1)
        even = Grid(np.arange(len(marks), dtype=float), stops.observed).split(counts)
        stop = np.ceil(even.times[1:] - 1e-9).astype(int)
        left = (stop - even.times[1:]).clip(0.0) ** (1 + self.kinked[stop - 1])
        wanted = marks[stop] - left * np.diff(marks)[stop - 1]
        times = np.append(0.0, stops.maturity * (2 * wanted / (early + np.sqrt(early**2 + 4 * _STEPS * wanted))) ** 2)
        times[even.observed] = stops.times
        return Grid(times, even.observed), even.observed[1:] & self.kinked[stop - 1]


def _spots(leg: Leg, equation: Equation, market: Market, stops: Grid) -> tuple[Mesh, tuple[bool, bool]]:
    """The mesh of the log of the spot, and whether each of its ends is a barrier."""

    def deviation(time: float) -> float:
        return max(equation.deviation(time), _LEAST_DEVIATION)

    expiry, reach = stops.maturity, min(_REACH * deviation(stops.maturity), _FARTHEST)
    forwards = market.log_forward(np.minimum(market.times, expiry))
    left = max(1 - float(market.dividends.paid(np.array([expiry]), market.log_forward)[0]), _LEAST_LEFT)
    barriers = math.log(leg.low) if leg.low > 0 else -math.inf, math.log(leg.high)
    low, high = max(forwards.min() + math.log(left) - reach, barriers[0]), min(forwards.max() + reach, barriers[1])
    absorbs = low == barriers[0], high == barriers[1]

    # A level is sharpest just after its event, and matters once the spot has diffused since the event before.
    widths, earlier = {end: deviation(expiry / _STEPS) for end in barriers if end in (low, high)}, 0.0
    for event in (event for event in leg.events if event.time > TODAY):
        if event.time > earlier:
            width, earlier = deviation(expiry) * math.sqrt((event.time - earlier) / expiry), event.time
        for level in (math.log(level) for level in event.levels if math.exp(low) < level < math.exp(high)):
            widths[level] = min(widths.get(level, math.inf), width)
    spot = float(np.clip(math.log(max(market.after_todays_drop()[0], 1e-300)), low, high))
    first = min(event.time for event in leg.events if event.time > TODAY)
    soonest = first if equation.leverage is None else min(first, _SHORTEST_FEATURE)
    foci = [Focus(level, _FOCUS_WIDTH * width, len(widths) ** -0.5) for level, width in widths.items()]
    foci.append(Focus(spot, _FOCUS_WIDTH * deviation(soonest)))
    return spot_mesh(low, high, foci, _CELLS, [*widths, spot]), absorbs
