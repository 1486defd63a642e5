"""The usual checks of fair division: proportionality, envy-freeness and EF1.

Each is weighted by the entitlements. Endowments and constraints do not count.
"""

import contextlib
import functools
import itertools
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Integer, Shaped

from jaxfair.arrays import Allocation, Matrix, Vector
from jaxfair.errors import TooLargeError
from jaxfair.eval.float64.distribution import bundle_distribution
from jaxfair.model.instance import Instance
from jaxfair.model.lowering import lowering_of, problem_of
from jaxfair.model.problem import Problem
from jaxfair.model.risk import States

_SLACK = 1 - 1e-9  # An equality that rounding broke still counts as met.
# How far the chance of a share is computed exactly. Past any of these, it is sampled.
_MOST_STATES = 2**14  # To enumerate, with any_of groups.
_MOST_OUTCOMES = 2**18  # Of one bundle's distribution, without them.
_MOST_WORK = 2 * 10**8  # Those outcomes times the number of weights.
# A sample has as many states as this much work pays for, at one pass over the weights for each.
_SAMPLED_WORK = 3 * 10**8
_DRAWING_PASSES = 15  # Drawing a state costs as much as so many agents' weights.
_FEWEST_DRAWS, _MOST_DRAWS = 1000, 40_000

_Selection = Bool[np.ndarray, " objects"]
_Holdings = Bool[np.ndarray, "agents objects"]
_GroupWeights = Float[np.ndarray, "_agents members"]
_EVERYONE = slice(None)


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
    holders = np.flatnonzero(holds.any(axis=1))  # Nobody envies the others.
    own, envy = np.zeros(instance.n_agents), np.zeros((2, len(holders), instance.n_agents), bool)
    for holder in holders:
        own[holder] = _worth(problem, holds[holder], [holder])[0, 0]
    for number, holder in enumerate(holders):
        scaled = _worth(problem, holds[holder]) / problem.shares[holder]
        envy[:, number] = _SLACK * scaled > own / problem.shares
    due = _worth(problem, goods)[0] * problem.shares / instance.n_agents
    chances, is_sampled = _chances_of_share(problem, holds, goods)
    names = np.array(instance.agents, object)[holders]
    return [
        Fairness(
            proportional_share=due[agent],
            is_proportional=own[agent] >= _SLACK * due[agent],
            envies=names[envy[0, :, agent]].tolist(),
            envies_beyond_one=names[envy[1, :, agent]].tolist(),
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


def _worth(
    problem: Problem, bundle: _Selection, agents: list[np.integer] | slice = _EVERYONE
) -> Float[np.ndarray, "2 _agents"]:
    """What the agents expect from the bundle, and from it less the object each would miss most."""
    alone, held_groups = problem.any_of.split(np.where(bundle, 0, -1))
    weights, scenarios = problem.raw_weights[agents], problem.risk.scenarios
    gains = weights[:, alone == 0] * problem.probs[alone == 0]
    worth, most_missed = gains.sum(axis=1), gains.max(axis=1, initial=0)
    for _, members in held_groups:
        if scenarios:
            mean, missed = _group_in_scenarios(weights[:, members], members, scenarios)
        else:
            mean, missed = _group_by_chances(weights[:, members], problem.probs[members])
        worth, most_missed = worth + mean, np.maximum(most_missed, missed)
    return np.stack([worth, worth - most_missed])


def _group_by_chances(weights: _GroupWeights, probs: Vector) -> tuple[Vector, Vector]:
    """Each agent's mean from an `any_of` group, and the most that losing one member would cost."""
    order = np.argsort(weights, axis=1)
    mean = missed = np.zeros(len(weights))
    # From the least member up: each one, if good, replaces whatever those before it give.
    for weight, prob in zip(np.take_along_axis(weights, order, 1).T, probs[order].T, strict=True):
        gain = prob * (weight - mean)
        mean, missed = mean + gain, np.maximum(missed * (1 - prob), gain)
    return mean, missed


def _group_in_scenarios(
    weights: _GroupWeights, members: Integer[np.ndarray, " members"], scenarios: States
) -> tuple[Vector, Vector]:
    """The same under scenarios. Losing the best member costs its lead over the second."""
    pairs = list(zip(weights.T, scenarios.quality[:, members].T, strict=True))
    best = second = np.zeros((len(weights), len(scenarios.chances)))
    for utility in itertools.starmap(np.outer, pairs):
        best, second = np.maximum(best, utility), np.maximum(second, np.minimum(best, utility))
    leads = [(np.outer(*pair) - second).clip(0) @ scenarios.chances for pair in pairs]
    return best @ scenarios.chances, np.max(leads, axis=0)


def _chances_of_share(problem: Problem, holds: _Holdings, goods: _Selection) -> tuple[Vector, bool]:
    """Each agent's chance of its part of all that turns out good, and whether that is sampled."""
    parts, risk = _SLACK * problem.shares / problem.n_agents, problem.risk
    states = risk.all_states(_MOST_STATES) if problem.any_of else risk.scenarios
    if not (states or problem.any_of):  # Then what an agent has is independent of what it lacks.
        with contextlib.suppress(TooLargeError):
            chances = [
                _chance_of_part(problem, agent, holds[agent], goods, float(part))
                for agent, part in enumerate(parts)
            ]
            return np.clip(chances, 0, 1), False
    passes = problem.n_agents + _DRAWING_PASSES
    draws = min(max(_SAMPLED_WORK // passes // problem.n_objects, _FEWEST_DRAWS), _MOST_DRAWS)
    quality, odds = states or risk.sample(np.random.default_rng(0), draws)
    own = _utilities(problem, problem.raw_weights * holds, quality)
    everything = _utilities(problem, problem.raw_weights * goods, quality)
    return ((own >= parts[:, None] * everything) @ odds).clip(0, 1), not states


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
    sums = weights[:, alone == 0] @ quality[:, alone == 0].T
    for _, members in groups:
        agents = np.flatnonzero(weights[:, members].any(axis=1))
        each = (np.outer(weights[agents, member], quality[:, member]) for member in members)
        sums[agents] += functools.reduce(np.maximum, each)
    return sums
