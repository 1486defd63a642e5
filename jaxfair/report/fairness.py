"""The usual checks of fair division, weighted by the entitlements, on the objects one by one."""

from typing import NamedTuple

import numpy as np

from jaxfair.arrays import Allocation, Vector
from jaxfair.errors import TooLargeError
from jaxfair.eval.float64.distribution import bundle_distribution
from jaxfair.model.instance import Instance, as_stated, lots_of
from jaxfair.model.problem import Problem
from jaxfair.report.outlook import sampled

_SLACK = 1 - 1e-9  # A tie that rounding broke still counts as met.
_WORK = 2 * 10**8


class Fairness(NamedTuple):
    proportional_share: float  # Of the agent's expected value of all the objects.
    is_proportional: bool
    envies: list[str]
    envies_beyond_one: list[str]  # Even without the other's best object.
    chance_of_share: float  # Of its share of all that turns out good.
    is_sampled: bool


def fairness(instance: Instance, allocation: Allocation) -> list[Fairness]:
    problem = as_stated(instance)
    expected, shares = problem.worth * problem.probs, problem.shares
    holds, places = np.zeros(expected.shape, bool), np.flatnonzero(allocation >= 0)
    holds[allocation[places], list(map(lots_of(instance).object_at, places))] = True
    views = [expected[:, own] for own in holds]
    worth = np.stack([view.sum(axis=1) for view in views], axis=1)
    best = np.stack([view.max(axis=1, initial=0) for view in views], axis=1)
    own, due = worth.diagonal(), expected.sum(axis=1) * shares / instance.n_agents
    envy, strong = (
        _SLACK * other / shares > (own / shares)[:, None] for other in (worth, worth - best)
    )
    chances, is_sampled = _chances_of_share(problem, holds)
    names = np.array(instance.agents, object)
    return [
        Fairness(
            due[a],
            own[a] >= _SLACK * due[a],
            list(names[envy[a]]),
            list(names[strong[a]]),
            chances[a],
            is_sampled,
        )
        for a in range(instance.n_agents)
    ]


def _chances_of_share(problem: Problem, holds: np.ndarray) -> tuple[Vector, bool]:
    parts = _SLACK * problem.shares / problem.n_agents
    if rows := problem.risk.rows:
        margins = (problem.worth * holds - parts[:, None] * problem.worth) @ rows.quality.T
        return ((margins >= 0) @ rows.chances).clip(0, 1), False
    most, chances = min(2**18, _WORK // problem.worth.size), []
    try:
        for agent, (weights, part) in enumerate(zip(problem.worth, parts, strict=True)):
            rest, mine = (
                bundle_distribution(weights[mask], problem.probs[mask], most=most)
                for mask in (~holds[agent], holds[agent])
            )
            chances.append(mine.probs @ (1 - rest.survival(mine.values * (1 - part) / part)))
    except TooLargeError:
        return _chances_of_share(sampled(problem), holds)[0], True
    return np.clip(chances, 0, 1), False
