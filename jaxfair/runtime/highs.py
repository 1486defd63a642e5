"""Runs the HiGHS solver in silence, and so that it can always be stopped.

A large integer program can go seconds without asking whether to stop. So it runs in a child
process, which reports each result as it finds it and is killed when the time is up.
"""

import contextlib
import io
import pickle
import subprocess
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxfair.runtime.children import start_child
from jaxfair.runtime.highs_solver import HighsResult, SolverError, solve
from jaxfair.runtime.highs_solver import Program as Program
from jaxfair.runtime.losses import BackgroundTask, note_loss

_MOST_ENTRIES_IN_PROCESS = 1500  # An integer program with more in its matrix gets a child.
# The child's own time limit leaves it room to start, and to report its bound before it is killed.
_CHILD_SHARE = 0.97
_CHILD_START_SECONDS = 0.3
_POLL_SECONDS = 0.02  # How often the parent looks at the clock.
_EXIT_SECONDS = 1.0  # For a child that has closed its output to end, and so give its exit code.
_PART = "the bounds and proofs of the HiGHS solver"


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
    try:
        if program.n_choices and matrix.nnz > _MOST_ENTRIES_IN_PROCESS:
            limit = max(0.01, _CHILD_SHARE * seconds_left() - _CHILD_START_SECONDS)
            _solve_in_child(program, {"time_limit": limit} | options, seconds_left, results.append)
        else:
            solve(program, options, seconds_left, results.append)
    except ImportError as error:
        note_loss(_PART, f"highspy cannot be imported ({error})", "Install it again.")
    except OSError as error:
        remedy = "Check that sys.executable is a Python that this process may start."
        note_loss(_PART, f"its process could not start ({error})", remedy)
    except SolverError as error:
        remedy = "Check that highspy is sound and has memory enough, or try another release of it."
        note_loss(_PART, f"it failed ({error})", remedy)
    return results[-1]


def _solve_in_child(
    program: Program,
    options: dict[str, Any],
    seconds_left: Callable[[], float],
    report: Callable[[HighsResult], None],
) -> None:
    """`solve` in a child. Only plain tuples cross, since the child knows no class of ours."""

    def talk() -> None:
        assert child.stdin and isinstance(child.stdout, io.BufferedReader)
        with contextlib.suppress(OSError, EOFError, pickle.UnpicklingError):
            pickle.dump((tuple(program), options), child.stdin)
            child.stdin.flush()
            while True:
                report(HighsResult(*pickle.load(child.stdout)))

    child = start_child("highs_solver.py", stderr=subprocess.PIPE)
    listener = BackgroundTask(talk, _PART)
    try:
        while listener.is_alive() and seconds_left() > 0:
            listener.join(_POLL_SECONDS)
        with contextlib.suppress(subprocess.TimeoutExpired):
            child.wait(min(seconds_left(), _EXIT_SECONDS))
        status = child.poll()
    finally:
        child.kill()
        listener.join()
        complaints = child.communicate()[1].decode(errors="replace").strip()
    if status:
        raise SolverError(complaints.rpartition("\n")[2] or f"its process ended with code {status}")
