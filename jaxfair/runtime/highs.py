"""Runs HiGHS in silence, and so that it can always be stopped.

A large integer program can go seconds without asking whether to stop, so it gets a child process.
This file is also that process's script, and so imports nothing of ours.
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

_MOST_ENTRIES_AT_HOME = 1500
_POLL_SECONDS = 0.02


class Program(NamedTuple):
    """Maximise `gains @ x` over `x >= 0` with `matrix @ x <= limits`."""

    gains: np.ndarray
    matrix: Any  # Sparse, by columns.
    limits: np.ndarray
    n_choices: int  # The first so many entries of `x` are 0 or 1.


class Result(NamedTuple):
    values: np.ndarray | None = None  # The best `x` found.
    bound: float = math.inf  # As the solver claims it.
    duals: np.ndarray | None = None  # Of a linear program that was solved.


def run_highs(program: Program, seconds_left: Callable[[], float], **options: Any) -> Result:
    """Whatever is known when `seconds_left` reaches 0, or when the solver ends or fails.

    `options` are HiGHS's own, and `most_checks`: a repeatable limit on how often it may ask.
    """
    if seconds_left() == 0:
        return Result()
    matrix = program.matrix
    arrays = matrix.indptr.astype(np.int32), matrix.indices.astype(np.int32), matrix.data
    model = tuple(program._replace(matrix=arrays))
    if program.n_choices and matrix.nnz > _MOST_ENTRIES_AT_HOME:
        limit = max(0.01, 0.97 * seconds_left() - 0.3)  # Time to start, and to hand in.
        return _in_a_child(model, {"time_limit": limit} | options, seconds_left)
    results = [Result()]
    _run(model, options, lambda: seconds_left() == 0, lambda *found: results.append(Result(*found)))
    return results[-1]


def _in_a_child(model: tuple, options: dict[str, Any], seconds_left: Callable[[], float]) -> Result:
    results, command = [Result()], [sys.executable, "-P", __file__]
    pipes: dict[str, Any] = dict.fromkeys(("stdin", "stdout"), subprocess.PIPE)

    def talk(child: subprocess.Popen[bytes]) -> None:
        assert child.stdin and isinstance(child.stdout, io.BufferedReader)
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
            pickle.dump((model, options), child.stdin)
            child.stdin.flush()
            while True:
                results.append(Result(*pickle.load(child.stdout)))

    # In a session of its own, since Ctrl-C is for this process.
    with (
        contextlib.suppress(OSError),
        subprocess.Popen(
            command, stderr=subprocess.DEVNULL, start_new_session=True, **pipes
        ) as child,
    ):
        (listener := threading.Thread(target=talk, args=(child,), name="jaxfair-highs")).start()
        try:
            while listener.is_alive() and seconds_left() > 0:
                listener.join(_POLL_SECONDS)
        finally:
            child.kill()
            listener.join()
    return results[-1]


def _run(
    model: tuple,
    options: dict[str, Any],
    must_stop: Callable[[], bool],
    report: Callable[..., None],
) -> None:
    import highspy

    (gains, (starts, indices, entries), limits, n_choices), highs = model, highspy.Highs()
    settings = {
        "output_flag": False,
        "mip_rel_gap": 1e-8,
        "mip_feasibility_tolerance": 1e-8,
    } | options
    checks_left = settings.pop("most_checks", math.inf)
    for name, value in settings.items():
        highs.setOptionValue(name, value)
    is_choice = (np.arange(len(gains)) < n_choices).astype(np.int32)
    highs.passModel(
        *(len(gains), len(limits), len(entries), 1, -1, 0.0),  # By columns; maximise; no offset.
        *(gains, np.zeros(len(gains)), np.where(is_choice, 1, np.inf)),
        *(np.full(len(limits), -np.inf), limits, starts, indices, entries, is_choice),
    )

    def check(event: Any) -> None:
        nonlocal checks_left
        checks_left -= 1
        event.interrupt(checks_left < 0 or must_stop())

    def improved(event: Any) -> None:
        report(np.array(event.data_out.mip_solution))

    (highs.cbMipInterrupt if n_choices else highs.cbSimplexInterrupt).subscribe(check)
    highs.cbMipImprovingSolution.subscribe(improved)
    if highs.run() == highspy.HighsStatus.kError:
        return
    solution, info = highs.getSolution(), highs.getInfo()
    is_feasible = info.primal_solution_status == highspy.kSolutionStatusFeasible
    values = np.array(solution.col_value) if is_feasible else None
    if n_choices:
        report(values, info.mip_dual_bound if is_feasible else math.inf)
    elif highs.getModelStatus() == highspy.HighsModelStatus.kOptimal:
        report(values, info.objective_function_value, np.array(solution.row_dual))


def _serve() -> None:
    replies, parent = os.fdopen(os.dup(1), "wb"), os.getppid()
    os.dup2(2, 1)  # Whatever the solver prints stays out of the replies.

    def report(*found: object) -> None:
        pickle.dump(found, replies)
        replies.flush()

    def end_with_parent() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=end_with_parent, daemon=True).start()
    model, options = pickle.load(sys.stdin.buffer)
    _run(model, options, lambda: False, report)
    os._exit(0)


if __name__ == "__main__":
    _serve()
