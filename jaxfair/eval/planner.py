"""The one planner: it lists the exact kernels for a problem, plain or traced, by their cost."""

import dataclasses
import functools
import math
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jaxfair.arrays import AnyArray, is_traced, power_of_two_above, pytree, static
from jaxfair.errors import TooLargeError
from jaxfair.eval.kernels import lookup
from jaxfair.eval.kernels.base import Kernel
from jaxfair.eval.kernels.conditioned import MOST_SHARED_EVENTS, conditioned
from jaxfair.eval.kernels.curves import Curves
from jaxfair.eval.kernels.expected import Expected
from jaxfair.eval.kernels.merges import Merges
from jaxfair.eval.kernels.min_curves import MinCurves
from jaxfair.eval.kernels.outcomes import Comparisons, OutcomeKernel
from jaxfair.eval.kernels.rows import Rows
from jaxfair.eval.kernels.slopes import CurveSlopes, MergeSlopes, Sides, StateSlopes
from jaxfair.eval.kernels.states import states_kernel
from jaxfair.model.any_of import AnyOfIndex
from jaxfair.model.grid import Grid, as_typed, find_grid, find_traced_grid
from jaxfair.model.problem import Problem
from jaxfair.model.risk import States

METHODS = ("auto", "states")
MOST_STATE_OBJECTS = 28
MOST_CURVE_CELLS = 2**25  # For all agents together.
MOST_TRACED_STATE_OBJECTS = 24
_MOST_DENSE_OBJECTS = 9  # So few states are as quick, and compile far sooner.
_MOST_SINGLE_CELLS = 2**16
_MOST_UNSEEN_CELLS = 2**18
_MOST_TAPED_CELLS = 2**24  # For all objects together.
_MOST_OUTCOMES = 2**18  # On a CPU, where NumPy takes over.
_HOST_NANOSECONDS = 3e5
_MOST_CACHED_FLOATS = 2**17  # Every allocation reads all scenarios, so a smaller table is faster.


class Step(NamedTuple):
    """A kernel that can be built, and roughly what one allocation costs on one core."""

    name: Hashable
    nanoseconds: float
    build: Callable[[], Kernel]
    double: bool = False  # Whether float32 would fall short of a relative 1e-5.
    is_complete: bool = True  # Whether it declines nothing.
    slopes: Callable[[Sides], Kernel] | None = None
    is_dense: bool = True  # Whether `grad` can go through its `batch`, to every number.


def needs_double(problem: Problem) -> bool:
    """Whether float32 could overflow, underflow or drift on the way to a value that it can hold."""
    weights, probs = problem.weights[problem.weights > 0], problem.probs[problem.probs > 0]
    if not weights.size:
        return False
    rarest = np.log10(np.sort(probs)[: problem.n_agents]).sum()
    extreme = weights.max() > 1e12 or weights.min() < 1e-12 or probs.min() < 1e-15
    return bool(extreme or (rarest < -30 and weights.max() > 1e3))


def has_long_sums(problem: Problem) -> bool:
    """Whether a float32 sum over the objects could be off by a relative 1e-5."""
    return problem.n_objects > 400


def expected_step(problem: Problem) -> Step:
    if problem.any_of:
        return states_step(problem.unaveraged, np.zeros(0, int))

    def build() -> Expected:
        return Expected(problem.expected, problem.welfare)

    return Step("expected", 10 + 0.1 * problem.raw_weights.size, build, has_long_sums(problem))


def states_step(problem: Problem, random: Int[AnyArray, " k"] | None = None) -> Step:
    """All states of the objects in `random`: by default, of every object."""
    random, rows = problem.risk.random if random is None else random, problem.risk.scenarios
    if len(random) > MOST_STATE_OBJECTS and not rows:
        raise TooLargeError(
            f"{len(random)} objects have 2^{len(random)} states, and going through them stops at "
            f"{MOST_STATE_OBJECTS} objects. Use ucp with method='auto', ucp_bounds or monte_carlo."
        )
    per_state = problem.welfare.nanoseconds(problem.n_agents)
    per_state += 0.2 * problem.n_objects * bool(problem.any_of)
    return Step(
        ("states", *(() if is_traced(random) else random.tolist())),
        150
        + 0.1 * problem.raw_weights.size
        + (len(rows.chances) if rows else 2 ** len(random)) * per_state,
        functools.partial(states_kernel, problem, random),
        has_long_sums(problem),
        slopes=functools.partial(StateSlopes, problem),
    )


def rows_cost(problem: Problem, count: int) -> float:
    return 100 + count * (0.06 * problem.n_objects + problem.welfare.nanoseconds(problem.n_agents))


def _scenario_step(problem: Problem, rows: States) -> Step:
    def build() -> Rows:
        quality, is_large = rows.quality, rows.quality.size > _MOST_CACHED_FLOATS
        if is_large and not is_traced(quality) and np.isin(quality, (0, 1)).all():
            quality = quality.astype(np.uint8)
        return Rows.build(problem, States(quality, rows.chances))

    double = has_long_sums(problem) or len(rows.chances) > 2**16
    return Step("scenarios", rows_cost(problem, len(rows.chances)), build, double)


@pytree
class Planner:
    """A problem, with what could be seen of its numbers. It keeps that on its way through `jit`.

    Where the weights were traced, it plans for whole ones of the paper's size, and the kernels
    find out whether that is so.
    """

    problem: Problem
    grid: Grid | None
    method: str = static()
    is_seen: bool = static()
    is_linear: bool = static()
    typical_cells: float = static()
    most_cells: float = static()  # That any allocation needs.

    @classmethod
    def of(cls, problem: Problem, method: str = "auto", double: bool = False) -> "Planner":
        problem, is_linear = problem.without_constraints(), not problem.has_timing_effect
        if method == "states" and problem.risk.scenarios is None:
            states_step(problem)  # Refuses too many objects.
        else:
            method = "auto"
        is_seen, grid = not is_traced(problem.raw_weights, problem.entitlements), None
        typical, most = 40 * problem.n_objects / problem.n_agents, math.inf
        if is_seen and not double:
            problem = dataclasses.replace(problem, raw_weights=as_typed(problem.raw_weights))
        if (
            is_seen
            and problem.as_independent().has_curves
            and not is_linear
            and (grid := find_grid(problem.weights))
        ):
            totals = grid.steps.sum(axis=1)
            typical, most = 1.4 * totals.max() / problem.n_agents, totals.max()
            if problem.welfare.poorest_only:
                typical = 0.8 * totals.min() / problem.n_agents
                most = min(totals.min(), grid.steps.max(axis=0).sum() // problem.n_agents)
        return cls(problem, grid, method, is_seen, is_linear, _rough(typical), _rough(most + 1))

    def steps(self, *, native: bool, hosted: bool = True, taped: bool = False) -> list[Step]:
        """In the order to try them: each declines what the next does more cheaply.

        With `hosted`, NumPy can take what is left. `taped` leaves room for the slopes.
        """
        problem = self.problem
        if self.method == "states":
            return [states_step(problem)]
        if self.is_linear:
            return [expected_step(problem)]
        if rows := problem.risk.scenarios:
            return [_scenario_step(problem, rows)]
        most = MOST_TRACED_STATE_OBJECTS if taped else MOST_STATE_OBJECTS
        candidates = [states_step(problem)] if len(problem.risk.random) <= most else []
        if problem.risk.is_independent:
            others = [*self._merges(hosted), *candidates]
            candidates = [*self._curves(native, taped, others), *others]
            candidates += [] if taped else self._comparisons()
        elif len(problem.risk.shared_events) <= MOST_SHARED_EVENTS:
            candidates += self._conditioned(
                self.as_independent().steps(native=native, hosted=hosted)
            )
        steps: list[Step] = []
        for step in sorted(candidates, key=lambda step: step.nanoseconds):
            if not (steps and steps[-1].is_complete) and self._beats_the_host(step, hosted):
                steps.append(step)
        return steps

    def as_independent(self) -> "Planner":
        return dataclasses.replace(self, problem=self.problem.as_independent())

    def _conditioned(self, steps: list[Step]) -> Iterator[Step]:
        risk = self.problem.risk
        for step in (step for step in steps if not step.is_dense):
            yield step._replace(
                nanoseconds=step.nanoseconds * 2 ** len(risk.shared_events),
                build=lambda step=step: conditioned(step.build(), risk),  # type: ignore[misc]
            )

    def lookup_step(self, dtype: np.dtype) -> Step | None:
        """The table of bundles, for a CPU. It is worth building only for many allocations."""
        problem, grid = self.problem, self.grid
        largest = lookup.largest_listed_bundle(problem.n_agents, problem.n_objects, dtype.itemsize)
        suits = self.method == "auto" and problem.welfare.poorest_only
        suits &= problem.risk.is_independent and not problem.any_of
        if not (suits and largest and grid and self.typical_cells <= lookup.CELLS):
            return None
        probs = problem.probs.astype(dtype)
        build = functools.partial(lookup.Lookup.build, grid.steps, grid.unit, probs, largest)
        return Step("lookup", 15.0 * problem.n_agents, build, is_complete=False)

    @property
    def _even_outcomes(self) -> float:
        size, larger = divmod(self.problem.n_objects, self.problem.n_agents)
        return 2.0 ** min(size, 60) * (self.problem.n_agents + larger)

    def _beats_the_host(self, step: Step, hosted: bool) -> bool:
        """NumPy needs no compiling but uses one core, and inside a trace it stalls a device."""
        problem = self.problem
        if problem.is_traced:
            few = len(problem.risk.random) <= MOST_TRACED_STATE_OBJECTS
            return not step.is_dense or few or not (hosted and problem.has_curves)
        host = problem.n_agents * (_HOST_NANOSECONDS + 100 * self._even_outcomes)
        return not problem.has_curves or step.nanoseconds <= 2 * host

    def _outcomes(self, kind: type[OutcomeKernel], capacity: int) -> OutcomeKernel:
        weights, probs = self.problem.weights, self.problem.probs
        return kind(
            weights,
            probs,
            1 - probs,
            weights > 0,
            capacity,
            AnyOfIndex.of(self.problem.any_of, self.problem.weights),
        )

    def _comparisons(self) -> Iterator[Step]:
        # Up to where curves, or failing a grid merges, cost less.
        capacity = 160 if self.is_seen and not self.grid else 96
        even = max(self._even_outcomes, 4 * self.problem.n_agents)
        is_worth_it = self.problem.n_objects > _MOST_DENSE_OBJECTS and not self.problem.any_of
        if self.problem.welfare.poorest_only and is_worth_it and even <= capacity:
            build = functools.partial(self._outcomes, Comparisons, capacity)
            yield Step("outcomes", 100 + 0.06 * even**2, build, is_complete=False, is_dense=False)

    def _merges(self, hosted: bool) -> Iterator[Step]:
        problem, even = self.problem, self._even_outcomes
        most = _MOST_OUTCOMES if hosted else 16 * _MOST_OUTCOMES
        if not problem.welfare.poorest_only or even > most:
            return
        first = min(max(256, power_of_two_above(1.5 * even)), most)
        second = min(32 * first, most) if hosted else most
        if problem.is_traced and hosted:  # A trace compiles every kernel, needed or not.
            first = second = min(4 * first, most)
        for capacity, outcomes in {second: second / 4, first: even}.items():
            build = functools.partial(self._outcomes, Merges, capacity)
            yield Step(
                ("merges", capacity),
                50 * problem.n_agents + outcomes * (4.5 + 1.3 * math.log2(problem.n_agents)),
                build,
                is_complete=False,
                slopes=lambda sides, build=build: MergeSlopes(build(), sides),  # type: ignore[misc]
                is_dense=False,
            )

    def _curves(self, native: bool, taped: bool, others: list[Step]) -> Iterator[Step]:
        """A grid for the usual allocation, and one for the rest."""
        problem, typical = self.problem, self.typical_cells
        limit = MOST_CURVE_CELLS // problem.n_agents
        limit = min(limit, _MOST_TAPED_CELLS // problem.n_objects) if taped else limit
        limit = max(128, (limit if self.is_seen else min(limit, _MOST_UNSEEN_CELLS)) // 128 * 128)
        if not problem.has_curves or (self.is_seen and not self.grid) or typical > limit:
            return
        per_cell = (0.09 if problem.welfare.poorest_only else 0.13) * problem.n_objects
        per_cell += problem.welfare.nanoseconds(problem.n_agents)
        cost = per_cell * (typical + 100)
        dearer = min((s.nanoseconds for s in others if s.nanoseconds > cost), default=math.inf)
        usual = min(self.most_cells, 4 * typical + 128)
        tiers = (usual, 2 * dearer / per_cell, cost), (self.most_cells, math.inf, 0.0)
        for needed, affordable, least in tiers:
            # Few sizes, far apart, so that instances of one shape share a compiled kernel.
            cells, growth = (4096, 8) if native else (128, 2)
            while cells < min(needed, limit):
                cells *= growth
            most = int(min(cells := min(cells, limit), affordable))

            def build(cells: int = cells, most: int = most) -> Curves:
                kind = MinCurves if problem.welfare.poorest_only else Curves
                grid, holds = (self.grid, True) if self.grid else _traced_grid(problem)
                return kind.build(problem, grid, cells, (most + 1) * holds - 1)

            yield Step(
                ("curves", cells, most),
                least or max(per_cell * min(needed, limit) / 2, cost + 1),
                build,
                min(needed, limit) > _MOST_SINGLE_CELLS or problem.n_objects > 4096,
                most >= self.most_cells,
                lambda sides, build=build: CurveSlopes(build(), sides),  # type: ignore[misc]
                is_dense=False,
            )


def _traced_grid(problem: Problem) -> tuple[Grid, AnyArray]:
    grid, holds = find_traced_grid(jnp.asarray(problem.raw_weights))
    if problem.entitlements is None:
        return grid, holds
    shares, also = find_traced_grid(1 / jnp.asarray(problem.entitlements))
    return Grid(grid.unit * shares.unit, grid.steps * shares.steps[:, None]), holds & also


def _rough(cells: float) -> float:
    """Rounded up to half an octave, so that like instances share their compiled code."""
    return 2 ** (math.ceil(2 * math.log2(cells)) / 2) if 1 < cells < math.inf else max(cells, 1.0)
