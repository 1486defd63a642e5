"""The paper's Algorithm 2, replayed under many settings on one draw from the sampler."""

import functools
import math
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from jaxfair.arrays import Vector
from jaxfair.eval.evaluators import ucp
from jaxfair.eval.mixed import ucm
from jaxfair.eval.sampling import monte_carlo
from jaxfair.search.greedy.algorithm import Stock
from jaxfair.search.greedy.sampler import sample_greedy
from jaxfair.search.settings import Greedy
from jaxfair.studies.design import Case, Measurement, Row, Run
from jaxfair.studies.figures import Measure, panels

_CONSTRUCTIONS = (64, 256, 1024, 4096)
_EVALUATIONS = (4, 16, 32)
_TIME_SHARES = (0.03, 0.1, 0.3, 1.0)
_RUNS_PER_SECOND, _FEWEST_RUNS, _MOST_RUNS = 4e6, 2**13, 2**20


class Timed(NamedTuple):
    result: Any
    seconds: float  # For each allocation.


def timed(work: Callable[[], Any]) -> Timed:
    """The faster of two calls, since the first may compile."""
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        result = np.asarray(work())
        seconds.append(time.perf_counter() - began)
    return Timed(result, min(seconds) / len(result))


class Draws:
    """One instance's allocations and their scores, which all variants share."""

    def __init__(self, case: Case) -> None:
        self.instance, self.key = case.instance(), case.seed
        wanted = 2 ** math.ceil(math.log2(case.settings.time_limit * _RUNS_PER_SECOND))
        self.runs = min(max(wanted, _FEWEST_RUNS), _MOST_RUNS)
        self._known: dict[Any, Timed] = {}

    def _once(self, key: Any, work: Callable[[], Any]) -> Timed:
        if key not in self._known:
            self._known[key] = timed(work)
        return self._known[key]

    def built(self, how: Greedy) -> Timed:
        options: Any = {"key": self.key, "phi": how.phi, "favourite": how.favourite}
        return self._once(
            (how.phi, how.favourite),
            lambda: sample_greedy(self.instance, runs=self.runs, **options),
        )

    def exact(self, how: Greedy) -> Timed:
        rows = self.built(how).result
        return self._once((how.phi, how.favourite, "exact"), lambda: ucp(self.instance, rows))

    def rough(self, how: Greedy) -> Timed:
        rows, size = self.built(how).result, min(how.mixed_size, self.instance.n_objects)
        return self._once(
            (how.phi, how.favourite, how.scorer, size, how.mixed_rule, how.samples),
            lambda: (
                ucm(self.instance, rows, size=size, rule=how.mixed_rule)
                if how.scorer == "mixed"
                else monte_carlo(self.instance, rows, key=self.key, samples=how.samples).mean
            ),
        )


def best_stocked(identities: np.ndarray, rough: Vector, exact: Vector, how: Greedy) -> float:
    """The best exact value that reaches the stock. Equal allocations share their first's index."""
    stock = Stock(how.stock_size, how.stock_size * how.exact_interval, 1)
    due = stock.add(identities[:, None], rough[: len(identities)])
    return float(exact[np.append(due, stock.rows)].max())


def replays(case: Case, variants: dict[str, Greedy]) -> Iterator[Run]:
    for name, how in variants.items():
        yield Run(case, name, functools.partial(_replay, case, how, variants), "replay")


def _replay(case: Case, how: Greedy, variants: dict[str, Greedy]) -> list[Measurement]:
    draws = _latest.of(case)
    reference = float(max(draws.exact(other).result.max() for other in variants.values()))
    built, exact = draws.built(how), draws.exact(how)
    is_exact = how.scorer == "exact"
    interval = 1 if is_exact else how.exact_interval
    rough = Timed(None, 0.0) if is_exact else draws.rough(how)
    seconds = built.seconds + rough.seconds + exact.seconds / interval
    if not is_exact:
        packed = np.ascontiguousarray(built.result).view(f"V{built.result[0].nbytes}").ravel()
        _, first, same = np.unique(packed, return_index=True, return_inverse=True)

    def best(runs: float) -> float:
        count = max(1, int(runs))
        if is_exact:
            return float(exact.result[:count].max())
        return best_stocked(first[same[:count]], rough.result, exact.result, how)

    budgets: list[tuple[str, float, float]] = [
        *(("shortfall_by_constructions", runs, runs) for runs in _CONSTRUCTIONS),
        *(
            ("shortfall_by_evaluations", count, count * interval)
            for count in _EVALUATIONS
            if is_exact or count >= how.stock_size  # Emptying a larger stock costs more than that.
        ),
    ]
    for share in () if case.settings.max_steps else _TIME_SHARES:
        allowed = round(share * case.settings.time_limit, 9)
        budgets.append(("shortfall", allowed, allowed / seconds))
    return [
        ("ucp", None, best(draws.runs)),
        ("reference_ucp", None, reference),
        *((name, x, 1 - best(runs) / reference if reference else 0.0) for name, x, runs in budgets),
    ]


class _Latest:
    """A case's variants run one after another, so one case's draws are enough to keep."""

    case: Case | None = None

    def of(self, case: Case) -> Draws:
        if case is not self.case:
            self.case, self.draws = case, Draws(case)
        return self.draws


_latest = _Latest()


def replay_chart(summary: list[Row], *prefixes: str) -> Figure:
    rows = [row for row in summary if row["variant"].startswith(prefixes)]
    budgets = {
        "shortfall_by_constructions": "Constructions",
        "shortfall": "Time (s)",
        "shortfall_by_evaluations": "Exact evaluations",
    }
    return panels(
        rows,
        [
            (Measure(name, "Shortfall of the best ucp", "percent"), Measure("x", label, "log"))
            for name, label in budgets.items()
        ],
    )
