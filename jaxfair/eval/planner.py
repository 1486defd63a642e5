"""The one planner: it lists the exact kernels for a problem, plain or traced, by their cost.

Costs are rough nanoseconds for one allocation on one core, fitted with `python -m bench choice`.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Integer

from jaxfair.arrays import NumpyOrJax, is_traced, power_of_two_above, pytree, static
from jaxfair.errors import TooLargeError
from jaxfair.eval.kernels import lookup
from jaxfair.eval.kernels.any_of_states import OverChances, OverScenarios
from jaxfair.eval.kernels.base import Kernel
from jaxfair.eval.kernels.bitmasks import Bitmasks
from jaxfair.eval.kernels.conditioned import MOST_SHARED_EVENTS, conditioned
from jaxfair.eval.kernels.curves import Curves
from jaxfair.eval.kernels.expected import Expected
from jaxfair.eval.kernels.merges import Merges
from jaxfair.eval.kernels.min_curves import MinCurves
from jaxfair.eval.kernels.outcomes import Comparisons
from jaxfair.eval.kernels.weighted_states import WeightedStates
from jaxfair.model.grid import Grid, as_typed, find_grid, find_traced_grid
from jaxfair.model.problem import Problem
from jaxfair.model.risk import States
from jaxfair.runtime.native import CHUNK

METHODS = ("auto", "states")
MOST_STATE_OBJECTS = 28  # Whose states a kernel goes through,
MOST_TRACED_STATE_OBJECTS = 24  # and whose states a gradient does.
MOST_CURVE_CELLS = 2**25  # For all agents together.
_MOST_DENSE_OBJECTS = 9  # So few states are as quick as any kernel, and compile far sooner.
_MOST_SINGLE_CELLS = 2**16  # A longer curve needs float64,
_MOST_SINGLE_PASSES = 4096  # as does one that more objects pass over,
_MOST_SINGLE_TERMS = 400  # a plain sum over more objects,
_MOST_SINGLE_STATES = 2**16  # and a sum over more scenarios.
_MOST_UNSEEN_CELLS = 2**18  # In a curve for traced weights, whose grid is not known yet.
_MOST_TAPED_CELLS = 2**24  # In the tape of a gradient, for all objects together.
_LEAST_NATIVE_CELLS = 4096  # A native loop skips the cells that it does not need.
_MOST_OUTCOMES = 2**18  # For the merges on a CPU, where NumPy takes over.
_HOST_NANOSECONDS = 3e5  # NumPy's fixed cost for each agent.
_MOST_CACHED_FLOATS = 2**17  # A larger table of scenarios is kept in bytes, if it is all 0 and 1.
Random = Integer[NumpyOrJax, " _"]  # The first column of each event that is left random.


class KernelChoice(NamedTuple):
    """A kernel that can be built, and what it costs."""

    name: Hashable
    nanoseconds: float
    build: Callable[[], Kernel]
    double: bool = False  # Whether float32 would fall short of a relative 1e-5.
    is_complete: bool = True  # Whether it declines nothing.
    is_differentiable: bool = True  # Whether `grad` can go through its dense form, to every number.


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


def _scenario_choice(problem: Problem, scenarios: States) -> KernelChoice:
    def build() -> WeightedStates:
        quality, is_large = scenarios.quality, scenarios.quality.size > _MOST_CACHED_FLOATS
        if is_large and not is_traced(quality) and np.isin(quality, (0, 1)).all():
            quality = quality.astype(np.uint8)
        return WeightedStates.build(problem, States(quality, scenarios.chances))

    count = len(scenarios.chances)
    double = has_long_sums(problem) or count > _MOST_SINGLE_STATES
    return KernelChoice("scenarios", weighted_states_cost(problem, count), build, double)


@pytree
class Planner:
    """A problem, with what could be seen of its numbers. It keeps that on its way through `jit`.

    Where the weights were traced, it plans for whole ones of the paper's size, and the kernels
    find out whether that is so.
    """

    problem: Problem
    grid: Grid | None  # Of the problem's `amounts`.
    method: str = static()
    is_seen: bool = static()  # Whether the amounts were known when it was made.
    is_linear: bool = static()  # Whether `ucp` equals `uca`.
    typical_cells: float = static()  # That an allocation of even bundles needs,
    most_cells: float = static()  # and that any allocation does.

    @classmethod
    def of(cls, problem: Problem, method: str = "auto", double: bool = False) -> "Planner":
        problem, is_linear = problem.without_constraints(), not problem.has_timing_effect
        if method == "states" and problem.risk.scenarios is None:
            states_choice(problem)  # Refuses too many objects.
        else:
            method = "auto"
        is_seen = not is_traced(problem.raw_weights, problem.raw_endowments, problem.entitlements)
        grid, typical, most = None, 40 * problem.n_objects / problem.n_agents, math.inf
        if is_seen and not double:
            problem = problem.with_raw_amounts(as_typed(problem.raw_amounts))
        has_curves = is_seen and problem.as_independent().has_curves and not is_linear
        if has_curves and (grid := find_grid(problem.amounts)):
            typical, most = _cells_needed(grid, problem.welfare.poorest_only)
        return cls(problem, grid, method, is_seen, is_linear, _rough(typical), _rough(most + 1))

    def choices(
        self, *, native: bool, hosted: bool = True, taped: bool = False
    ) -> list[KernelChoice]:
        """In the order to try them: each declines what the next does more cheaply.

        With `hosted`, NumPy can take what is left. With `taped`, they are for a gradient.
        """
        problem = self.problem
        if self.method == "states":
            return [states_choice(problem)]
        if self.is_linear:
            return [expected_choice(problem)]
        if scenarios := problem.risk.scenarios:
            return [_scenario_choice(problem, scenarios)]
        most = MOST_TRACED_STATE_OBJECTS if taped else MOST_STATE_OBJECTS
        candidates = [states_choice(problem)] if len(problem.risk.random) <= most else []
        if problem.risk.is_independent:
            others = [*self._merges(hosted), *candidates]
            candidates = [*self._curves(native, taped, others), *others]
            candidates += [] if taped else self._comparisons()
        elif len(problem.risk.shared_events) <= MOST_SHARED_EVENTS:
            independent = self.as_independent().choices(native=native, hosted=hosted)
            candidates += [
                self._conditioned(one) for one in independent if not one.is_differentiable
            ]
        chosen: list[KernelChoice] = []
        for choice in sorted(candidates, key=lambda choice: choice.nanoseconds):
            if not (chosen and chosen[-1].is_complete) and self._beats_the_host(choice, hosted):
                chosen.append(choice)
        return chosen

    def as_independent(self) -> "Planner":
        return dataclasses.replace(self, problem=self.problem.as_independent())

    def lookup_choice(self, dtype: np.dtype) -> KernelChoice | None:
        """The table of bundles, for a CPU. It is worth building only for many allocations."""
        problem, grid = self.problem, self.grid
        largest = lookup.largest_listed_bundle(problem.n_agents, problem.n_objects, dtype.itemsize)
        suits = self.method == "auto" and problem.welfare.poorest_only
        suits &= problem.risk.is_independent and not problem.any_of
        if not (suits and largest and grid and self.typical_cells <= lookup.CELLS):
            return None
        build = functools.partial(lookup.Lookup.build, grid, problem.probs.astype(dtype), largest)
        return KernelChoice("lookup", 15.0 * problem.n_agents, build, is_complete=False)

    def _conditioned(self, choice: KernelChoice) -> KernelChoice:
        risk = self.problem.risk
        cost = choice.nanoseconds * 2 ** len(risk.shared_events)
        return choice._replace(nanoseconds=cost, build=lambda: conditioned(choice.build(), risk))

    @property
    def _even_outcomes(self) -> float:
        """Of all the agents together, if their bundles are as even as can be."""
        size, larger = divmod(self.problem.n_objects, self.problem.n_agents)
        return 2.0 ** min(size, 60) * (self.problem.n_agents + larger)

    def _beats_the_host(self, choice: KernelChoice, hosted: bool) -> bool:
        """NumPy needs no compiling but uses one core, and inside a trace it stalls a device."""
        problem = self.problem
        if problem.is_traced:
            few = len(problem.risk.random) <= MOST_TRACED_STATE_OBJECTS
            return not choice.is_differentiable or few or not (hosted and problem.has_curves)
        host = problem.n_agents * (_HOST_NANOSECONDS + 100 * self._even_outcomes)
        return not problem.has_curves or choice.nanoseconds <= 2 * host

    def _comparisons(self) -> Iterator[KernelChoice]:
        problem, even = self.problem, max(self._even_outcomes, 4 * self.problem.n_agents)
        # Up to where curves, or failing a grid merges, cost less.
        capacity = 160 if self.is_seen and not self.grid else 96
        is_worth_it = problem.n_objects > _MOST_DENSE_OBJECTS and not problem.any_of
        if problem.welfare.poorest_only and is_worth_it and even <= capacity:
            build = functools.partial(Comparisons.build, problem, capacity)
            yield _partial_choice("comparisons", 100 + 0.06 * even**2, build)

    def _merges(self, hosted: bool) -> Iterator[KernelChoice]:
        """One with room for the usual allocation, and one for the rest."""
        problem, even = self.problem, self._even_outcomes
        most = _MOST_OUTCOMES if hosted else 16 * _MOST_OUTCOMES
        if not problem.welfare.poorest_only or even > most:
            return
        first = min(max(256, power_of_two_above(1.5 * even)), most)
        second = min(32 * first, most) if hosted else most
        if problem.is_traced and hosted:  # A trace compiles every kernel, needed or not.
            first = second = min(4 * first, most)
        for capacity, outcomes in {second: second / 4, first: even}.items():
            cost = 50 * problem.n_agents + outcomes * (4.5 + 1.3 * math.log2(problem.n_agents))
            build = functools.partial(Merges.build, problem, capacity)
            yield _partial_choice(("merges", capacity), cost, build)

    def _curves(
        self, native: bool, taped: bool, others: list[KernelChoice]
    ) -> Iterator[KernelChoice]:
        """A grid for the usual allocation, and one for the rest."""
        problem, typical = self.problem, self.typical_cells
        limit = MOST_CURVE_CELLS // problem.n_agents
        limit = min(limit, _MOST_TAPED_CELLS // problem.n_objects) if taped else limit
        limit = max(1, (limit if self.is_seen else min(limit, _MOST_UNSEEN_CELLS)) // CHUNK) * CHUNK
        if not problem.has_curves or (self.is_seen and not self.grid) or typical > limit:
            return
        per_cell = (0.09 if problem.welfare.poorest_only else 0.13) * problem.n_objects
        per_cell += problem.welfare.nanoseconds(problem.n_agents)
        cost = per_cell * (typical + 100)
        # The first grid declines an allocation that would cost twice as much as the next kernel.
        dearer = min(
            (one.nanoseconds for one in others if one.nanoseconds > cost), default=math.inf
        )
        usual, rest = min(self.most_cells, 4 * typical + CHUNK, limit), min(self.most_cells, limit)
        yield self._grid_of(usual, limit, native, cost, affordable=2 * dearer / per_cell)
        yield self._grid_of(rest, limit, native, max(per_cell * rest / 2, cost + 1))

    def _grid_of(
        self, needed: float, limit: int, native: bool, cost: float, affordable: float = math.inf
    ) -> KernelChoice:
        # Few sizes, far apart, so that instances of one shape share a compiled kernel.
        cells, growth = (_LEAST_NATIVE_CELLS, 8) if native else (CHUNK, 2)
        while cells < needed:
            cells *= growth
        problem, cells = self.problem, min(cells, limit)
        most = int(min(cells, affordable))

        def build() -> Curves:
            kind = MinCurves if problem.welfare.poorest_only else Curves
            grid, holds = (self.grid, True) if self.grid else _traced_grid(problem)
            return kind.build(problem, grid, cells, (most + 1) * holds - 1)  # -1 declines all.

        double = needed > _MOST_SINGLE_CELLS or problem.n_objects > _MOST_SINGLE_PASSES
        choice = _partial_choice(("curves", cells, most), cost, build)
        return choice._replace(double=double, is_complete=most >= self.most_cells)


def _partial_choice(name: Hashable, cost: float, build: Callable[[], Kernel]) -> KernelChoice:
    return KernelChoice(name, cost, build, is_complete=False, is_differentiable=False)


def _cells_needed(grid: Grid, poorest_only: bool) -> tuple[float, float]:
    """By an allocation of even bundles, and by any allocation."""
    weights, endowments = grid.steps[:, :-1], grid.steps[:, -1]
    totals, n_agents = weights.sum(axis=1), len(weights)
    if not poorest_only:
        return (endowments + 1.4 * totals / n_agents).max(), (endowments + totals).max()
    fair_share = (endowments.sum() + weights.max(axis=0).sum()) // n_agents
    return (endowments + 0.8 * totals / n_agents).min(), min(
        (endowments + totals).min(), fair_share
    )


def _traced_grid(problem: Problem) -> tuple[Grid, Array]:
    grid, holds = find_traced_grid(jnp.asarray(problem.raw_amounts))
    if problem.entitlements is None:
        return grid, holds
    shares, also = find_traced_grid(1 / jnp.asarray(problem.entitlements))
    return Grid(grid.unit * shares.unit, grid.steps * shares.steps[:, None]), holds & also


def _rough(cells: float) -> float:
    """Rounded up to half an octave, so that like instances share their compiled code."""
    return 2 ** (math.ceil(2 * math.log2(cells)) / 2) if 1 < cells < math.inf else max(cells, 1.0)
