"""The counter-based generator Philox4x32-10.

A random number is a function of a key and of its address (path, step, slot), not of what was drawn before it. So any
thread or machine can make any path, and a rejected draw or a bumped parameter never shifts the other numbers.

Salmon, Moraes, Dror and Shaw (2011), "Parallel random numbers: as easy as 1, 2, 3", SC11.
"""

from enum import IntEnum
from functools import lru_cache

import numpy as np

from qlext.sampling.jit import lanewise

_WORD = np.uint64(0xFFFFFFFF)
_SHIFT = np.uint64(32)
_ROUNDS = 10  # The paper finds that seven pass its statistical tests, and recommends ten.
_MULTIPLIERS = np.uint64(0xD2511F53), np.uint64(0xCD9E8D57)
_KEY_STEPS = np.uint64(0x9E3779B9), np.uint64(0xBB67AE85)


class Stream(IntEnum):
    """The independent uses of one seed."""

    FIRST_DRIVER = 0
    SECOND_DRIVER = 1
    PAYOFF = 2
    SCRAMBLING = 3
    LEVEL = 4
    CALIBRATION = 5
    OTHER_DRIVERS = 6
    STRESS = 7
    ROUND = 20


@lru_cache(maxsize=256)
def derive_key(seed: int, *labels: int) -> int:
    """A 63-bit key, unrelated to those of other seeds or labels. It can serve as a seed in its turn."""
    return int(np.random.SeedSequence(seed, spawn_key=labels).generate_state(1, np.uint64)[0]) >> 1


Words = tuple[np.uint64, np.uint64, np.uint64, np.uint64]


@lanewise
def _counter(path: int, step: int, slot: int) -> Words:
    return np.uint64(path) & _WORD, np.uint64(path) >> _SHIFT, np.uint64(step) & _WORD, np.uint64(slot) & _WORD


@lanewise
def _round(c: Words, key: int, index: int) -> Words:
    k0 = (np.uint64(key) + np.uint64(index) * _KEY_STEPS[0]) & _WORD
    k1 = ((np.uint64(key) >> _SHIFT) + np.uint64(index) * _KEY_STEPS[1]) & _WORD
    p0, p1 = _MULTIPLIERS[0] * c[0], _MULTIPLIERS[1] * c[2]
    return (p1 >> _SHIFT) ^ (c[1] ^ k0), p1 & _WORD, (p0 >> _SHIFT) ^ (c[3] ^ k1), p0 & _WORD


@lanewise
def philox(key: int, path: int, step: int, slot: int) -> tuple[np.uint64, np.uint64]:
    """128 random bits. The counter is ``path`` (64 bits), ``step`` and ``slot`` (32 bits each)."""
    c = _counter(path, step, slot)
    for index in range(_ROUNDS):
        c = _round(c, key, index)
    return c[0] | (c[1] << _SHIFT), c[2] | (c[3] << _SHIFT)


@lanewise
def philox_twice(key: int, path: int, other: int, step: int, slot: int) -> Words:
    """`philox` for two paths. Their rounds alternate, so that one's multiplications hide the other's latency."""
    c, d = _counter(path, step, slot), _counter(other, step, slot)
    for index in range(_ROUNDS):
        c, d = _round(c, key, index), _round(d, key, index)
    return c[0] | (c[1] << _SHIFT), c[2] | (c[3] << _SHIFT), d[0] | (d[1] << _SHIFT), d[2] | (d[3] << _SHIFT)
