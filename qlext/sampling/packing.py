"""Packing the few paths of a tile that need a costly branch side by side, so that the branch still vectorises."""

import numpy as np
from numpy.typing import NDArray

from qlext.sampling.jit import TILE, Array, kernel, lanewise, signed, to_bits

Lanes = NDArray[np.uint64]

_VECTOR = 8  # The floats in the widest vector register.


@kernel
def pack(marks: Array, lane: Lanes) -> int:
    """List in ``lane`` the paths whose mark is negative, and return how many there are."""
    count = np.uint64(0)
    for i in range(TILE):
        lane[count] = i
        count += to_bits(marks[i]) >> np.uint64(63)
    found = signed(count)
    for j in range(found, whole_vectors(found)):
        lane[j] = 0
    return found


@lanewise
def whole_vectors(count: int) -> int:
    """``count`` rounded up, so that a loop over it leaves no slow remainder. `pack` pads its list that far."""
    return (count + _VECTOR - 1) & -_VECTOR


@lanewise
def gather(values: Array, lane: Lanes, count: int, out: Array) -> None:
    """Copy the listed paths' values to the start of ``out``, in whole vectors."""
    for j in range(whole_vectors(count)):
        out[j] = values[lane[j]]


@lanewise
def scatter(packed: Array, lane: Lanes, count: int, out: Array) -> None:
    """Put packed values back in their paths' places."""
    for j in range(count):
        out[lane[j]] = packed[j]
