"""Runs the planned kernels outside a trace, with what only the host can do.

That is to see what was declined, keep tables, switch to float64, use every core, and raise.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxfair.arrays import Allocation, Owners, Vector, default_float
from jaxfair.eval.batches.blocks import (
    AnyBatch,
    Block,
    Check,
    map_blocks,
    owner_dtype,
    run_block,
    trust,
)
from jaxfair.eval.batches.cache import cached
from jaxfair.eval.choices import MOST_STATE_OBJECTS, KernelChoice, needs_double, states_choice
from jaxfair.eval.float64.bundles import bundle_sizes
from jaxfair.eval.float64.distribution import MOST_OUTCOMES
from jaxfair.eval.float64.exact import last_resort
from jaxfair.eval.kernels.base import DECLINED, Kernel
from jaxfair.eval.planner import Planner, host_nanoseconds
from jaxfair.model.problem import Problem
from jaxfair.runtime.compiling import compiled
from jaxfair.runtime.devices import Placement

_WORTH_A_TABLE = 2048  # Allocations seen of one problem, after which its bundles are tabled.
_COPIES_OF_WEIGHTS = 4  # About as many as a plan holds on to, for the cache to count.


@dataclasses.dataclass
class _Plan:
    problem: Problem  # As the planner reads it.
    choices: list[KernelChoice]
    table: KernelChoice | None
    nbytes: int
    seen: int = 0  # Allocations.


class Scorer:
    """Evaluates batches of one problem's allocations.

    Args:
        check: Vets each block as it passes. By default the allocations are trusted.
        method: As for `ucp`.
        double: Asks for float64. It is also used wherever float32 would not do.
        tables: Whether a table of bundles may be built.
    """

    def __init__(
        self,
        problem: Problem,
        where: Placement,
        check: Check = trust,
        *,
        method: str = "auto",
        double: bool = False,
        tables: bool = True,
    ) -> None:
        self.problem, self.where, self.check = problem, where, check
        self.method, self.tables = method, tables
        extreme = cached(problem, "double", lambda: needs_double(problem))
        self.double = double or extreme or default_float() == np.float64

    def run(self, choice: KernelChoice, batch: AnyBatch) -> np.ndarray:
        """One kernel's results."""
        with jax.enable_x64(self.double or choice.double):
            return self.map(self._kernel(choice), batch, choice.nanoseconds)

    def map(self, kernel: Kernel, batch: AnyBatch, nanoseconds: float) -> np.ndarray:
        """The results of a kernel that is on the devices already."""
        if not len(batch):
            return np.zeros((0, *kernel.shape))
        n_agents = self.problem.n_agents
        return map_blocks(
            kernel, batch, self.where, n_agents=n_agents, nanoseconds=nanoseconds, check=self.check
        )

    def choices(self, count: int = 0) -> list[KernelChoice]:
        """The kernels for the next `count` allocations, in the order to try them."""
        plan = self._plan()
        plan.seen += count
        if plan.table and self.tables and plan.seen >= _WORTH_A_TABLE:
            return [plan.table, *plan.choices]
        return plan.choices

    def compiled(self, batch: AnyBatch) -> Vector:
        """Exact values, or `DECLINED` where no kernel fits."""
        if not (choices := self.choices(len(batch))):
            self.check(batch)
            return np.full(len(batch), DECLINED)
        values = self.run(choices[0], batch)
        values = values if values.ndim == 1 else values[:, 0]  # Scenarios give a variance too.
        for choice in choices[1:]:
            if not len(left := np.flatnonzero(values < 0)):
                break
            rest = self.run(choice, batch if len(left) == len(batch) else batch[left])
            values = values.astype(np.result_type(values, rest), copy=False)
            values[left] = rest
        return values

    def exact(self, batch: AnyBatch) -> Vector:
        """Exact values, from NumPy where no kernel fits."""
        values = self.compiled(batch)
        if not len(left := np.flatnonzero(values < 0)):
            return values
        values, problem = values.astype(float), self._plan().problem
        declined = np.asarray(batch[left])
        largest = np.array([bundle_sizes(one, problem.n_agents).max() for one in declined])
        if (by_states := _suit_the_states(problem, 2.0 ** np.minimum(largest, 100))).any():
            values[left[by_states]] = self.run(states_choice(problem), declined[by_states])
        for index in np.argsort(largest)[::-1][by_states.sum() :]:  # A refusal comes first.
            values[left[index]] = last_resort(problem, declined[index])
        return values

    def for_one(self, choice: KernelChoice) -> Callable[[Allocation], Array]:
        """One kernel's value for one checked allocation, with no blocks and no copies."""
        double, owners = self.double or choice.double, owner_dtype(self.problem.n_agents)
        with jax.enable_x64(double):
            leaves, structure = jax.tree.flatten(self._kernel(choice))
        score = _single(structure, self.where.is_cpu, default_float())

        def in_double(allocation: Allocation) -> Array:
            with jax.enable_x64(True):
                return score(allocation.astype(owners), *leaves)

        return in_double if double else lambda allocation: score(allocation.astype(owners), *leaves)

    def _kernel(self, choice: KernelChoice) -> Kernel:
        key = choice.name, self.where, self.double
        return cached(self.problem, key, lambda: self.where.replicate(choice.build()))

    def _plan(self) -> _Plan:
        def build() -> _Plan:
            planner, is_cpu = Planner.of(self.problem, self.method, self.double), self.where.is_cpu
            table = planner.lookup_choice(np.dtype(np.float64 if self.double else np.float32))
            size = sum(array.nbytes for array in jax.tree.leaves(self.problem))
            size += _COPIES_OF_WEIGHTS * self.problem.raw_weights.nbytes
            return _Plan(
                planner.problem, planner.choices(native=is_cpu), table if is_cpu else None, size
            )

        return cached(self.problem, ("plan", self.method, self.where.is_cpu, self.double), build)


def _suit_the_states(problem: Problem, outcomes: Vector) -> Bool[np.ndarray, " _"]:
    """Where the states fit, and NumPy would refuse a bundle of so many outcomes or be slower."""
    if len(problem.risk.random) > MOST_STATE_OBJECTS:
        return np.zeros(len(outcomes), bool)
    is_slower = host_nanoseconds(problem, outcomes) > states_choice(problem).nanoseconds
    return is_slower | (outcomes > MOST_OUTCOMES)


@functools.lru_cache(maxsize=128)
def _single(structure: Any, cpu: bool, dtype: np.dtype) -> Callable[..., Array]:
    def score_one(allocation: Owners, *leaves: Array) -> Array:
        block = Block(allocation[None], jnp.ones(1, jnp.int32))
        return run_block(structure.unflatten(leaves), block, cpu=cpu).ravel()[0].astype(dtype)

    return compiled(score_one)
