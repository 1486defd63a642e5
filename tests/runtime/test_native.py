"""Calls that XLA compiles into one function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxfair.runtime.native import native, put, repeat


@pytest.mark.parametrize("finish", [lambda table: table[None], lambda table: 2 * table.T])
def test_a_result_that_xla_would_split_among_threads_compiles(finish):
    def fill(count):
        rows = repeat(count, lambda row, table: put(table, jnp.ones(128), row), jnp.zeros(shape))
        return finish(rows)

    shape = 8192, 128
    expected = finish(np.broadcast_to(np.arange(8192)[:, None] < 3, shape))
    np.testing.assert_array_equal(jax.jit(native(fill))(jnp.int32(3)), expected)
