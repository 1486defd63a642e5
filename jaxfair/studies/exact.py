"""The paper's Table 2, and its claim 1: the share of a proof's time in exact evaluations."""

import functools
from collections.abc import Iterator
from typing import Any

from matplotlib.figure import Figure

from jaxfair.model.lowering import problem_of
from jaxfair.search.exact.branch_and_bound import refuse_unless_classic
from jaxfair.search.settings import BranchAndBound
from jaxfair.studies.design import Case, Measurement, Record, Run, Settings, Study
from jaxfair.studies.figures import Axis, chart

# The paper's four configurations, and our own exact method.
_VARIANTS = {**{f"({c})": BranchAndBound(configuration=c) for c in "abcd"}, "exact": "exact"}


def _runs(settings: Settings) -> Iterator[Run]:
    warm: set[Any] = set()  # The sizes and methods that are compiled, so that no time counts that.
    for case in settings.cases():
        refuse_unless_classic(problem_of(case.instance()))
        for variant, method in _VARIANTS.items():
            yield Run(case, variant, functools.partial(_measure, case, method, warm))


def _measure(case: Case, method: Any, warm: set[Any]) -> list[Measurement]:
    if (case.size, method) not in warm:
        warm.add((case.size, method))
        case.solve(case.instance(), method, max_steps=2, time_limit=None)
    solution = case.solve(case.instance(), method)
    stats = solution.stats
    values = {"solved": solution.optimal, "seconds": stats["seconds"], "ucp": solution.value}
    values |= {name: stats.get(name, 0) for name in ("nodes", "leaves", "exact_evaluations")}
    if method != "exact":
        values["exact_time_share"] = stats.get("exact_seconds", 0) / stats.get("search_seconds", 1)
    return [(name, None, value) for name, value in values.items()]


def _figures(summary: list[Record]) -> dict[str, Figure]:
    def by_objects(*measures: Axis) -> Figure:
        plots = [(y, Axis("objects", "Objects")) for y in measures]
        return chart(summary, plots, panel=lambda record: f"{record['agents']} agents")

    return {
        "solved": by_objects(
            Axis("solved", "Proven within the limit", "percent"),
            Axis("seconds", "Time, cut at the limit (s)", "log"),
        ),
        "exact-time-share": by_objects(
            Axis("exact_time_share", "Time in exact evaluations", "percent")
        ),
    }


STUDY = Study(
    Settings(((5, 8), (5, 9), (5, 10), (7, 8)), 30, 5.0),
    Settings(((5, 8), (5, 9), (7, 8), (7, 9)), 4, 1.0),
    _runs,
    _figures,
    (("(b)", "(a)"), ("(c)", "(b)"), ("(d)", "(c)"), ("exact", "(d)")),
)
