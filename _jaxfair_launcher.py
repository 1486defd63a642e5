"""Starts the command line. It is outside the package so that it also guards importing JAX."""

import os
import sys


def main() -> None:
    try:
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
    sys.stderr.flush()
    os._exit(status)  # HiGHS may still be running, and cannot be stopped.
