"""Runs a kernel over a batch inside the caller's own `jit`, `vmap` or mesh.

A native loop must be traced for the CPU, as one loop, on one device. While the caller is tracing,
none of that is known yet. So `over_batch` binds a JAX primitive, and the kernel is traced only when
that is lowered: for the platform at hand, after every `vmap`, and only if its results are used.

- `vmap` folds its axis into the batch, or into a leading axis of stacked problems.
- In a program for several devices, `shard_map` gives each device its part of the batch.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir, xla
from jax.sharding import AbstractMesh, AxisType
from jaxtyping import Array, Shaped

from jaxfair.arrays import Index
from jaxfair.runtime.compiling import standard_rules
from jaxfair.runtime.native import at

Tree = TypeVar("Tree")
Stacked = Shaped[Array, "problems batch *entry"]


class _Job(NamedTuple):
    kernel: Callable[..., Array]
    structure: Any  # Of the shared arrays.
    result: jax.ShapeDtypeStruct
    x64: bool  # The caller may have left its `enable_x64` block by the time of lowering.


def over_batch(
    kernel: Callable[..., Array], shared: Any, batch: Array, result: jax.ShapeDtypeStruct
) -> Array:
    """One `result` for each entry of the batch, whatever the other entries are. No derivatives.

    It calls `kernel(shared, batch, cpu=...)` with a new leading axis of problems on every array,
    and on what that returns. Take one problem's arrays out of `shared` with `one_problem`.
    """
    leaves, structure = jax.tree.flatten(shared)
    arrays = [jnp.asarray(array)[None] for array in (batch, *leaves)]
    return _primitive.bind(*arrays, job=_Job(kernel, structure, result, jax.enable_x64.value))[0]


def with_auto_axes(function: Callable[..., Array], *arguments: Any, spec: jax.P) -> Array:
    """`function(*arguments)`, also on a mesh with explicit axes, on which plain indexing raises.

    There, `spec` says how the result is sharded.
    """
    mesh = _mesh_of([jax.typeof(leaf) for leaf in jax.tree.leaves(arguments)])
    if not mesh.explicit_axes:
        return function(*arguments)
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, out_sharding=spec)(*arguments)


def one_problem(stacked: Tree, index: Index | int) -> Tree:
    """An array whose leading axis has length 1 serves all the problems."""
    return jax.tree.map(lambda array: at(array, index), stacked)


def _result_type(batch: Any, *_: Any, job: _Job) -> Any:
    """Like the batch in all but shape and dtype: under `shard_map` it varies as the batch does."""
    return batch.update(
        shape=(*batch.shape[:2], *job.result.shape),
        dtype=job.result.dtype,
        sharding=batch.sharding.update(spec=jax.P()),
    )


def _vmapped(arrays: Sequence[Array], axes: Sequence[int | None], job: _Job) -> tuple[Array, int]:
    pairs = list(zip(arrays, axes, strict=True))
    size = next(array.shape[axis] for array, axis in pairs if axis is not None)
    if all(axis is None for axis in axes[1:]):  # Only the batch is mapped, so it just grows.
        batch = jnp.moveaxis(arrays[0], axes[0], 1)  # type: ignore[arg-type]
        problems, _, length, *entry = batch.shape
        results = _primitive.bind(
            batch.reshape(problems, size * length, *entry), *arrays[1:], job=job
        )
        return results.reshape(problems, size, length, *job.result.shape), 1
    moved = [array[None] if axis is None else jnp.moveaxis(array, axis, 0) for array, axis in pairs]
    problems = moved[0].shape[1]

    def stacked(array: Array) -> Array:
        rest = array.shape[2:]
        return jnp.broadcast_to(array, (size, problems, *rest)).reshape(size * problems, *rest)

    leaves = (array[0] if array.shape[:2] == (1, 1) else stacked(array) for array in moved[1:])
    results = _primitive.bind(stacked(moved[0]), *leaves, job=job)
    return results.reshape(size, problems, *results.shape[1:]), 0


def _lowered(context: Any, *operands: Any, job: _Job, cpu: bool) -> Any:
    count = getattr(context.module_context.axis_context, "num_devices", 1)
    mesh = _mesh_of(context.avals_in)  # `shard_map` must use the caller's, if there is one.
    if mesh.empty and count > 1:
        mesh = AbstractMesh((count,), ("batch",), (AxisType.Auto,))

    def run(batch: Stacked, *leaves: Array) -> Array:
        return job.kernel(jax.tree.unflatten(job.structure, leaves), batch, cpu=cpu)

    def program(*arrays: Array) -> Array:
        with jax.enable_x64(job.x64), standard_rules():
            return _divided(run, mesh, *arrays)

    # Inside a `shard_map`, types say which arrays vary by device, and our loops would mix them.
    plain = [jax.core.ShapedArray(aval.shape, aval.dtype) for aval in context.avals_in]
    lower = mlir.lower_fun(program, multiple_results=False)
    return lower(context.replace(avals_in=plain), *operands)


def _mesh_of(types: Sequence[Any]) -> AbstractMesh:
    """The caller's: that which is set, or else that of one of the arrays. It may be empty."""
    current = jax.sharding.get_abstract_mesh()
    meshes = current, *(aval.sharding.mesh for aval in types)
    return next((mesh for mesh in meshes if not mesh.empty), current)


def _divided(
    run: Callable[..., Array], mesh: AbstractMesh, batch: Stacked, *leaves: Array
) -> Array:
    """`run` on an even share of the work on each device that the caller has not yet told apart."""
    names = tuple(name for name in mesh.axis_names if name not in mesh.manual_axes)
    parts, (problems, length) = math.prod(mesh.shape[name] for name in names), batch.shape[:2]
    if parts == 1 or not batch.size:
        return run(batch, *leaves)
    axis = 0 if problems % parts == 0 or problems > length else 1
    divided = jax.P(*[None] * axis, names)

    def padded(array: Array) -> Array:
        widths = [(0, 0)] * array.ndim
        widths[axis] = (0, -array.shape[axis] % parts)
        return jnp.pad(array, widths, mode="edge")

    is_divided = [True, *(axis == 0 and len(leaf) > 1 for leaf in leaves)]
    arrays = (padded(x) if cut else x for x, cut in zip((batch, *leaves), is_divided, strict=True))
    on_each = jax.shard_map(
        run,
        mesh=mesh,
        in_specs=tuple(divided if cut else jax.P() for cut in is_divided),
        out_specs=divided,
        axis_names=set(names),
        check_vma=False,
    )
    return on_each(*arrays)[:problems, :length]


_primitive = Primitive("jaxfair_over_batch")
_primitive.def_impl(functools.partial(xla.apply_primitive, _primitive))
_primitive.def_abstract_eval(_result_type)
batching.primitive_batchers[_primitive] = _vmapped
mlir.register_lowering(_primitive, functools.partial(_lowered, cpu=False))
mlir.register_lowering(_primitive, functools.partial(_lowered, cpu=True), "cpu")
