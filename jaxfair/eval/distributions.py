"""What one allocation can come to: for each agent, for the worst-off, and state by state."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxfair.arrays import Allocation, Vector, is_traced
from jaxfair.errors import InputError, TooLargeError
from jaxfair.eval.allocations import one_lowered
from jaxfair.eval.float64.bundles import Holdings, held
from jaxfair.eval.float64.distribution import (
    MOST_OUTCOMES,
    Distribution,
    as_decimals,
    bundle_distribution,
    minimum_distribution,
    tabulate,
)
from jaxfair.eval.float64.shared import ListedStates, listed_states
from jaxfair.eval.realised import utilities_in
from jaxfair.model.instance import Instance
from jaxfair.model.lowering import as_stated, problem_of
from jaxfair.model.problem import Problem

_MOST_TABLED_OBJECTS = 20  # The table of states doubles with each object.
_PIECES_AT_ONCE = 128  # How many conditional distributions are merged in one sort.


class Distributions(NamedTuple):
    """The distributions of one allocation's utilities."""

    agents: dict[str, Distribution]  # By name, and as received: not divided by the entitlements.
    worst_off: Distribution  # Of the least utility, after dividing by the entitlements.


class StateTable(NamedTuple):
    """All states. With independent objects, bit `o` of a state's number says if `o` is good."""

    quality: Float[np.ndarray, "states objects"]
    probs: Float[np.ndarray, " states"]
    utilities: Float[np.ndarray, "states agents"] | None


def distributions(instance: Instance, allocation: Any) -> Distributions:
    """The exact distribution of each agent's utility, and of the least of them, in float64.

    Args:
        instance: An `Instance`.
        allocation: Each object's agent, or -1 for no one. It may also be `{agent: objects}`.

    Returns:
        `agents`, a `Distribution` for each agent's name, and `worst_off`, the `Distribution` of
        `min_a U[a] / entitlements[a]`. The mean of that one is `ucp`.

    Raises:
        TooLargeError: If a utility has more than about four million outcomes.

    >>> import jaxfair as jf
    >>> paper = jf.Instance([[10, 2, 4, 7], [3, 8, 4, 10]], [0.8, 0.5, 0.5, 0.2])
    >>> agents, worst_off = jf.distributions(paper, [1, 0, 0, 1])
    >>> agents["agent0"].values.tolist()
    [0.0, 2.0, 4.0, 6.0]
    >>> print(f"{worst_off.mean:.2f} {worst_off.chance_of_nothing:.2f}")
    1.88 0.37
    """
    try:
        parts, worst_off = outcomes(problem_of(instance), one_lowered(instance, allocation))
    except TooLargeError as error:
        remedy = "Use monte_carlo." if instance.copies else "Round the weights to fewer digits."
        raise TooLargeError(f"{error} {remedy}") from None
    return Distributions(dict(zip(instance.agents, parts, strict=True)), worst_off)


def outcomes(
    problem: Problem, allocation: Allocation, most: int = MOST_OUTCOMES
) -> tuple[list[Distribution], Distribution]:
    """`distributions` for a problem. Raises `TooLargeError` past `most` outcomes of a utility."""
    received = Holdings(problem, allocation, raw=True)
    if scenarios := problem.risk.scenarios:
        utilities = received.in_states(scenarios.quality)
        parts = [tabulate(own, scenarios.chances) for own in utilities]
        worst_off = tabulate((utilities / problem.shares[:, None]).min(axis=0), scenarios.chances)
    else:
        parts = [bundle_distribution(*bundle, most=most) for bundle in received.bundles()]
        if problem.risk.is_independent:
            pairs = zip(parts, problem.shares, strict=True)
            scaled = [Distribution(part.values / share, part.probs) for part, share in pairs]
            worst_off = minimum_distribution(scaled)
        else:
            worst_off = _worst_off_over(listed_states(problem, allocation, most), most)
    return list(map(as_decimals, parts)), as_decimals(worst_off)


def _worst_off_over(states: ListedStates, most: int) -> Distribution:
    """The distribution of the least utility, as a mixture over the listed states."""
    if states.unlisted is None:
        pieces = ((1.0, tabulate(each.min(axis=0), chances)) for each, chances in states.tables)
    else:
        pieces = ((chance, minimum_distribution(parts)) for chance, parts in states.conditionals())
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
    """How likely a utility of 0 is.

    Returns:
        Each agent's chance, the chance that it befalls at least one agent, and whether the latter
        was sampled. It is sampled where the agents share too many events.
    """
    can_fail = problem.endowments == 0
    each = np.zeros(problem.n_agents)
    if not can_fail.any():
        return each, 0.0, False
    wanted = held(problem.raw_weights, allocation)[can_fail] > 0
    try:
        each[can_fail], anyone = problem.risk.chances_that_all_fail(wanted)
        return each, anyone, False
    except TooLargeError:
        # Shared events make agents fail together, so independence gives an upper bound.
        each[can_fail], at_most = problem.as_independent().risk.chances_that_all_fail(wanted)
        _, sampled = problem.sampled().risk.chances_that_all_fail(wanted)
        return each, float(np.clip(sampled, each.max(), at_most)), True


def state_table(instance: Instance, allocation: Any = None) -> StateTable:
    """Every state of the objects, or every scenario, as in the paper's Table 1.

    Args:
        instance: An `Instance` with scenarios, or with at most 20 objects.
        allocation: If given, one allocation whose utilities to list.

    Returns:
        NumPy arrays with an entry for each state: the objects' `quality`, the state's chance in
        `probs`, and the agents' `utilities` as received, which are None without an allocation.
        With independent objects, object `o` is good where bit `o` of the state's number is set.

    >>> import jaxfair as jf
    >>> table = jf.state_table(jf.Instance([[10, 2], [3, 8]], [0.8, 0.5]), [0, 1])
    >>> table.quality[1].tolist(), float(table.probs[1]), table.utilities[1].tolist()
    ([1.0, 0.0], 0.4, [10.0, 0.0])
    """
    if is_traced(problem := as_stated(instance)):
        raise InputError("state_table returns NumPy arrays. Call it outside jit, vmap and grad.")
    states = problem.risk.all_states(2**_MOST_TABLED_OBJECTS)
    if states is None:
        raise TooLargeError(
            f"The table of states stops at {_MOST_TABLED_OBJECTS} objects, and there are "
            f"{problem.n_objects}. Use distributions for what an allocation can come to."
        )
    quality, chances = map(np.asarray, states)
    utilities = None if allocation is None else utilities_in(instance, allocation, quality)
    return StateTable(quality, chances, utilities)
