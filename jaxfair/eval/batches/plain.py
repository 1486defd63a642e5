"""Runs the planned kernels on a batch that is not traced."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxfair.arrays import Allocations, Vector, default_float
from jaxfair.errors import TooLargeError
from jaxfair.eval.batches.blocks import map_blocks, trust
from jaxfair.eval.batches.cache import cached
from jaxfair.eval.float64.bundles import bundle_sizes
from jaxfair.eval.float64.exact import exact_value
from jaxfair.eval.kernels.base import DECLINED, Kernel
from jaxfair.eval.planner import MOST_STATE_OBJECTS, Planner, Step, bitmask_step, needs_double
from jaxfair.model.grid import as_typed
from jaxfair.model.instance import Instance
from jaxfair.model.welfare import Welfare
from jaxfair.runtime.devices import Placement

_WORTH_A_TABLE = 2048  # Allocations seen of one instance.
_MOST_ENUMERATED = 18  # Objects in a bundle, past which all the states cost less than NumPy.
WAY_OUT = "Use ucp_bounds for a certain bracket, or monte_carlo for an estimate."


@dataclasses.dataclass
class _Plan:
    steps: list[Step]
    table: Step | None
    nbytes: int  # For the cache to count: the steps hold on to a few copies of the numbers.
    seen: int = 0  # Allocations.


class Engine:
    """Evaluates checked rows, or rows that `check` vets as they pass, for one welfare function."""

    def __init__(
        self,
        instance: Instance,
        welfare: Welfare,
        where: Placement,
        check: Callable[[Any], None] = trust,
        double: bool = False,
        tables: bool = True,
    ) -> None:
        self.instance, self.welfare, self.where, self.check = instance, welfare, where, check
        self.tables = tables
        extreme = cached(instance, "double", lambda: needs_double(instance))
        self.double = double or extreme or default_float() == np.float64

    def run(self, step: Step, rows: Allocations) -> Vector:
        """One kernel's values."""
        double = self.double or step.double
        key = (step.name, self.welfare, self.where, self.double)
        with jax.enable_x64(double):
            kernel = cached(self.instance, key, lambda: self.where.replicate(step.build()))
            values = self.map(kernel, rows, step.nanoseconds)
        return values[:, 0] if kernel.shape else values

    def map(self, kernel: Kernel, rows: Allocations, nanoseconds: float) -> np.ndarray:
        if not len(rows):
            return np.zeros((0, *kernel.shape))
        n_agents = self.instance.n_agents
        return map_blocks(
            kernel, rows, self.where, n_agents=n_agents, nanoseconds=nanoseconds, check=self.check
        )

    def steps(self, count: int) -> list[Step]:
        """The kernels for the next `count` allocations, in the order to try them."""
        key = ("plan", self.welfare, self.where.is_cpu, self.double)
        plan = cached(self.instance, key, self._plan)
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
        values = self.run(steps[0], rows)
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
        values, declined = values.astype(np.float64), np.asarray(rows[left])
        instance = self._as_typed()
        largest = np.array([bundle_sizes(row, instance.n_agents).max() for row in declined])
        by_states = (largest > _MOST_ENUMERATED) & (instance.n_objects <= MOST_STATE_OBJECTS)
        if by_states.any():
            values[left[by_states]] = self.run(
                bitmask_step(instance, self.welfare), declined[by_states]
            )
        for index in np.argsort(largest)[::-1][by_states.sum() :]:  # A refusal comes first.
            try:
                values[left[index]] = exact_value(instance, declined[index], self.welfare)
            except TooLargeError as error:
                raise TooLargeError(f"No exact kernel fits. {error} {WAY_OUT}") from None
        return values

    def _as_typed(self) -> Instance:
        weights = self.instance.weights
        return self.instance._replace(weights=weights if self.double else as_typed(weights))

    def _plan(self) -> _Plan:
        instance = self._as_typed()
        planner = Planner(instance, self.welfare, self.where.is_cpu, self.double)
        numbers = [*jax.tree.leaves(instance), instance.weights, instance.weights]
        return _Plan(planner.steps(), planner.lookup_step(), sum(n.nbytes for n in numbers))
