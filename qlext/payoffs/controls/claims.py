"""European claims whose value is known at every node, for use as controls.

A claim pays a finite sum of powers of the spot, ``g(x) = Re sum of c[j] exp(z[j] x)``, where x is the log of the spot
over a reference level. Under an affine law its mean, given the spot and the variance V at an earlier time, is

    u(t, x, V) = Re sum of c[j] exp(z[j] (x + log F(T) - log F(t)) + A[j](t) + B[j](t) V).

One power is the spot itself, and the others are a Fourier series over a wide window. However well or badly the series
follows the payoff that it is made from, u is exactly a martingale. So what the claim misses adds to the variance of a
price, and never to its bias.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from qlext.montecarlo.dynamics import AffineLaw, Complex
from qlext.payoffs.striked import Striked
from qlext.sampling.jit import TILE, Array, Integers, kernel, lanes, lanewise, polynomial, select
from qlext.sampling.maths import exp

_TAIL_EXPONENT = 12.0  # The variance passes its bounds with a probability of at most exp(-12).
_HALF_WIDTHS = (8.0, 40.0)  # The least and the most, in standard deviations of the log of the spot.
_SAMPLES_A_TERM = 8  # A payoff is sampled so finely that aliasing is far under the error of the truncation.
_FILTER_STRENGTH, _FILTER_ORDER = 6.0, 6  # The series is tapered to exp(-6), so that a jump rings only near itself.
_TABLE_CELLS = 2**14  # Cubic interpolation in so many is exact to 1e-8 of the payoff.
_COSINE = tuple((-1) ** k * (2 * math.pi) ** (2 * k) / math.factorial(2 * k) for k in range(13))


def variance_bounds(law: AffineLaw) -> tuple[Array, Array]:
    """Between which values the variance nearly surely is at each time, if its tail is no heavier than a gamma's."""
    mean, deviation = law.mean_variances, law.variance_deviations
    reach = math.sqrt(2 * _TAIL_EXPONENT) * deviation
    return np.maximum(mean - reach, 0.0), mean + reach + _TAIL_EXPONENT * deviation**2 / np.maximum(mean, 1e-300)


class Window(NamedTuple):
    """A range of the log of the spot, beyond which a series repeats itself; and how many terms a claim on it has."""

    centre: float
    half_width: float
    #: A multiple of 8, and at most ``TILE``.
    terms: int = TILE

    @classmethod
    def around(cls, centre: float, law: AffineLaw, times: Array) -> "Window":
        """One that few paths leave by the last of the law's ``times``."""
        usual, most = np.trapezoid([law.mean_variances, variance_bounds(law)[1]], times)
        low, high = (share * math.sqrt(usual) for share in _HALF_WIDTHS)
        # Only the left tail is heavy, and it is reached by the drift of a large variance as much as by its noise.
        return cls(centre, min(max(0.15 * most + 2 * math.sqrt(most), low), high))

    @property
    def powers(self) -> Complex:
        """The z of each term. The last is the spot's."""
        return np.append(1j * math.pi / self.half_width * np.arange(self.terms - 1), 1.0)

    @property
    def points(self) -> Array:
        """The logs of the spots at which a payoff is sampled."""
        return self.centre + self.half_width * np.linspace(-1.0, 1.0, _SAMPLES_A_TERM * self.terms, endpoint=False)

    def series(self, samples: Array) -> Complex:
        """The coefficients for a bounded payoff, from its values at `points`; or a row of them for each row."""
        j = np.arange(self.terms)
        taper = np.exp(-_FILTER_STRENGTH * (j / self.terms) ** _FILTER_ORDER) * np.where(j % 2, -2.0, 2.0)
        taper[0], taper[-1] = 1.0, 0.0
        return np.fft.rfft(samples, norm="forward")[..., : self.terms] * taper

    def bounded_part(self, payoff: Striked) -> tuple[Array, Complex]:
        """What is left of a payoff at `points` without the spots that it grows as, and the coefficients of those."""
        spots, linear = np.exp(np.minimum(self.points, 300.0)), np.zeros(self.terms, complex)
        if not payoff.unbounded:
            return payoff(spots), linear
        linear[-1] = payoff.units * math.exp(self.centre)
        return np.where(spots > payoff.strike, payoff.cash, -payoff.units * spots), linear


@dataclass(frozen=True, eq=False)
class Claim:
    """It pays at the last time of the law that it is valued under."""

    window: Window
    coefficients: Complex

    @classmethod
    def like(cls, payoff: Striked, window: Window) -> "Claim":
        """The claim that follows a call, a put or a digital."""
        samples, linear = window.bounded_part(payoff)
        return cls(window, window.series(samples) + linear)

    def __reduce__(self) -> tuple[type, tuple[Window, Complex]]:
        return Claim, (self.window, self.coefficients)

    @cached_property
    def _table(self) -> Array:
        series = 0.5 * self.coefficients[:-1]
        series[0] *= 2
        return np.pad(np.fft.irfft(series, _TABLE_CELLS, norm="forward"), (1, 3), "wrap")

    def __call__(self, log_spots: Array) -> Array:
        """What it pays."""
        out = log_spots - self.window.centre
        _interpolate(self._table, 0.5 / self.window.half_width, self.coefficients[-1].real, out)
        return out


class Transforms:
    """The exponents of a window's powers, at each of the times of a law, from which any claim on it is valued."""

    def __init__(self, window: Window, law: AffineLaw, log_forwards: Array) -> None:
        self._window, self._powers = window, window.powers
        self._a, self._b = law.exponents(self._powers, np.ones(len(log_forwards) - 1))
        self._a += np.outer(log_forwards[-1] - log_forwards, self._powers)

    def terms(self, nodes: Integers, log_spots: Array, variances: Array) -> Complex:
        """The mean of each power, with a row for each state: the index of a time, a log spot and a variance."""
        moved = np.outer(log_spots - self._window.centre, self._powers)
        return np.exp(self._a[nodes] + self._b[nodes] * variances[:, None] + moved)

    def valuation(self, coefficients: Complex) -> "Valuation":
        """The mean of the claim with these coefficients, as a function of the state."""
        a = self._a + np.log(coefficients + 1e-300)
        powers = np.broadcast_to(self._powers, a.shape)
        real, turns = ([part.real for part in (a, self._b, powers)], [part.imag for part in (a, self._b, powers)])
        return Valuation(self._window.centre, np.stack([*real, *np.divide(turns, 2 * math.pi)], axis=1))


class Valuation(NamedTuple):
    """A claim's undiscounted mean. It takes about 2 ns for each term and state."""

    centre: float
    #: For each time, six rows with a column for each term: the log of its size is the first, plus the second times
    #: the variance, plus the third times x. The other three give its phase likewise, in turns.
    exponents: Array

    def __call__(self, nodes: Integers, log_spots: Array, variances: Array) -> Array:
        """For each state: the index of a time, the log of the spot itself, and the variance."""
        out = log_spots - self.centre
        _sum_terms(self.exponents, nodes, variances, out)
        return out


@lanewise
def cosine(turns: float) -> float:
    """That of an angle in whole turns, to 1e-13 and with no branch."""
    reduced = turns - np.floor(turns + 0.5)
    return polynomial(reduced * reduced, _COSINE)


@kernel
def _sum_terms(exponents: Array, nodes: Integers, variances: Array, x: Array) -> None:
    """Replace each ``x`` with the sum of the terms there."""
    size, term = lanes(), lanes()
    count = exponents.shape[2]
    for state in range(len(x)):
        rows, v, level = exponents[nodes[state]], variances[state], x[state]
        constant, by_variance, by_level = rows[0], rows[1], rows[2]
        for j in range(count):
            size[j] = exp(constant[j] + by_variance[j] * v + by_level[j] * level)
        constant, by_variance, by_level = rows[3], rows[4], rows[5]
        for j in range(count):
            term[j] = size[j] * cosine(constant[j] + by_variance[j] * v + by_level[j] * level)
        first = second = third = fourth = 0.0
        for j in range(0, count, 4):
            first, second, third, fourth = (
                first + term[j],
                second + term[j + 1],
                third + term[j + 2],
                fourth + term[j + 3],
            )
        x[state] = (first + second) + (third + fourth)


@kernel
def _interpolate(table: Array, periods: float, units: float, x: Array) -> None:
    """Replace each ``x`` with the periodic table's cubic there, plus so many ``units`` of its exponential."""
    for i in range(len(x)):
        position = x[i] * periods - np.floor(x[i] * periods)
        position = select(position >= 0.0, position, 0.0) * _TABLE_CELLS  # NaN must not pick a cell.
        cell = np.uint64(position)
        t, near = position - cell, table[cell:]
        outer, inner = (t + 1.0) * (t - 2.0), t * (t - 1.0)
        cubic = (
            inner * ((t + 1.0) * near[3] - (t - 2.0) * near[0]) / 6 + outer * ((t - 1.0) * near[1] - t * near[2]) / 2
        )
        x[i] = cubic + (units * exp(x[i]) if units != 0.0 else 0.0)
