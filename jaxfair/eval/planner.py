"""The one planner: it lists the exact kernels for a problem, plain or traced, by their cost."""

import dataclasses
import functools
import math

import numpy as np

from jaxfair.arrays import is_traced, pytree, static
from jaxfair.eval.choices import (
    MOST_STATE_OBJECTS,
    MOST_TRACED_STATE_OBJECTS,
    KernelChoice,
    Outline,
    expected_choice,
    scenario_choice,
    states_choice,
)
from jaxfair.eval.dense.candidates import dense_candidates
from jaxfair.eval.kernels import lookup
from jaxfair.eval.kernels.candidates import native_candidates
from jaxfair.eval.kernels.conditioned import MOST_SHARED_EVENTS, conditioned
from jaxfair.model.grid import Grid, as_typed, find_grid
from jaxfair.model.problem import Problem

METHODS = ("auto", "states")
_HOST_NANOSECONDS = 3e5  # NumPy's fixed cost for each agent,
_HOST_OUTCOME_NANOSECONDS = 100  # and its cost for each outcome of a bundle.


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

        `native` is for a CPU. With `hosted`, NumPy can take what is left. With `taped`, they
        are for a gradient.
        """
        problem = self.problem
        if self.method == "states":
            return [states_choice(problem)]
        if self.is_linear:
            return [expected_choice(problem)]
        if scenarios := problem.risk.scenarios:
            return [scenario_choice(problem, scenarios)]
        most = MOST_TRACED_STATE_OBJECTS if taped else MOST_STATE_OBJECTS
        candidates = [states_choice(problem)] if len(problem.risk.random) <= most else []
        if problem.risk.is_independent:
            listed = native_candidates if native else dense_candidates
            candidates = listed(self._outline, candidates, taped)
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

    @property
    def has_curves(self) -> bool:
        """Whether values follow from survival curves, once any shared events are known."""
        return self.problem.as_independent().has_curves

    @property
    def _outline(self) -> Outline:
        return Outline(self.problem, self.grid, self.is_seen, self.typical_cells, self.most_cells)

    def _conditioned(self, choice: KernelChoice) -> KernelChoice:
        risk = self.problem.risk
        cost = choice.nanoseconds * 2 ** len(risk.shared_events)
        return choice._replace(nanoseconds=cost, build=lambda: conditioned(choice.build(), risk))

    def _beats_the_host(self, choice: KernelChoice, hosted: bool) -> bool:
        """NumPy needs no compiling but uses one core, and inside a trace it stalls a device."""
        problem = self.problem
        if not self.has_curves:
            return True
        if problem.is_traced:
            few = len(problem.risk.random) <= MOST_TRACED_STATE_OBJECTS
            if not choice.is_differentiable or few or not hosted:
                return True
            if problem.risk.is_independent:
                return False
        host = host_nanoseconds(problem, problem.n_agents * self._outline.even_outcomes)
        return choice.nanoseconds <= 2 * host


def host_nanoseconds(problem: Problem, outcomes: float | np.ndarray) -> float | np.ndarray:
    """NumPy's cost for bundles of so many outcomes. It pays in each state of shared events."""
    once = problem.n_agents * _HOST_NANOSECONDS + outcomes * _HOST_OUTCOME_NANOSECONDS
    return once * 2.0 ** min(len(problem.risk.shared_events), 100)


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


def _rough(cells: float) -> float:
    """Rounded up to half an octave, so that like instances share their compiled code."""
    return 2 ** (math.ceil(2 * math.log2(cells)) / 2) if 1 < cells < math.inf else max(cells, 1.0)
