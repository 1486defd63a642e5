"""The paper's Algorithm 2, replayed under many settings on one draw from the sampler.

All variants see the same allocations (common random numbers), so that their differences are not
noise. A variant's time is not raced: it is added up from the measured cost of each part.
"""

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
            lambda: (
                ucm(self.instance, batch, size=size, rule=how.mixed_rule)
                if how.scorer == "mixed"
                else monte_carlo(self.instance, batch, key=self.key, samples=how.samples).mean
            ),
        )


def best_stocked(identities: np.ndarray, rough: Vector, exact: Vector, how: Greedy) -> float:
    """The best exact value that reaches the stock. Equal allocations have equal `identities`."""
    stock = Stock(how.stock_size, how.stock_size * how.exact_interval, 1)
    due = stock.add(identities[:, None], rough[: len(identities)])
    return float(exact[np.append(due, stock.allocations)].max())


def draw_cache() -> Callable[[Case], Draws]:
    """Gives a case's draws, and keeps only the latest: its variants run one after another."""
    return functools.lru_cache(maxsize=1)(Draws)


def replays(
    case: Case, variants: dict[str, Greedy], draws_of: Callable[[Case], Draws]
) -> Iterator[Run]:
    """A run for each variant, by name. `draws_of` is the study's `draw_cache`."""
    for name, how in variants.items():
        yield Run(case, name, functools.partial(_replay, case, how, variants, draws_of), "replay")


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

    def best(runs: float | int) -> float:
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
