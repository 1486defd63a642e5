"""Array types. Axes: `n` agents, `l` objects, `s` states, `t` grid cells, `b` allocations."""

from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Float, Int

Allocation = Int[np.ndarray, " l"]
Allocations = Int[np.ndarray, "b l"]
Vector = Float[np.ndarray, " _"]
Matrix = Float[np.ndarray, "n l"]
AnyArray = Any  # NumPy on its way to a device, and JAX once it is there.
Row = Int[AnyArray, " l"]
Scalar = Float[AnyArray, ""]
Index = Int[AnyArray, ""]


def is_traced(*trees: Any) -> bool:
    """Whether any leaf is a placeholder of `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_tracing() -> bool:
    """Whether a `jit` is recording, so that even a call on constants returns a placeholder."""
    with jax.core.eval_context():
        top_level = get_opaque_trace_state()
    return get_opaque_trace_state() != top_level


def namespace(*arrays: Any) -> ModuleType:
    """`jax.numpy` if any argument is a JAX array, else `numpy`."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def default_float() -> np.dtype:
    """float64 if the user has turned on x64, else float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))
