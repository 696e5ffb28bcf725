"""One time step of the backward equation, or of the forward equation, which is its transpose.

With mu the growth rate of the forward and L the leverage, a discounted value U(t, S, V) solves ``dU/dt + A U = 0``:

    A = A1 + A2 + rho sigma L V S d2/dSdV,
    A1 = L**2 V S**2 / 2 d2/dS2 + mu S d/dS,
    A2 = sigma**2 V / 2 d2/dV2 + kappa (theta - V) d/dV.

Each derivative is a central difference on three nodes. At an end of the mesh the second derivative is left out and the
first is one-sided, which at V = 0 is the equation itself. At a barrier, A is zero.

A step of length h is that of Hundsdorfer and Verwer. With ``P = (1 - w h A2)**-1 (1 - w h A1)**-1``,

    f = h A U,    d = P f,    U' = U + d + P (f + h A d / 2 - d).

It is of the second order. A *damped* step is ``U' = U + d`` with w = 1, which smooths a jump or a point mass. The
transposed step moves the probabilities of the nodes forward in time. It keeps their sum, and gives each payoff exactly
the price that the backward step gives it.
"""

import math
from typing import NamedTuple

import numpy as np

from qlext.pde.heston.meshes import Variance
from qlext.sampling.jit import Array, kernel

#: The usual w. With less, a step can be unstable where the spot's drift outweighs its diffusion.
_WEIGHT = 0.5 + math.sqrt(3.0) / 6
_NO_SOURCE: Array = np.empty((0, 0))


def differences(nodes: Array) -> tuple[Array, Array]:
    """The weights of the node below, the node itself and the node above, in the first and the second derivative."""
    gaps = np.diff(nodes)
    down, up = gaps[:-1], gaps[1:]
    first, second = np.zeros((2, 3, len(nodes)))
    first[:, 1:-1] = np.array([-up / down, up / down - down / up, down / up]) / (down + up)
    first[1:, 0], first[:2, -1] = np.array([-1.0, 1.0]) / gaps[0], np.array([-1.0, 1.0]) / gaps[-1]
    second[:, 1:-1] = np.array([2 / down, -2 / down - 2 / up, 2 / up]) / (down + up)
    return first, second


def _transposed(bands: Array) -> Array:
    return np.array([np.roll(bands[2], 1), bands[1], np.roll(bands[0], -1)])


class _Bands(NamedTuple):
    """The parts of A. Each has a row for the node below, the node itself and the node above."""

    #: By the spot: ``S**2 / 2 d2/dS2``, ``S d/dS``, and the same in the mixed term.
    diffusion: Array
    drift: Array
    spot_mixed: Array
    #: By the variance: A2, and ``rho sigma V d/dV``.
    generator: Array
    variance_mixed: Array
    variances: Array


class Stepper:
    """The steps on one mesh. ``absorbs`` says whether each end of the spots is a barrier.

    A *field* has a row for each spot and a column for each variance, within a border of zeros.
    """

    def __init__(
        self,
        p: Variance,
        spots: Array,
        variances: Array,
        absorbs: tuple[bool, bool],
        forward: bool,
        weight: float = _WEIGHT,
    ) -> None:
        (first, second), (by_variance, twice) = differences(spots), differences(variances)
        inner, inner_variances = (np.pad(np.ones(len(each) - 2), 1) for each in (spots, variances))
        moves = inner + np.pad([not absorbs[0]], (0, len(spots) - 1)) + np.pad([not absorbs[1]], (len(spots) - 1, 0))
        bands = [
            0.5 * spots**2 * second,
            moves * spots * first,
            inner * spots * first,
            0.5 * p.sigma**2 * variances * twice + p.kappa * (p.theta - variances) * by_variance,
            p.rho * p.sigma * inner_variances * variances * by_variance,
        ]
        self._bands = _Bands(*(map(_transposed, bands) if forward else bands), variances)  # type: ignore[call-arg]
        self._forward, self._weight, self._shape = forward, weight, (len(spots) + 2, len(variances) + 2)
        self._work, self._rows = np.zeros((5, *self._shape)), np.zeros((len(spots), 9))
        self._columns, self._leverage = np.zeros((4, len(variances) + 2)), np.zeros(len(spots) + 2)

    def fields(self, count: int) -> Array:
        """So many, all zero."""
        return np.zeros((count, *self._shape))

    def step(
        self, fields: Array, h: float, growth: float, leverage: Array, damped: bool = False, source: Array = _NO_SOURCE
    ) -> None:
        """Advance some fields. The log of the forward gains ``growth``, and a backward step adds ``source`` to f."""
        self._leverage[1:-1] = leverage
        scratch = self._work, self._rows, self._columns
        weight = 1.0 if damped else self._weight
        _step(self._bands, self._forward, h, growth, self._leverage, weight, fields, source, *scratch)


@kernel
def _step(
    bands: _Bands,
    forward: bool,
    h: float,
    growth: float,
    leverage: Array,
    weight: float,
    fields: Array,
    source: Array,
    work: Array,
    rows: Array,
    columns: Array,
) -> None:
    for i in range(len(rows)):
        for k in range(3):
            own = leverage[i + k if forward else i + 1]  # In a transposed row, each weight is of its neighbour's row.
            rows[i, k] = h * own * own * bands.diffusion[k, i]
            rows[i, 3 + k] = growth * bands.drift[k, i]
            rows[i, 6 + k] = h * own * bands.spot_mixed[k, i]
    f, d, e, pivots, uppers = work[0], work[1], work[2], work[3], work[4]
    _factorise(bands, h, weight, rows, pivots, uppers, columns)
    for layer in range(len(fields)):
        u = fields[layer]
        if forward:
            _add(1.0, u, 0.0, u, d)
            _solve(bands, forward, weight, rows, pivots, uppers, columns, d)
            if weight < 1.0:
                _apply(bands, h, rows, columns[3], d, e)
                _add(0.5, e, -1.0, d, f)
                _solve(bands, forward, weight, rows, pivots, uppers, columns, f)
                _add(2.0, d, 1.0, f, e)
            _apply(bands, h, rows, columns[3], e if weight < 1.0 else d, f)
            _accumulate(1.0, f, u)
        else:
            _apply(bands, h, rows, columns[3], u, f)
            if len(source):
                _accumulate(1.0, source, f)
            _add(1.0, f, 0.0, f, d)
            _solve(bands, forward, weight, rows, pivots, uppers, columns, d)
            _accumulate(1.0, d, u)
            if weight < 1.0:
                _apply(bands, h, rows, columns[3], d, e)
                _accumulate(-1.0, d, f)
                _accumulate(0.5, e, f)
                _solve(bands, forward, weight, rows, pivots, uppers, columns, f)
                _accumulate(1.0, f, u)


@kernel
def _add(a: float, x: Array, b: float, y: Array, out: Array) -> None:
    first, second, total = x.reshape(-1), y.reshape(-1), out.reshape(-1)
    for k in range(len(total)):
        total[k] = a * first[k] + b * second[k]


@kernel
def _accumulate(a: float, x: Array, out: Array) -> None:
    first, total = x.reshape(-1), out.reshape(-1)
    for k in range(len(total)):
        total[k] += a * first[k]


@kernel
def _apply(bands: _Bands, h: float, rows: Array, slopes: Array, u: Array, out: Array) -> None:
    """``out = h A u``."""
    v, lower, upper = bands.variances, slopes[1:], slopes[2:]
    g0, g1, g2 = bands.generator[0], bands.generator[1], bands.generator[2]
    m0, m1, m2 = bands.variance_mixed[0], bands.variance_mixed[1], bands.variance_mixed[2]
    for i in range(len(rows)):
        a0, a1, a2, b0, b1, b2 = rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3], rows[i, 4], rows[i, 5]
        c0, c1, c2 = rows[i, 6], rows[i, 7], rows[i, 8]
        below, here, above, target = u[i, 1:], u[i + 1, 1:], u[i + 2, 1:], out[i + 1, 1:]
        left, right = u[i + 1], u[i + 1, 2:]
        for j in range(len(v)):
            lower[j] = c0 * below[j] + c1 * here[j] + c2 * above[j]
        for j in range(len(v)):
            by_spot = (a0 * v[j] + b0) * below[j] + (a1 * v[j] + b1) * here[j] + (a2 * v[j] + b2) * above[j]
            target[j] = by_spot + h * (g0[j] * left[j] + g1[j] * here[j] + g2[j] * right[j])
        for j in range(len(v)):
            target[j] += m0[j] * slopes[j] + m1[j] * lower[j] + m2[j] * upper[j]


@kernel
def _factorise(bands: _Bands, h: float, w: float, rows: Array, pivots: Array, uppers: Array, columns: Array) -> None:
    """Eliminate the lower diagonals of ``1 - w h A1`` and of ``1 - w h A2``. The pivots are kept as their inverses."""
    v = bands.variances
    for i in range(len(rows)):
        a0, a1, a2, b0, b1, b2 = rows[i, 0], rows[i, 1], rows[i, 2], rows[i, 3], rows[i, 4], rows[i, 5]
        earlier, pivot, upper = uppers[i, 1:], pivots[i + 1, 1:], uppers[i + 1, 1:]
        for j in range(len(v)):
            pivot[j] = 1.0 / (1.0 - w * (a1 * v[j] + b1 + (a0 * v[j] + b0) * earlier[j]))
        for j in range(len(v)):
            upper[j] = w * (a2 * v[j] + b2) * pivot[j]
    for j in range(len(v)):
        lower = w * h * bands.generator[0, j]
        inverse = 1.0 / (1.0 - w * h * bands.generator[1, j] - lower * columns[2, j])
        columns[0, j + 1], columns[1, j + 1] = inverse, lower * inverse
        columns[2, j + 1] = w * h * bands.generator[2, j] * inverse


@kernel
def _solve(
    bands: _Bands, forward: bool, w: float, rows: Array, pivots: Array, uppers: Array, columns: Array, u: Array
) -> None:
    """Multiply ``u`` by P, or by its transpose."""
    v = bands.variances
    if forward:
        _solve_in_variance(columns, u)
    for i in range(len(rows)):
        a0, b0, earlier, here, pivot = w * rows[i, 0], w * rows[i, 3], u[i, 1:], u[i + 1, 1:], pivots[i + 1, 1:]
        for j in range(len(v)):
            here[j] = (here[j] + (a0 * v[j] + b0) * earlier[j]) * pivot[j]
    for i in range(len(rows) - 1, 0, -1):
        later, here, upper = u[i + 1, 1:], u[i, 1:], uppers[i, 1:]
        for j in range(len(v)):
            here[j] += upper[j] * later[j]
    if not forward:
        _solve_in_variance(columns, u)


@kernel
def _solve_in_variance(columns: Array, u: Array) -> None:
    """Four spots at a time, so that each recurrence does not wait for itself. The last four may overlap the border."""
    pivots, lowers, uppers, last = columns[0], columns[1], columns[2], u.shape[1] - 1
    for i in range(1, len(u) - 1, 4):
        r0, r1, r2, r3 = u[i], u[min(i + 1, len(u) - 1)], u[min(i + 2, len(u) - 1)], u[min(i + 3, len(u) - 1)]
        x0 = x1 = x2 = x3 = 0.0
        for k in range(last):
            pivot, lower = pivots[k], lowers[k]
            x0, x1 = pivot * r0[k] + lower * x0, pivot * r1[k] + lower * x1
            x2, x3 = pivot * r2[k] + lower * x2, pivot * r3[k] + lower * x3
            r0[k], r1[k], r2[k], r3[k] = x0, x1, x2, x3
        x0 = x1 = x2 = x3 = 0.0
        for back in range(last):
            j = np.uint64(last - 1 - back)
            x0, x1, x2, x3 = (
                r0[j] + uppers[j] * x0,
                r1[j] + uppers[j] * x1,
                r2[j] + uppers[j] * x2,
                r3[j] + uppers[j] * x3,
            )
            r0[j], r1[j], r2[j], r3[j] = x0, x1, x2, x3
