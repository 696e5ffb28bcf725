"""One step of the spot under a leverage function, given what the variance did over that step.

The variance does not depend on the spot, so any Heston scheme can advance it. That gives the increment M of the
martingale ``integral of sqrt(V) dW``, and its quadratic variation I. With x = log(S / F),

    dx = L(x) dM - L(x)**2 dI / 2.

The *frozen* step of van der Stoep, Grzelak and Oosterlee keeps L at its first value: x moves by ``L M - L**2 I / 2``.

The default step is of weak order two. Over a step of length h, put ``x(s) = x + L M(s) - L**2 I(s) / 2`` into L.

1.  Averaged over the step, x(s) has the mean ``x - L**2 I / 4`` and the variance ``L**2 I / 2``. So L is read at one
    standard deviation on each side of that mean, with I at its expectation. The mean of the two readings, b, is that of
    L along the path, and their difference gives ``beta = L L' / 2``. No derivative of the table is needed.
2.  Along the path, ``L(x(s)) = b + 2 beta M(s)``. Ito's formula then gives Milstein's term:

        integral of L dM = b M + beta (M**2 - I).

3.  V moves with M, so that ``E[M(s) V(s)] = rho sigma V s``. Hence the quadratic variation ``Q = integral of L**2 dI``
    has the mean ``b**2 I + 2 b beta rho sigma h I + 2 beta**2 I**2``. The term ``2 b beta M I`` carries its covariance
    with M, and half of the second part of that mean:

        Q = b**2 I + 2 b beta M I + b beta rho sigma h I + 2 beta**2 I**2.

Then x moves by the integral of step 2 less Q / 2. For a constant V this is the simplified weak order 2.0 scheme of
Kloeden and Platen (1992), "Numerical Solution of Stochastic Differential Equations", section 14.2. The spot is a
martingale up to terms in h**3. The variation that payoffs see has ``(beta M)**2 I`` for one ``beta**2 I**2``, which
keeps its mean and makes it nearly a square.

A leverage that is fitted to real quotes may wiggle within one step's move. The spot lingers where L is low, which the
step does not see, so it gives too much variance. The spot then takes the step in equal *parts*, along a Brownian bridge
to M of variance I. That takes a quarter of the work of shorter steps, and keeps the second order if each part has the
whole step's h in the third term of Q.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qlext.dynamics.heston.parameters import HestonParameters, decayed_time
from qlext.dynamics.heston.schemes.base import INTEGRATED, LOG_MEAN, LOG_VARIANCE, VARIANCE
from qlext.dynamics.slv.leverage import Leverage, locate
from qlext.montecarlo.market import Market
from qlext.sampling.draws import Draws, normals
from qlext.sampling.jit import TILE, Array, index_lanes, kernel, lanes, lanewise, select
from qlext.sampling.maths import larger, smaller, whole_index
from qlext.sampling.tables import per_step

#: The most for beta times half the expectation of I. On a rough surface Milstein's term must stay a correction: as
#: beta I nears one half, the spot has no mean. Steps that resolve the leverage are far under it.
_LARGEST_BEND = 0.025


def step_coefficients(p: HestonParameters, leverage: Leverage, market: Market, parts: int = 1) -> NDArray[Any]:
    """What `move_spots` needs for each step of the leverage's grid."""
    h = leverage.grid.steps
    decayed = decayed_time(p, h)
    return per_step(
        # From x to the offset d of a row.
        shift=market.log_forward(leverage.times) - leverage.log_forwards,
        scale=1 / leverage.widths,
        # The expectation of I over a part is decayed * V + inflow.
        parts=parts,
        decayed=decayed / parts,
        inflow=np.maximum(p.theta * (h - decayed) / parts, 1e-30),
        rho_sigma_h=p.rho * p.sigma * h,
        sigma_root_h=p.sigma * np.sqrt(h) + 1e-300,
        frozen=leverage.frozen,
    )


@lanewise
def _interpolate(row: Array, offsets: Array, values: Array) -> None:
    """The leverage at a tile of offsets."""
    cell, share, low, high = index_lanes(), lanes(), lanes(), lanes()
    locate(offsets, len(row) - 1, cell, share)
    for i in range(TILE):
        low[i], high[i] = row[cell[i]], row[cell[i] + np.uint64(1)]
    for i in range(TILE):
        values[i] = low[i] + share[i] * (high[i] - low[i])


@lanewise
def draw_martingale(draws: Draws, integrated: Array, log_mean: Array, log_variance: Array, martingale: Array) -> None:
    """M for a tile, from what a step of a Heston scheme added to those three rows."""
    z = lanes()
    normals(draws, 0, z)
    for i in range(TILE):
        martingale[i] = log_mean[i] + 0.5 * integrated[i] + math.sqrt(log_variance[i]) * z[i]


@kernel
def recorded_step(draws: Draws, record: Array, row: int, column: int, integrated: Array, martingale: Array) -> None:
    """I and M for a tile, over the step that starts at a row of a Heston scheme's record."""
    log_mean, log_variance = lanes(), lanes()
    for field, change in ((INTEGRATED, integrated), (LOG_MEAN, log_mean), (LOG_VARIANCE, log_variance)):
        old, new = record[field, row, column:], record[field, row + 1, column:]
        for i in range(TILE):
            change[i] = new[i] - old[i]
    draw_martingale(draws, integrated, log_mean, log_variance, martingale)


@kernel
def loosen(c: Any, kept: Array, draws: Draws, record: Array, row: int, column: int, martingale: Array) -> None:
    """Replace part of the normal in the M of `recorded_step` by a new one. `kept_shares` tells how much stays."""
    cell, share, low, high, own, new = index_lanes(), lanes(), lanes(), lanes(), lanes(), lanes()
    variance, cells, unit = record[VARIANCE, row, column:], len(kept) - 1.0001, c.sigma_root_h
    for i in range(TILE):
        volatility = math.sqrt(select(variance[i] > 0.0, smaller(variance[i], 1e300), 0.0))  # Even NaN needs a cell.
        position = cells * volatility / (volatility + unit)
        cell[i], share[i] = whole_index(np.floor(position)), position - np.floor(position)
    for i in range(TILE):
        low[i], high[i] = kept[cell[i]], kept[cell[i] + np.uint64(1)]
    normals(draws, 0, own)
    normals(draws, 1, new)
    before, after = record[LOG_VARIANCE, row, column:], record[LOG_VARIANCE, row + 1, column:]
    for i in range(TILE):
        s = low[i] + share[i] * (high[i] - low[i])
        martingale[i] += math.sqrt(after[i] - before[i]) * (
            (s - 1) * own[i] + math.sqrt(larger(1 - s * s, 0.0)) * new[i]
        )


@kernel
def move_spots(
    c: Any, row: Array, variance: Array, integrated: Array, martingale: Array, log_spot: Array, variation: Array
) -> None:
    """Move a tile of spots, and add to their quadratic variation, given V at the step's start and its I and M."""
    offsets, first = lanes(), lanes()
    shift, scale, decayed, inflow, rho_sigma_h = c.shift, c.scale, c.decayed, c.inflow, c.rho_sigma_h
    for i in range(TILE):
        offsets[i] = (log_spot[i] + shift) * scale
    _interpolate(row, offsets, first)
    moves, squares = lanes(), lanes()
    if c.frozen > 0:
        for i in range(TILE):
            squares[i] = first[i] * first[i] * integrated[i]
            moves[i] = first[i] * martingale[i] - 0.5 * squares[i]
    else:
        spread, upper_offsets, lower_offsets, upper, lower = lanes(), lanes(), lanes(), lanes(), lanes()
        for i in range(TILE):
            spread[i] = math.sqrt(0.5 * (decayed * larger(variance[i], 0.0) + inflow))
            deviation = first[i] * spread[i]
            centre = offsets[i] - 0.5 * deviation * deviation * scale
            upper_offsets[i], lower_offsets[i] = centre + deviation * scale, centre - deviation * scale
        _interpolate(row, upper_offsets, upper)
        _interpolate(row, lower_offsets, lower)
        for i in range(TILE):
            m, q, b, per_spread = martingale[i], integrated[i], 0.5 * (upper[i] + lower[i]), 1.0 / spread[i]
            most = smaller(_LARGEST_BEND * per_spread, 0.5 * b)
            beta = smaller(larger(0.25 * (upper[i] - lower[i]), -most), most) * per_spread
            # Far in the tail the square must grow no faster than M, or again the spot would have no mean.
            milstein = smaller(beta * (m * m - q), b * (abs(m) + spread[i]))
            correction = beta * q * (b * rho_sigma_h + beta * q)
            moves[i] = b * m + milstein - 0.5 * (q * (b * b + 2.0 * b * beta * m + beta * beta * q) + correction)
            midway = b + beta * m
            squares[i] = larger(midway * midway * q + correction, 0.0)
    for i in range(TILE):
        log_spot[i] += moves[i]
    for i in range(TILE):
        variation[i] += squares[i]


@kernel
def move_in_parts(
    c: Any,
    row: Array,
    draws: Draws,
    variance: Array,
    integrated: Array,
    martingale: Array,
    log_spot: Array,
    variation: Array,
) -> None:
    """`move_spots` for each part of a step. ``integrated`` and ``martingale`` are used up."""
    move, share = lanes(), 1.0 / c.parts
    for i in range(TILE):
        integrated[i] *= share
    for left in range(int(c.parts), 1, -1):
        normals(draws, left, move)
        for i in range(TILE):
            move[i] = martingale[i] / left + math.sqrt(integrated[i] * (1.0 - 1.0 / left)) * move[i]
            martingale[i] -= move[i]
        move_spots(c, row, variance, integrated, move, log_spot, variation)
    move_spots(c, row, variance, integrated, martingale, log_spot, variation)
