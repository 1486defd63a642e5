"""Time and memory as the batch and the number of cores grow."""

import os

import numpy as np

import jaxfair as jf
from bench.common import (
    BATCH,
    against,
    even,
    header,
    in_fresh_process,
    nanoseconds,
    peak_megabytes,
    ratio,
    row,
    timed,
)
from jaxfair.search.greedy import greedy_batch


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


def _workloads():
    times = {}
    for shape in ((5, 12), (10, 100)):
        instance, label = jf.random_instance(0, *shape), "{} × {}".format(*shape)
        rows, runs = (
            even(instance, 8 * BATCH if shape[1] < 50 else BATCH),
            2**20 if shape[1] < 50 else BATCH,
        )
        times[f"`ucp`, {label}"] = timed(lambda i=instance, rows=rows: jf.ucp(i, rows), 2)[0]
        times[f"Greedy constructions, {label}"] = timed(
            lambda i=instance, runs=runs: greedy_batch(i, runs, 0), 2
        )[0]
        times[f"Whole greedy, {label}"] = timed(
            lambda i=instance, steps=2000 // shape[1]: jf.solve(i, "greedy", max_steps=steps).value,
            2,
        )[0]
    return times


def cores():
    header("Work", "One core (ms)", "Two cores", "Target", "Two cores as two CPU devices")
    allowed = sorted(os.sched_getaffinity(0))
    one, two, split = (
        in_fresh_process(
            _workloads,
            prefix=["taskset", "-c", ",".join(map(str, allowed[:count]))],
            env=os.environ | {"JAX_NUM_CPU_DEVICES": devices, "JAX_PLATFORMS": "cpu"},
        )
        for count, devices in ((1, "1"), (2, "1"), (2, "2"))
    )
    for name, seconds in one.items():
        gain = seconds / two[name]
        row(
            name,
            ratio(seconds * 1e3),
            f"{gain:.2f}×",
            against("1.6×", gain >= 1.6),
            f"{seconds / split[name]:.2f}×",
        )


TABLES = {"batch": batch, "cores": cores}
