"""Starts the command line.

It is outside the package so that Ctrl-C or an error while importing the package, such as a refused
release of JAX, also ends without a traceback.
"""

import os
import sys
import threading

# What a shell reports for a program that these signals ended: 128 plus SIGINT, and plus SIGPIPE.
_INTERRUPTED = 130
_BROKEN_PIPE = 141


def main() -> None:
    # XLA logs a false alarm about CPU features for each kernel that it loads from the cache.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    try:
        sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
        from jaxfair.cli import run

        status = run(sys.argv[1:])
        sys.stdout.flush()
    except KeyboardInterrupt:
        status = _INTERRUPTED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # Or Python complains as it flushes at exit.
        status = _BROKEN_PIPE
    except (ImportError, OSError) as error:
        print(f"Error: {error}", file=sys.stderr)
        status = 1
    if any(thread.name == "jaxfair-search" for thread in threading.enumerate()):
        # XLA is still compiling for a search that has ended, and cannot be stopped.
        sys.stderr.flush()
        os._exit(status)
    sys.exit(status)


if __name__ == "__main__":
    main()
