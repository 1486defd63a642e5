"""Lets several processes, on one host or many, share a batch or a search.

All make the same calls in the same order, and the one way in which they talk is an all-gather:
`Peers.exchange`. It goes through `jax.distributed`, in a child process that `relay` describes.
"""

import atexit
import contextlib
import dataclasses
import hashlib
import io
import logging
import numbers
import subprocess
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxfair.checks import whole_number
from jaxfair.errors import HostLostError, InputError
from jaxfair.runtime.children import start_child
from jaxfair.runtime.relay import SHUTDOWN_SECONDS, receive, send
from jaxfair.text import quoted

Message = dict[str, Any]  # Arrays and numbers only: nothing received is unpickled.
_NUMBERS_AT_ONCE = 2**20  # Are converted for a digest, so that a large batch is not copied whole.


class Peers:
    """The connection to the other processes. The arguments are those of `Cluster`, unchecked."""

    def __init__(self, coordinator: Any, processes: Any, process_id: Any, timeout: Any) -> None:
        self._processes = whole_number("processes", processes)
        self.process_id = whole_number("process_id", process_id, 0, processes - 1)
        host, _, port = str(coordinator).rpartition(":")
        if not host or not port.isdecimal() or not 0 < int(port) < 65536:
            raise InputError(f"The coordinator is {quoted(coordinator)}. Give it as host:port.")
        settings = coordinator, processes, process_id, whole_number("timeout", timeout)
        self._relay = start_child("relay.py", *settings, stderr=subprocess.DEVNULL)
        atexit.register(self.close)
        try:
            self.exchange({})
        except HostLostError:
            raise HostLostError(
                f"The {processes} processes did not meet at {quoted(coordinator)}. Check that all "
                f"start within {timeout} s with different ids, and that the port is free."
            ) from None
        logging.getLogger("jaxfair").info(f"All {processes} processes have joined.")

    def close(self) -> None:
        """Asks the relay to leave the group, and ends it if it does not."""
        atexit.unregister(self.close)
        assert self._relay.stdin and self._relay.stdout
        with contextlib.suppress(OSError, ValueError, subprocess.TimeoutExpired):
            send(self._relay.stdin, b"")
            self._relay.wait(SHUTDOWN_SECONDS + 1)
        self._relay.kill()
        self._relay.wait()
        for pipe in (self._relay.stdin, self._relay.stdout):
            with contextlib.suppress(OSError):
                pipe.close()

    def exchange(self, message: Message) -> list[Message]:
        """Sends a message, and returns every process's in the order of their ids."""
        assert self._relay.stdin and self._relay.stdout
        packed = io.BytesIO()
        np.savez(packed, **message)
        try:
            send(self._relay.stdin, packed.getvalue())
            replies = [receive(self._relay.stdout) for _ in range(self._processes)]
        except (OSError, EOFError, ValueError):
            raise HostLostError(
                f"Process {self.process_id} lost contact with another of the {self._processes} "
                "processes. See that process's log, then start all of them again."
            ) from None
        return [dict(np.load(io.BytesIO(reply), allow_pickle=False)) for reply in replies]

    def agree_on(self, *inputs: object) -> None:
        """Raises in every process unless all were given the same inputs."""
        digest = hashlib.sha256()
        for piece in _contents(inputs):
            digest.update(piece)
        if len({str(m["digest"]) for m in self.exchange({"digest": digest.hexdigest()})}) > 1:
            raise InputError("The processes were given different input. Give each the same.")

    def share_batch(self, score: Callable[[Any], np.ndarray], batch: Any) -> np.ndarray:
        """Scores this process's slice of the batch, and returns the scores of all the slices.

        An `InputError` from any slice is raised in every process.
        """
        ends = np.linspace(0, len(batch), self._processes + 1).astype(int)
        message: Message
        try:
            message = {"values": score(batch[ends[self.process_id] : ends[self.process_id + 1]])}
        except InputError as error:
            message = {"error": str(error)}
        replies = self.exchange(message)
        for reply in replies:
            if "error" in reply:
                raise InputError(str(reply["error"]))
        return np.concatenate([reply["values"] for reply in replies])


def _contents(item: Any) -> Iterator[bytes]:
    """Bytes that are equal just when the values are, whatever dtype or container holds them."""
    if dataclasses.is_dataclass(item):
        fields = [getattr(item, field.name) for field in dataclasses.fields(item)]
        yield from _contents([type(item).__name__, *fields])
    elif isinstance(item, list | tuple):
        yield f"list {len(item)}:".encode()
        for part in item:
            yield from _contents(part)
    elif item is None or isinstance(item, str):
        yield b"none:" if item is None else f"text {len(item)}:{item}".encode(errors="replace")
    else:
        array = np.asarray(float(item) if isinstance(item, numbers.Real) else item)
        yield f"numbers {array.shape}:".encode()
        for part in np.array_split(array.ravel(), array.size // _NUMBERS_AT_ONCE + 1):
            yield (part.astype(np.float64) + 0.0).tobytes()  # Adding 0 turns -0 into 0.


class Cluster:
    """This process's membership of a group of processes. Pass it as `devices=` in every one.

    The constructor returns once all have joined. All must then make the same calls in the same
    order, and all get the whole result. A batch is divided among them. A search runs in each with
    its own seed, and they swap their best allocations.

    Args:
        coordinator: `"host:port"`, where process 0 listens. There is no authentication, so use a
            network that you trust.
        processes: how many processes there are.
        process_id: this process's number, from 0 up. Each has a different one.
        timeout: how many seconds to wait for all to join.

    Raises:
        HostLostError: if they do not meet in time. A later call raises it if one of them dies.

    Example:
        Joining opens a port and waits for the others, so this only defines what each would run.

        >>> import jaxfair as jf
        >>> def solve_together(instance, process_id):
        ...     with jf.Cluster("node0:7000", processes=2, process_id=process_id) as cluster:
        ...         return jf.solve(instance, devices=cluster)

        The arguments are checked before anything is opened:

        >>> jf.Cluster("node0", processes=2, process_id=0)
        Traceback (most recent call last):
        jaxfair.errors.InputError: The coordinator is 'node0'. Give it as host:port.
    """

    def __init__(
        self, coordinator: str, processes: int, process_id: int, *, timeout: int = 120
    ) -> None:
        self.peers = Peers(coordinator, processes, process_id, timeout)

    def close(self) -> None:
        """Leaves the group. This also happens at exit, and at the end of a `with` block."""
        self.peers.close()

    def __enter__(self) -> "Cluster":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def peers_and_devices(devices: Any) -> tuple[Peers | None, Any]:
    """What `devices=` names: other processes, or devices of this one."""
    return (devices.peers, None) if isinstance(devices, Cluster) else (None, devices)
