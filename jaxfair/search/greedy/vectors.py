"""A lookup and an argmax for the construction, in forms that LLVM vectorises in a native loop."""

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfair.runtime.native import take

LANES = 128  # The length of the longest vector.
NO_KEY = np.iinfo(np.int32).min  # Less than the key of any candidate.
_MOST_SELECTED = 16  # Up to so many values, a tree of selects is faster than a gather.

Runs = Int[Array, " runs"]  # An agent or an object for each run.


def select(values: Float[Array, " _"], indices: Runs) -> Float[Array, " runs"]:
    """`values[indices]`. A few values are picked with one comparison for each bit of the index."""
    if len(values) > _MOST_SELECTED:
        return take(values, indices)
    if len(values) == 1:
        return jnp.full(indices.shape, values[0])
    half = 1 << (len(values) - 1).bit_length() - 1
    return jnp.where(indices & half, select(values[half:], indices), select(values[:half], indices))


def argmax_keys(
    scores: Float[Array, " lanes"],
    is_open: Bool[Array, " lanes"],
    numbers: Int[Array, "*numbers"],
    count: int,
) -> Int[Array, " lanes"]:
    """Integers in the order of the scores, with the candidates' numbers in their lowest bits.

    One `max` of them finds both the best score and its candidate, far faster than `argmax` does.
    The numbers are less than `count`. A candidate that is not open gets `NO_KEY`.
    """
    bits = lax.bitcast_convert_type(scores, jnp.int32)
    ordered = bits ^ ((bits >> 31) & 0x7FFFFFFF)  # The bits of negative floats run backwards.
    return jnp.where(is_open, (ordered & ~_number_mask(count)) | numbers, NO_KEY)


def number_in(keys: Runs, count: int) -> Runs:
    """The candidate's number in each key, or -1 for `NO_KEY`."""
    return jnp.where(keys == NO_KEY, -1, keys & _number_mask(count))


def _number_mask(count: int) -> int:
    return (1 << (count - 1).bit_length()) - 1
