"""Starts the command line. It is outside the package so that it also guards importing JAX."""

import os
import sys


def _keep_stdout_for_results() -> None:
    """HiGHS prints stray lines from C, which would corrupt --json. They are dropped."""
    results = os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding, errors="backslashreplace")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    sys.stdout = results


def main() -> None:
    # XLA logs a false alarm about CPU features for each kernel that it loads from the cache.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    try:
        _keep_stdout_for_results()
        from jaxfair.cli import run

        status = run(sys.argv[1:])
        sys.stdout.flush()
    except ImportError as error:
        print(f"Error: {error}", file=sys.stderr)
        status = 1
    except KeyboardInterrupt:
        status = 130
    except BrokenPipeError:
        status = 141
    except OSError as error:
        print(f"Error: {error}", file=sys.stderr)
        status = 1
    sys.stderr.flush()
    os._exit(status)  # HiGHS may still be running, and cannot be stopped.


if __name__ == "__main__":
    main()
