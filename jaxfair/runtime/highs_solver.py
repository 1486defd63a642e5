"""The calls into HiGHS, and the script of the child process that `highs` starts.

It imports nothing of ours, so that the child starts quickly.
"""

import math
import os
import pickle
import sys
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

# Tighter than HiGHS's defaults, since its bound has to settle a relative gap of 1e-6.
_DEFAULTS = {"output_flag": False, "mip_rel_gap": 1e-8, "mip_feasibility_tolerance": 1e-8}


class SolverError(Exception):
    """HiGHS gave up on a program, or its process failed."""


class Program(NamedTuple):
    """Maximise `gains @ x` over `x >= 0` with `matrix @ x <= limits`."""

    gains: np.ndarray
    matrix: Any  # A sparse array in CSC form.
    limits: np.ndarray
    n_choices: int  # The first so many entries of `x` are 0 or 1.


class HighsResult(NamedTuple):
    """What the solver has found. By default, nothing."""

    values: np.ndarray | None = None  # The best `x`.
    bound: float = math.inf  # On the optimum, as the solver claims it: -inf if no `x` fits.
    duals: np.ndarray | None = None  # Of a linear program that was solved.


def solve(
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
        raise SolverError(highs.modelStatusToString(highs.getModelStatus()))
    if highs.getModelStatus() == highspy.HighsModelStatus.kInfeasible:
        report(HighsResult(bound=-math.inf))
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
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Whatever the solver prints stays out of the replies.

    def report(result: HighsResult) -> None:
        pickle.dump(tuple(result), replies)
        replies.flush()

    def end_with_parent() -> None:
        os.read(0, 1)  # Nothing more is sent, so this returns when the pipe closes.
        os._exit(1)

    fields, options = pickle.load(sys.stdin.buffer)
    threading.Thread(target=end_with_parent, daemon=True).start()
    solve(Program(*fields), options, lambda: math.inf, report)
    os._exit(0)


if __name__ == "__main__":
    _serve()
