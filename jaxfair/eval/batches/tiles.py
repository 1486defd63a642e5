"""The native loop over the tiles of a batch, for plain and traced calls alike."""

import jax.numpy as jnp
from jax import lax

from jaxfair.arrays import Index, default_float, power_of_two_above
from jaxfair.eval.kernels.base import Kernel, Scored, Scratch, Tile, Wanted
from jaxfair.runtime.native import any_true, put, repeat, when, window


def lane_count(kernel: Kernel, batch_size: int) -> int:
    return min(kernel.lanes, power_of_two_above(batch_size))


def score_tiles(kernel: Kernel, batch: Tile, wanted: Wanted, scratch: Scratch) -> Scored:
    """The batch is a whole number of tiles. Those in which nothing is wanted are skipped."""
    lanes = lane_count(kernel, len(batch))

    def visit(number: Index, so_far: Scored) -> Scored:
        first = number * lanes
        own = window(wanted, lanes, first)

        def score(so_far: Scored) -> Scored:
            tile = lax.dynamic_slice_in_dim(batch, first, lanes, allow_negative_indices=False)
            values, scratch = kernel.tile(tile, own, so_far.scratch)
            return Scored(put(so_far.values, values, first), scratch)

        return when(any_true(own), score, so_far)

    zeros = jnp.zeros((len(batch), *kernel.shape), default_float())
    return repeat(len(batch) // lanes, visit, Scored(zeros, scratch))
