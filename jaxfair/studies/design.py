"""What a study is made of."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from jaxfair.model.instance import Instance
from jaxfair.model.random import random_instance
from jaxfair.search.solution import Solution
from jaxfair.search.solve import solve

Size = tuple[int, int]
Row = dict[str, Any]
Measurement = tuple[str, float | None, float]  # The measure, its `x` if it has one, the value.
COLUMNS = ("agents", "objects", "instance", "variant", "measure", "x", "value")


@dataclasses.dataclass(frozen=True)
class Settings:
    sizes: tuple[Size, ...]
    instances: int
    time_limit: float
    max_steps: int | None = None
    seed: int = 0
    own: Instance | None = None  # In place of random instances; each then gets another seed.

    def cases(self) -> Iterator["Case"]:
        return (Case(self, size, number) for size in self.sizes for number in range(self.instances))


class Case(NamedTuple):
    """One instance. Every variant of every study gets the same one for a seed, size and number."""

    settings: Settings
    size: Size
    number: int

    @property
    def seed(self) -> int:
        entropy = [self.settings.seed, *self.size, self.number]
        return int(np.random.SeedSequence(entropy).generate_state(1)[0])

    def instance(self) -> Instance:
        return self.settings.own or random_instance(self.seed, *self.size)

    def solve(self, instance: Instance, method: Any, **options: Any) -> Solution:
        steps = self.settings.max_steps
        limit = {"max_steps": steps} if steps else {"time_limit": self.settings.time_limit}
        solution = solve(instance, method, seed=self.seed, **(limit | options))
        if solution.stats.get("interrupted"):  # A run cut short must not become a row.
            raise KeyboardInterrupt
        return solution


class Run(NamedTuple):
    """The unit of work that is saved as soon as it ends."""

    case: Case
    variant: str
    measure: Callable[[], list[Measurement]]
    method: str = ""  # Keeps apart, in a journal, runs of one variant that were measured otherwise.

    @property
    def key(self) -> str:
        key = "{}x{}/{}/{}".format(*self.case.size, self.case.number, self.variant)
        return f"{key}/{self.method}" if self.method else key


class Study(NamedTuple):
    default: Settings
    quick: Settings
    runs: Callable[[Settings], Iterator[Run]]
    figures: Callable[[list[Row]], dict[str, Figure]]  # From the summary's rows.
    pairs: tuple[tuple[str, str], ...] = ()  # Variants, each with the one to compare it with.
