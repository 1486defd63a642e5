"""Time and memory as the batch and the number of cores grow."""

import os

import numpy as np

import jaxfair as jf
from bench.common import (
    BATCH,
    even,
    header,
    in_fresh_process,
    nanoseconds,
    peak_megabytes,
    ratio,
    row,
    timed,
)


def _batch_cost(n_agents, n_objects, count, method):
    instance = jf.random_instance(0, n_agents, n_objects)
    rows = np.resize(even(instance, min(count, 4096)), (count, n_objects))
    before = peak_megabytes()
    seconds, _ = timed(lambda: jf.ucp(instance, rows, method))
    return seconds / count, peak_megabytes() - before, peak_megabytes()


def batch():
    header(
        "Call",
        "Size",
        "Batch",
        "Per allocation (ns)",
        "Memory beyond the input (MB)",
        "Whole process (MB)",
    )
    for *shape, count, method in (
        (5, 12, BATCH, "auto"),
        (5, 20, BATCH, "auto"),
        (10, 100, BATCH, "auto"),
        (5, 24, 64, "states"),
    ):
        for rows in (count, 10 * count):
            seconds, extra, peak = in_fresh_process(_batch_cost, *shape, rows, method)
            row(
                f"`{method}`",
                "{} × {}".format(*shape),
                f"{rows:,}",
                nanoseconds(seconds),
                f"{extra:.0f}",
                f"{peak:.0f}",
            )


def _workload(shape, count, steps):
    instance, label = jf.random_instance(0, *shape), "{} × {}".format(*shape)
    rows = even(instance, count)
    works = {
        "`ucp`": lambda: jf.ucp(instance, rows),
        "Greedy constructions": lambda: jf.sample_greedy(instance, key=0, runs=count),
        "Whole greedy": lambda: jf.solve(instance, "greedy", max_steps=steps).value,
    }
    return {f"{name}, {label}": timed(work)[0] for name, work in works.items()}


def _workloads():
    return _workload((5, 12), 16 * BATCH, 30) | _workload((10, 100), BATCH, 6)


def cores():
    header("Work", "One core (ms)", "Two cores", "Two cores as two CPU devices")
    allowed = sorted(os.sched_getaffinity(0))

    def measure(count, devices):
        return in_fresh_process(
            _workloads,
            prefix=["taskset", "-c", ",".join(map(str, allowed[:count]))],
            env=os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"},
        )

    # In turns, so that a slow spell of the machine hits every set-up alike.
    rounds = [[measure(*setup) for setup in ((1, 1), (2, 1), (2, 2))] for _ in range(3)]
    one, two, split = (
        {name: np.median([times[name] for times in runs]) for name in runs[0]}
        for runs in zip(*rounds, strict=True)
    )
    for name, seconds in one.items():
        gain = seconds / two[name]
        row(
            name,
            ratio(seconds * 1e3),
            f"{gain:.2f}×",
            f"{seconds / split[name]:.2f}×",
        )


TABLES = {"batch": batch, "cores": cores}
