"""Maps a kernel over a batch outside a trace, in blocks of bounded memory and few shapes.

On a CPU every block of one problem has the same shape, however few allocations it holds, so a new
batch size compiles nothing.
"""

import threading
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Integer

from jaxfair.arrays import NumpyOrJax, default_float, namespace
from jaxfair.eval.batches.tiles import lane_count, score_tiles
from jaxfair.eval.kernels.base import Kernel, Tile
from jaxfair.runtime.devices import Placement
from jaxfair.runtime.native import aligned_zeros, native

_CPU_BLOCK_ENTRIES = 2**20  # Allocations times objects, in a block on a CPU.
_MOST_CPU_BLOCK = 2**15  # Allocations. Each call clears a result for every one.
_BLOCK_NANOSECONDS = 5e7  # The longest that a block should take, since Ctrl-C waits for it.
_LEAST_NANOSECONDS = 4e5  # Less work is not worth another core.
_staging = threading.local()  # Each thread reuses one block: fresh pages cost more than the work.

AnyBatch = Integer[NumpyOrJax, "batch objects"]
Check = Callable[[AnyBatch], None]


class Block(NamedTuple):
    batch: Tile
    filled: Integer[Array, " 1"]  # The number of allocations that are not padding.


def trust(_: AnyBatch) -> None:
    """The check for allocations that we made ourselves."""


def owner_dtype(n_agents: int) -> np.dtype:
    return np.dtype(np.int8 if n_agents < 128 else np.int32)


def run_block(kernel: Kernel, block: Block, *, cpu: bool) -> Array:
    return native(_natively)(kernel, block) if cpu else kernel.batch(block.batch)


def _natively(kernel: Kernel, block: Block) -> Array:
    wanted = jnp.arange(len(block.batch), dtype=jnp.int32) < block.filled[0]
    scratch = kernel.scratch(lane_count(kernel, len(block.batch)))
    return score_tiles(kernel, block.batch, wanted, scratch).values


def map_blocks(
    kernel: Kernel,
    batch: AnyBatch,
    where: Placement,
    *,
    n_agents: int,
    nanoseconds: float,
    check: Check = trust,
) -> np.ndarray:
    """The results of a kernel, which is already on the devices, for a batch that is not empty.

    `nanoseconds` estimates one allocation on one core. `check` vets each block, on the core that
    runs it.
    """
    n_devices, (count, n_objects) = len(where.devices), batch.shape
    capacity, share = block_shape(kernel, count, n_objects, where, nanoseconds)
    program, dtype = where.program(run_block), owner_dtype(n_agents)

    def score(start: int) -> np.ndarray:
        part = batch[start : start + share * n_devices]
        part = np.asarray(part) if where.is_cpu else part  # It may lie on an accelerator.
        check(part)
        counts = np.clip(len(part) - share * np.arange(n_devices), 0, share).astype(np.int32)
        block = Block(_padded(part, dtype, (n_devices, capacity, n_objects), share), counts)  # type: ignore[arg-type]
        values = np.asarray(program(kernel, block if where.is_cpu else where.split(block)))
        values = values.reshape(n_devices, capacity, *values.shape[1:])[:, :share]
        return values.reshape(-1, *values.shape[2:])[: len(part)].copy()

    return np.concatenate(where.each(score, range(0, count, share * n_devices)))


def block_shape(
    kernel: Kernel, count: int, n_objects: int, where: Placement, nanoseconds: float
) -> tuple[int, int]:
    """The allocations that a device's block has room for, and those that it gets."""
    even_share = -(-count // where.workers)
    if not where.is_cpu:  # A power of 4, so that few shapes are compiled, unless memory is short.
        room = max(1, where.block_bytes // (default_float().itemsize * kernel.width))
        capacity = min(1 << (room.bit_length() - 1), 4 ** -(-(even_share - 1).bit_length() // 2))
        return capacity, capacity
    tiles = _CPU_BLOCK_ENTRIES // (kernel.lanes * n_objects) + 1
    capacity = min(_MOST_CPU_BLOCK, tiles * kernel.lanes)
    most = min(capacity, max(1, int(_BLOCK_NANOSECONDS / nanoseconds)))
    balanced = -(-even_share // -(-even_share // most))
    share = min(most, max(balanced, int(_LEAST_NANOSECONDS / nanoseconds)))
    return capacity, share + (-share % kernel.lanes if kernel.is_wide else 0)


def _padded(part: AnyBatch, dtype: np.dtype, shape: tuple[int, int, int], share: int) -> NumpyOrJax:
    """One block for each device, one after another."""
    n_devices, capacity, n_objects = shape
    if namespace(part) is jnp:  # On an accelerator, where `share` is `capacity`.
        return jnp.pad(
            part.astype(dtype), ((0, n_devices * capacity - len(part)), (0, 0)), constant_values=-1
        )
    block = getattr(_staging, "block", None)
    if block is None or block.shape != shape or block.dtype != dtype:
        block = _staging.block = aligned_zeros(shape, dtype)
    for device in range(n_devices):
        own = part[device * share : (device + 1) * share]
        block[device, : len(own)] = own
    return block.reshape(-1, n_objects)
