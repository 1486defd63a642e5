"""What a study is made of: settings, which give cases, on which variants are run."""

import dataclasses
import logging
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from jaxfair.model.instance import Instance
from jaxfair.model.random import random_instance
from jaxfair.solving.solution import Solution
from jaxfair.solving.solve import solve

Size = tuple[int, int]  # Agents and objects.
Record = dict[str, Any]  # A line of a study's results, by column.
Measurement = tuple[str, Any, Any]  # The measure's name, its `x` or `None`, and a number.
COLUMNS = ("agents", "objects", "instance", "variant", "measure", "x", "value")


@dataclasses.dataclass(frozen=True)
class Settings:
    """How much work a study does."""

    sizes: tuple[Size, ...]
    instances: int  # Of each size.
    time_limit: float  # Seconds for each search, unless there is `max_steps`.
    max_steps: int | None = None
    seed: int = 0
    own: Instance | None = None  # The user's, in place of random ones. Each case has another seed.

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
        """`solve` with the case's seed and the study's limit, unless the options replace that."""
        steps = self.settings.max_steps
        limit: dict[str, Any] = (
            {"max_steps": steps} if steps else {"time_limit": self.settings.time_limit}
        )
        solution = solve(instance, method, seed=self.seed, **(limit | options))
        if solution.stats.get("interrupted"):  # A run cut short must not be recorded.
            raise KeyboardInterrupt
        for note in solution.notes:  # The records have no place for a search that lost a part.
            logging.getLogger("jaxfair").warning(f"Instance {self.number} of {self.size}: {note}")
        return solution


class Run(NamedTuple):
    """One variant on one case. It is saved as soon as it ends."""

    case: Case
    variant: str
    measure: Callable[[], list[Measurement]]
    method: str = ""  # How it is measured, if a stored journal may have it measured another way.

    @property
    def key(self) -> str:
        """Its name in the journal."""
        key = "{}x{}/{}/{}".format(*self.case.size, self.case.number, self.variant)
        return f"{key}/{self.method}" if self.method else key


class Study(NamedTuple):
    """An experiment: its two amounts of work, what it runs, and what it draws."""

    default: Settings
    quick: Settings
    runs: Callable[[Settings], Iterator[Run]]
    figures: Callable[[list[Record]], dict[str, Figure]]  # From the summary's records.
    pairs: tuple[tuple[str, str], ...] = ()  # Variants, each with the one to compare it with.
