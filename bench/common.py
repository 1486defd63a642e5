"""Timing, tables and data for the benchmarks."""

import json
import resource
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np

import jaxfair as jf

SHARED = Path(__file__).resolve().parents[2] / "shared"
OTHER_PYTHON = None
BATCH = 65_536


class MissingDataError(Exception):
    pass


def shared(name):
    if not (SHARED / name).exists():
        raise MissingDataError(f"{SHARED / name} is missing. Say where the data is with --shared.")
    return SHARED / name


def references(name):
    for line in shared(f"reference/{name}.jsonl").read_text().splitlines():
        entry = json.loads(line)
        yield entry["family"], jf.Instance(entry["weights"], entry["probs"]), entry["ucp"]


def size(instance):
    return f"{instance.n_agents} × {instance.n_objects:,}"


def even(instance, count, seed=0):
    owners = np.tile(np.arange(instance.n_objects) % instance.n_agents, (count, 1))
    return np.random.default_rng(seed).permuted(owners, axis=1)


def off_grid(instance):
    return jf.Instance(
        instance.weights + np.random.default_rng(0).random(instance.weights.shape), instance.probs
    )


def once(work):
    began = time.perf_counter()
    result = jax.block_until_ready(work())
    return time.perf_counter() - began, result


def timed(work, seconds=1.0):
    """The median time after a first call, and the result."""
    once(work)
    times, end = [], time.perf_counter() + seconds
    while len(times) < 3 or time.perf_counter() < end:
        elapsed, result = once(work)
        times.append(elapsed)
    return float(np.median(times)), result


def race(*works, rounds=9):
    """Median times, taken in turns so that a slow spell of the machine hits all alike."""
    times = [[once(work)[0] for work in works] for _ in range(rounds + 1)]
    return np.median(times[1:], axis=0).tolist()


def value_of(instance, allocation):
    return jf.distributions(instance, allocation).worst_off.mean


def header(*names):
    print()
    row(*names)
    print("|" + "---|" * len(names))


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def ratio(value):
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def nanoseconds(seconds):
    return ratio(seconds * 1e9)


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def in_fresh_process(function, *arguments, python=sys.executable, **options):
    """`function(*arguments)` with its own peak memory and nothing compiled."""
    code = (
        f"import json, pathlib, bench.common, {function.__module__} as m; "
        f"bench.common.SHARED = pathlib.Path({str(SHARED)!r}); "
        f"print(json.dumps(m.{function.__name__}(*{arguments!r})))"
    )
    # Through a shell, because a child starts with its parent's peak memory.
    command = ["sh", "-c", '"$@"; exit $?', "sh", python, "-c", code]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True, **options).stdout)
