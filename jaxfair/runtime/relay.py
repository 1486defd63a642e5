"""The child process that holds a `jax.distributed` connection for a `Cluster`.

JAX aborts a process whose peer dies, with no exception to catch. Here that ends only the relay,
and its parent still has its results. Messages go through the coordinator's key-value store, so
that no port is opened but the coordinator's.
"""

import itertools
import os
import queue
import sys
import threading
from typing import IO

HEARTBEAT_SECONDS = 10
SHUTDOWN_SECONDS = 5
_WAIT_MILLISECONDS = 7 * 24 * 3600 * 1000  # A slow peer is awaited; heartbeats find a dead one.


def send(pipe: IO[bytes], payload: bytes) -> None:
    pipe.write(len(payload).to_bytes(8) + payload)
    pipe.flush()


def receive(pipe: IO[bytes]) -> bytes:
    header = pipe.read(8)
    payload = pipe.read(size := int.from_bytes(header))
    if len(header) < 8 or len(payload) < size:
        raise EOFError
    return payload


def _forward_input(inbox: "queue.Queue[bytes]") -> None:
    try:
        while True:
            inbox.put(receive(sys.stdin.buffer))
    except EOFError:  # The parent is gone.
        os._exit(1)


def _serve(coordinator: str, processes: int, process_id: int, timeout: int) -> None:
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever a library prints stays out of the replies.
    inbox: queue.Queue[bytes] = queue.Queue()
    threading.Thread(target=_forward_input, args=(inbox,), daemon=True).start()
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        del os.environ[name]  # gRPC would send the traffic there.

    import jax
    from jax._src.distributed import global_state

    jax.config.update("jax_enable_preemption_service", False)
    jax.distributed.initialize(
        coordinator,
        processes,
        process_id,
        cluster_detection_method="deactivate",
        coordinator_bind_address=coordinator,
        initialization_timeout=timeout,
        heartbeat_timeout_seconds=HEARTBEAT_SECONDS,
        shutdown_timeout_seconds=SHUTDOWN_SECONDS,
    )
    store = global_state.client
    assert store is not None
    for turn in itertools.count():
        if not (message := inbox.get()):
            return jax.distributed.shutdown()
        store.key_value_set_bytes(f"jaxfair/{turn}/{process_id}", message)
        for peer in range(processes):
            key = f"jaxfair/{turn}/{peer}"
            send(replies, store.blocking_key_value_get_bytes(key, _WAIT_MILLISECONDS))
        if turn:  # All have posted this turn, so all have read the last.
            store.key_value_delete(f"jaxfair/{turn - 1}/{process_id}")


if __name__ == "__main__":
    try:
        _serve(sys.argv[1], *map(int, sys.argv[2:]))
    finally:
        os._exit(0)
