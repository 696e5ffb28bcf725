"""Calls and puts on a lognormal quantity: Black's formula for a block of paths."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qlext.sampling.jit import TILE, Array, kernel, lanes, select
from qlext.sampling.maths import exp, larger, mills


class Striked(NamedTuple):
    """Pays ``units * S + cash`` if ``sign * (S - strike)`` is positive."""

    sign: float
    strike: float
    units: float
    cash: float

    @classmethod
    def plain(cls, sign: float, strike: float) -> "Striked":
        """A call if ``sign`` is 1, and a put if it is -1."""
        return cls(sign, strike, sign, -sign * strike)

    @property
    def unbounded(self) -> bool:
        """Whether it grows with S."""
        return self.sign > 0 and self.units != 0

    @property
    def jump(self) -> float:
        """What it pays just in the money."""
        return self.units * self.strike + self.cash

    @property
    def never_negative(self) -> bool:
        """Whether it pays nothing negative on a positive S."""
        return self.jump >= 0 and (self.units if self.sign > 0 else self.cash) >= 0

    def __call__(self, level: Array) -> Array:
        return np.where(self.sign * (level - self.strike) > 0, self.units * level + self.cash, 0.0)


class Black:
    """The means of some payoffs of ``S = F exp(Y)``, where Y is normal with a mean and a variance for each path.

    Parameters
    ----------
    payoffs : sequence of Striked
    log_forward : float
    scale : float
        Multiplies every result.
    order : {0, 1, 2}
        Asks for ``F**order`` times that derivative by F.
    parity : float, optional
        The mean of ``exp(Y)`` over all paths. Calls are then sampled as puts, which are bounded.
    """

    def __init__(
        self, payoffs: Sequence[Striked], log_forward: float, scale: float, order: int = 0, parity: float | None = None
    ) -> None:
        forward = math.exp(log_forward)
        rows = []
        for payoff in payoffs:
            sign, strike, units, cash, known = *payoff, 0.0
            if parity is not None and payoff.unbounded:
                known = (units * forward * parity + cash, units * forward * parity, 0.0)[order]
                sign, units, cash = -sign, -units, -cash
            rows.append((sign, max(strike / forward, 1e-300), scale * units * forward, scale * cash, scale * known))
        self._terms, self._order = np.array(rows), order

    def __call__(self, mean: Array, variance: Array) -> Array:
        """A row for each payoff, and a last one with the mean of ``exp(Y)``, less one."""
        out = np.empty((len(self._terms) + 1, len(mean)))
        _black(self._terms, self._order, mean, variance, out)
        return out


@kernel
def _black(terms: Array, order: int, means: Array, variances: Array, out: Array) -> None:
    forward, deviation, inverse, bell = lanes(), lanes(), lanes(), lanes()
    for column in range(0, len(means), TILE):
        mean, variance, growth = means[column:], variances[column:], out[len(terms), column:]
        for i in range(TILE):
            forward[i] = exp(mean[i] + 0.5 * variance[i])
            growth[i] = forward[i] - 1.0
        for i in range(TILE):
            deviation[i] = math.sqrt(larger(variance[i], 1e-100))
            inverse[i] = 1.0 / deviation[i]
        for k in range(len(terms)):
            sign, strike, units, cash, known = terms[k, 0], terms[k, 1], terms[k, 2], terms[k, 3], terms[k, 4]
            log_strike, jump, row = math.log(strike), units * strike + cash, out[k, column:]
            for i in range(TILE):
                d2 = (mean[i] - log_strike) * inverse[i]
                bell[i] = exp(-0.5 * (d2 * d2))
            if order == 0:
                for i in range(TILE):
                    d2 = sign * (mean[i] - log_strike) * inverse[i]
                    d1 = d2 + sign * deviation[i]
                    asset, exercise = strike * bell[i] * mills(d1), bell[i] * mills(d2)
                    asset = select(d1 > 0.0, forward[i] - asset, asset)
                    row[i] = known + units * asset + cash * select(d2 > 0.0, 1.0 - exercise, exercise)
            else:
                for i in range(TILE):
                    d1 = (mean[i] - log_strike) * inverse[i] + deviation[i]
                    asset = strike * bell[i] * mills(d1)
                    density = sign * bell[i] * inverse[i] / math.sqrt(2.0 * math.pi)
                    first = known + units * select(sign * d1 > 0.0, forward[i] - asset, asset) + jump * density
                    row[i] = select(order == 1, first, density * (units * strike - jump * d1 * inverse[i]))
