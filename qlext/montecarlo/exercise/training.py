"""The training pass: from expiry backwards, regress what each path goes on to earn on where it stands.

At each date there are two regressions. The first finds the hedge: it fits the paths' outcomes Y by a function plus
that function's own gain over the next step, ``g(X) + Dg(X) dX``. The gains have mean zero, so taking them out of Y
leaves its mean and removes most of its noise. The second fits the value of holding to what is left, on the paths where
exercise may be best, and those paths stop where exercise pays more.

Where the basis is rich enough, a held path's target for the earlier regressions is also moved part of the way from its
outcome to the fitted value, as in Tsitsiklis and Van Roy (2001), "Regression methods for pricing complex American-style
options", IEEE Transactions on Neural Networks 12. That trades noise for a bias in the fit, and not in any price.

Longstaff and Schwartz (2001), "Valuing American options by simulation: a simple least-squares approach", Review of
Financial Studies 14. Potters, Bouchaud and Sestovic (2001), "Hedged Monte-Carlo: low variance derivative pricing with
objective probabilities", Physica A 289.
"""

from typing import Any, NamedTuple

import numpy as np

from qlext.montecarlo.exercise.dates import Dates
from qlext.montecarlo.exercise.paths import Paths
from qlext.montecarlo.exercise.payoff import EarlyExercise, Policy, Stopping, hedged_steps
from qlext.montecarlo.exercise.regression import LOG_SPOT, VARIANCE, Fit
from qlext.montecarlo.run import Workers
from qlext.montecarlo.samplers import Source
from qlext.montecarlo.threads import in_order, pool
from qlext.sampling.jit import TILE, Array, Integers

#: The most bytes that the training paths take. All else is a few dozen rows for the date in hand.
TRAINING_MEMORY = 2**28
#: The paths start apart, so that the policy also holds for the bumps of the Greeks: the spots by this share of their
#: standard deviation at expiry, and the variances by that share of themselves.
DISPERSION = (0.25, 0.06)
_MOST_PATHS = 2**18
_BLOCK = 8 * TILE
_MOST_HEDGE_PATHS = 2**15  # A hedge only lowers the noise, so more would gain little.
# A path that the control does not follow is off by about the strike. A fit takes so many such outliers; so the better
# a policy has to be, the smaller is the share of them for which it keeps the control.
_MOST_STRAYS = 24


class Trained(NamedTuple):
    """A policy, and what training saw of it."""

    policy: Policy
    #: For each date, the standard deviation of an outcome on the candidates that are held, and on those that stop.
    noise: Array
    #: The first right's price less the last one's, with a margin for its error.
    extrapolation: float
    #: The mean departure of the curves where the paths stop.
    departure: float


def most_paths(dates: Dates, assets: int) -> int:
    """How many training paths fit in the memory that is allowed."""
    fitting = TRAINING_MEMORY // (len(dates.times) * 2 * assets * np.dtype(np.float32).itemsize)
    return min(max(fitting // TILE, 1) * TILE, _MOST_PATHS)


def train(
    terms: EarlyExercise,
    dates: Dates,
    paths: Paths,
    count: int,
    seed: int,
    workers: Workers,
    dispersion: tuple[float, float] = DISPERSION,
) -> Trained:
    """Fit a policy on ``count`` paths, a multiple of ``TILE``."""
    holdings: list[Fit | None] = [None] * (last := len(dates.times) - 1)
    hedges = holdings.copy()
    policy = Policy(dates, terms.basis(paths.context, dates), holdings, hedges, controlled=True)
    stopping = Stopping(terms, policy, paths.context)
    positions = positions_of(stopping, paths, count, seed, workers, dispersion)
    if stopping.control is not None and np.sum(positions[last, LOG_SPOT] < stopping.control.floor) > _MOST_STRAYS:
        stopping.control = None
    policy = policy._replace(controlled=stopping.control is not None)

    after, noise, hedged = positions[last].astype(float), np.zeros((last, 2)), hedged_steps(dates.times)
    final = stopping.final_values(after) - stopping.european(last, after)
    outcomes, targets = both = np.tile(final, (2, len(dates.rights), 1))
    stopped = np.full(count, last)
    for date in range(last - 1, -1, -1):
        position, discount = positions[date].astype(float), stopping.discounts[date]
        if hedged[date]:
            moves = stopping.moves(date, position, after)
            some, some_moves = (np.ascontiguousarray(each[..., :_MOST_HEDGE_PATHS]) for each in (position, moves))
            space = policy.basis.hedging_space(date, some, policy.controlled)
            coefficients = space.design(some, some_moves).fit(
                targets[:1, :_MOST_HEDGE_PATHS] / discount, space.penalty()
            )
            hedges[date] = Fit(space, coefficients)
            for part in _blocks(count):
                design = space.design(position[..., part].copy(), moves[..., part].copy(), level=False)
                both[..., part] -= discount * design(coefficients)
        else:
            both += stopping.european(date + 1, after) - stopping.european(date, position)
        if dates.rights[0, date]:
            holdings[date], noise[date], stops = _decide(stopping, date, position, outcomes, targets)
            stopped[stops] = date
        after = position
        workers.report(last - date, last)
    difference = outcomes[0] - outcomes[-1]
    departure = np.broadcast_to(dates.departures, last + 1)[stopped[stopped < last]].sum() / count
    return Trained(policy, noise, abs(difference.mean()) + difference.std() / np.sqrt(count), float(departure))


def _decide(
    stopping: Stopping, date: int, position: Array, outcomes: Array, targets: Array
) -> tuple[Fit, Array, Integers]:
    """Fit the value of holding, and give the paths that stop that outcome. Return those of the first right too."""
    paths, values = stopping.candidates(date, position)
    position, discount = position.take(paths, axis=2), stopping.discounts[date]
    european, space = stopping.european(date, position), stopping.policy.basis.holding_space(date, position)
    design, held = space.design(position), outcomes.take(paths, axis=1)
    target = targets.take(paths, axis=1) + european
    coefficients = design.fit(target / discount, space.penalty())
    fitted = discount * design(coefficients)
    stops = (values > fitted) & stopping.policy.dates.rights[:, date, None]
    outcomes[:, paths] = np.where(stops, values - european, held)
    targets[:, paths] = np.where(stops, values, target + stopping.policy.basis.smoothing * (fitted - target)) - european
    squares, counts = (np.bincount(stops[0], each, 2) for each in ((held[0] + european - fitted[0]) ** 2, None))
    return Fit(space, coefficients), np.sqrt(squares / np.maximum(counts, 1)), paths[stops[0]]


def _blocks(count: int) -> list[slice]:
    return [slice(first, min(first + _BLOCK, count)) for first in range(0, count, _BLOCK)]


def positions_of(
    stopping: Stopping, paths: Paths, count: int, seed: int, workers: Workers, dispersion: tuple[float, float]
) -> Any:
    """The position of every training path at every date."""
    start = stopping.today.repeat(count, axis=2)
    normals = np.random.default_rng(seed).standard_normal(start.shape)
    deviations = [[asset.deviation(paths.grid.maturity)] for asset in paths.dynamics.assets]
    start[LOG_SPOT] += dispersion[0] * np.minimum(deviations, 1.0) * normals[LOG_SPOT]
    start[VARIANCE] *= np.exp(dispersion[1] * normals[VARIANCE])
    out, source = np.empty((stopping.last + 1, *start.shape), np.float32), Source(seed, paths.generator)
    tasks = [(stopping, source, part.start, start[..., part], out[..., part]) for part in _blocks(count)]
    with pool(min(workers.threads, len(tasks))) as threads:
        for _ in in_order(threads, paths.fill, tasks, len(tasks)):
            pass
    return out
