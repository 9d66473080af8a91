"""The Threefry block cipher, from which all random numbers come.

JAX's primitive gives the same words, but a CPU runs it as a loop over the rounds, which takes nearly three times as
long and cannot fuse with the code around it. This form also takes NumPy arrays.
"""

import numpy as np
from jaxtyping import Array, UInt32

_Words = UInt32[Array, "*#shape"]


def threefry(key: tuple[_Words, _Words], left: _Words, right: _Words) -> tuple[_Words, _Words]:
    """Encrypt pairs of 32-bit counters with the Threefry-2x32 block cipher of 20 rounds.

    The rotations and the key schedule's constant are the cipher's own: Salmon, Moraes, Dror and Shaw, "Parallel random
    numbers: as easy as 1, 2, 3" (2011).
    """
    schedule = (key[0], key[1], key[0] ^ key[1] ^ np.uint32(0x1BD11BDA))
    left, right = left + schedule[0], right + schedule[1]
    for group in range(5):
        for turn in ((13, 15, 26, 6), (17, 29, 16, 24))[group % 2]:
            left = left + right
            right = ((right << turn) | (right >> (32 - turn))) ^ left
        left, right = (
            left + schedule[(group + 1) % 3],
            right + schedule[(group + 2) % 3] + np.uint32(group + 1),
        )
    return left, right
