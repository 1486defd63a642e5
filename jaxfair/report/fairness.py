"""The usual checks of fair division: proportionality, envy-freeness and EF1.

Each is weighted by the entitlements. Endowments and constraints do not count.
"""

import contextlib
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jaxfair.arrays import Allocation, Matrix, Vector
from jaxfair.errors import TooLargeError
from jaxfair.eval.float64.bundles import mean_of_best
from jaxfair.eval.float64.distribution import bundle_distribution
from jaxfair.model.instance import Instance
from jaxfair.model.lowering import lowering_of, problem_of
from jaxfair.model.problem import Problem

_SLACK = 1 - 1e-9  # An equality that rounding broke still counts as met.
# How far the chance of a share is computed exactly. Past any of these, it is sampled.
_MOST_STATES = 2**14  # To enumerate, with any_of groups.
_MOST_OUTCOMES = 2**18  # Of one bundle's distribution, without them.
_MOST_WORK = 2 * 10**8  # Those outcomes times the number of weights.

_Selection = Bool[np.ndarray, " objects"]
_Holdings = Bool[np.ndarray, "agents objects"]


class Fairness(NamedTuple):
    """The checks for one agent."""

    proportional_share: float  # Its part of what it expects from all the objects.
    is_proportional: bool
    envies: list[str]
    envies_beyond_one: list[str]  # Even without the best object in the other's bundle.
    chance_of_share: float  # That it gets its part of all that turns out good.
    is_sampled: bool  # Whether that chance is.


def fairness(instance: Instance, allocation: Allocation) -> list[Fairness]:
    """The checks for each agent."""
    problem = problem_of(instance)
    goods, holds = _holdings(instance, allocation)
    # `worth[a, b]` is what agent `a` expects from the bundle of `b`.
    worth, less_one = np.stack([_worth_to_each(problem, bundle) for bundle in holds], axis=-1)
    own = worth.diagonal()
    due = _worth_to_each(problem, goods)[0] * problem.shares / instance.n_agents
    envy, envy_beyond_one = (
        _SLACK * other / problem.shares > (own / problem.shares)[:, None]
        for other in (worth, less_one)
    )
    chances, is_sampled = _chances_of_share(problem, holds, goods)
    names = np.array(instance.agents, object)
    return [
        Fairness(
            proportional_share=due[agent],
            is_proportional=own[agent] >= _SLACK * due[agent],
            envies=list(names[envy[agent]]),
            envies_beyond_one=list(names[envy_beyond_one[agent]]),
            chance_of_share=chances[agent],
            is_sampled=is_sampled,
        )
        for agent in range(instance.n_agents)
    ]


def _holdings(instance: Instance, allocation: np.ndarray) -> tuple[_Selection, _Holdings]:
    """The columns that stand for objects, and those of them that each agent holds.

    Every copy of an object counts as its first column, since a second copy is worth nothing.
    """
    problem, lowering = problem_of(instance), lowering_of(instance)
    owners = lowering.of_objects(allocation)
    places = np.flatnonzero(allocation >= 0)
    places = places[(owners[places] >= 0) & problem.raw_weights[:, places].any(axis=0)]
    holds = np.zeros(problem.raw_weights.shape, bool)
    holds[owners[places], lowering.columns[lowering.sources[places]]] = True
    return np.isin(np.arange(problem.n_objects), lowering.columns), holds


def _worth_to_each(problem: Problem, bundle: _Selection) -> tuple[Vector, Vector]:
    """What each agent expects from the bundle, and from it less the object it would miss most."""
    alone, held_groups = problem.any_of.split(np.where(bundle, 0, -1))
    gains = problem.raw_weights[:, alone == 0] * problem.probs[alone == 0]
    worth, most_missed = gains.sum(axis=1), gains.max(axis=1, initial=0)
    for (_, members), agent in itertools.product(held_groups, range(problem.n_agents)):
        weights = problem.raw_weights[agent]
        subsets = members, *(members[members != member] for member in members)
        full, *less_one = (mean_of_best(problem.risk, weights[some], some) for some in subsets)
        worth[agent] += full
        most_missed[agent] = max(most_missed[agent], full - min(less_one))
    return worth, worth - most_missed


def _chances_of_share(problem: Problem, holds: _Holdings, goods: _Selection) -> tuple[Vector, bool]:
    """Each agent's chance of its part of all that turns out good, and whether that is sampled."""
    parts = _SLACK * problem.shares / problem.n_agents
    if (
        states := problem.risk.all_states(_MOST_STATES)
        if problem.any_of
        else problem.risk.scenarios
    ):
        own = _utilities(problem, problem.raw_weights * holds, states.quality)
        everything = _utilities(problem, problem.raw_weights * goods, states.quality)
        return ((own >= parts[:, None] * everything) @ states.chances).clip(0, 1), False
    if not problem.any_of:  # Then what an agent has is independent of what it lacks.
        with contextlib.suppress(TooLargeError):
            chances = [
                _chance_of_part(problem, agent, holds[agent], goods, float(part))
                for agent, part in enumerate(parts)
            ]
            return np.clip(chances, 0, 1), False
    return _chances_of_share(problem.sampled(), holds, goods)[0], True


def _chance_of_part(
    problem: Problem, agent: int, bundle: _Selection, goods: _Selection, part: float
) -> float:
    """The chance that `own >= part * (own + rest)`, where the two utilities are independent."""
    most = min(_MOST_OUTCOMES, _MOST_WORK // problem.raw_weights.size)
    rest, own = (
        bundle_distribution(problem.raw_weights[agent, some], problem.probs[some], most=most)
        for some in (goods & ~bundle, bundle)
    )
    return own.probs @ (1 - rest.survival(own.values * ((1 - part) / part)))


def _utilities(
    problem: Problem, weights: Matrix, quality: Shaped[np.ndarray, "states objects"]
) -> Float[np.ndarray, "agents states"]:
    """Each agent's utility in each state, if it holds all that it has a weight for."""
    alone, groups = problem.any_of.split(np.where(weights.any(axis=0), 0, -1))
    sums = (weights * (alone == 0)) @ quality.T
    for (_, members), agent in itertools.product(groups, range(len(weights))):
        sums[agent] += (quality[:, members] * weights[agent, members]).max(axis=1)
    return sums
