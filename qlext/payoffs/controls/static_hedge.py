"""A static hedge of European claims, as the control of a contract that watches a level continuously.

Take a claim g that pays what a knock-out pays on the live side of its barrier b, and whose value u is nearly zero
whenever the spot is on the barrier (Derman, Ergener and Kani 1995, "Static options replication", Journal of
Derivatives 2). Stopping the martingale u when the barrier is hit, at the time tau, gives for a payoff f

    E[f(S(T)); no hit] = u(today) + E[(f - g)(S(T)); no hit] - E[u(tau, b, V(tau)); hit].

The simulation estimates the last two terms, which are the errors of the hedge. They are small, and so are their
variance and their bias. The identity holds for any g, so the hedge need not be exact; but the spot must not jump.

The running extreme M of the spot is hedged likewise. With a claim on ``x = log(S / M)`` that pays 1 on the live side of
zero, ``M u(t, x, V)`` is a martingale between new extremes, so

    E[M(T)] = M(0) u(today) + E[M(T) (1 - g(x(T)))] + E[integral of (u - du/dx)(t, 0, V(t)) dM(t)].

The claim's part beyond the barrier is free, and is fitted by least squares. On each step the value at the barrier is
taken at the middle of the step, as a polynomial in the fourth root of the variance.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from qlext.montecarlo.dynamics import Affine, AffineLaw, Complex, Dynamics, Skewed
from qlext.montecarlo.market import Market
from qlext.payoffs.controls.claims import Claim, Transforms, Window, variance_bounds
from qlext.sampling.jit import TILE, Array, lanes, lanewise
from qlext.sampling.maths import larger, smaller

#: On fewer steps than this, the middle of a step stands too poorly for the time of a hit.
FEWEST_STEPS = 12
_SMALLEST_DEVIATION = 1e-4  # Of the log of the spot. Under it, the drift and not the diffusion decides a hit.
_FASTEST_CARRY = 1.0  # A year. A forward that moves faster does so by a dividend, and can jump over the level.
_FARTHEST_CARRY = 4.0  # In standard deviations. A forward that goes further takes the paths out of a claim's window.

_FIT_TIMES = 1 - np.linspace(1.0, 0.0, 15) ** 2  # As shares of the maturity. The hedge changes fastest at the end.
_FIT_SCORES = np.array([-1.2, 0.0, 1.2])  # The variance at a hit, in standard deviations of its log.
_FIT_SHIFTS = (-0.3, 1.5)  # The most that it is moved, likewise. A small variance seldom reaches a level.
# Shares of the mean variance that are fitted too, if the variance can get so low. Few hits come there, but a step is
# least accurate there, and a hedge that was far off would turn that into a bias.
_LOW_VARIANCES = np.array([0.0, 0.1])
_KNOTS = np.array([0.0, 0.1, 0.25, 0.5, 0.9, 1.5, 2.3, 3.5, 5.0])  # Beyond a level, in standard deviations.
_FIT_POINTS = np.sinh(np.linspace(-2.5, 2.5, 401))  # Where the payoff is matched, likewise, from today's spot.
_THIN_LAYER = 0.2  # Within so many standard deviations of a barrier, few paths have survived.
_RIDGE = 1e-5  # Matching values on a level is ill-posed; this keeps the claim of the size of the payoff.

_DEGREE = 15
_NODES = chebyshev.chebpts1(_DEGREE + 1)
_TO_POWERS = np.linalg.inv(np.vander(_NODES, increasing=True)).T
_NARROWEST_RANGE = 1e-3  # Of the polynomial's variable, relative to its size.


def can_hedge(dynamics: Dynamics, market: Market, expiry: float) -> bool:
    """Whether the model offers an affine law, and the spot diffuses to a level and cannot jump past it."""
    carries = np.diff(market.log_forward(market.times)) / np.diff(market.times)
    gradual = dynamics.continuous and (abs(carries[market.times[:-1] < expiry]) <= _FASTEST_CARRY).all()
    carried = abs(market.log_forward(np.minimum(market.times, expiry)) - math.log(market.spot)).max()
    diffuses = expiry > 0 and dynamics.deviation(expiry) >= max(_SMALLEST_DEVIATION, carried / _FARTHEST_CARRY)
    return bool(gradual and diffuses and Affine.of(dynamics).affine_law(np.array([0.0, expiry])) is not None)


def _middles(dynamics: Dynamics, nodes: Array) -> tuple[Array, AffineLaw]:
    """Today, the middle of each step and the last node; and the law over them."""
    times = np.concatenate([[0.0], 0.5 * (nodes[1:] + nodes[:-1]), nodes[-1:]])
    law = Affine.of(dynamics).affine_law(times)
    assert law is not None
    return times, law


class Level(NamedTuple):
    """The log of a level, and 1 if the live side is under it or -1 if it is above."""

    log_level: float
    side: float


class HedgeFit:
    """The least-squares problem for a claim, given today's ``log_spot`` and the levels that are watched."""

    def __init__(
        self, dynamics: Dynamics, market: Market, expiry: float, log_spot: float, levels: Sequence[Level]
    ) -> None:
        times, law = _middles(dynamics, expiry * _FIT_TIMES)
        self.window = Window.around(log_spot, law, times)
        self._levels, self._deviation = levels, dynamics.deviation(expiry)
        #: Whether each of the window's points is on the live side of all the levels.
        self.live = np.all([side * (level - self.window.points) > 0 for level, side in levels], axis=0)

        # The states in which a level is hit, with rough probabilities: those of a Brownian motion, made more even.
        nodes = np.repeat(np.arange(1, len(times) - 1), len(_FIT_SCORES) + len(_LOW_VARIANCES))
        spread = np.sqrt(np.log1p((law.variance_deviations / np.maximum(law.mean_variances, 1e-300)) ** 2))
        low = np.maximum(np.outer(law.mean_variances, _LOW_VARIANCES), variance_bounds(law)[0][:, None])
        pulls = Skewed.of(dynamics).variance_slopes(times) / np.maximum(law.variance_deviations, 1e-300)
        transforms, terms, weights = Transforms(self.window, law, market.log_forward(times)), [], []
        for level, side in levels:
            score = abs(level - log_spot) / self._deviation
            # On the way to the level the variance moves with the spot.
            shifts = np.clip(pulls * side * max(score, 0.5) * self._deviation, *_FIT_SHIFTS)
            usual = law.mean_variances[:, None] * np.exp(spread[:, None] * (shifts[:, None] + _FIT_SCORES))
            variances = np.hstack([usual, low])[1:-1].ravel()
            reached = [math.erfc(score / math.sqrt(2 * share + 1e-300)) for share in _FIT_TIMES]
            chances = np.diff(reached) + 0.5 * math.exp(-score) * np.diff(_FIT_TIMES)
            terms.append(transforms.terms(nodes, np.full(len(nodes), level), variances))
            weights.append(chances[nodes - 1] * len(chances) / len(nodes))
        #: The time of each state, and the mean of each of the window's powers in it.
        self.times, self.terms = np.tile(times[nodes], len(levels)), np.vstack(terms)
        self._weights = np.concatenate(weights)

    def claim(self, payoff: Array, fixed: Complex, targets: Array, factors: Complex | None = None) -> Claim:
        """A claim that pays ``fixed`` plus, on the live side, the ``payoff`` that is given at the window's points.

        In the states on the levels its value should be ``targets``. With ``factors`` the levels reflect the paths and
        do not end them, and it is the sum of its terms times their factors that should.
        """
        window, x, deviation = self.window, self.window.points, self._deviation
        size = max(abs(payoff[self.live & (abs(x - window.centre) < 3 * deviation)]).max(initial=0.0), 1e-300)
        shapes = [payoff * self.live / size]
        for level, side in self._levels:
            beyond = side * (x - level) / deviation
            shapes += [np.interp(beyond, _KNOTS, unit, left=0.0) for unit in np.eye(len(_KNOTS))]
        basis = window.series(np.array(shapes))

        # At expiry the live paths are sparse in the tails, which are heavy, and near a level.
        points = np.unique(np.minimum(x.searchsorted(window.centre + deviation * _FIT_POINTS), len(x) - 1))
        density = np.exp(-abs(x[points] - window.centre) / deviation) * np.gradient(x[points]) / (2 * deviation)
        for level, side in self._levels:
            distances = side * (level - x[points]) / deviation
            density *= np.clip(distances / _THIN_LAYER, 0.0, 1.0) if factors is None else distances > 0
        halved = np.column_stack([basis[:, 0], 0.5 * basis[:, 1:-1]])
        at_expiry = np.fft.irfft(halved, len(x), norm="forward")[:, points - len(x) // 2]

        terms = self.terms if factors is None else self.terms * factors
        matrix = np.hstack([np.einsum("bj,sj->bs", basis, terms).real, at_expiry])
        wanted = np.concatenate([targets - (terms * fixed).sum(axis=1).real, payoff[points]])
        weighted = matrix * np.concatenate([self._weights, density])
        gram = np.einsum("bs,cs->bc", weighted, matrix) + _RIDGE * self._weights.sum() * np.eye(len(basis))
        solution = np.linalg.solve(gram + 1e-14 * np.eye(len(basis)), (weighted * wanted).sum(axis=1))
        return Claim(window, fixed + (solution[:, None] * basis).sum(axis=0))


class LevelValues:
    """The values of claims on one window, today and in the middle of each step up to the last of ``nodes``."""

    def __init__(self, window: Window, dynamics: Dynamics, market: Market, nodes: Array) -> None:
        #: Today, the middles and the expiry.
        self.times, self._law = _middles(dynamics, nodes)
        self._transforms = Transforms(window, self._law, market.log_forward(self.times))
        # A step's range of variances holds those at its ends too.
        low, high = (bounds**0.25 for bounds in variance_bounds(self._law))
        low, high = np.min([low[:-2], low[1:-1], low[2:]], axis=0), np.max([high[:-2], high[1:-1], high[2:]], axis=0)
        self._centres, self._radii = 0.5 * (high + low), 0.5 * np.maximum(high - low, _NARROWEST_RANGE * high)
        self._slopes = Skewed.of(dynamics).variance_slopes(self.times[1:-1])

    def today(self, claim: Claim, log_spot: float) -> float:
        """The claim's mean."""
        terms = self._transforms.terms(np.zeros(1, int), np.array([log_spot]), self._law.mean_variances[:1])
        return float((terms * claim.coefficients).sum().real)

    def polynomials(self, coefficients: Complex, log_level: float, constants: Array | float = 0.0) -> Array:
        """What `on_level` reads for the step that ends at each node: the claim's value there, plus ``constants``."""
        variances = (self._centres[:, None] + self._radii[:, None] * _NODES) ** 4
        nodes = np.repeat(np.arange(1, len(variances) + 1), len(_NODES))
        values = self._transforms.valuation(coefficients)(nodes, np.full(len(nodes), log_level), variances.ravel())
        powers = np.einsum("sn,np->sp", values.reshape(variances.shape), _TO_POWERS)
        powers[:, 0] += constants
        return np.pad(np.column_stack([powers, self._centres, 1 / self._radii, self._slopes]), ((1, 0), (0, 0)))


_CENTRE, _SCALE, _SLOPE = range(_DEGREE + 1, _DEGREE + 4)


@lanewise
def on_level(row: Any, earlier: Array, later: Array, distances: Array, out: Array) -> None:
    """A step's polynomial for a tile, at the mean variance of the paths that go to a level within the step.

    That is the mean of the variances at both ends, moved in proportion to the level's mean distance from them.
    """
    y, square = lanes(), lanes()
    centre, scale, slope = row[_CENTRE], row[_SCALE], row[_SLOPE]
    for i in range(TILE):
        variance = larger(0.5 * (earlier[i] + later[i]) + slope * distances[i], 0.0)
        y[i] = smaller(larger((math.sqrt(math.sqrt(variance)) - centre) * scale, -1.0), 1.0)
        square[i], out[i] = y[i] * y[i], 0.0
    for power in range(_DEGREE - 3, -1, -4):
        c0, c1, c2, c3 = row[power], row[power + 1], row[power + 2], row[power + 3]
        for i in range(TILE):
            out[i] = (out[i] * square[i] + (c3 * y[i] + c2)) * square[i] + (c1 * y[i] + c0)
