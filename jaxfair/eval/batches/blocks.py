"""Maps a kernel over a batch in blocks of bounded memory and few shapes."""

import threading
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Int

from jaxfair.arrays import AnyArray, Index, default_float, namespace
from jaxfair.eval.kernels.base import Kernel, Scratch, Tile
from jaxfair.runtime.devices import Placement
from jaxfair.runtime.native import aligned_zeros, native, put, repeat

_TILE = 128  # A multiple of every kernel's lanes.
_CPU_BLOCK_ENTRIES = 2**20
_BLOCK_NANOSECONDS = 5e7  # Ctrl-C waits for the block under way.
_LEAST_NANOSECONDS = 4e5  # Less work is not worth another core.
_staging = threading.local()  # Each thread reuses one block: fresh pages cost more than the work.


def trust(_: AnyArray) -> None:
    """The check for rows that we made ourselves."""


def owner_dtype(n_agents: int) -> np.dtype:
    return np.dtype(np.int8 if n_agents < 128 else np.int32)


def run_block(kernel: Kernel, block: tuple[Tile, Int[Array, " 1"]], *, cpu: bool) -> Array:
    """Scores the first `count` rows. On a CPU the padding after them costs nothing."""

    def first_rows(kernel: Kernel, rows: Tile, count: Array) -> Array:
        lanes = min(kernel.lanes, len(rows))
        offsets = jnp.arange(lanes, dtype=jnp.int32)

        def score(number: Index, state: tuple[Array, Scratch]) -> tuple[Array, Scratch]:
            first = number * lanes
            tile = lax.dynamic_slice_in_dim(rows, first, lanes)
            values, scratch = kernel.tile(tile, first + offsets < count[0], state[1])
            return put(state[0], values, first), scratch

        results = jnp.zeros((len(rows), *kernel.shape), default_float())
        return repeat((count[0] + lanes - 1) // lanes, score, (results, kernel.scratch(lanes)))[0]

    return native(first_rows)(kernel, *block) if cpu else kernel.batch(block[0])


def map_blocks(
    kernel: Kernel,
    rows: Int[AnyArray, "b l"],
    where: Placement,
    *,
    n_agents: int,
    nanoseconds: float,
    check: Callable[[AnyArray], None] = trust,
) -> np.ndarray:
    """The kernel, already on the devices, on every row of a batch that is not empty.

    `nanoseconds` estimates one row on one core. `check` vets each block, on the core that runs it.
    """
    n_devices, (count, n_objects) = len(where.devices), rows.shape
    capacity, share = _block_shape(kernel, count, n_objects, where, nanoseconds)
    program, dtype = where.program(run_block), owner_dtype(n_agents)

    def score(start: int) -> np.ndarray:
        part = rows[start : start + share * n_devices]
        part = np.asarray(part) if where.is_cpu else part  # It may lie on an accelerator.
        check(part)
        counts = np.clip(len(part) - share * np.arange(n_devices), 0, share).astype(np.int32)
        block = _padded(part, dtype, (n_devices, capacity, n_objects), share), counts
        values = np.asarray(program(kernel, block if where.is_cpu else where.split(block)))
        values = values.reshape(n_devices, capacity, *values.shape[1:])[:, :share]
        return values.reshape(-1, *values.shape[2:])[: len(part)].copy()

    return np.concatenate(where.each(score, range(0, count, share * n_devices)))


def _block_shape(
    kernel: Kernel, count: int, n_objects: int, where: Placement, nanoseconds: float
) -> tuple[int, int]:
    """The rows that a device's block has room for, and the rows that it gets."""
    even_share = -(-count // where.workers)
    if not where.is_cpu:
        room = max(1, where.block_bytes // (8 * kernel.width))
        capacity = min(1 << (room.bit_length() - 1), 8 ** -(-(even_share - 1).bit_length() // 3))
        return capacity, capacity
    capacity = min(32768, _TILE * (_CPU_BLOCK_ENTRIES // (_TILE * n_objects) + 1))
    most = min(capacity, max(1, int(_BLOCK_NANOSECONDS / nanoseconds)))
    balanced = -(-even_share // -(-even_share // most))
    share = min(most, max(balanced, int(_LEAST_NANOSECONDS / nanoseconds)))
    return capacity, share + (-share % kernel.lanes if kernel.is_wide else 0)


def _padded(rows: AnyArray, dtype: np.dtype, shape: tuple[int, int, int], share: int) -> AnyArray:
    n_devices, capacity, n_objects = shape
    if namespace(rows) is jnp:  # On an accelerator, where `share` is `capacity`.
        return jnp.pad(rows.astype(dtype), ((0, n_devices * capacity - len(rows)), (0, 0)))
    block = getattr(_staging, "block", None)
    if block is None or block.shape != shape or block.dtype != dtype:
        block = _staging.block = aligned_zeros(shape, dtype)
    for device in range(n_devices):
        part = rows[device * share : (device + 1) * share]
        block[device, : len(part)] = part
    return block.reshape(-1, n_objects)
