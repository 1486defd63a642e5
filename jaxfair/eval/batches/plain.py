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
from jaxtyping import Array

from jaxfair.arrays import Allocation, Allocations, AnyArray, Owners, Vector, default_float
from jaxfair.eval.batches.blocks import Block, map_blocks, owner_dtype, run_block, trust
from jaxfair.eval.batches.cache import cached
from jaxfair.eval.float64.bundles import bundle_sizes
from jaxfair.eval.float64.exact import last_resort
from jaxfair.eval.kernels.base import DECLINED, Kernel
from jaxfair.eval.planner import MOST_STATE_OBJECTS, Planner, Step, needs_double, states_step
from jaxfair.model.problem import Problem
from jaxfair.runtime.compiling import compiled
from jaxfair.runtime.devices import Placement

_WORTH_A_TABLE = 2048  # Allocations seen of one problem.
_MOST_ENUMERATED = 18  # Objects in a bundle, past which all the states cost less than NumPy.


@dataclasses.dataclass
class _Plan:
    problem: Problem  # As the planner reads it.
    steps: list[Step]
    table: Step | None
    nbytes: int  # For the cache to count: the steps hold on to a few copies of the numbers.
    seen: int = 0  # Allocations.


class Scorer:
    """Evaluates checked rows, or rows that `check` vets as they pass."""

    def __init__(
        self,
        problem: Problem,
        where: Placement,
        check: Callable[[AnyArray], None] = trust,
        *,
        method: str = "auto",
        double: bool = False,
        tables: bool = True,
    ) -> None:
        self.problem, self.where, self.check = problem, where, check
        self.method, self.tables = method, tables
        extreme = cached(problem, "double", lambda: needs_double(problem))
        self.double = double or extreme or default_float() == np.float64

    def run(self, step: Step, rows: Allocations) -> np.ndarray:
        """One kernel's results."""
        with jax.enable_x64(self.double or step.double):
            return self.map(self._kernel(step), rows, step.nanoseconds)

    def map(self, kernel: Kernel, rows: Allocations, nanoseconds: float) -> np.ndarray:
        if not len(rows):
            return np.zeros((0, *kernel.shape))
        n_agents = self.problem.n_agents
        return map_blocks(
            kernel, rows, self.where, n_agents=n_agents, nanoseconds=nanoseconds, check=self.check
        )

    def steps(self, count: int) -> list[Step]:
        """The kernels for the next `count` allocations, in the order to try them."""
        plan = self._plan()
        plan.seen += count
        if plan.table and self.tables and plan.seen >= _WORTH_A_TABLE:
            return [plan.table, *plan.steps]
        return plan.steps

    def compiled(self, rows: Allocations) -> Vector:
        """Exact values, or `DECLINED` where no kernel fits."""
        steps = self.steps(len(rows))
        if not steps:
            self.check(rows)
            return np.full(len(rows), DECLINED)
        values = _first_column(self.run(steps[0], rows))
        for step in steps[1:]:
            if not len(left := np.flatnonzero(values < 0)):
                break
            rest = self.run(step, rows if len(left) == len(rows) else rows[left])
            values = values.astype(np.result_type(values, rest), copy=False)
            values[left] = rest
        return values

    def exact(self, rows: Allocations) -> Vector:
        """Exact values, from NumPy where no kernel fits."""
        values = self.compiled(rows)
        left = np.flatnonzero(values < 0)
        if not len(left):
            return values
        values, declined, problem = (
            values.astype(float),
            np.asarray(rows[left]),
            self._plan().problem,
        )
        largest = np.array([bundle_sizes(row, problem.n_agents).max() for row in declined])
        by_states = (largest > _MOST_ENUMERATED) & (len(problem.risk.random) <= MOST_STATE_OBJECTS)
        if by_states.any():
            values[left[by_states]] = self.run(states_step(problem), declined[by_states])
        for index in np.argsort(largest)[::-1][by_states.sum() :]:  # A refusal comes first.
            values[left[index]] = last_resort(problem, declined[index])
        return values

    def for_one(self, step: Step) -> Callable[[Allocation], Array]:
        """One kernel's value for one checked allocation, with no blocks and no copies."""
        double, owners = self.double or step.double, owner_dtype(self.problem.n_agents)
        with jax.enable_x64(double):
            leaves, structure = jax.tree.flatten(self._kernel(step))
        score = _single(structure, self.where.is_cpu, default_float())

        def in_double(allocation: Allocation) -> Array:
            with jax.enable_x64(True):
                return score(allocation.astype(owners), *leaves)

        return in_double if double else lambda allocation: score(allocation.astype(owners), *leaves)

    def _kernel(self, step: Step) -> Kernel:
        key = step.name, self.where, self.double
        return cached(self.problem, key, lambda: self.where.replicate(step.build()))

    def _plan(self) -> _Plan:
        def build() -> _Plan:
            planner, is_cpu = Planner.of(self.problem, self.method, self.double), self.where.is_cpu
            table = planner.lookup_step(np.dtype(np.float64 if self.double else np.float32))
            size = sum(array.nbytes for array in jax.tree.leaves(self.problem))
            size += 3 * self.problem.raw_weights.nbytes
            return _Plan(
                planner.problem, planner.steps(native=is_cpu), table if is_cpu else None, size
            )

        return cached(self.problem, ("plan", self.method, self.where.is_cpu, self.double), build)


def _first_column(results: np.ndarray) -> Vector:
    return results if results.ndim == 1 else results[:, 0]


@functools.lru_cache(maxsize=128)
def _single(structure: Any, cpu: bool, dtype: np.dtype) -> Callable[..., Array]:
    def score_one(row: Owners, *leaves: Array) -> Array:
        block = Block(row[None], jnp.ones(1, jnp.int32))
        return run_block(structure.unflatten(leaves), block, cpu=cpu).ravel()[0].astype(dtype)

    return compiled(score_one)
