"""Starts the command line.

It is outside the package so that Ctrl-C or an error while importing the package, such as a refused
release of JAX, also ends without a traceback.
"""

import io
import os
import sys
import threading
from typing import Any

# What a shell reports for a program that these signals ended: 128 plus SIGINT, and plus SIGPIPE.
_INTERRUPTED = 130
_BROKEN_PIPE = 141


class _Output(io.FileIO):
    """A standard stream that drops what it cannot write, so that the files are still written."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        try:
            return super().write(data)
        except OSError as error:
            self.failure = error
            return len(data)


def _guard(name: str, descriptor: int) -> _Output:
    """Puts an `_Output` behind `sys.stdout` or `sys.stderr`, unless that is a terminal."""
    stream, output = getattr(sys, name), _Output(descriptor, "w", closefd=False)
    if stream and stream.isatty():
        stream.reconfigure(errors="backslashreplace")
    else:
        encoding = stream.encoding if stream else "utf-8"
        text = io.TextIOWrapper(io.BufferedWriter(output), encoding, "backslashreplace")
        text.reconfigure(line_buffering=True)
        setattr(sys, name, text)
    return output


def _fill_closed_streams() -> None:
    """Opens the null device in their place, which the next file to be opened would take."""
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)
    sys.stdin = sys.stdin or io.TextIOWrapper(io.BytesIO())


def main() -> None:
    # XLA logs a false alarm about CPU features for each kernel that it loads from the cache.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    _fill_closed_streams()
    output, _ = _guard("stdout", 1), _guard("stderr", 2)
    try:
        from jaxfair.cli import run

        status = run(sys.argv[1:])
        sys.stdout.flush()
        if output.failure and not status:
            raise output.failure
    except KeyboardInterrupt:
        status = _INTERRUPTED
    except BrokenPipeError:
        status = _BROKEN_PIPE
    except (ImportError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        status = 1
    if any(thread.name in ("jaxfair-search", "jaxfair-helper") for thread in threading.enumerate()):
        # XLA is still compiling for a search that has ended, and cannot be stopped.
        sys.stderr.flush()
        os._exit(status)
    sys.exit(status)


if __name__ == "__main__":
    main()
