"""The counter-based generator Philox4x32-10.

A random number is a function of a key and of its address (path, step, slot), not of what was drawn before it. So any
thread or machine can make any path, and a rejected draw or a bumped parameter never shifts the other numbers.

Salmon, Moraes, Dror and Shaw (2011), "Parallel random numbers: as easy as 1, 2, 3", SC11.
"""

from enum import IntEnum

import numpy as np

from qlext.sampling.jit import lanewise

_WORD = np.uint64(0xFFFFFFFF)
_SHIFT = np.uint64(32)
_MULTIPLIERS = np.uint64(0xD2511F53), np.uint64(0xCD9E8D57)
_KEY_STEPS = np.uint64(0x9E3779B9), np.uint64(0xBB67AE85)


class Stream(IntEnum):
    """The independent uses of one seed."""

    VARIANCE = 0
    SPOT = 1
    PAYOFF = 2
    SCRAMBLING = 3
    PILOT = 4
    CALIBRATION = 5


def derive_key(seed: int, *labels: int) -> int:
    """A 63-bit key, unrelated to those of other seeds or labels. It can serve as a seed in its turn."""
    return int(np.random.SeedSequence(seed, spawn_key=labels).generate_state(1, np.uint64)[0]) >> 1


@lanewise
def philox(key: int, path: int, step: int, slot: int) -> tuple[np.uint64, np.uint64]:
    """128 random bits. The counter is ``path`` (64 bits), ``step`` and ``slot`` (32 bits each)."""
    k0, k1 = np.uint64(key) & _WORD, np.uint64(key) >> _SHIFT
    c0, c1 = np.uint64(path) & _WORD, np.uint64(path) >> _SHIFT
    c2, c3 = np.uint64(step) & _WORD, np.uint64(slot) & _WORD
    for _ in range(10):
        p0, p1 = _MULTIPLIERS[0] * c0, _MULTIPLIERS[1] * c2
        c0, c1, c2, c3 = (p1 >> _SHIFT) ^ c1 ^ k0, p1 & _WORD, (p0 >> _SHIFT) ^ c3 ^ k1, p0 & _WORD
        k0, k1 = (k0 + _KEY_STEPS[0]) & _WORD, (k1 + _KEY_STEPS[1]) & _WORD
    return c0 | (c1 << _SHIFT), c2 | (c3 << _SHIFT)
