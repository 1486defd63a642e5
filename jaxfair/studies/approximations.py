"""The mixed utility against Monte Carlo: inside the greedy (claim 4), and against exact values."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxfair.arrays import Allocations
from jaxfair.eval.evaluators import ucp
from jaxfair.eval.mixed import RULES, ucm
from jaxfair.eval.sampling import monte_carlo
from jaxfair.model.instance import Instance
from jaxfair.search.greedy.sampler import sample_greedy
from jaxfair.search.settings import Greedy
from jaxfair.studies.design import Case, Measurement, Row, Run, Settings, Study
from jaxfair.studies.figures import Measure, chart, size_of
from jaxfair.studies.replays import replay_chart, replays, timed
from jaxfair.studies.statistics import agreement

_SET_SIZES = (2, 5, 8, 11)
_DRAWS = (16, 128, 1024, 8192)
_BATCH, _BATCHES, _STOCK = 256, 16, 16
_STOCKED = functools.partial(Greedy, stock_size=4, exact_interval=64)
_VARIANTS = {
    "exact": Greedy(scorer="exact"),
    **{
        f"mixed {size}, {rule}": _STOCKED(scorer="mixed", mixed_size=size, mixed_rule=rule)
        for rule in RULES
        for size in (2, 8)
    },
    **{f"Monte Carlo {n}": _STOCKED(scorer="monte_carlo", samples=n) for n in _DRAWS[:3]},
}
_PAIRS = tuple(
    (name, other)
    for name in _VARIANTS
    for other in _VARIANTS
    if (name.startswith("mixed") and other.startswith("Monte")) or name != other == "exact"
)
_DIRECT_INSTANCES = 10  # These measures are means over thousands of allocations each.


def _runs(settings: Settings) -> Iterator[Run]:
    for case in settings.cases():
        yield from replays(case, _VARIANTS)
        if case.number >= _DIRECT_INSTANCES:
            continue
        for family in ("exact", *(f"mixed, {rule}" for rule in RULES), "Monte Carlo"):
            yield Run(case, f"direct: {family}", functools.partial(_direct, case, family))


def _scorers(instance: Instance, family: str, seed: int) -> dict[Any, Callable[[Allocations], Any]]:
    if family == "exact":
        return {None: lambda rows: ucp(instance, rows)}
    if family == "Monte Carlo":
        return {n: functools.partial(_sampled, instance, seed, n) for n in _DRAWS}
    sizes = {min(size, instance.n_objects) for size in _SET_SIZES}
    return {
        k: functools.partial(ucm, instance, size=k, rule=family.split()[-1]) for k in sorted(sizes)
    }


def _sampled(instance: Instance, seed: int, draws: int, rows: Allocations) -> Any:
    return monte_carlo(instance, rows, key=seed, samples=draws).mean


def _direct(case: Case, family: str) -> list[Measurement]:
    instance = case.instance()
    built = np.asarray(sample_greedy(instance, key=case.seed, runs=2 * _BATCH * _BATCHES))
    rows = built[np.sort(np.unique(built, axis=0, return_index=True)[1])][: _BATCH * _BATCHES]
    exact, found = np.asarray(ucp(instance, rows), float), []
    for setting, score in _scorers(instance, family, case.seed).items():
        rough, seconds = timed(functools.partial(score, rows))
        measures = agreement(rough, exact, _BATCH, _STOCK) | {"microseconds": 1e6 * seconds}
        found += [(name, setting, value) for name, value in measures.items()]
    return found


def _legend(family: str) -> str:
    if family == "exact":
        return family
    steps, noun = (_DRAWS, "draws") if family == "Monte Carlo" else (_SET_SIZES, "objects")
    return f"{family}\n({', '.join(map(str, steps))} {noun})"


def _figures(summary: list[Row]) -> dict[str, Figure]:
    def key(row: Row) -> tuple[Any, ...]:
        return size_of(row), row["variant"], row["x"]

    costs = {key(row): row["mean"] for row in summary if row["measure"] == "microseconds"}
    direct = [
        row | {"cost": costs[key(row)]} for row in summary if row["variant"].startswith("direct")
    ]
    measures = (
        Measure("bias", "Bias / mean ucp", "percent"),
        Measure("error", "RMS error / mean ucp", "percent"),
        Measure("rank_correlation", "Rank correlation with ucp"),
        Measure("survival", f"Best of {_BATCH} is in the top {_STOCK}", "percent"),
    )
    cost = Measure("cost", "Cost per allocation (µs)", "log")
    return {
        "greedy": replay_chart(summary, *_VARIANTS),
        "direct": chart(
            direct,
            measures,
            cost,
            series=lambda row: _legend(row["variant"].removeprefix("direct: ")),
        ),
    }


STUDY = Study(
    Settings(((5, 12), (10, 50)), 200, 0.002),
    Settings(((5, 12),), 20, 0.002),
    _runs,
    _figures,
    _PAIRS,
)
