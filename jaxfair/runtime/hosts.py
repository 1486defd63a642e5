"""Several processes that exchange results through `jax.distributed`."""

import atexit
import contextlib
import dataclasses
import hashlib
import io
import logging
import numbers
import subprocess
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxfair.arrays import AnyArray
from jaxfair.checks import whole_number
from jaxfair.errors import HostLostError, InputError
from jaxfair.runtime.relay import SHUTDOWN_SECONDS, receive, send
from jaxfair.text import quoted

Message = dict[str, Any]  # Arrays and numbers only: nothing received is unpickled.


class Peers:
    """The connection to the other processes."""

    def __init__(self, coordinator: str, processes: int, process_id: int, timeout: int) -> None:
        self._processes = whole_number("processes", processes)
        self.process_id = whole_number("process_id", process_id, 0, processes - 1)
        host, _, port = str(coordinator).rpartition(":")
        if not host or not port.isdecimal() or not 0 < int(port) < 65536:
            raise InputError(f"The coordinator is {quoted(coordinator)}. Give it as host:port.")
        settings = coordinator, processes, process_id, whole_number("timeout", timeout)
        self._relay = subprocess.Popen(
            [sys.executable, "-P", str(Path(__file__).with_name("relay.py")), *map(str, settings)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # Ctrl-C is for this process, which then tells the others.
        )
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
        """Every process's message, in the order of their ids."""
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

    def share_rows(self, score: Callable[[AnyArray], np.ndarray], rows: AnyArray) -> np.ndarray:
        """`score` on this process's slice of the rows, joined with the others' slices."""
        ends = np.linspace(0, len(rows), self._processes + 1).astype(int)
        message: Message
        try:
            message = {"values": score(rows[ends[self.process_id] : ends[self.process_id + 1]])}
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
        for part in np.array_split(array.ravel(), array.size // 2**20 + 1):
            yield (part.astype(np.float64) + 0.0).tobytes()


class Cluster:
    """This process's membership of a group. Pass it as `devices=` in every process.

    Process 0 listens at `coordinator`, which is `"host:port"`, without any authentication.
    The constructor returns once all have joined. All must then make the same calls in the same
    order, and all get the whole result.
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
