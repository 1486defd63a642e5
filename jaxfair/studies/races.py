"""The greedy's best value over time under different settings, on the same instances."""

import dataclasses
import functools
from collections.abc import Callable, Iterator

import numpy as np
from matplotlib.figure import Figure

from jaxfair.search.settings import Greedy
from jaxfair.studies.design import Case, Measurement, Row, Run
from jaxfair.studies.figures import Measure, chart

_RUNS_PER_STEP = 4096  # Short steps, so that the early part of a curve shows.
_CHECKPOINTS = (0.01, 0.03, 0.1, 0.3, 1.0)
_REFERENCE_STEPS = 20


def races(case: Case, variants: dict[str, Greedy]) -> Iterator[Run]:
    @functools.cache
    def reference() -> float:
        """Of a fixed amount of work, so that a resumed study divides by the same number."""
        budget = {"max_steps": _REFERENCE_STEPS, "time_limit": None}
        return case.solve(case.instance(), "auto", **budget).value

    for name, settings in variants.items():
        greedy = dataclasses.replace(settings, runs=_RUNS_PER_STEP)
        yield Run(case, name, functools.partial(_race, case, greedy, reference))


def _race(case: Case, settings: Greedy, reference: Callable[[], float]) -> list[Measurement]:
    instance, best = case.instance(), reference()
    case.solve(instance, settings, max_steps=2, time_limit=None)  # Compiles, and builds any table.
    solution = case.solve(instance, settings)
    rows: list[Measurement] = [("ucp", None, solution.value), ("reference_ucp", None, best)]
    times, values = np.array(solution.trace).T
    for share in (1.0,) if case.settings.max_steps else _CHECKPOINTS:
        seconds = round(share * case.settings.time_limit, 6)
        value = solution.value if share == 1 else values[times <= max(seconds, times[0])][-1]
        rows.append(("shortfall", seconds, 1 - value / best if best else 0.0))
    return rows


def race_chart(summary: list[Row], *prefixes: str) -> Figure:
    rows = [row for row in summary if row["variant"].startswith(prefixes)]
    shortfall = Measure("shortfall", "Shortfall of the best ucp", "percent")
    return chart(rows, [shortfall], Measure("x", "Time (s)", "log"))
