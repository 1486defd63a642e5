"""The mixed utility against Monte Carlo, as approximations of `ucp`.

They are compared inside the paper's Algorithm 2 (its claim 4), and directly with exact values.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from jaxfair.eval.evaluators import ucp
from jaxfair.eval.mixed import RULES
from jaxfair.search.greedy.sampler import sample_greedy
from jaxfair.search.settings import Greedy
from jaxfair.studies import replays
from jaxfair.studies.design import Case, Measurement, Record, Run, Study
from jaxfair.studies.figures import Axis, chart, size_of
from jaxfair.studies.statistics import agreement

_SET_SIZES = (2, 5, 8, 11)  # The objects that the mixed utility treats as random.
_DRAWS = (16, 128, 1024, 8192)  # The samples of Monte Carlo.
# In each of `_BATCHES` batches of `_BATCH`, is the best allocation in the top `_STOCK` by score?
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
_DIRECT_INSTANCES = 10  # Few suffice for `_direct`, whose measures are means over thousands.


def _direct_runs(case: Case) -> Iterator[Run]:
    if case.number < _DIRECT_INSTANCES:
        for family in ("exact", *(f"mixed, {rule}" for rule in RULES), "Monte Carlo"):
            yield Run(case, f"direct: {family}", functools.partial(_direct, case, family))


def _scorers(family: str, n_objects: int) -> dict[int | None, Greedy]:
    """The approximations of one family, by their number of samples or of random objects."""
    if family == "exact":
        return {None: Greedy(scorer="exact")}
    if family == "Monte Carlo":
        return {n: Greedy(scorer="monte_carlo", samples=n) for n in _DRAWS}
    sizes = (min(size, n_objects) for size in _SET_SIZES)
    return {k: Greedy(scorer="mixed", mixed_size=k, mixed_rule=family.split()[-1]) for k in sizes}


def _direct(case: Case, family: str) -> list[Measurement]:
    """The accuracy and the cost of each of them, on distinct allocations from the sampler."""
    instance = case.instance()
    built = np.asarray(sample_greedy(instance, key=case.seed, runs=2 * _BATCH * _BATCHES))
    batch = built[np.sort(np.unique(built, axis=0, return_index=True)[1])][: _BATCH * _BATCHES]
    exact = np.asarray(ucp(instance, batch), float)
    found = []
    for setting, how in _scorers(family, instance.n_objects).items():
        work = functools.partial(replays.score, instance, batch, how, case.seed)
        rough, seconds = replays.timed(work)
        measures = agreement(rough, exact, _BATCH, _STOCK) | {"microseconds": 1e6 * seconds}
        found += [(name, setting, value) for name, value in measures.items()]
    return found


def _legend(family: str) -> str:
    if family == "exact":
        return family
    steps, noun = (_DRAWS, "draws") if family == "Monte Carlo" else (_SET_SIZES, "objects")
    return f"{family}\n({', '.join(map(str, steps))} {noun})"


def _figures(summary: list[Record]) -> dict[str, Figure]:
    def key(record: Record) -> tuple[Any, ...]:
        return size_of(record), record["variant"], record["x"]

    costs = {
        key(record): record["mean"] for record in summary if record["measure"] == "microseconds"
    }
    direct = [
        record | {"cost": costs[key(record)]}
        for record in summary
        if record["variant"].startswith("direct")
    ]
    measures = (
        Axis("bias", "Bias / mean ucp", "percent"),
        Axis("error", "RMS error / mean ucp", "percent"),
        Axis("rank_correlation", "Rank correlation with ucp"),
        Axis("survival", f"Best of {_BATCH} is in the top {_STOCK}", "percent"),
    )
    cost = Axis("cost", "Cost per allocation (µs)", "log")
    return {
        "greedy": replays.replay_chart(summary, *_VARIANTS),
        "direct": chart(
            direct,
            [(y, cost) for y in measures],
            series=lambda record: _legend(record["variant"].removeprefix("direct: ")),
        ),
    }


_runs = functools.partial(replays.replay_runs, _VARIANTS, others=_direct_runs)
STUDY = Study(replays.DEFAULT_SETTINGS, replays.QUICK_SETTINGS, _runs, _figures, _PAIRS)
