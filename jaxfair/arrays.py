"""Array types. Axes: `n` agents, `l` objects, `s` states, `t` grid cells, `b` allocations."""

import dataclasses
from types import ModuleType
from typing import Any, TypeVar, dataclass_transform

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
Class = TypeVar("Class", bound=type)

with jax.core.eval_context():
    _TOP_LEVEL = get_opaque_trace_state()


def static(**options: Any) -> Any:
    """Marks a field of a `pytree` that is part of the compiled program."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: Class) -> Class:
    """A frozen dataclass that `jit` accepts as an argument."""
    jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))
    return cls


def is_traced(*trees: object) -> bool:
    """Whether any leaf is a placeholder of `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_tracing() -> bool:
    """Whether a `jit` is recording, so that even a call on constants returns a placeholder."""
    return get_opaque_trace_state() != _TOP_LEVEL


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any argument is a JAX array, else `numpy`."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def default_float() -> np.dtype:
    """float64 if the user has turned on x64, else float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def floating(array: AnyArray) -> AnyArray:
    """float64 on the host, or else the precision of the trace, whatever dtype came in."""
    return array.astype(default_float()) if is_traced(array) else np.asarray(array, np.float64)


def power_of_two_above(count: float) -> int:
    return 1 << max(0, int(np.ceil(count)) - 1).bit_length()
