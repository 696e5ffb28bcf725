"""Elementary functions without branches or calls, so that a loop over them vectorises; libm's do not.

Each is within a few units in the last place of SciPy's, tails included, and passes NaN on.
"""

import math

import numpy as np

from qlext.sampling.jit import from_bits, lanewise, polynomial, select, to_bits

# Two parts of log(2), the first so short that its multiples are exact.
_LN2_HIGH, _LN2_LOW = 0.6931471803691238, 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # Adding it rounds to an integer, which is left in the low bits.
_MANTISSA_BITS = np.uint64(52)
_MANTISSA = np.uint64(2**52 - 1)
_ONE, _ROOT_HALF, _TWO_52 = np.array([1.0, math.sqrt(0.5), 2.0**52]).view(np.uint64)
# Taylor series, of as many terms as give every digit on the reduced ranges.
_EXP = tuple(1 / math.factorial(k) for k in range(2, 14))
_ATANH = tuple(2 / k for k in range(3, 21, 2))
_LEAST_EXPONENT, _GREATEST_EXPONENT = -708.0, 709.0  # Between these, the exponential is a normal float.
_LAST_MILLS = 40.0  # Past this the normal tail is zero as a float, and the polynomials could overflow.

#: The smallest number that ``log`` tells from zero.
TINY = 2.3e-308

# fmt: off
# A least-squares rational fit of Phi(-x) exp(x^2 / 2) on [0, 38.5], with relative error 3e-15.
_MILLS_TOP = (0.5, 0.7178749926253449, 0.5084413183716258, 0.22619989466001184, 0.06844007750282789,
    0.014376584999477422, 0.0020520458006941496, 0.00018338416274636126, 7.98913351375457e-06)
_MILLS_BOTTOM = (1.0, 2.233634546053825, 2.2990651555066504, 1.4359326285205445, 0.602116890905063,
    0.17665747861049286, 0.036496430985252584, 0.005163741800069708, 0.00045967592761853287,
    2.0025787954498272e-05)
# Wichura (1988), "Algorithm AS 241: the percentage points of the normal distribution", Applied Statistics 37.
_CONST1, _CONST2, _SPLIT2 = 0.180625, 1.6, 5.0
_CENTRE_TOP = (3.3871328727963665, 133.14166789178438, 1971.5909503065513, 13731.69376550946,
    45921.95393154987, 67265.7709270087, 33430.57558358813, 2509.0809287301227)
_CENTRE_BOTTOM = (1.0, 42.31333070160091, 687.1870074920579, 5394.196021424751, 21213.794301586597,
    39307.89580009271, 28729.085735721943, 5226.495278852854)
_TAIL_TOP = (1.4234371107496835, 4.630337846156546, 5.769497221460691, 3.6478483247632045,
    1.2704582524523684, 0.2417807251774506, 0.022723844989269184, 0.0007745450142783414)
_TAIL_BOTTOM = (1.0, 2.053191626637759, 1.6763848301838038, 0.6897673349851, 0.14810397642748008,
    0.015198666563616457, 0.0005475938084995345, 1.0507500716444169e-09)
_FAR_TAIL_TOP = (6.657904643501103, 5.463784911164114, 1.7848265399172913, 0.29656057182850487,
    0.026532189526576124, 0.0012426609473880784, 2.7115555687434876e-05, 2.0103343992922881e-07)
_FAR_TAIL_BOTTOM = (1.0, 0.599832206555888, 0.1369298809227358, 0.014875361290850615, 0.0007868691311456133,
    1.8463183175100548e-05, 1.421511758316446e-07, 2.0442631033899397e-15)
# fmt: on


@lanewise
def larger(x: float, floor: float) -> float:
    """``max(x, floor)``, keeping a NaN in ``x``."""
    return select(x < floor, floor, x)


@lanewise
def smaller(x: float, cap: float) -> float:
    """``min(x, cap)``, keeping a NaN in ``x``."""
    return select(x > cap, cap, x)


@lanewise
def exp(x: float) -> float:
    """The exponential: zero below -708 and infinite above 709."""
    rounded = x * (1 / math.log(2)) + _ROUNDER
    k = rounded - _ROUNDER
    r = (x - k * _LN2_HIGH) - k * _LN2_LOW
    scale = from_bits((to_bits(rounded) << _MANTISSA_BITS) + _ONE)
    result = (1.0 + (r + r * r * polynomial(r, _EXP))) * scale
    return select(x < _LEAST_EXPONENT, 0.0, select(x > _GREATEST_EXPONENT, math.inf, result))


@lanewise
def log(x: float) -> float:
    """The logarithm of a finite ``x`` of at least ``TINY``. Zero gives about -709, and a negative number NaN."""
    bits = to_bits(x) + (_ONE - _ROOT_HALF)
    k = from_bits((bits >> _MANTISSA_BITS) | _TWO_52) - (2.0**52 + 1023)
    m = from_bits((bits & _MANTISSA) + _ROOT_HALF)
    s = (m - 1.0) / (m + 1.0)
    result = k * math.log(2) + s * (2.0 + s * s * polynomial(s * s, _ATANH))
    return select(x >= 0.0, result, math.nan)


@lanewise
def mills(x: float) -> float:
    """``Phi(-|x|) exp(x**2 / 2)``, for ``|x|`` up to 38, past which the tail underflows."""
    y = smaller(abs(x), _LAST_MILLS)
    return polynomial(y, _MILLS_TOP) / polynomial(y, _MILLS_BOTTOM)


@lanewise
def normal_cdf(x: float) -> float:
    """The standard normal distribution function."""
    tail = exp(-0.5 * x * x) * mills(x)
    return select(x > 0.0, 1.0 - tail, tail)


@lanewise
def is_central(u: float) -> bool:
    """Whether `central_inverse_normal` holds at ``u``, as it does 85% of the time."""
    return _CONST1 - (u - 0.5) * (u - 0.5) >= 0.0


@lanewise
def central_inverse_normal(u: float) -> float:
    """The standard normal quantile, at a fifth of the cost, where `is_central`."""
    q = u - 0.5
    c = _CONST1 - q * q
    return q * polynomial(c, _CENTRE_TOP) / polynomial(c, _CENTRE_BOTTOM)


@lanewise
def tail_inverse_normal(u: float) -> float:
    """The standard normal quantile where not `is_central`."""
    r = math.sqrt(-log(smaller(u, 1.0 - u)))
    top = select(r > _SPLIT2, polynomial(r - _SPLIT2, _FAR_TAIL_TOP), polynomial(r - _CONST2, _TAIL_TOP))
    bottom = select(r > _SPLIT2, polynomial(r - _SPLIT2, _FAR_TAIL_BOTTOM), polynomial(r - _CONST2, _TAIL_BOTTOM))
    return math.copysign(top / bottom, u - 0.5)


@lanewise
def inverse_normal(u: float) -> float:
    """The standard normal quantile of ``u`` in (0, 1)."""
    return select(is_central(u), central_inverse_normal(u), tail_inverse_normal(u))


@lanewise
def inside_unit(u: float) -> float:
    """A probability, moved just inside (0, 1) if rounding has taken it to an end, so that its quantile is finite."""
    return smaller(larger(u, TINY), 1.0 - 2.0**-53)


@lanewise
def whole_index(x: float) -> np.uint64:
    """A whole number from 0 to under 2**32 as an index. It is read from the low bits of a sum."""
    return to_bits(x + 2.0**52) & np.uint64(2**32 - 1)


@lanewise
def unit_interval(bits: np.uint64) -> float:
    """The low 52 bits as a number strictly between 0 and 1, symmetric about a half."""
    return from_bits((bits & _MANTISSA) | _ONE) - (1.0 - 2.0**-53)


@lanewise
def short_unit_interval(bits: np.uint64) -> float:
    """The same from the low 32 bits."""
    return unit_interval((bits << np.uint64(20)) | np.uint64(1 << 19))
