"""Normal draws for the construction, for which threefry would cost many times the work itself.

They come from a fixed, shuffled table of the normal's quantiles. Each vector of draws is a window
of it, at an offset that a hash of the key picks afresh. So the draws of one run are independent.
"""

import functools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import special

from jaxfair.runtime.hashing import Stream
from jaxfair.runtime.native import window
from jaxfair.search.greedy.vectors import LANES

_QUANTILES = 2**15  # How many different values a draw can have.


@functools.cache
def normal_table() -> Float[np.ndarray, " _"]:
    """The quantiles, with the first ones repeated at the end so that any window fits."""
    levels = (np.random.default_rng(0).permutation(_QUANTILES) + 0.5) / _QUANTILES
    return np.resize(special.ndtri(levels), _QUANTILES + LANES).astype(np.float32)


def normals(table: Float[Array, " _"], stream: Stream, count: int) -> Float[Array, " count"]:
    """Up to `LANES` standard normal draws."""
    return window(table, count, stream.bits() & jnp.uint32(_QUANTILES - 1))
