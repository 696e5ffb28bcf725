"""Poisson, gamma and inverse Gaussian variates for a tile of paths, each path with its own parameters.

The common case of each is a vector loop; the few paths that it leaves undecided are finished afterwards.
"""

import math

import numpy as np

from qlext.sampling.draws import Draws, normals, spare_pair, spare_uniforms, to_normals, uniforms
from qlext.sampling.jit import TILE, Array, index_lanes, kernel, lanes, lanewise, select, signed
from qlext.sampling.maths import TINY, exp, larger, log, smaller
from qlext.sampling.packing import gather, pack, whole_vectors

#: How many slots ``gammas`` takes. The others take one.
GAMMA_SLOTS = 2

_SMALL_RATE = 8.0  # Up to this rate, counting from zero is quicker than the expansion.
_SMALL_COUNT = 12.0  # The expansion's error bound does not hold for the smallest quantiles, so those are counted.
_LONGEST_COUNT = 128  # At a small rate, the probability of more is far below that of the least likely uniform.
_UNRESOLVED = 1e-18  # A probability that a uniform of 52 bits cannot tell from zero.
_ROUNDING = 1e-17  # A term this small against its sum leaves the sum as it is.
_LARGEST_ROOTED = 1e150  # Its square does not overflow.
_EXACT_EXPANSION_RATE = 1e7  # Past it, the expansion misses the quantile, by one, less than once in 1e8.


@kernel
def _count_from_zero(rate: Array, level: Array, out: Array) -> None:
    """Add to ``out`` the Poisson quantiles of ``level``, which is used up. A level of zero adds nothing."""
    term = lanes()
    for i in range(TILE):
        term[i] = exp(-rate[i])
    for start in range(0, _LONGEST_COUNT, 4):  # Four terms at a time, between looks at who is unfinished.
        r1, r2, r3, r4 = 1.0 / (start + 1), 1.0 / (start + 2), 1.0 / (start + 3), 1.0 / (start + 4)
        unfinished = 0
        for i in range(TILE):
            t0 = term[i]
            t1 = t0 * (rate[i] * r1)
            t2 = t1 * (rate[i] * r2)
            t3 = t2 * (rate[i] * r3)
            l0 = level[i] - t0
            l1 = l0 - t1
            l2 = l1 - t2
            l3 = l2 - t3
            out[i] += (select(l0 > 0.0, 1.0, 0.0) + select(l1 > 0.0, 1.0, 0.0)) + (
                select(l2 > 0.0, 1.0, 0.0) + select(l3 > 0.0, 1.0, 0.0)
            )
            # Rounding can leave a level that the terms never use up, so stop when they no longer count.
            alive = (l3 > 0.0) & ((t3 > _UNRESOLVED) | (start < rate[i]))
            level[i] = select(alive, l3, 0.0)
            term[i] = select(alive, t3 * (rate[i] * r4), 0.0)
            unfinished += alive
        if unfinished == 0:
            break


@kernel
def _poisson_quantile(rate: float, level: float, guess: float) -> float:
    """The exact quantile, by summing the nearer tail at ``guess`` and walking from there."""
    k = guess
    mass = math.exp(k * math.log(rate) - rate - math.lgamma(k + 1.0))
    term, total, j = mass, 0.0, k
    if k < rate:
        while term > _ROUNDING * total and j >= 0.0:
            total += term
            term *= j / rate
            j -= 1.0
        excess = total - level
    else:
        while term > _ROUNDING * total:
            j += 1.0
            term *= rate / j
            total += term
        excess = (1.0 - level) - total
    while excess < 0.0 and mass > 0.0:  # The excess is the distribution function at k, less the level.
        k += 1.0
        mass *= rate / k
        excess += mass
    while excess >= mass and k > 0.0:
        excess -= mass
        mass *= k / rate
        k -= 1.0
    return k


@kernel
def _expand(rates: Array, levels: Array, marks: Array, out: Array) -> None:
    """The quantiles for the marked paths, whose levels become zero; but one that comes out small is left to counting.

    It uses the expansion and error bound of Giles (2016), "Algorithm 955: approximation of the inverse Poisson
    cumulative distribution function", ACM TOMS 42.
    """
    lane, rate, level, z = index_lanes(), lanes(), lanes(), lanes()
    guess, doubt = lanes(), lanes()
    count = pack(marks, lane)
    gather(rates, lane, count, rate)
    gather(levels, lane, count, level)
    for j in range(count):
        z[j] = level[j]
    to_normals(z, count)
    for j in range(whole_vectors(count)):
        w, w2 = z[j], z[j] * z[j]
        inverse_root = 1.0 / math.sqrt(rate[j])
        x = rate[j] + rate[j] * inverse_root * w + (1 / 3 + w2 * (1 / 6))
        x -= w * (1 / 36 + w2 * (1 / 72)) * inverse_root
        bound = (1 / 40 + w2 * (1 / 80 + w2 * (1 / 160))) * inverse_root * inverse_root
        # The second test leaves the far tails, where the expansion converges slowly, to exact summation.
        unsure = (np.floor(x - bound) != np.floor(x + bound)) | (w2 > 9.0 + 0.25 * rate[j])
        guess[j], doubt[j] = np.floor(x), select(unsure & (rate[j] < _EXACT_EXPANSION_RATE), 1.0, 0.0)
    for j in range(count):
        if not guess[j] < _SMALL_COUNT:
            out[lane[j]] = _poisson_quantile(rate[j], level[j], guess[j]) if doubt[j] > 0.0 else guess[j]
            levels[lane[j]] = 0.0


@kernel
def poissons(draws: Draws, slot: int, rate: Array, out: Array) -> None:
    """Poisson variates by inversion, at a cost that does not grow with the rate. Rates reach 1e16, hence floats."""
    level, marks = lanes(), lanes()
    uniforms(draws, slot, level)
    large = 0
    for i in range(TILE):
        marks[i], out[i] = _SMALL_RATE - rate[i], 0.0
        large += rate[i] > _SMALL_RATE
    left = TILE
    if large > 0:
        _expand(rate, level, marks, out)
        left = 0
        for i in range(TILE):
            left += level[i] > 0.0
    if left > 0:
        _count_from_zero(rate, level, out)


@lanewise
def _gamma_offset(shape: float) -> float:
    """Marsaglia and Tsang's ``d``, for the shape itself or, if that is below one, for one more."""
    return select(shape < 1.0, shape + 2 / 3, shape - 1 / 3)


@kernel
def _retry_gammas(draws: Draws, slot: int, shape: Array, z: Array, u: Array, out: Array) -> None:
    """Finish the paths marked by a negative ``out``, packed side by side so that this too vectorises."""
    lane, d, value = index_lanes(), lanes(), lanes()
    pending = pack(out, lane)
    for j in range(pending):
        d[j], z[j], u[j] = _gamma_offset(shape[lane[j]]), z[lane[j]], u[lane[j]]
    attempt = 0
    while pending > 0:
        padded = whole_vectors(pending)
        for j in range(pending, padded):
            lane[j], d[j], z[j], u[j] = 0, 1.0, 0.0, 0.5
        if attempt > 0:
            for j in range(padded):
                z[j], u[j] = spare_pair(draws, slot, attempt, signed(lane[j]))
            to_normals(z, padded)
        for j in range(padded):
            base = 1.0 + z[j] / math.sqrt(9.0 * d[j])
            cube = base * base * base
            rejected = log(u[j]) > 0.5 * z[j] * z[j] + d[j] * (1.0 - cube + log(larger(cube, TINY)))
            value[j] = select(rejected | (base <= 0.0), -1.0, d[j] * cube)
        kept = 0
        for j in range(pending):
            out[lane[j]] = value[j]
            lane[kept], d[kept] = lane[j], d[j]
            kept += value[j] < 0.0
        pending = kept
        attempt += 1


@kernel
def _lower_shapes(draws: Draws, slot: int, shape: Array, out: Array) -> None:
    """Where the shape is below one, ``out`` has a variate of one more. A power of a uniform takes that one away."""
    lane, marks, u, packed_u = index_lanes(), lanes(), lanes(), lanes()
    packed_shape, log_factor, factor = lanes(), lanes(), lanes()
    for i in range(TILE):
        marks[i] = shape[i] - 1.0
    count = pack(marks, lane)
    uniforms(draws, slot, u)
    gather(u, lane, count, packed_u)
    gather(shape, lane, count, packed_shape)
    for j in range(whole_vectors(count)):
        log_factor[j] = log(packed_u[j]) / packed_shape[j]
    for j in range(whole_vectors(count)):
        factor[j] = exp(log_factor[j])
    for j in range(count):
        out[lane[j]] *= factor[j]


@kernel
def gammas(draws: Draws, slot: int, shape: Array, out: Array) -> None:
    """Gamma variates of unit scale and any shape from zero up. Takes ``GAMMA_SLOTS`` slots.

    Marsaglia and Tsang (2000), "A simple method for generating gamma variables", ACM TOMS 26, with a squeeze that
    tightens as the shape grows: the log of the acceptance ratio is at least ``-z**4 / (108 d min(1, base))``.
    """
    z, u = lanes(), lanes()
    normals(draws, slot, z)
    spare_uniforms(draws, slot, u)
    undecided = below_one = 0
    for i in range(TILE):
        d = _gamma_offset(shape[i])
        base = 1.0 + z[i] / math.sqrt(9.0 * d)
        square = z[i] * z[i]
        unsure = square * square >= 108.0 * d * smaller(base, 1.0) * (1.0 - u[i])
        out[i] = select(unsure, -1.0, d * base * base * base)
        undecided += unsure
        below_one += shape[i] < 1.0
    if undecided > 0:
        _retry_gammas(draws, slot, shape, z, u, out)
    if below_one > 0:
        _lower_shapes(draws, slot + 1, shape, out)


@kernel
def matched_gammas(draws: Draws, slot: int, mean: Array, variance: Array, out: Array) -> None:
    """Gamma variates with the given means and variances. Takes ``GAMMA_SLOTS`` slots."""
    shape = lanes()
    for i in range(TILE):
        shape[i] = mean[i] * (mean[i] / larger(variance[i], TINY))
    gammas(draws, slot, shape, out)
    for i in range(TILE):
        out[i] *= variance[i] / larger(mean[i], TINY)


@kernel
def inverse_gaussians(draws: Draws, slot: int, mean: Array, variance: Array, out: Array) -> None:
    """Inverse Gaussian variates with the given means and variances.

    Michael, Schucany and Haas (1976), "Generating random variates using transformations with multiple roots", The
    American Statistician 30. The sign of the normal takes part in the choice of root, which makes the variate nearly
    monotone in it, as low-discrepancy and antithetic sampling need.
    """
    z, u = lanes(), lanes()
    normals(draws, slot, z)
    spare_uniforms(draws, slot, u)
    for i in range(TILE):
        half = smaller(0.5 * z[i] * z[i] * variance[i] / larger(mean[i] * mean[i], TINY), _LARGEST_ROOTED)
        ratio = 1.0 + half + math.sqrt(half * (half + 2.0))
        upper = (z[i] > 0.0) & (u[i] * (1.0 + ratio) < 2.0)
        out[i] = select(upper, mean[i] * ratio, mean[i] / ratio)
