"""The effort of the paper's branch and bound when all objects share one probability (claim 3)."""

import functools
from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from jaxfair.model.instance import replaced
from jaxfair.model.lowering import problem_of
from jaxfair.search.exact.branch_and_bound import refuse_unless_classic
from jaxfair.search.settings import BranchAndBound
from jaxfair.studies.design import Case, Measurement, Record, Run, Settings, Study
from jaxfair.studies.figures import Axis, chart, size_of

_CHANCES = (0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.99)  # Each is every object's, in turn.


def _runs(settings: Settings) -> Iterator[Run]:
    for case in settings.cases():
        refuse_unless_classic(problem_of(case.instance()))
        for chance in _CHANCES:
            yield Run(case, f"p={chance}", functools.partial(_measure, case, chance))


def _measure(case: Case, chance: float) -> list[Measurement]:
    n_agents, n_objects = case.size
    solution = case.solve(
        replaced(case.instance(), probs=np.full(n_objects, chance)), BranchAndBound()
    )
    allocations = float(n_agents) ** n_objects
    return [
        ("solved", chance, solution.optimal),
        ("leaves_share", chance, solution.stats.get("leaves", 0) / allocations),
        ("evaluated_share", chance, solution.stats.get("exact_evaluations", 0) / allocations),
    ]


def _figures(summary: list[Record]) -> dict[str, Figure]:
    measures = (
        Axis("leaves_share", "Leaves reached / all allocations", "log"),
        Axis("evaluated_share", "Evaluated exactly / all allocations", "log"),
    )
    chance = Axis("x", "Probability of every object")
    return {
        "effort": chart(
            summary, [(y, chance) for y in measures], panel=lambda _: "", series=size_of
        )
    }


STUDY = Study(
    Settings(((3, 10), (4, 10), (5, 9)), 20, 10.0),
    Settings(((3, 8), (4, 9)), 10, 3.0),
    _runs,
    _figures,
)
