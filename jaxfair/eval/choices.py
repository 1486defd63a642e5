"""What the planner chooses among, and the choices that serve every kind of device.

Costs are rough nanoseconds for one allocation on one core, fitted with `python -m bench choice`.
"""

import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Integer

from jaxfair.arrays import NumpyOrJax, is_traced
from jaxfair.errors import TooLargeError
from jaxfair.eval.kernels.any_of_states import OverChances, OverScenarios
from jaxfair.eval.kernels.base import Kernel
from jaxfair.eval.kernels.bitmasks import Bitmasks
from jaxfair.eval.kernels.curves import GridKernel
from jaxfair.eval.kernels.expected import Expected
from jaxfair.eval.kernels.weighted_states import WeightedStates
from jaxfair.model.grid import Grid, find_traced_grid
from jaxfair.model.problem import Problem
from jaxfair.model.risk import States
from jaxfair.runtime.native import CHUNK

MOST_STATE_OBJECTS = 28  # Whose states a kernel goes through,
MOST_TRACED_STATE_OBJECTS = 24  # and whose states a gradient does.
MOST_CURVE_CELLS = 2**25  # For all agents together.
_MOST_SINGLE_CELLS = 2**16  # A longer curve needs float64,
_MOST_SINGLE_PASSES = 4096  # as does one that more objects pass over,
_MOST_SINGLE_TERMS = 400  # a plain sum over more objects,
_MOST_SINGLE_STATES = 2**16  # and a sum over more scenarios.
_MOST_UNSEEN_CELLS = 2**18  # In a curve for traced weights, whose grid is not known yet.
_MOST_TAPED_CELLS = 2**24  # In the tape of a gradient, for all objects together.
_MOST_CACHED_FLOATS = 2**17  # A larger table of scenarios is kept in bytes, if it is all 0 and 1.
Random = Integer[NumpyOrJax, " _"]  # The first column of each event that is left random.


class KernelChoice(NamedTuple):
    """A kernel that can be built, and what it costs."""

    name: Hashable
    nanoseconds: float
    build: Callable[[], Kernel]
    double: bool = False  # Whether float32 would fall short of a relative 1e-5.
    is_complete: bool = True  # Whether it declines nothing.
    is_differentiable: bool = True  # Whether `grad` can go through its `value`, to every number.
    largest_bundle: int | None = None  # That its gradient has room for, if that is limited.


def needs_double(problem: Problem) -> bool:
    """Whether float32 could overflow, underflow or drift on the way to a value that it can hold."""
    amounts, probs = problem.amounts[problem.amounts > 0], problem.probs[problem.probs > 0]
    if not amounts.size:
        return False
    rarest = np.log10(np.sort(probs)[: problem.n_agents]).sum()
    extreme = amounts.max() > 1e12 or amounts.min() < 1e-12 or probs.min(initial=1) < 1e-15
    return bool(extreme or (rarest < -30 and amounts.max() > 1e3))


def has_long_sums(problem: Problem) -> bool:
    """Whether a float32 sum over the objects or the agents could be off by a relative 1e-5."""
    return problem.n_objects + problem.n_agents * problem.is_endowed > _MOST_SINGLE_TERMS


def expected_choice(problem: Problem) -> KernelChoice:
    """The ex-ante value."""
    if problem.any_of:
        return states_choice(problem.unaveraged, np.zeros(0, int))

    def build() -> Expected:
        return Expected(problem.expected, problem.endowments, problem.welfare)

    cost = 10 + 0.1 * problem.raw_weights.size
    return KernelChoice("expected", cost, build, has_long_sums(problem))


def states_kernel(problem: Problem, random: Random | None = None) -> Kernel:
    """Goes through the states of these events, or of all. Other columns count their mean."""
    random = problem.risk.random if random is None else random
    if not problem.any_of:
        return Bitmasks.build(problem, random)
    return (OverScenarios if problem.risk.scenarios else OverChances).build(problem, random)


def states_choice(problem: Problem, random: Random | None = None) -> KernelChoice:
    """`states_kernel`. Raises `TooLargeError` if there are too many states."""
    random, scenarios = problem.risk.random if random is None else random, problem.risk.scenarios
    if len(random) > MOST_STATE_OBJECTS and not scenarios:
        raise TooLargeError(
            f"{len(random)} objects have 2^{len(random)} states, and going through them stops at "
            f"{MOST_STATE_OBJECTS} objects. Use ucp with method='auto', ucp_bounds or monte_carlo."
        )
    count = len(scenarios.chances) if scenarios else 2 ** len(random)
    each = problem.welfare.nanoseconds(problem.n_agents) + 0.2 * problem.n_objects * bool(
        problem.any_of
    )
    name = ("states", *(() if is_traced(random) else random.tolist()))
    build = functools.partial(states_kernel, problem, random)
    cost = 150 + 0.1 * problem.raw_weights.size + count * each
    return KernelChoice(name, cost, build, has_long_sums(problem))


def weighted_states_cost(problem: Problem, count: int) -> float:
    return 100 + count * (0.06 * problem.n_objects + problem.welfare.nanoseconds(problem.n_agents))


def scenario_choice(problem: Problem, scenarios: States) -> KernelChoice:
    def build() -> WeightedStates:
        quality, is_large = scenarios.quality, scenarios.quality.size > _MOST_CACHED_FLOATS
        if is_large and not is_traced(quality) and np.isin(quality, (0, 1)).all():
            quality = quality.astype(np.uint8)
        return WeightedStates.build(problem, States(quality, scenarios.chances))

    count = len(scenarios.chances)
    double = has_long_sums(problem) or count > _MOST_SINGLE_STATES
    return KernelChoice("scenarios", weighted_states_cost(problem, count), build, double)


def partial_choice(name: Hashable, cost: float, build: Callable[[], Kernel]) -> KernelChoice:
    """Of a kernel that may decline, and that has a gradient kernel of its own."""
    return KernelChoice(name, cost, build, is_complete=False, is_differentiable=False)


class Outline(NamedTuple):
    """What the planner has seen of a problem's grid."""

    problem: Problem
    grid: Grid | None  # Of the problem's `amounts`.
    is_seen: bool  # Whether the amounts were known. If not, the kernel looks for a grid.
    typical_cells: float  # That an allocation of even bundles needs,
    most_cells: float  # and that any allocation does.

    @property
    def even_size(self) -> int:
        """Of the largest bundle, if the bundles are as even as can be."""
        return -(-self.problem.n_objects // self.problem.n_agents)

    @property
    def even_outcomes(self) -> float:
        """Of all those bundles together."""
        size, larger = divmod(self.problem.n_objects, self.problem.n_agents)
        return 2.0 ** min(size, 60) * (self.problem.n_agents + larger)

    def cell_limit(self, taped_curves: int) -> int:
        """The most cells that a curve may have, beside a tape of so many. 0 if none will do."""
        problem = self.problem
        limit = MOST_CURVE_CELLS // problem.n_agents
        limit = min(limit, _MOST_TAPED_CELLS // taped_curves) if taped_curves else limit
        limit = max(1, (limit if self.is_seen else min(limit, _MOST_UNSEEN_CELLS)) // CHUNK) * CHUNK
        has_grid = self.grid or not self.is_seen
        return limit if problem.has_curves and has_grid and self.typical_cells <= limit else 0

    def curves(
        self, kind: type[GridKernel], needed: float, cells: int, most: int, cost: float
    ) -> KernelChoice:
        """A kernel for curves of the `needed` length. It has `cells`, and declines past `most`."""
        problem = self.problem

        def build() -> GridKernel:
            grid, holds = (self.grid, True) if self.grid else _traced_grid(problem)
            return kind.build(problem, grid, cells, (most + 1) * holds - 1)  # -1 declines all.

        return partial_choice((kind.__name__, cells, most), cost, build)._replace(
            double=needed > _MOST_SINGLE_CELLS or problem.n_objects > _MOST_SINGLE_PASSES,
            is_complete=most >= self.most_cells,
        )


def _traced_grid(problem: Problem) -> tuple[Grid, Array]:
    grid, holds = find_traced_grid(jnp.asarray(problem.raw_amounts))
    if problem.entitlements is None:
        return grid, holds
    shares, also = find_traced_grid(1 / jnp.asarray(problem.entitlements))
    return Grid(grid.unit * shares.unit, grid.steps * shares.steps[:, None]), holds & also
