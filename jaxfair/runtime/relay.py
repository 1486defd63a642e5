"""The child process that holds a `jax.distributed` connection for a `Cluster`.

JAX aborts a process whose peer dies, with no exception to catch. Here that ends only the relay,
and its parent still has its results. Messages go through the coordinator's key-value store, so
that no port is opened but the coordinator's.

The parent writes one message to the relay's input, and reads every process's message from its
output. An empty message means that it is leaving.
"""

import itertools
import os
import queue
import sys
import threading
from typing import IO

_HEARTBEAT_SECONDS = 10  # A process that is silent for so long counts as dead.
SHUTDOWN_SECONDS = 5  # How long a process that leaves waits for the others to leave too.
_HEADER_BYTES = 8  # A message on a pipe starts with its length.
_WAIT_MILLISECONDS = 7 * 24 * 3600 * 1000  # A slow peer is awaited; heartbeats find a dead one.


def send(pipe: IO[bytes], payload: bytes) -> None:
    """Writes one message."""
    pipe.write(len(payload).to_bytes(_HEADER_BYTES) + payload)
    pipe.flush()


def receive(pipe: IO[bytes]) -> bytes:
    """Reads one message, or raises `EOFError` if the other end has gone."""
    header = pipe.read(_HEADER_BYTES)
    payload = pipe.read(size := int.from_bytes(header))
    if len(header) < _HEADER_BYTES or len(payload) < size:
        raise EOFError
    return payload


def _forward_input(inbox: "queue.Queue[bytes]") -> None:
    """Reads in a thread of its own, so that the relay ends with its parent even while it waits."""
    try:
        while True:
            inbox.put(receive(sys.stdin.buffer))
    except EOFError:  # The parent is gone.
        os._exit(1)


def _serve(coordinator: str, processes: int, process_id: int, timeout: int) -> None:
    """Joins the group, and then does one all-gather for each message from the parent."""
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
        heartbeat_timeout_seconds=_HEARTBEAT_SECONDS,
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
