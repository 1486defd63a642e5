"""The planner's candidates for an accelerator.

Costs are nanoseconds for one allocation, from the bytes moved or the arithmetic done, at an A100's
rates. None has been measured, so only large differences mean much.

A dense kernel does the work of its largest allocation for all. So each comes in three sizes: for
nearly even bundles, for the uneven ones of a search, and for whatever is left.
"""

import functools
import math
from collections.abc import Iterator

from jaxfair.eval.choices import KernelChoice, Outline, partial_choice
from jaxfair.eval.dense.convolution import pass_count
from jaxfair.eval.dense.curves import DenseCurves
from jaxfair.eval.dense.outcomes import SortedOutcomes
from jaxfair.runtime.native import CHUNK

_BYTES_A_NANOSECOND = 2000
_CORES = 150  # About how many CPU cores it takes to match its arithmetic.
_LARGEST_BUNDLE = 22  # Whose outcomes are listed,
_MOST_OUTCOMES = 2**25  # and the most for all agents together, which is what a block can hold.


def dense_candidates(
    outline: Outline, states: list[KernelChoice], taped: bool
) -> list[KernelChoice]:
    """For independent objects. `states` has the choice that goes through all states, if any."""
    if not taped:  # A gradient stores every state, and so loses what the device gains.
        states = [choice._replace(nanoseconds=choice.nanoseconds / _CORES) for choice in states]
    return [*_curves(outline, taped), *_outcomes(outline, taped), *states]


def _curves(outline: Outline, taped: bool) -> Iterator[KernelChoice]:
    problem, even = outline.problem, outline.even_size
    if not (limit := outline.cell_limit(taped * problem.n_objects)):
        return
    usual, found = 1.125 * outline.typical_cells + CHUNK / 2, set()
    for needed, size in (
        (usual, even + even % 2),
        (2.5 * usual, 2 * even + 2),
        (math.inf, math.inf),
    ):
        cells = min(limit, CHUNK * math.ceil(min(needed, outline.most_cells, limit) / CHUNK))
        largest = int(min(size, problem.n_objects)) if taped else problem.n_objects
        if (cells, largest) not in found:
            found.add((cells, largest))
            # A pass reads and writes each cell, and its loop copies it.
            passes = pass_count(largest if taped else even, bool(problem.any_of))
            cost = 16 * passes * problem.n_agents * cells / _BYTES_A_NANOSECOND
            choice = outline.curves(DenseCurves, cells, cells, cells, cost)
            is_complete = choice.is_complete and largest == problem.n_objects
            yield choice._replace(is_complete=is_complete, largest_bundle=largest)


def _outcomes(outline: Outline, taped: bool) -> Iterator[KernelChoice]:
    problem, even, n_agents = outline.problem, outline.even_size, outline.problem.n_agents
    room = _MOST_OUTCOMES // n_agents // (n_agents if taped else 1)
    most = min(_LARGEST_BUNDLE, problem.n_objects, room.bit_length() - 1)
    if not problem.welfare.poorest_only or even > most:
        return
    for size in sorted({min(even + 1, most), min(even + 4, most), most}):
        outcomes = n_agents << size
        # The sort, and then a cumulative sum for each agent.
        cost = outcomes * (8 * math.log2(outcomes) + 24 * n_agents) / _BYTES_A_NANOSECOND
        build = functools.partial(SortedOutcomes.build, problem, outcomes)
        choice = partial_choice(("sorted outcomes", size), cost, build)
        yield choice._replace(is_complete=size == problem.n_objects)
