"""What all searches share: the problem, the budget, and the best allocation and bound so far."""

import collections
import contextlib
import dataclasses
import logging
import math
import threading
import time
from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple

import jax
import numpy as np

from jaxfair.arrays import Allocation, Vector
from jaxfair.eval.float64.appraisal import appraise
from jaxfair.eval.float64.exact import Value
from jaxfair.model.problem import Problem
from jaxfair.runtime.devices import Placement

Steps = Generator[None, None, None]
Work = Generator[float, None, None]  # Yields an estimate of the seconds that each piece took.

STEP_SECONDS = 0.1
OPTIMALITY_GAP = 1e-6
TIE = 1e-9
"""Proofs pass over allocations that are better by less than this, and their bounds allow for it."""


@contextlib.contextmanager
def dispensable() -> Iterator[None]:
    """Around a bound or a start, whose lack of memory must not cost the best allocation so far."""
    try:
        yield
    except (MemoryError, jax.errors.JaxRuntimeError) as error:
        if not isinstance(error, MemoryError) and "RESOURCE_EXHAUSTED" not in str(error):
            raise
        logging.getLogger("jaxfair").warning(
            "Part of the search ran out of memory and was left out."
        )


class Progress(NamedTuple):
    """The best value, or the best bound, after so many seconds."""

    seconds: float
    value: float


class Budget:
    """The clock, a number of steps, or both. With steps, they alone shape the schedule."""

    def __init__(self, seconds: float | None, steps: int | None) -> None:
        self.began = time.perf_counter()
        self.seconds = math.inf if seconds is None else seconds
        self.steps = steps
        self.taken = 0
        self.cancelled = False
        self.interrupted = False

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.began

    @property
    def is_stopped(self) -> bool:
        return self.cancelled or self.interrupted

    @property
    def seconds_left(self) -> float:
        return 0.0 if self.is_stopped else max(0.0, self.seconds - self.elapsed)

    @property
    def fraction(self) -> float:
        """The share that is spent."""
        if self.steps is not None:
            return self.taken / self.steps
        return min(1.0, self.elapsed / max(self.seconds, 1e-9))

    @property
    def spent(self) -> bool:
        return self.fraction >= 1 or self.seconds_left == 0

    def part(self, share: float) -> Callable[[], float]:
        """A gauge that goes from 0 to 1 while this share of what is left is spent."""
        start = self.fraction
        length = max(share * (1 - start), 1e-12)
        return lambda: 1.0 if self.spent else min(1.0, (self.fraction - start) / length)

    def allowance(self, share: float, least: float = 0.0) -> Callable[[], float]:
        """The seconds left for side work that is no step. Under `steps` only a stop ends it."""
        if self.steps is not None:
            return lambda: 0.0 if self.is_stopped else max(self.seconds_left, least)
        end = self.elapsed + max(share * self.seconds_left, least)
        return lambda: 0.0 if self.is_stopped else max(0.0, end - self.elapsed)


@dataclasses.dataclass
class Context:
    problem: Problem
    where: Placement
    rng: np.random.Generator
    budget: Budget
    memory_limit: float
    gap: float = 0.0  # The search ends once the bound is this close.
    allocation: Allocation = dataclasses.field(init=False)
    value: Value = Value(-1.0, -1.0)  # noqa: RUF009
    bound: float = math.inf
    prices: Vector | None = None  # Of the agents' utilities, once the linear bound is known.
    elsewhere: Allocation | None = None  # The best heard of from another process.
    trace: list[Progress] = dataclasses.field(default_factory=list)
    bound_trace: list[Progress] = dataclasses.field(default_factory=list)
    stats: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    helpers: list[threading.Thread] = dataclasses.field(default_factory=list)
    lock: threading.Lock = dataclasses.field(default_factory=threading.Lock)

    def offer(self, allocation: Allocation) -> Value:
        """Values an allocation outside XLA, and keeps it if it is the best so far."""
        allocation = np.array(allocation, dtype=int)
        if constraints := self.problem.constraints:  # What an agent may not hold has no weight.
            allocation[~constraints.rows.permitted[allocation, np.arange(len(allocation))]] = -1
        if self.trace and np.array_equal(allocation, self.allocation):
            return self.value
        for breach in constraints.rows.breaches(allocation) if constraints else ():
            raise RuntimeError(f"A search broke a constraint, which is a bug: {breach}")
        value = appraise(self.problem, allocation, outcomes=2**19)
        with self.lock:
            if value.middle > self.value.middle:
                self.allocation, self.value = allocation, value
                if not self.trace or value.point > self.trace[-1].value:
                    self.trace.append(Progress(self.budget.elapsed, value.point))
        return value

    def tighten(self, bound: float) -> None:
        with self.lock:
            if bound < self.bound:
                self.bound = float(bound)
                self.bound_trace.append(Progress(self.budget.elapsed, self.bound))

    @property
    def proven(self) -> bool:
        return self._is_within(OPTIMALITY_GAP)

    @property
    def is_settled(self) -> bool:
        return self._is_within(max(self.gap, OPTIMALITY_GAP))

    def _is_within(self, gap: float) -> bool:
        return bool(self.value.kind != "sampled" and self.bound <= self.value.lower * (1 + gap))

    def beside(self, task: Callable[[], None]) -> threading.Thread:
        """Starts work that ends with the budget. The search goes on without it if memory fails."""
        helper = threading.Thread(target=dispensable()(task), name="jaxfair-helper")
        self.helpers.append(helper)
        helper.start()
        return helper

    def in_steps(self, work: Work) -> Steps:
        """Groups small pieces of work into steps, by their estimates and so reproducibly."""
        seconds = 0.0
        for piece in work:
            seconds += piece
            if seconds >= STEP_SECONDS or self.budget.seconds_left == 0:
                seconds = 0.0
                yield

    def seeds(self, count: int) -> np.ndarray:
        """Fresh key data for each of `count` lanes."""
        return self.rng.integers(2**32, size=(count, 2), dtype=np.uint32)
