"""What one allocation can come to: for each agent, for the worst-off, and state by state."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfair.arrays import Allocation, Vector, is_traced
from jaxfair.errors import InputError, TooLargeError
from jaxfair.eval.allocations import one_in_lots
from jaxfair.eval.float64.bundles import bundles, held
from jaxfair.eval.float64.distribution import (
    MOST_OUTCOMES,
    Distribution,
    as_decimals,
    bundle_distribution,
    minimum_distribution,
    tabulate,
)
from jaxfair.eval.float64.exact import linked_distributions
from jaxfair.eval.realised import utilities_in
from jaxfair.model.instance import Instance, as_stated, problem_of
from jaxfair.model.problem import Problem

_MOST_TABLED_OBJECTS = 20


class Distributions(NamedTuple):
    """Each agent's utility as received, by name, and the least utility after entitlements."""

    agents: dict[str, Distribution]
    worst_off: Distribution


class StateTable(NamedTuple):
    """One row per state. With independent objects, bit `o` of the row's number is object `o`."""

    quality: Float[np.ndarray, "s l"]
    probs: Float[np.ndarray, " s"]
    utilities: Float[np.ndarray, "s n"] | None


def distributions(instance: Instance, allocation: Any) -> Distributions:
    """The exact distributions of one allocation, in float64."""
    try:
        parts, worst_off = outcomes(problem_of(instance), one_in_lots(instance, allocation))
    except TooLargeError as error:
        remedy = "Use monte_carlo." if instance.copies else "Round the weights to fewer digits."
        raise TooLargeError(f"{error} {remedy}") from None
    return Distributions(dict(zip(instance.agents, parts, strict=True)), worst_off)


def outcomes(
    problem: Problem, allocation: Allocation, most: int = MOST_OUTCOMES
) -> tuple[list[Distribution], Distribution]:
    """Each agent's, and the worst-off's."""
    if rows := problem.risk.rows:
        utilities = held(problem.worth, allocation) @ rows.quality.T
        parts = [tabulate(row, rows.chances) for row in utilities]
        worst_off = tabulate((utilities / problem.shares[:, None]).min(axis=0), rows.chances)
    else:
        if problem.risk.is_independent:
            owned = bundles(problem.worth, problem.probs, allocation)
            parts = [bundle_distribution(*bundle, most=most) for bundle in owned]
        else:
            parts = linked_distributions(problem.worth, problem.risk, allocation, most)
        scaled = zip(parts, problem.shares, strict=True)
        worst_off = minimum_distribution([Distribution(d.values / s, d.probs) for d, s in scaled])
    return list(map(as_decimals, parts)), as_decimals(worst_off)


def chances_of_nothing(problem: Problem, allocation: Allocation) -> tuple[Vector, float]:
    """Each agent's chance of nothing, and the chance that someone has nothing. Always exact."""
    return problem.risk.chances_that_all_fail(held(problem.worth, allocation) > 0)


def state_table(instance: Instance, allocation: Any = None) -> StateTable:
    """All states or scenarios, their probabilities and, for an allocation, what each agent gets."""
    if is_traced(problem := as_stated(instance)):
        raise InputError("state_table returns NumPy arrays. Call it outside jit, vmap and grad.")
    states = problem.risk.all_states(2**_MOST_TABLED_OBJECTS)
    if states is None:
        raise TooLargeError(
            f"The table of states stops at {_MOST_TABLED_OBJECTS} objects, and there are "
            f"{problem.n_objects}. Use distributions for what an allocation can come to."
        )
    if allocation is None:
        return StateTable(*states, None)
    return StateTable(*states, utilities_in(instance, allocation, states.quality))
