"""Counter-based random numbers inside a native loop, where threefry would cost more than the work.

As in SplitMix, each draw adds a constant to the state and hashes it.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Integer, UInt32

from jaxfair.arrays import Index


class Stream:
    """The draws that follow from a seed and a counter, or from a vector of counters."""

    def __init__(self, seed: UInt32[Array, " 2"], counter: Integer[Array, "*lanes"]) -> None:
        self._state = self._mix(counter.astype(jnp.uint32) ^ seed[0]) + seed[1]

    @staticmethod
    def _mix(bits: Array) -> Array:
        for shift, factor in ((16, 0x85EBCA6B), (13, 0xC2B2AE35)):  # MurmurHash3's constants.
            bits = (bits ^ (bits >> shift)) * np.uint32(factor)
        return bits ^ (bits >> 16)

    def bits(self) -> UInt32[Array, "*lanes"]:
        self._state += np.uint32(0x9E3779B9)
        return self._mix(self._state)

    def uniform(self) -> Array:
        """Strictly between 0 and 1."""
        return ((self.bits() >> 9).astype(jnp.float32) + 0.5) * 2.0**-23

    def below(self, count: Index | int) -> Index:
        return (self.uniform() * count).astype(jnp.int32)
