"""Normal draws for the sampler, for which threefry would cost many times the work itself.

They come from a fixed, shuffled table of the normal's quantiles. Each vector of draws is a window
of it at a place that a hash of the key picks afresh, so the draws of one run are independent.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from jaxfair.runtime.hashing import Stream
from jaxfair.runtime.native import window

LEVELS = 2**15
WIDEST = 128


@functools.cache
def normal_table() -> Float[np.ndarray, " _"]:
    quantiles = special.ndtri((np.random.default_rng(0).permutation(LEVELS) + 0.5) / LEVELS)
    return np.resize(quantiles, LEVELS + WIDEST).astype(np.float32)


def normals(table: Array, stream: Stream, count: int) -> Float[Array, " count"]:
    return window(table, count, stream.bits() & jnp.uint32(LEVELS - 1))
