"""The paper's Algorithm 2, replayed under many settings on one draw from the sampler.

All variants see the same allocations (common random numbers), so that their differences are not
noise. A variant's time is not raced: it is added up from the measured cost of each part.
"""

import functools
import math
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from jaxfair.arrays import Allocations, Vector
from jaxfair.eval.evaluators import ucp
from jaxfair.eval.mixed import ucm
from jaxfair.eval.sampling import monte_carlo
from jaxfair.model.instance import Instance
from jaxfair.search.greedy.algorithm import Stock
from jaxfair.search.greedy.sampler import sample_greedy
from jaxfair.search.settings import Greedy
from jaxfair.studies.design import Case, Measurement, Record, Run, Settings
from jaxfair.studies.figures import Axis, chart

DEFAULT_SETTINGS = Settings(sizes=((5, 12), (10, 50)), instances=200, time_limit=0.002)
QUICK_SETTINGS = Settings(sizes=((5, 12),), instances=20, time_limit=0.002)

# The amounts of work after which a variant's best is read off.
_CONSTRUCTIONS = (64, 256, 1024, 4096)
_EVALUATIONS = (4, 16, 32)  # Exact ones.
_TIME_SHARES = (0.03, 0.1, 0.3, 1.0)  # Of the time limit.
# A draw has as many allocations as a fast sampler would build in the time limit, within bounds.
_RUNS_PER_SECOND = 4e6
_FEWEST_RUNS, _MOST_RUNS = 2**13, 2**20


class Timed(NamedTuple):
    result: Any
    seconds: float  # For each allocation.


def timed(work: Callable[[], Any]) -> Timed:
    """The result of `work`, and the shorter time of two calls, since the first may compile."""
    seconds = []
    for _ in range(2):
        began = time.perf_counter()
        result = np.asarray(work())
        seconds.append(time.perf_counter() - began)
    return Timed(result, min(seconds) / len(result))


def score(instance: Instance, batch: Allocations, how: Greedy, key: int) -> Any:
    """The allocations' `ucp`, or the approximation of it that `how` names."""
    if how.scorer == "mixed":
        size = min(how.mixed_size, instance.n_objects)
        return ucm(instance, batch, size=size, rule=how.mixed_rule)
    if how.scorer == "monte_carlo":
        return monte_carlo(instance, batch, key=key, samples=how.samples).mean
    return ucp(instance, batch)


class Draws:
    """One instance's allocations and their scores, which all variants share."""

    def __init__(self, case: Case) -> None:
        self.instance = case.instance()
        self.key = case.seed
        wanted = 2 ** math.ceil(math.log2(case.settings.time_limit * _RUNS_PER_SECOND))
        self.runs = min(max(wanted, _FEWEST_RUNS), _MOST_RUNS)
        self._known: dict[Any, Timed] = {}

    def _once(self, key: Any, work: Callable[[], Any]) -> Timed:
        if key not in self._known:
            self._known[key] = timed(work)
        return self._known[key]

    def built(self, how: Greedy) -> Timed:
        """The allocations that the sampler builds with these settings."""
        options: Any = {"key": self.key, "phi": how.phi, "favourite": how.favourite}
        return self._once(
            (how.phi, how.favourite),
            lambda: sample_greedy(self.instance, runs=self.runs, **options),
        )

    def exact(self, how: Greedy) -> Timed:
        """Their `ucp`."""
        batch = self.built(how).result
        return self._once((how.phi, how.favourite, "exact"), lambda: ucp(self.instance, batch))

    def rough(self, how: Greedy) -> Timed:
        """Their approximate scores."""
        batch = self.built(how).result
        size = min(how.mixed_size, self.instance.n_objects)
        return self._once(
            (how.phi, how.favourite, how.scorer, size, how.mixed_rule, how.samples),
            lambda: score(self.instance, batch, how, self.key),
        )


def best_stocked(identities: np.ndarray, rough: Vector, exact: Vector, how: Greedy) -> float:
    """The best exact value that reaches the stock. Equal allocations have equal `identities`."""
    stock = Stock(how.stock_size, how.stock_size * how.exact_interval, 1)
    due = stock.add(identities[:, None], rough[: len(identities)])
    return float(exact[np.append(due, stock.allocations)].max())


def replay_runs(
    variants: dict[str, Greedy],
    settings: Settings,
    others: Callable[[Case], Iterable[Run]] = lambda _: (),
) -> Iterator[Run]:
    """For each case, a run of each variant by name, and then its `others`."""
    draws_of = functools.lru_cache(maxsize=1)(Draws)  # A case's variants run one after another.
    for case in settings.cases():
        for name, how in variants.items():
            measure = functools.partial(_replay, case, how, variants, draws_of)
            yield Run(case, name, measure, "replay")
        yield from others(case)


def _replay(
    case: Case, how: Greedy, variants: dict[str, Greedy], draws_of: Callable[[Case], Draws]
) -> list[Measurement]:
    """How far a variant falls short of the best allocation drawn, after each amount of work."""
    draws = draws_of(case)
    reference = float(max(draws.exact(other).result.max() for other in variants.values()))
    built, exact = draws.built(how), draws.exact(how)
    is_exact = how.scorer == "exact"
    interval = 1 if is_exact else how.exact_interval
    rough = Timed(None, 0.0) if is_exact else draws.rough(how)
    seconds = built.seconds + rough.seconds + exact.seconds / interval
    if not is_exact:  # Each allocation is identified by the index of the first that equals it.
        packed = np.ascontiguousarray(built.result).view(f"V{built.result[0].nbytes}").ravel()
        _, first, same = np.unique(packed, return_index=True, return_inverse=True)

    def best(runs: float) -> float:
        count = max(1, int(runs))
        if is_exact:
            return float(exact.result[:count].max())
        return best_stocked(first[same[:count]], rough.result, exact.result, how)

    # The measure, its `x`, and the number of constructions that this much work allows.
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


def replay_chart(summary: list[Record], *prefixes: str) -> Figure:
    """The shortfalls of the variants whose names start with one of the prefixes."""
    records = [record for record in summary if record["variant"].startswith(prefixes)]
    budgets = {
        "shortfall_by_constructions": "Constructions",
        "shortfall": "Time (s)",
        "shortfall_by_evaluations": "Exact evaluations",
    }
    return chart(
        records,
        [
            (Axis(name, "Shortfall of the best ucp", "percent"), Axis("x", label, "log"))
            for name, label in budgets.items()
        ],
    )
