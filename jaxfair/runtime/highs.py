"""Runs the HiGHS solver in silence, and so that it can always be stopped.

A large integer program can go seconds without asking whether to stop. So it runs in a child
process, which reports each result as it finds it and is killed when the time is up. This file is
also that process's script. It imports nothing of ours, so that the child starts quickly.
"""

import contextlib
import io
import math
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

_MOST_ENTRIES_IN_PROCESS = 1500  # An integer program with more in its matrix gets a child.
# The child's own time limit leaves it room to start, and to report its bound before it is killed.
_CHILD_SHARE = 0.97
_CHILD_START_SECONDS = 0.3
_POLL_SECONDS = 0.02  # How often the parent looks at the clock.
_ORPHAN_POLL_SECONDS = 0.2  # How often the child looks whether its parent is still there.
# Tighter than HiGHS's defaults, since its bound has to settle a relative gap of 1e-6.
_DEFAULTS = {"output_flag": False, "mip_rel_gap": 1e-8, "mip_feasibility_tolerance": 1e-8}


class Program(NamedTuple):
    """Maximise `gains @ x` over `x >= 0` with `matrix @ x <= limits`."""

    gains: np.ndarray
    matrix: Any  # A sparse array in CSC form.
    limits: np.ndarray
    n_choices: int  # The first so many entries of `x` are 0 or 1.


class HighsResult(NamedTuple):
    """What the solver has found. By default, nothing."""

    values: np.ndarray | None = None  # The best `x`.
    bound: float = math.inf  # On the optimum, as the solver claims it.
    duals: np.ndarray | None = None  # Of a linear program that was solved.


def run_highs(program: Program, seconds_left: Callable[[], float], **options: Any) -> HighsResult:
    """Whatever is known when the solver ends or fails, or when `seconds_left` reaches 0.

    Args:
        options: HiGHS's own, and `most_checks`. That limits how often the solver may ask whether
            to stop, which bounds its work without a clock.
    """
    if seconds_left() == 0:
        return HighsResult()
    matrix = program.matrix
    # As plain arrays, so that a child need not import SciPy.
    arrays = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
    program = program._replace(matrix=arrays)
    results = [HighsResult()]
    if program.n_choices and matrix.nnz > _MOST_ENTRIES_IN_PROCESS:
        limit = max(0.01, _CHILD_SHARE * seconds_left() - _CHILD_START_SECONDS)
        _solve_in_child(program, {"time_limit": limit} | options, seconds_left, results.append)
    else:
        _solve(program, options, seconds_left, results.append)
    return results[-1]


def _solve_in_child(
    program: Program,
    options: dict[str, Any],
    seconds_left: Callable[[], float],
    report: Callable[[HighsResult], None],
) -> None:
    """`_solve` in a child. Only plain tuples cross, since the child knows no class of ours."""

    def talk(child: subprocess.Popen) -> None:
        assert child.stdin and isinstance(child.stdout, io.BufferedReader)
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
            pickle.dump((tuple(program), options), child.stdin)
            child.stdin.flush()
            while True:
                report(HighsResult(*pickle.load(child.stdout)))

    with (
        contextlib.suppress(OSError),
        subprocess.Popen(
            [sys.executable, "-P", __file__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            start_new_session=True,  # Ctrl-C is for this process.
        ) as child,
    ):
        listener = threading.Thread(target=talk, args=(child,), name="jaxfair-highs")
        listener.start()
        try:
            while listener.is_alive() and seconds_left() > 0:
                listener.join(_POLL_SECONDS)
        finally:
            child.kill()
            listener.join()


def _solve(
    program: Program,
    options: dict[str, Any],
    seconds_left: Callable[[], float],
    report: Callable[[HighsResult], None],
) -> None:
    """Reports each better `x` of an integer program, and then the final result if there is one."""
    import highspy

    highs, settings = highspy.Highs(), _DEFAULTS | options
    checks_left = settings.pop("most_checks", math.inf)
    for name, value in settings.items():
        highs.setOptionValue(name, value)
    gains, (starts, indices, entries), limits, n_choices = program
    is_choice = (np.arange(len(gains)) < n_choices).astype(np.int32)
    highs.passModel(
        *(len(gains), len(limits), len(entries), 1, -1, 0.0),  # By columns; maximise; no offset.
        *(gains, np.zeros(len(gains)), np.where(is_choice, 1, np.inf)),  # The range of `x`.
        *(np.full(len(limits), -np.inf), limits, starts, indices, entries, is_choice),
    )

    def check(event: Any) -> None:
        nonlocal checks_left
        checks_left -= 1
        event.interrupt(checks_left < 0 or seconds_left() == 0)

    def on_improvement(event: Any) -> None:
        report(HighsResult(np.array(event.data_out.mip_solution)))

    (highs.cbMipInterrupt if n_choices else highs.cbSimplexInterrupt).subscribe(check)
    highs.cbMipImprovingSolution.subscribe(on_improvement)
    if highs.run() == highspy.HighsStatus.kError:
        return
    solution, info = highs.getSolution(), highs.getInfo()
    is_feasible = info.primal_solution_status == highspy.kSolutionStatusFeasible
    values = np.array(solution.col_value) if is_feasible else None
    if n_choices:
        report(HighsResult(values, info.mip_dual_bound if is_feasible else math.inf))
    elif highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
        report(HighsResult(values, info.objective_function_value, np.array(solution.row_dual)))


def _serve() -> None:
    """The child: reads one program, and writes results until it ends or its parent does."""
    parent = os.getppid()
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever the solver prints stays out of the replies.

    def report(result: HighsResult) -> None:
        pickle.dump(tuple(result), replies)
        replies.flush()

    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(_ORPHAN_POLL_SECONDS)
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    fields, options = pickle.load(sys.stdin.buffer)
    _solve(Program(*fields), options, lambda: math.inf, report)
    os._exit(0)


if __name__ == "__main__":
    _serve()
