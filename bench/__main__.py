"""Prints the benchmark tables as Markdown."""

import argparse
import os
import platform
import subprocess
import sys
from pathlib import Path

import jax

import jaxfair as jf
from bench import (
    cliffs,
    common,
    constraints,
    evaluation,
    files,
    gpu,
    greedy,
    proofs,
    quality,
    releases,
    scaling,
    sharing,
    tuned,
)

TABLES = {
    name: table
    for module in (
        tuned,
        evaluation,
        releases,
        scaling,
        greedy,
        proofs,
        quality,
        constraints,
        cliffs,
        sharing,
        files,
        gpu,
    )
    for name, table in module.TABLES.items()
}


def main():
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument(
        "tables", nargs="*", metavar="TABLE", help=f"all, or any of: {', '.join(TABLES)}"
    )
    parser.add_argument(
        "--shared", type=Path, default=common.SHARED, help="holds reference/ and data/"
    )
    parser.add_argument("--other-python", help="has another release of JAX, for `releases`")
    arguments = parser.parse_args()
    if unknown := set(arguments.tables) - set(TABLES):
        parser.error(f"no such table: {', '.join(unknown)}")
    common.SHARED, common.OTHER_PYTHON = arguments.shared, arguments.other_python
    if len(arguments.tables) != 1:  # A process each, so that no table inherits another's caches.
        for name in arguments.tables or TABLES:
            other = ["--other-python", arguments.other_python] if arguments.other_python else []
            command = [sys.executable, "-m", "bench", name, "--shared", arguments.shared, *other]
            subprocess.run(command, check=True)
        return
    devices = ", ".join(device.device_kind for device in jax.local_devices())
    print(f"\n## {arguments.tables[0]}\n")
    print(
        f"jaxfair {jf.__version__}, Python {platform.python_version()}, jax {jax.__version__}, "
        f"on {devices}; {os.cpu_count()} "
        f"{platform.machine()} cores"
    )
    try:
        TABLES[arguments.tables[0]]()
    except common.MissingDataError as error:
        print(f"\nThe rest is skipped: {error}")


main()
