"""Array types, and helpers for code that runs on both NumPy and JAX arrays.

Shapes are jaxtyping annotations, which the tests check. Their axes are named in full:

- `agents` and `objects`. Below the lowering, an object is a column of a `Problem`.
- `batch`: allocations. `lanes`: those of them that are side by side in one vector.
- `states`: joint outcomes of the objects. `cells`: steps of a grid of utilities.
"""

import dataclasses
from collections.abc import Iterable
from types import ModuleType
from typing import Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jaxtyping import Array, Float, Integer

# For what is NumPy on the host and JAX on a device or in a trace, as a problem's arrays are. Which
# kind arrives follows from the caller. mypy cannot follow that, so only the tests check these two.
NumpyOrJax: Any = np.ndarray | Array
NumpyScalar: Any = np.floating  # What NumPy gives where JAX gives an array without axes.

# On the host.
Allocation = Integer[np.ndarray, " objects"]
Allocations = Integer[np.ndarray, "batch objects"]
Vector = Float[np.ndarray, " _"]
Matrix = Float[np.ndarray, "agents objects"]

# Inside a kernel.
Owners = Integer[Array, " objects"]  # One allocation.
Scalar = Float[Array, ""]
Index = Integer[Array, ""]

Tree = TypeVar("Tree")
Class = TypeVar("Class", bound=type)

with jax.core.eval_context():
    _TOP_LEVEL = get_opaque_trace_state()


def static(**options: Any) -> Any:
    """Marks a field of a `pytree` that is part of the compiled program."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: Class) -> Class:
    """A frozen dataclass that `jit` accepts as an argument.

    JAX rebuilds a pytree around leaves of any kind, such as stacked arrays or shapes. So it does
    not go through `__init__`, whose annotations would not hold for those.
    """
    fields = dataclasses.fields(dataclasses.dataclass(frozen=True, eq=False)(cls))  # type: ignore[arg-type]
    fixed = [field.name for field in fields if field.metadata.get("static")]
    leaves = [field.name for field in fields if field.name not in fixed]

    def flatten(tree: object) -> tuple[list[Any], tuple[Any, ...]]:
        values = vars(tree)
        return [values[name] for name in leaves], tuple([values[name] for name in fixed])

    def unflatten(settings: tuple[Any, ...], children: Iterable[Any]) -> object:
        tree: object = object.__new__(cls)
        vars(tree).update(zip(leaves + fixed, (*children, *settings), strict=True))
        return tree

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls


def is_traced(*trees: object) -> bool:
    """Whether any leaf is a placeholder of `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def is_tracing() -> bool:
    """Whether a `jit` is recording, so that even a call on constants returns a placeholder."""
    return get_opaque_trace_state() != _TOP_LEVEL


def fresh_views(tree: Tree) -> Tree:
    """The same pytree, with each NumPy array as a new object on the same memory.

    While a compiled function that closed over a NumPy array is alive, JAX reuses its conversion of
    that very object, whatever x64 then says. So an array that we keep reaches JAX only as a view,
    or else is int32, which is converted alike either way.
    """
    return jax.tree.map(lambda leaf: leaf.view() if type(leaf) is np.ndarray else leaf, tree)


def namespace(*arrays: object) -> ModuleType:
    """`jax.numpy` if any argument is a JAX array, else `numpy`."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def default_float() -> np.dtype:
    """float64 if the user has turned on x64, else float32."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def floating(array: Any) -> NumpyOrJax:
    """float64 on the host, or else the precision of the trace, whatever dtype came in."""
    return array.astype(default_float()) if is_traced(array) else np.asarray(array, np.float64)


def power_of_two_above(count: float) -> int:
    return 1 << max(0, int(np.ceil(count)) - 1).bit_length()
