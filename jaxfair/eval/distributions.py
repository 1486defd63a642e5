"""What one allocation can come to: for each agent, for the worst-off, and state by state."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfair.arrays import Allocation, Vector, is_traced
from jaxfair.errors import InputError, TooLargeError
from jaxfair.eval.allocations import one_lowered
from jaxfair.eval.float64.bundles import bundles, held, utilities
from jaxfair.eval.float64.distribution import (
    MOST_OUTCOMES,
    Distribution,
    as_decimals,
    bundle_distribution,
    minimum_distribution,
    tabulate,
)
from jaxfair.eval.float64.shared import Mixture, mixture
from jaxfair.eval.realised import utilities_in
from jaxfair.model.instance import Instance
from jaxfair.model.lowering import as_stated, problem_of
from jaxfair.model.problem import Problem

_MOST_TABLED_OBJECTS = 20
_PIECES_AT_ONCE = 128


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
        parts, worst_off = outcomes(problem_of(instance), one_lowered(instance, allocation))
    except TooLargeError as error:
        remedy = "Use monte_carlo." if instance.copies else "Round the weights to fewer digits."
        raise TooLargeError(f"{error} {remedy}") from None
    return Distributions(dict(zip(instance.agents, parts, strict=True)), worst_off)


def outcomes(
    problem: Problem, allocation: Allocation, most: int = MOST_OUTCOMES
) -> tuple[list[Distribution], Distribution]:
    """Each agent's, and the worst-off's."""
    if rows := problem.risk.scenarios:
        sums = utilities(problem, problem.raw_weights, allocation, rows.quality)
        parts = [tabulate(row, rows.chances) for row in sums]
        worst_off = tabulate((sums / problem.shares[:, None]).min(axis=0), rows.chances)
    else:
        owned = bundles(problem, problem.raw_weights, allocation)
        parts = [bundle_distribution(*bundle, most=most) for bundle in owned]
        if problem.risk.is_independent:
            scaled = zip(parts, problem.shares, strict=True)
            worst_off = minimum_distribution(
                [Distribution(d.values / s, d.probs) for d, s in scaled]
            )
        else:
            worst_off = _least(mixture(problem, allocation, most), most)
    return list(map(as_decimals, parts)), as_decimals(worst_off)


def _least(states: Mixture, most: int) -> Distribution:
    if states.private is None:
        pieces = ((1.0, tabulate(sums.min(axis=0), chances)) for sums, chances in states.blocks)
    else:
        pieces = ((chance, minimum_distribution(parts)) for chance, parts in states.cases())
    least = Distribution(np.zeros(0), np.zeros(0))
    while some := list(itertools.islice(pieces, _PIECES_AT_ONCE)):
        least = tabulate(
            np.concatenate([least.values, *(piece.values for _, piece in some)]),
            np.concatenate([least.probs, *(chance * piece.probs for chance, piece in some)]),
        )
        if len(least.values) > most:
            raise TooLargeError("The worst-off agent has too many outcomes.")
    return least


def chances_of_nothing(problem: Problem, allocation: Allocation) -> tuple[Vector, float, bool]:
    """Each agent's chance of nothing, the chance that someone has it, and if that is sampled."""
    wanted = held(problem.raw_weights, allocation) > 0
    try:
        return *problem.risk.chances_that_all_fail(wanted), False
    except TooLargeError:
        each, at_most = problem.as_independent().risk.chances_that_all_fail(wanted)
        drawn = problem.sampled().risk.chances_that_all_fail(wanted)[1]
        return each, float(np.clip(drawn, each.max(), at_most)), True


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
