"""Chooses the exact kernels for an instance, from estimates of their cost."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxfair.errors import TooLargeError
from jaxfair.eval.kernels import lookup, outcomes
from jaxfair.eval.kernels.base import Kernel
from jaxfair.eval.kernels.bitmasks import Bitmasks
from jaxfair.eval.kernels.curves import CURVE_WELFARES, Curves
from jaxfair.eval.kernels.expected import Expected
from jaxfair.eval.kernels.rows import Rows
from jaxfair.model.grid import Grid, find_grid
from jaxfair.model.instance import Instance
from jaxfair.model.welfare import OWA, Min, Nash, Sum, Welfare

MOST_STATE_OBJECTS = 28
MOST_CURVE_CELLS = 2**25  # For all agents together.
_MOST_SINGLE_CELLS = 2**16
_HOST_NANOSECONDS = 3e5
_MOST_CACHED_FLOATS = 2**17  # Every allocation reads all scenarios, so a smaller table is faster.


class Step(NamedTuple):
    """A kernel that can be built, and roughly what one allocation costs on one core."""

    name: Hashable
    nanoseconds: float
    build: Callable[[], Kernel]
    double: bool = False  # Whether float32 would fall short of a relative 1e-5.


def needs_double(instance: Instance) -> bool:
    """Whether float32 could overflow, underflow or drift on the way to a value that it can hold."""
    weights, probs = instance._scaled[instance._scaled > 0], instance.probs[instance.probs > 0]
    if not weights.size:
        return False
    rarest = np.log10(np.sort(probs)[: instance.n_agents]).sum()
    extreme = weights.max() > 1e12 or weights.min() < 1e-12 or probs.min() < 1e-15
    return bool(extreme or (rarest < -30 and weights.max() > 1e3))


def is_riskless(instance: Instance) -> bool:
    return bool(np.isin(instance.probs, (0, 1)).all())


def has_no_timing_effect(instance: Instance, welfare: Welfare) -> bool:
    """Whether `ucp` is just `uca`."""
    return isinstance(welfare, Sum) or instance.n_agents == 1 or is_riskless(instance)


def has_long_sums(instance: Instance) -> bool:
    """Whether a float32 sum over the objects could be off by a relative 1e-5."""
    return instance.n_objects > 400


def _welfare_cost(welfare: Welfare, n_agents: int) -> float:
    """Nanoseconds to combine the utilities of one state."""
    per_agent = {Min: 0.03, Sum: 0.03, Nash: 0.3, OWA: 0.06 * n_agents}
    return n_agents * per_agent.get(type(welfare), 1.5)


def expected_step(instance: Instance, welfare: Welfare) -> Step:
    cost = 10 + 0.1 * instance.weights.size
    return Step(
        "expected", cost, lambda: Expected(instance._expected, welfare), has_long_sums(instance)
    )


def bitmask_step(instance: Instance, welfare: Welfare, random: Any = None) -> Step:
    """All states of the objects in `random`: by default, of every object."""
    random = np.arange(instance.n_objects) if random is None else random
    if len(random) > MOST_STATE_OBJECTS:
        raise TooLargeError(
            f"{len(random)} objects have 2^{len(random)} states, and method='states' stops at "
            f"{MOST_STATE_OBJECTS} objects. Use method='auto', ucp_bounds or monte_carlo."
        )
    cost = (
        150
        + 0.1 * instance.weights.size
        + 2 ** len(random) * _welfare_cost(welfare, instance.n_agents)
    )
    build = functools.partial(Bitmasks.build, instance._scaled, instance.probs, random, welfare)
    return Step(("states", *np.asarray(random).tolist()), cost, build, has_long_sums(instance))


def rows_cost(instance: Instance, welfare: Welfare, count: int) -> float:
    return 100 + count * (0.06 * instance.n_objects + _welfare_cost(welfare, instance.n_agents))


def scenario_step(instance: Instance, welfare: Welfare) -> Step:
    quality = instance.quality
    assert quality is not None
    count = len(quality)

    def build() -> Rows:
        as_bytes = quality.size > _MOST_CACHED_FLOATS and np.isin(quality, (0, 1)).all()
        table = quality.astype(np.uint8) if as_bytes else quality
        return Rows.build(instance._scaled, table, instance.scenario_probs, welfare)

    double = has_long_sums(instance) or count > 2**16
    return Step("scenarios", rows_cost(instance, welfare, count), build, double)


def reach_bound(steps: np.ndarray, welfare: Welfare) -> float:
    """The most grid cells that any allocation needs."""
    totals = steps.sum(axis=1)
    if isinstance(welfare, Min):
        return float(min(totals.min(), steps.max(axis=0).sum() // len(steps)))
    return float(totals.max())


@dataclasses.dataclass(frozen=True)
class Planner:
    """Lists kernels from the cheapest. Each declines what the next does more cheaply."""

    instance: Instance
    welfare: Welfare
    is_cpu: bool
    double: bool

    def steps(self) -> list[Step]:
        if has_no_timing_effect(self.instance, self.welfare):
            return [expected_step(self.instance, self.welfare)]
        if self.instance.quality is not None:
            return [scenario_step(self.instance, self.welfare)]
        makers = sorted(self._makers(), key=lambda make: make(math.inf).nanoseconds)
        costs = [make(math.inf).nanoseconds for make in makers] + [math.inf]
        steps = [make(cost) for make, cost in zip(makers, costs[1:], strict=True)]
        return [step for step in steps if step.nanoseconds <= self._host_cost]

    def lookup_step(self) -> Step | None:
        """The table of bundles, which is worth building only for many allocations."""
        n_agents, n_objects = self.instance.weights.shape
        dtype = np.dtype(np.float64 if self.double else np.float32)
        largest = lookup.largest_listed_bundle(n_agents, n_objects, dtype.itemsize)
        suits = self.is_cpu and isinstance(self.welfare, Min) and self.instance.quality is None
        suits = suits and not has_no_timing_effect(self.instance, self.welfare)
        if not (suits and largest and self._grid and self._typical_cells <= lookup.CELLS):
            return None
        unit, steps = self._grid
        probs = self.instance.probs.astype(dtype)
        return Step(
            "lookup", 15.0 * n_agents, lambda: lookup.Lookup.build(steps, unit, probs, largest)
        )

    @functools.cached_property
    def _grid(self) -> Grid | None:
        return find_grid(self.instance._scaled)

    @functools.cached_property
    def _typical_cells(self) -> float:
        assert self._grid
        steps = self._grid.steps
        even = steps.mean(axis=1) * steps.shape[1] / len(steps)
        return 0.8 * even.min() if isinstance(self.welfare, Min) else 1.4 * even.max()

    @property
    def _even_outcomes(self) -> float:
        n_agents, n_objects = self.instance.weights.shape
        size, larger = divmod(n_objects, n_agents)
        return max(16, 2.0 ** min(size, 60)) * (n_agents + larger * (size >= 4))

    @property
    def _host_cost(self) -> float:
        """Twice the cost of NumPy, which needs no compiling but uses one core."""
        if not isinstance(self.welfare, CURVE_WELFARES):
            return math.inf
        return 2 * self.instance.n_agents * (_HOST_NANOSECONDS + 100 * self._even_outcomes)

    def _makers(self) -> Iterator[Callable[[float], Step]]:
        """Functions from the most that an allocation may cost to a step."""
        if self.instance.n_objects <= MOST_STATE_OBJECTS:
            yield lambda _: bitmask_step(self.instance, self.welfare)
        if isinstance(self.welfare, Min) and self._even_outcomes <= 16 * outcomes.MOST_VECTORS:
            yield self._outcomes
        has_curves = isinstance(self.welfare, CURVE_WELFARES) and self._grid
        if has_curves and self._typical_cells * self.instance.n_agents <= MOST_CURVE_CELLS:
            yield self._curves

    def _outcomes(self, budget: float) -> Step:
        instance, per_pair = self.instance, 14 * (1 - 1 / self.instance.n_agents) + 1
        fixed = 200 * instance.n_agents
        most = np.int32(
            min(outcomes.MOST_VECTORS, math.sqrt(max(budget - fixed, 0) / per_pair) + 1)
        )
        arrays = instance._scaled, instance.probs, 1 - instance.probs, most
        cost = fixed + per_pair * (self._even_outcomes / 16) ** 2
        return Step("outcomes", cost, lambda: outcomes.Outcomes(*arrays))

    def _curves(self, budget: float) -> Step:
        assert self._grid
        (unit, steps), (n_agents, n_objects) = self._grid, self.instance.weights.shape
        per_cell = 0.13 * n_objects + _welfare_cost(self.welfare, n_agents)
        needed = min(reach_bound(steps, self.welfare), 8 * self._typical_cells + 128)
        # Few sizes, far apart, so that instances of one shape share a compiled kernel.
        cells, growth = (4096, 8) if self.is_cpu else (128, 2)
        while cells < needed:
            cells *= growth
        cells = min(cells, MOST_CURVE_CELLS // n_agents // 128 * 128)
        build = functools.partial(
            Curves.build,
            steps,
            unit,
            self.instance.probs,
            self.welfare,
            cells,
            2 * budget / per_cell,
        )
        double = needed > _MOST_SINGLE_CELLS or n_objects > 4096
        return Step("curves", per_cell * (self._typical_cells + 100), build, double)
