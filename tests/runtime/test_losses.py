"""A part of the search that fails or never runs is named in the notes, with a remedy."""

import subprocess
import sys
import threading
import time

import numpy as np
import pytest
from scipy import sparse

import jaxfair as jf
from jaxfair.runtime import devices, highs, losses
from jaxfair.solving import solve as solving
from tests import oracle
from tests.examples import make, python

# Takes the better one of each pair. It is large enough for a child process.
PAIRS = sparse.csc_array(sparse.kron(sparse.eye(800), np.ones((1, 2))))
PROGRAM = highs.Program(np.tile([1.0, 2.0], 800), PAIRS, np.ones(800), 1600)


def solve_with(monkeypatch, search, **options):
    """`solve`, with this generator as its strategy."""
    monkeypatch.setattr(solving, "strategy", lambda context, *_: search(context))
    instance = make(3, 7)
    solution = jf.solve(instance, **options)
    assert solution.value == pytest.approx(oracle.ucp(instance, solution.allocation))
    assert all(note in " ".join(str(solution).split()) for note in solution.notes)
    return solution.notes


def failing(error):
    def fail(*_):
        raise error

    return fail


def test_each_failure_is_noted_once_whichever_thread_meets_it(monkeypatch):
    def dispense(_):
        time.sleep(0.02)
        with losses.dispensable("the tables"):
            raise MemoryError

    def search(context):
        context.run_in_background(failing(KeyError("x")), "the bound").join()
        context.where.each(dispense, range(4))
        yield
        raise MemoryError

    bound, tables, rest = solve_with(monkeypatch, search)
    assert "the bound, because it failed with KeyError('x')" in bound
    assert "the tables, because it ran out of memory" in tables
    assert "the rest of the search" in rest
    assert solve_with(monkeypatch, lambda _: (step for step in [None])) == ()


def test_the_search_runs_although_no_thread_can_start(monkeypatch):
    def search(context):
        context.run_in_background(lambda: None, "the bound").join()
        squares.extend(context.where.each(lambda item: item**2, range(4)))
        yield

    squares = []
    monkeypatch.setattr(devices, "_threads", failing(RuntimeError("can't start new thread")))
    monkeypatch.setattr(threading.Thread, "start", failing(RuntimeError("can't start new thread")))
    (note,) = solve_with(monkeypatch, search)
    assert "the bound, because no thread could be started" in note
    assert squares == [0, 1, 4, 9]


@pytest.mark.parametrize("part", ["after the first plan", "the bound"])
def test_what_is_still_compiling_at_the_end_is_noted(monkeypatch, part):
    def search(context):
        if part == "the bound":
            context.run_in_background(compiled.wait, part)
        else:
            compiled.wait()
        while True:
            yield time.sleep(0.01)

    compiled = threading.Event()
    try:
        (note,) = solve_with(monkeypatch, search, time_limit=0.5)
    finally:
        compiled.set()
    assert f"{part}, because the time ran out" in note
    assert "Raise the time limit" in note
    assert solve_with(monkeypatch, search, time_limit=0) == ()


def run_program():
    with losses.collecting():
        return highs.run_highs(PROGRAM, lambda: 60.0).bound, losses.noted_losses()


def test_the_child_finds_the_packages_that_its_parent_found(monkeypatch):
    popen = subprocess.Popen  # With -S, Python has no site-packages of its own.
    monkeypatch.setattr(subprocess, "Popen", lambda c, **k: popen([c[0], "-S", *c[1:]], **k))
    assert run_program() == (1600, [])


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        (None, "its process could not start"),
        ("echo 'No module named highspy' >&2; exit 1", "No module named highspy"),
        ("kill -9 $$", "ended with code -9"),
    ],
)
def test_a_child_that_cannot_start_or_dies_is_noted(monkeypatch, tmp_path, script, cause):
    if script:
        (tmp_path / "python").write_text(f"#!/bin/sh\n{script}\n")
        (tmp_path / "python").chmod(0o700)
    monkeypatch.setattr(sys, "executable", str(tmp_path / "python"))
    bound, (note,) = run_program()
    assert bound == np.inf
    assert "HiGHS" in note and cause in note


def test_a_solver_that_cannot_be_imported_costs_only_its_bound(monkeypatch):
    monkeypatch.setitem(sys.modules, "highspy", None)
    (note,) = jf.solve(make(3, 7), time_limit=0).notes
    assert "highspy cannot be imported" in note


FORKS = """
import multiprocessing, jax, numpy as np

def work(_):
    import jaxfair as jf
    instance = jf.Instance(np.arange(120).reshape(4, 30) % 17, np.linspace(0.2, 0.9, 30))
    said = [" ".join(jf.solve(instance, m, max_steps=1).notes) for m in ("auto", "greedy")]
    plan = np.arange(30) % 4
    for call in (
        lambda: jf.ucp(instance, plan),
        lambda: jf.random_instance(0, 2, 3),
        lambda: jf.monte_carlo(instance, plan, key=0),
        lambda: jf.sample_greedy(instance, key=0, runs=2),
    ):
        try:
            call()
        except RuntimeError as error:
            said.append(str(error))
    return sum("spawn" in text for text in said)

for _ in range(2):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(pool.map_async(work, [0]).get(40))
    jax.numpy.ones(3).sum()
"""


@pytest.mark.slow
def test_a_worker_forked_before_jax_started_works_and_one_forked_after_names_spawn():
    assert python(FORKS).split() == ["[0]", "[6]"]


LATE_THREAD = """
import threading, jaxfair as jf

def work():
    threading.main_thread().join()
    solution = jf.solve(jf.random_instance(0, 4, 30), "local", max_steps=2)
    print(solution.stats["proposals"] > 0, solution.notes)

threading.Thread(target=work).start()
"""


@pytest.mark.slow
def test_solve_works_in_a_thread_that_outlives_the_main_one():
    assert python(LATE_THREAD).strip() == "True ()"
