"""Inputs next to which the time, or the memory that is kept, could jump."""

import gc
from pathlib import Path

import numpy as np

import jaxfair as jf
from bench.common import even, header, in_fresh_process, off_grid, once, row, timed
from jaxfair.report import html_report
from jaxfair.report.fairness import fairness
from jaxfair.runtime.compiling import MOST_PROGRAMS
from jaxfair.summary.constraints import broken_constraints, budget_uses


def _with_a_copy(places):
    plain = off_grid(jf.random_instance(0, 4, places - 1))
    instance = jf.Instance(plain.weights, plain.probs, copies={0: 2})
    return timed(lambda: jf.ucp(instance, np.arange(places) % 4, welfare="nash"), 0.1)[0]


def _with_a_large_bundle(n_objects):
    instance = off_grid(jf.random_instance(0, 4, n_objects))
    plan = np.append(np.zeros(19, int), 1 + np.arange(n_objects - 19) % 3)
    return timed(lambda: jf.ucp(instance, plan, welfare="nash"), 0.1)[0]


def _grouped(n_agents, scenarios):
    plain, groups = jf.random_instance(0, n_agents, 2000), np.arange(2000).reshape(500, 4).tolist()
    instance = jf.Instance(plain.weights, plain.probs, any_of=groups)
    if scenarios:
        quality = np.random.default_rng(0).random((scenarios, 2000)) < plain.probs
        instance = jf.Instance.from_scenarios(plain.weights, quality, any_of=groups)
    return once(lambda: fairness(instance, np.arange(2000) // 2 % n_agents))[0]


def _limited(count):
    """Named limits on five objects each, half of which the plan breaks."""
    plain, rng = jf.random_instance(0, 10, count), np.random.default_rng(0)
    fives = (rng.choice(count, 5, replace=False) for _ in range(count))
    limits = [jf.Limit(five, 4 + k % 2, name=f"limit {k}") for k, five in enumerate(fives)]
    instance, plan = jf.Instance(plain.weights, plain.probs, limits=limits), even(plain, 1)[0]
    return once(lambda: len(broken_constraints(instance, plan) + budget_uses(instance, plan)))[0]


def _crowded(n_agents, n_objects, work):
    instance = jf.random_instance(0, n_agents, n_objects)
    plan = even(instance, 1)[0]
    return once(lambda: work(instance, plan))[0]


def _page(instance, plan):
    return html_report(instance, plan, time_limit=0)


def cliffs():
    """Each case beside its neighbours, on four agents unless it says otherwise."""
    header("Case", "Time (s)")
    for places in (23, 28, 30):
        row(f"`ucp`: Nash, real weights, one copy, {places} places", f"{_with_a_copy(places):.3f}")
    for count in (28, 29):
        seconds = _with_a_large_bundle(count)
        row(f"`ucp`: Nash, real weights, a bundle of 19 in {count} objects", f"{seconds:.3f}")
    for n_agents, scenarios in ((10, 0), (100, 0), (10, 1000)):
        case = f"{n_agents} agents" + f", {scenarios:,} scenarios" * bool(scenarios)
        seconds = _grouped(n_agents, scenarios)
        row(f"Fairness checks: 500 `any_of` groups of 4, {case}", f"{seconds:.2f}")
    row("The report's sentences: 10,000 limits", f"{_limited(10_000):.2f}")
    for shape in ((1000, 2000), (5000, 100)):
        size = "{:,} × {:,}".format(*shape)
        row(f"Fairness checks: {size}", f"{_crowded(*shape, fairness):.2f}")
        row(f"The whole report, with no time to search: {size}", f"{_crowded(*shape, _page):.2f}")


def _megabytes_after(counts):
    """The resident memory after `ucp` has been compiled for so many shapes. Needs Linux."""
    found = []
    for count in range(1, max(counts) + 1):
        instance = jf.random_instance(0, 5, 29 + count)
        jf.ucp(instance, even(instance, 2))
        if count in counts:
            gc.collect()
            status = Path("/proc/self/status").read_text()
            found.append(int(status.partition("VmRSS:")[2].split()[0]) / 1024)
    return found


def shapes():
    """The memory of a long-lived process that sees one new shape after another."""
    counts = [1, MOST_PROGRAMS // 2, MOST_PROGRAMS, 3 * MOST_PROGRAMS // 2]
    header("Shapes seen", *counts)
    row("Memory (MB)", *(f"{size:.0f}" for size in in_fresh_process(_megabytes_after, counts)))


TABLES = {"cliffs": cliffs, "shapes": shapes}
