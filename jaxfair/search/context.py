"""What all searches share: the problem, the budget, and the best allocation and bound so far."""

import collections
import contextlib
import dataclasses
import functools
import math
import threading
import time
from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import UInt32

from jaxfair.arrays import Allocation, Vector
from jaxfair.eval.float64.appraisal import appraise
from jaxfair.eval.float64.exact import Value
from jaxfair.model.problem import Problem
from jaxfair.runtime.devices import Placement, one_cpu
from jaxfair.runtime.losses import ANY_PART, BackgroundTask
from jaxfair.search.baseline import above_baseline, baseline

Steps = Generator[None, None, None]  # A search. It can be stopped at any yield.
# A search in pieces of any length. It yields an estimate of the seconds that each piece took.
Work = Generator[float, None, None]

STEP_SECONDS = 0.1  # The length that a step aims at, and what one counts for under `max_steps`.
# The cores that schedules count on. It is fixed, so that results do not depend on the machine.
CORES = 2
OPTIMALITY_GAP = 1e-6  # An allocation is called optimal if the bound is this close, relatively.
# Proofs pass over allocations that are better by less than this share, and so over ties. Their
# bounds allow for it twice: the second time covers float64's rounding.
PROOF_TOLERANCE = 1e-9
TIE_TOLERANCE = 1e-12  # Values that differ by less than this share count as equal.
ROUNDING = 1e-13  # Relative: what a bound allows for float64's rounding of the endowments' part.
_OFFER_OUTCOMES = 2**19  # The outcomes that valuing an offer may list before it rounds or samples.


class Progress(NamedTuple):
    """The best value, or the best bound, after so many seconds."""

    seconds: float
    value: float


class Budget:
    """How long a search may run: so many seconds, so many steps, or whichever ends first.

    If `steps` is given, schedules follow the steps alone, so that a seed fixes the result. The
    clock can then only cut the search short.
    """

    def __init__(
        self, seconds: float | int | None, steps: int | None, parent: "Budget | None" = None
    ) -> None:
        self.began = time.perf_counter()
        self.seconds = math.inf if seconds is None else seconds
        self.steps = steps
        self.taken = 0  # Steps.
        self.cancelled = False  # By the loop, which has its answer.
        self._whole = self.seconds, steps  # With what is held back.
        self._parent = parent  # Whose `rest` this is.
        self.interruption: threading.Event = parent.interruption if parent else threading.Event()

    @property
    def interrupted(self) -> bool:
        """By Ctrl-C."""
        return self.interruption.is_set()

    def interrupt(self) -> None:
        """Ends this budget, the one that it is the `rest` of, and any rest of its own."""
        self.interruption.set()

    def count_step(self) -> None:
        self.taken += 1
        if self._parent:
            self._parent.count_step()

    def hold_back(self, share: float) -> None:
        """Keeps this share for the `rest`, before the search begins."""
        self.seconds *= 1 - share
        self.steps = self.steps and self.steps - int(share * self.steps)

    def rest(self, most_seconds: float = math.inf) -> "Budget":
        """What is left or was held back: `most_seconds` at most, or what was spent if more."""
        seconds, steps = self._whole
        seconds = max(0.0, seconds - self.elapsed)
        if steps is None:
            return Budget(min(seconds, max(most_seconds, self.elapsed)), None, self)
        most_steps = max(most_seconds / STEP_SECONDS, self.taken)
        return Budget(seconds, int(min(steps - self.taken, most_steps)), self)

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
    def available_seconds(self) -> float:
        """What a schedule can count on: the worth of all the steps, or else the time left."""
        return float(self.steps * STEP_SECONDS if self.steps else max(self.seconds_left, 1e-3))

    @property
    def fraction(self) -> float:
        """The share that is spent."""
        return self._share_of(self.seconds, self.steps)

    @property
    def fraction_of_whole(self) -> float:
        """`fraction`, as if nothing were held back."""
        return self._share_of(*self._whole)

    def _share_of(self, seconds: float | int, steps: int | None) -> float:
        if steps is not None:
            return self.taken / steps if self.taken < steps else 1.0
        return min(1.0, self.elapsed / max(seconds, 1e-9))

    @property
    def spent(self) -> bool:
        return self.fraction >= 1 or self.seconds_left == 0

    def part(self, share: float) -> Callable[[], float]:
        """A gauge that goes from 0 to 1 while this share of what is left is spent."""
        start = self.fraction
        length = max(share * (1 - start), 1e-12)
        return lambda: 1.0 if self.spent else min(1.0, (self.fraction - start) / length)

    def allowance(self, share: float, least: float = 0.0) -> Callable[[], float]:
        """A countdown in seconds, for work that is not made of steps, such as a linear program.

        It starts from this share of the time left, or from `least` if that is more. Under `steps`
        the share does not apply, because the result must not depend on the clock.
        """
        if self.steps is not None:
            return lambda: 0.0 if self.is_stopped else max(self.seconds_left, least)
        end = self.elapsed + max(share * self.seconds_left, least)
        return lambda: 0.0 if self.is_stopped else max(0.0, end - self.elapsed)


@dataclasses.dataclass
class Context:
    """The state of one call of `solve`. Any thread may call `offer` and `tighten`."""

    problem: Problem
    where: Placement
    rng: np.random.Generator
    budget: Budget
    memory_limit: float | int  # Bytes, for the tables of a proof.
    gap: float = 0.0  # The search ends once the bound is this close, relatively.
    allocation: Allocation = dataclasses.field(init=False)  # The best so far, once one is offered.
    value: Value = Value(-1.0, -1.0)  # noqa: RUF009
    bound: float = math.inf
    # The multipliers of the agents' utilities in the linear bound, once that is known. The largest
    # is 1, and belongs to the agent who is hardest to serve.
    agent_multipliers: Vector | None = None
    elsewhere: Allocation | None = None  # The best allocation heard of from another process.
    trace: list[Progress] = dataclasses.field(default_factory=list)
    bound_trace: list[Progress] = dataclasses.field(default_factory=list)
    stats: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    background: list[BackgroundTask] = dataclasses.field(default_factory=list)
    lock: contextlib.AbstractContextManager = dataclasses.field(default_factory=threading.Lock)

    @functools.cached_property
    def baseline(self) -> float:
        """What every allocation is worth more in `problem` than in `above_baseline`."""
        return baseline(self.problem)

    @functools.cached_property
    def above_baseline(self) -> Problem:
        return above_baseline(self.problem)

    def among(self, agents: np.ndarray, budget: Budget) -> "Context":
        """A fresh context for the least utility of these agents alone, given in rising order."""
        problem = self.problem.among(agents)
        return Context(problem, self.where, self.rng, budget, self.memory_limit)

    @property
    def sequential(self) -> Placement:
        """Where long chains of small steps run. On a GPU each would be dozens of launches."""
        return self.where if self.where.is_cpu else one_cpu()

    @contextlib.contextmanager
    def jax_settings(self) -> Iterator[None]:
        """For a thread that searches. The user's precision must not change the result of a seed."""
        with jax.enable_x64(False), jax.default_device(self.sequential.devices[0]):
            yield

    def appraise(self, allocation: Allocation, **effort: int) -> Value:
        """The allocation's value. A bracket spends all its cells on what is above the baseline."""
        lower, upper, kind, mean = appraise(self.above_baseline, allocation, **effort)
        base = self.baseline
        return Value(base + lower, base + upper, kind, None if mean is None else base + mean)

    def offer(self, allocation: Allocation, wins_ties: bool = False) -> Value:
        """Values a feasible allocation in float64, outside XLA, and keeps it if it is the best.

        If it `wins_ties`, it is kept unless its value is lower.
        """
        allocation = np.array(allocation, dtype=int)
        if constraints := self.problem.constraints:  # What an agent may not hold has no weight.
            allocation[~constraints.permitted[allocation, np.arange(len(allocation))]] = -1
        if self.trace and np.array_equal(allocation, self.allocation):
            return self.value
        for rows in filter(None, (constraints, self.problem.minimums)):
            for breach in rows.breaches(allocation):
                raise RuntimeError(f"A search broke a constraint, which is a bug: {breach}")
        value = self.appraise(allocation, outcomes=_OFFER_OUTCOMES)
        with self.lock:
            least = self.value.point - TIE_TOLERANCE * (self.value.point - self.baseline)
            if value.point >= least if wins_ties else value.middle > self.value.middle:
                self.allocation, self.value = allocation, value
                if not self.trace or value.point > self.trace[-1].value:
                    self.trace.append(Progress(self.budget.elapsed, value.point))
        return value

    def tighten(self, bound: float) -> None:
        """Keeps an upper bound on the optimum if it is the least. It is taken on trust."""
        with self.lock:
            if bound < self.bound:
                self.bound = float(bound)
                self.bound_trace.append(Progress(self.budget.elapsed, self.bound))

    def tighten_above_baseline(self, bound: float) -> None:
        """`tighten`, for a bound on the optimum of `above_baseline`."""
        self.tighten(self.baseline * (1 + ROUNDING) + bound)

    @property
    def value_to_beat(self) -> float:
        """A proof may cut whatever cannot be worth more than this."""
        return self.value.lower + PROOF_TOLERANCE * (self.value.lower - self.baseline)

    @property
    def proven(self) -> bool:
        """Whether the best allocation is optimal."""
        return self._is_within(OPTIMALITY_GAP)

    @property
    def is_settled(self) -> bool:
        """Whether the best allocation is as close to optimal as was asked for.

        Large endowments would make any allocation `proven`, so it goes by the gain on them.
        """
        return self._is_within(self.gap) or self.is_near(self.bound, OPTIMALITY_GAP)

    def is_near(self, bound: float, gap: float) -> bool:
        """Whether the bound is within this share of what the best allocation adds to nothing."""
        value, idle = self.value, self._idle_value
        margin = gap * (value.lower - idle) + 2 * ROUNDING * idle
        return bool(value.kind != "sampled" and bound <= value.lower + margin)

    @functools.cached_property
    def _idle_value(self) -> float:
        return float(self.problem.welfare.combine(self.problem.endowments))

    def _is_within(self, gap: float) -> bool:
        return bool(self.value.kind != "sampled" and self.bound <= self.value.lower * (1 + gap))

    def run_in_background(self, task: Callable[[], None], part: str = ANY_PART) -> BackgroundTask:
        """Starts a task that ends when the budget does. `part` names it in a note if it is lost."""
        self.background.append(started := BackgroundTask(task, part))
        return started

    def in_steps(self, work: Work) -> Steps:
        """Groups pieces of work into steps. It goes by their estimates, and so is repeatable."""
        seconds = 0.0
        for piece in work:
            seconds += piece
            if seconds >= STEP_SECONDS or self.budget.seconds_left == 0:
                seconds = 0.0
                yield

    def seeds(self, count: int) -> UInt32[np.ndarray, "lanes 2"]:
        """Fresh key data for each of `count` lanes."""
        return self.rng.integers(2**32, size=(count, 2), dtype=np.uint32)
