"""Instances with so many copies, such as seats on courses, that a column for each costs too much.

The columns' weights grow with the square of the number of agents. One allocation can be valued
without them. And if the seats cannot run out, there is nothing to search: welfare never falls when
an agent gains an object, so giving everyone all that they value is optimal.
"""

import numpy as np
from jaxtyping import Integer

from jaxfair.arrays import Allocation, Matrix
from jaxfair.model.instance import Instance
from jaxfair.model.lowering.problems import lowering_of, matrix_on_places, minimums_on_places

# Up to either of these, the columns cost little: their weights, and their number for each object.
_FEW_WEIGHTS = 10**6
_FEW_COPIES = 8


def has_many_seats(instance: Instance) -> bool:
    """Whether the functions here apply: the copies are many, and no objects are in groups."""
    n_places = len(lowering_of(instance).sources)
    is_large = n_places > max(_FEW_WEIGHTS // instance.n_agents, _FEW_COPIES * instance.n_objects)
    return is_large and not (instance.all_of or instance.any_of)


def uncontested_allocation(instance: Instance) -> Allocation | None:
    """The allocation in which each agent has all that it values and may have, if it is feasible."""
    holds, sources = instance.weights > 0, lowering_of(instance).sources
    holds[:, np.equal(instance.copies or (1,) * instance.n_objects, 0)] = False
    for pairs, is_held in ((instance.forbidden, False), (instance.required, True)):
        holds[tuple(np.array(pairs, int).reshape(-1, 2).T)] = is_held
    if (holds.sum(axis=0) > np.bincount(sources)).any():
        return None
    items, agents = np.nonzero(holds.T)
    earlier_holders = np.arange(len(items)) - np.searchsorted(items, items)
    allocation = np.full(len(sources), -1)
    allocation[np.searchsorted(sources, items) + earlier_holders] = agents
    constraints = matrix_on_places(instance), minimums_on_places(instance)
    return (
        None if any(rows and any(rows.breaches(allocation)) for rows in constraints) else allocation
    )


def held_weights(instance: Instance, allocation: Integer[np.ndarray, " places"]) -> Matrix:
    """Each agent's weight for each object of which it holds a copy, and otherwise 0."""
    places, holds = np.flatnonzero(allocation >= 0), np.zeros(instance.weights.shape, bool)
    holds[allocation[places], lowering_of(instance).sources[places]] = True
    return instance.weights * holds
