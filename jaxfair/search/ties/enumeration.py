"""The leximin allocation of a small problem, by listing all that may be as good as a given one.

It is all NumPy, and gives up early on a problem that is too large, so it costs milliseconds.
Allocations are cut by ever tighter bounds: the ex-ante value, and then the value given how a few
objects turn out. Only those that are left are valued in every state.
"""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from jaxfair.arrays import Allocation, Allocations
from jaxfair.model.problem import Problem
from jaxfair.model.risk import States
from jaxfair.search.baseline import baseline, without_common_endowment
from jaxfair.search.context import OPTIMALITY_GAP, PROOF_TOLERANCE, TIE_TOLERANCE
from jaxfair.search.exact.symmetry import twin_objects
from jaxfair.search.programs import Seconds

_MOST_ALLOCATIONS = 2**17  # At one depth of the listing. With risk, also of all that there are.
_MOST_WITHOUT_RISK = 2**36  # Of all that there are, where the ex-ante value cuts nearly all.
_MOST_WITH_COPIES = 2**26  # Likewise, where most differ only in who has which copy.
_MOST_AGENTS, _MOST_OBJECTS = 12, 64
_MOST_STATES = 2**12  # Of independent objects.
_MOST_UTILITIES = 2**25  # Agents times allocations times states, in one pass.
_UTILITIES_AT_ONCE = 2**17  # So many stay in cache.
_KNOWN_OBJECTS = (3, 6)  # For the bounds between the ex-ante value and the exact one.


def leximin(
    problem: Problem, allocation: Allocation, bound: float, seconds_left: Seconds
) -> Allocation | None:
    """The best allocation by value and then by leximin, or None if there are too many to list.

    Args:
        allocation: a feasible one, which is kept unless another is better.
        bound: on the value. Nothing above it is chosen, so that this cannot mask a false proof.
    """
    if not _is_small(problem):
        return None
    bound, problem = bound - baseline(problem), without_common_endowment(problem)
    if (states := _states(problem.unaveraged)) is None:
        return None
    floor = _keys(problem, allocation[None], states)[0, 0] * (1 - PROOF_TOLERANCE)
    if (rivals := _reaching(problem, floor)) is None:
        return None
    for count in _KNOWN_OBJECTS:
        if len(states.chances) > 2 ** (count + 1) and floor > 0 and not problem.averaged:
            rivals = rivals[_ceilings(problem, rivals, _given(states, problem, count)) >= floor]
    rivals = rivals[problem.minimums.are_kept_by(rivals)]
    if problem.n_agents * len(rivals) * len(states.chances) > _MOST_UTILITIES or not seconds_left():
        return None
    if not problem.averaged:  # This spares most of them the sorting.
        rivals = rivals[_ceilings(problem, rivals, states) >= floor]
    rivals = np.vstack([allocation, rivals])
    keys = _keys(problem, rivals, states)
    is_best = keys[:, 0] <= max(bound, keys[0, 0]) * (1 + OPTIMALITY_GAP)
    for key in keys.T:
        is_best &= key >= key[is_best].max() * (1 - TIE_TOLERANCE)
    return rivals[is_best.argmax()]


def _is_small(problem: Problem) -> bool:
    """Whether the allocations are so few that the bounds may leave few enough."""
    if problem.n_agents > _MOST_AGENTS or problem.n_objects > _MOST_OBJECTS:
        return False
    n_choices = np.maximum(problem.useful.sum(axis=0) + problem.is_constrained, 1)
    count = float(n_choices.prod(dtype=float))
    if problem.risk.is_certain:
        return count <= _MOST_WITHOUT_RISK
    has_copies = "one copy each" in problem.constraints.kinds
    return count <= (_MOST_WITH_COPIES if has_copies else _MOST_ALLOCATIONS)


def _states(problem: Problem) -> States | None:
    """Those that can happen, if they are few."""
    if problem.risk.is_certain:
        return States(problem.probs[None], np.ones(1))
    if (states := problem.risk.all_states(_MOST_STATES)) is None:
        return None
    return States(states.quality[states.chances > 0], states.chances[states.chances > 0])


def _reaching(problem: Problem, floor: float) -> Allocations | None:
    """The allocations within the budgets whose ex-ante value may reach the floor, breadth first."""
    n_agents, gains, welfare = problem.n_agents, problem.expected, problem.welfare
    allocations = np.full((1, problem.n_objects), -1, np.int8)
    wealths, free = problem.endowments[:, None], gains.copy()
    twins = twin_objects(problem)
    for item, previous, is_twin in zip(
        twins.order, np.roll(twins.order, 1), twins.same_as_before, strict=True
    ):
        takers = np.flatnonzero(problem.useful[:, item])
        if problem.is_constrained or not len(takers):
            takers = np.append(takers, -1)
        if len(allocations) * len(takers) > _MOST_ALLOCATIONS:
            return None
        free[:, item] = 0
        gained = gains[:, item, None] * (np.arange(n_agents)[:, None] == takers)
        wealths = (gained[:, :, None] + wealths[:, None]).reshape(n_agents, -1)
        # Either each agent gets all that is free, or each object is worth what it is at most.
        total = wealths.sum(axis=0) + free.max(axis=0).sum()
        can_reach = total >= floor * welfare.least_cost(np.ones(n_agents))
        can_reach &= welfare.ceiling(wealths + free.sum(axis=1, keepdims=True)) >= floor
        if is_twin:  # Of the allocations that differ by a swap of twins, one will do.
            can_reach &= (takers[:, None] >= allocations[:, previous]).ravel()
        choices, parents = np.divmod(np.flatnonzero(can_reach), max(len(allocations), 1))
        allocations, wealths = allocations[parents], wealths[:, can_reach]
        allocations[:, item] = takers[choices]
        if matrix := problem.constraint_matrix:
            fits = matrix.are_kept_by(allocations)
            allocations, wealths = allocations[fits], wealths[:, fits]
    return allocations


def _given(states: States, problem: Problem, count: int) -> States:
    """The mean qualities, given for each of the `count` riskiest objects whether it does well."""
    risks = problem.risk.variances * problem.weights.max(axis=0) ** 0.5
    known = np.argsort(-risks, kind="stable")[:count]
    labels = (states.quality[:, known] > problem.probs[known]) @ 2 ** np.arange(len(known))
    masses = (labels == np.unique(labels)[:, None]) * states.chances
    chances = masses.sum(axis=1)
    return States(masses @ states.quality / chances[:, None], chances)


def _ceilings(
    problem: Problem, allocations: Allocations, states: States
) -> Float[np.ndarray, " batch"]:
    """Bounds on the values, from the mean qualities in some sets of states."""
    blocks = _blocks(problem, allocations, states)
    sums = (_utilities(problem, block, states, groups=()) for block in blocks)
    return np.concatenate([problem.welfare.ceiling(each) @ states.chances for each in sums])


def _keys(
    problem: Problem, allocations: Allocations, states: States
) -> Float[np.ndarray, "batch keys"]:
    """Each allocation's value, and then its expected order statistics."""
    keys, real = [], problem.unaveraged
    for block in _blocks(problem, allocations, states):
        utilities, chances = _utilities(real, block, states, real.any_of.groups), states.chances
        if problem.averaged:
            utilities, chances = utilities @ chances[:, None], np.ones(1)
        value = problem.welfare.combine(utilities) @ chances
        keys.append(np.vstack([value, np.sort(utilities, axis=0) @ chances]).T)
    return np.vstack(keys)


def _blocks(problem: Problem, allocations: Allocations, states: States) -> Iterator[np.ndarray]:
    size = _UTILITIES_AT_ONCE // (problem.n_agents * len(states.chances)) + 1
    for first in range(0, max(len(allocations), 1), size):
        yield allocations[first : first + size]


def _utilities(
    problem: Problem, allocations: Allocations, states: States, groups: tuple[tuple[int, ...], ...]
) -> Float[np.ndarray, "agents batch states"]:
    """In each of these `any_of` groups, only the best member that an agent holds counts."""
    held = (allocations == np.arange(problem.n_agents)[:, None, None]) * problem.weights[:, None]
    is_single = ~np.isin(np.arange(problem.n_objects), sum(groups, ()))
    utilities = held @ (states.quality * is_single).T + problem.endowments[:, None, None]
    for group in map(list, groups):
        utilities += (held[:, :, group, None] * states.quality.T[group]).max(axis=2)
    return utilities
