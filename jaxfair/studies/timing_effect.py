"""The timing effect (the paper's claim 2): how far the ex-post optimum is below the ex-ante one.

It also measures how much `ucp` a planner loses by choosing the ex-ante optimum.
"""

import functools
import itertools
from collections.abc import Iterator

from matplotlib.figure import Figure

from jaxfair.solving.solution import summary_of
from jaxfair.studies.design import Case, Measurement, Record, Run, Settings, Study
from jaxfair.studies.figures import Axis, chart


def _runs(settings: Settings) -> Iterator[Run]:
    return (Run(case, "optima", functools.partial(_measure, case)) for case in settings.cases())


def _measure(case: Case) -> list[Measurement]:
    instance = case.instance()
    ex_post, ex_ante = (
        case.solve(instance, "auto", objective=goal) for goal in ("ex_post", "ex_ante")
    )
    reached = summary_of(ex_ante).ucp.point
    values = {
        "solved": ex_post.optimal and ex_ante.optimal,
        "best_ucp": ex_post.value,
        "best_uca": ex_ante.value,
        "timing_effect": 1 - ex_post.value / ex_ante.value if ex_ante.value else 0.0,
        "ex_ante_loss": 1 - reached / ex_post.value if ex_post.value else 0.0,
    }
    return [(name, None, value) for name, value in values.items()]


def _figures(summary: list[Record]) -> dict[str, Figure]:
    measures = (
        Axis("timing_effect", "(uca* − ucp*) / uca*", "percent"),
        Axis("ex_ante_loss", "ucp lost by the ex-ante optimum", "percent"),
    )
    objects = Axis("objects", "Objects")
    figure = chart(
        summary,
        [(y, objects) for y in measures],
        panel=lambda _: "",
        series=lambda record: f"{record['agents']} agents",
    )
    return {"timing-effect": figure}


STUDY = Study(
    Settings(tuple(itertools.product((2, 3, 5, 7), (8, 10, 12, 14))), 30, 10.0),
    Settings(tuple(itertools.product((2, 3, 5), (8, 10, 12))), 10, 5.0),
    _runs,
    _figures,
)
