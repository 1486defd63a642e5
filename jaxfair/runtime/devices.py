"""Spreads a kernel over devices with `shard_map`, and over the cores of one CPU device."""

import collections
import contextlib
import contextvars
import functools
import os
import threading
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxfair.errors import InputError
from jaxfair.runtime.compiling import compiled
from jaxfair.runtime.forks import refuse_if_forked

Item = TypeVar("Item")
Result = TypeVar("Result")
Device = Any  # `jax.Device` is not usable as a type.
_AXIS = "batch"
_CPU_BLOCK_BYTES = 2**22  # So that a block stays in the cache.
_MOST_BLOCK_BYTES = 16 * 10**8  # On an accelerator. A launch then far outlasts its start.
_BLOCKS_IN_MEMORY = 8  # A block takes at most one part in so many of the accelerator's memory.


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def accelerator_block_bytes(device: Device = None) -> int:
    """The working memory of a block on this accelerator, or else on the default device."""
    limit = ((device or jax.local_devices()[0]).memory_stats() or {}).get("bytes_limit", np.inf)
    return int(min(_MOST_BLOCK_BYTES, limit / _BLOCKS_IN_MEMORY))


def accelerator_block_size(bytes_each: int) -> int:
    """How many items, of so much working memory each, fill a block on the default device."""
    return max(1, accelerator_block_bytes() // bytes_each)


@functools.cache
def _threads() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(core_count(), thread_name_prefix="jaxfair")


def _in_another_thread(task: Callable[[], None]) -> "Future[None]":
    """Starts the task. If no thread can be had, the future stays pending until it is cancelled."""
    future: Future[None] = Future()
    variables, claim = contextvars.copy_context(), threading.Lock()

    def run() -> None:
        # The pool may have queued this before it raised, so that two threads get here.
        if claim.acquire(blocking=False) and future.set_running_or_notify_cancel():
            try:
                future.set_result(variables.run(task))
            except BaseException as error:
                future.set_exception(error)

    try:
        _threads().submit(run)
    except RuntimeError:  # Pools take no work once the main thread has ended.
        with contextlib.suppress(RuntimeError):
            threading.Thread(target=run, name="jaxfair").start()
    return future


class _ThreadState(threading.local):
    is_sharing = False  # Inside `each`, where every core is already busy.


_state = _ThreadState()


def _next(pending: "collections.deque[Item]") -> Item | None:
    try:
        return pending.popleft()
    except IndexError:
        return None


class Placement:
    """The devices of this process that a call uses. Get one from `placement`."""

    def __init__(self, devices: tuple[Device, ...]) -> None:
        self.devices = devices
        self.is_cpu = devices[0].platform == "cpu"
        # A native kernel uses one core, so a CPU device takes several calls at once.
        self.streams = max(1, core_count() // len(devices)) if self.is_cpu else 1
        self.workers = self.streams * len(devices)
        self.mesh = Mesh(np.array(devices), (_AXIS,))

    @property
    def block_bytes(self) -> int:
        """The working memory that one block may use on one device."""
        return _CPU_BLOCK_BYTES if self.is_cpu else accelerator_block_bytes(self.devices[0])

    def replicate(self, tree: Item) -> Item:
        """A copy of the arrays on every device."""
        refuse_if_forked()
        everywhere = NamedSharding(self.mesh, PartitionSpec())
        return jax.device_put(tree, everywhere if len(self.devices) > 1 else self.devices[0])

    def split(self, tree: Item) -> Item:
        """The arrays with their first axis divided among the devices."""
        refuse_if_forked()
        divided = NamedSharding(self.mesh, PartitionSpec(_AXIS))
        return jax.device_put(tree, divided if len(self.devices) > 1 else self.devices[0])

    def program(self, kernel: Callable[..., Any]) -> Callable[[Any, Any], Any]:
        """`kernel(shared, divided, cpu=...)`, compiled. Each device gets its part of `divided`."""
        return _program(self, kernel)

    def each(self, task: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
        """`task` on every item, with as many under way as the devices can take."""
        items = list(items)
        if self.streams == 1 or len(items) <= 1 or _state.is_sharing:
            return [task(item) for item in items]
        x64, pending, results = jax.enable_x64.value, collections.deque(enumerate(items)), {}

        def drain() -> None:
            _state.is_sharing = True
            try:
                with jax.enable_x64(x64):  # The setting is local to a thread.
                    while (job := _next(pending)) is not None:
                        results[job[0]] = task(job[1])
            finally:  # After an error or Ctrl-C the others stop too.
                pending.clear()
                _state.is_sharing = False

        # The caller works as well, which saves waking one thread and then being woken.
        helpers = [_in_another_thread(drain) for _ in range(min(self.streams, len(items)) - 1)]
        drain()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
        return [results[index] for index in range(len(items))]

    def run_lanes(self, kernel: Callable[..., Any], shared: Any, lanes: Any) -> Any:
        """A `program` on independent lanes, given and returned as NumPy arrays along axis 0.

        A lane's result does not depend on where it runs.
        """
        count, program = len(jax.tree.leaves(lanes)[0]), self.program(kernel)
        free_workers = len(self.devices) if _state.is_sharing else self.workers
        size = len(self.devices) * -(-count // free_workers)

        def run(start: int) -> Any:
            picks = np.minimum(np.arange(start, start + size), count - 1)
            part = self.split(jax.tree.map(lambda array: array[picks], lanes))
            return jax.device_get(program(shared, part))

        parts = self.each(run, range(0, count, size))
        return jax.tree.map(lambda *arrays: np.concatenate(arrays)[:count], *parts)


@functools.lru_cache(maxsize=128)
def _program(where: Placement, kernel: Callable[..., Any]) -> Callable[[Any, Any], Any]:
    @functools.wraps(kernel)
    def function(shared: Any, divided: Any) -> Any:
        return kernel(shared, divided, cpu=where.is_cpu)

    if len(where.devices) > 1:
        function = jax.shard_map(  # type: ignore[assignment]
            function,
            mesh=where.mesh,
            in_specs=(PartitionSpec(), PartitionSpec(_AXIS)),
            out_specs=PartitionSpec(_AXIS),
            check_vma=False,
        )
    return compiled(function, tuned=where.is_cpu)


_placement = functools.lru_cache(maxsize=32)(Placement)


def placement(devices: Sequence[Device] | None = None, data: object = None) -> Placement:
    """The named devices; else those that `data` was put on; else the default; else all."""
    if devices is None:
        if isinstance(data, jax.Array) and data.committed and data.is_fully_addressable:
            return _placement(tuple(sorted(data.devices(), key=lambda device: device.id)))
        default = jax.default_device.value
        if isinstance(default, jax.Device):
            return _placement((default,))
        return _placement(tuple(jax.local_devices(backend=default)))
    chosen = tuple(devices) if isinstance(devices, list | tuple) else (devices,)
    valid = all(
        isinstance(device, jax.Device) and device.process_index == jax.process_index()
        for device in chosen
    )
    if not valid or len({device.platform for device in chosen}) != 1:
        raise InputError(
            f"devices is {devices!r}. Give a list of one kind of device from jax.local_devices()."
        )
    return _placement(tuple(dict.fromkeys(chosen)))


def one_cpu() -> Placement:
    """Where the searches that are sequential by nature run: on a CPU, if JAX has that backend."""
    try:
        return _placement((jax.local_devices(backend="cpu")[0],))
    except RuntimeError:
        return _placement((jax.local_devices()[0],))
