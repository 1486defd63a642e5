"""The planner's candidates for a CPU, with costs as in `eval/choices.py`."""

import functools
import math
from collections.abc import Iterator

from jaxfair.arrays import power_of_two_above
from jaxfair.eval.choices import KernelChoice, Outline, partial_choice
from jaxfair.eval.kernels.curves import Curves
from jaxfair.eval.kernels.merges import Merges
from jaxfair.eval.kernels.min_curves import MinCurves
from jaxfair.eval.kernels.outcomes import Comparisons
from jaxfair.runtime.native import CHUNK

_FEW_OBJECTS = 9  # So few have states that are as quick as any kernel, and compile far sooner.
_LEAST_CELLS = 4096  # A native loop skips the cells that it does not need.
_MOST_OUTCOMES = 2**18  # For the merges. Past it NumPy takes over.


def native_candidates(
    outline: Outline, states: list[KernelChoice], taped: bool
) -> list[KernelChoice]:
    """For independent objects. `states` has the choice that goes through all states, if any."""
    others = [*_merges(outline), *states]
    return [*_curves(outline, taped, others), *others, *(() if taped else _comparisons(outline))]


def _comparisons(outline: Outline) -> Iterator[KernelChoice]:
    problem, even = outline.problem, max(outline.even_outcomes, 4 * outline.problem.n_agents)
    # Up to where curves, or failing a grid merges, cost less.
    capacity = 160 if outline.is_seen and not outline.grid else 96
    is_worth_it = problem.n_objects > _FEW_OBJECTS and not problem.any_of
    if problem.welfare.poorest_only and is_worth_it and even <= capacity:
        build = functools.partial(Comparisons.build, problem, capacity)
        yield partial_choice("comparisons", 100 + 0.06 * even**2, build)


def _merges(outline: Outline) -> Iterator[KernelChoice]:
    """One with room for the usual allocation, and one for the rest."""
    problem, even = outline.problem, outline.even_outcomes
    if not problem.welfare.poorest_only or even > _MOST_OUTCOMES:
        return
    first = min(max(256, power_of_two_above(1.5 * even)), _MOST_OUTCOMES)
    second = min(32 * first, _MOST_OUTCOMES)
    if problem.is_traced:  # A trace compiles every kernel, needed or not.
        first = second = min(4 * first, _MOST_OUTCOMES)
    for capacity, outcomes in {second: second / 4, first: even}.items():
        cost = 50 * problem.n_agents + outcomes * (4.5 + 1.3 * math.log2(problem.n_agents))
        build = functools.partial(Merges.build, problem, capacity)
        yield partial_choice(("merges", capacity), cost, build)


def _curves(outline: Outline, taped: bool, others: list[KernelChoice]) -> Iterator[KernelChoice]:
    """A grid for the usual allocation, and one for the rest."""
    problem, typical = outline.problem, outline.typical_cells
    if not (limit := outline.cell_limit(taped * problem.n_objects)):
        return
    kind, per_object = (MinCurves, 0.09) if problem.welfare.poorest_only else (Curves, 0.13)
    per_cell = per_object * problem.n_objects + problem.welfare.nanoseconds(problem.n_agents)
    cost = per_cell * (typical + 100)
    # The first grid declines an allocation that would cost twice as much as the next kernel.
    dearer = min((one.nanoseconds for one in others if one.nanoseconds > cost), default=math.inf)
    rest = min(outline.most_cells, limit)
    for needed, affordable, nanoseconds in (
        (min(rest, 4 * typical + CHUNK), 2 * dearer / per_cell, cost),
        (rest, math.inf, max(per_cell * rest / 2, cost + 1)),
    ):
        cells = _LEAST_CELLS
        while cells < needed:  # Few sizes, far apart, so that instances share a compiled kernel.
            cells *= 8
        cells = min(cells, limit)
        yield outline.curves(kind, needed, cells, int(min(cells, affordable)), nanoseconds)
