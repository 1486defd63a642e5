"""The usual checks of fair division, weighted by the entitlements. Endowments do not count."""

import contextlib
import itertools
from typing import NamedTuple

import numpy as np

from jaxfair.arrays import Allocation, Matrix, Vector
from jaxfair.errors import TooLargeError
from jaxfair.eval.float64.bundles import mean_of_best
from jaxfair.eval.float64.distribution import bundle_distribution
from jaxfair.model.any_of import Columns
from jaxfair.model.instance import Instance
from jaxfair.model.lowering import lowering_of, problem_of
from jaxfair.model.problem import Problem

_SLACK = 1 - 1e-9  # A tie that rounding broke still counts as met.
_WORK = 2 * 10**8
_MOST_STATES = 2**14


class Fairness(NamedTuple):
    proportional_share: float  # Of the agent's expected value of all the objects.
    is_proportional: bool
    envies: list[str]
    envies_beyond_one: list[str]  # Even without the other's best object.
    chance_of_share: float  # Of its share of all that turns out good.
    is_sampled: bool


def fairness(instance: Instance, allocation: Allocation) -> list[Fairness]:
    problem, lots = problem_of(instance), lowering_of(instance)
    goods, owners = np.unique(lots.columns), lots.of_objects(allocation)
    holds, places = np.zeros(problem.raw_weights.shape, bool), np.flatnonzero(allocation >= 0)
    places = places[(owners[places] >= 0) & problem.raw_weights[:, places].any(axis=0)]
    holds[owners[places], lots.columns[lots.sources[places]]] = True
    views = [_worth_to_each(problem, np.flatnonzero(own)) for own in holds]
    worth, less_one = (np.stack(side, axis=1) for side in zip(*views, strict=True))
    shares = problem.shares
    own, due = worth.diagonal(), _worth_to_each(problem, goods)[0] * shares / instance.n_agents
    envy, strong = (
        _SLACK * other / shares > (own / shares)[:, None] for other in (worth, less_one)
    )
    chances, is_sampled = _chances_of_share(problem, holds, goods)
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


def _worth_to_each(problem: Problem, items: Columns) -> tuple[Vector, Vector]:
    """Each agent's expected utility of these lots, and of them less the one it would miss most."""
    alone, lots = problem.any_of.split(np.isin(np.arange(problem.n_objects), items) - 1)
    gains = problem.raw_weights[:, alone == 0] * problem.probs[alone == 0]
    worth, most = gains.sum(axis=1), gains.max(axis=1, initial=0)
    for (_, lot), (agent, weights) in itertools.product(lots, enumerate(problem.raw_weights)):
        parts = lot, *(lot[lot != item] for item in lot)
        whole, *less_one = (mean_of_best(problem.risk, weights[part], part) for part in parts)
        worth[agent] += whole
        most[agent] = max(most[agent], whole - min(less_one))
    return worth, worth - most


def _chances_of_share(problem: Problem, holds: np.ndarray, goods: Columns) -> tuple[Vector, bool]:
    parts, risk = _SLACK * problem.shares / problem.n_agents, problem.risk
    is_good = np.isin(np.arange(problem.n_objects), goods)
    if rows := risk.all_states(_MOST_STATES) if problem.any_of else risk.scenarios:
        mine, everything = (
            _in_each_state(problem, problem.raw_weights * mask, rows.quality)
            for mask in (holds, is_good)
        )
        return ((mine >= parts[:, None] * everything) @ rows.chances).clip(0, 1), False
    most, chances = min(2**18, _WORK // problem.raw_weights.size), []
    # With attempts, what an agent has and what it lacks are not independent.
    with contextlib.suppress(TooLargeError):
        for agent, weights in enumerate(() if problem.any_of else problem.raw_weights):
            rest, own = (
                bundle_distribution(weights[mask], problem.probs[mask], most=most)
                for mask in (is_good & ~holds[agent], holds[agent])
            )
            odds = (1 - parts[agent]) / parts[agent]
            chances.append(own.probs @ (1 - rest.survival(own.values * odds)))
    if len(chances) == problem.n_agents:
        return np.clip(chances, 0, 1), False
    return _chances_of_share(problem.sampled(), holds, goods)[0], True


def _in_each_state(problem: Problem, weights: Matrix, quality: Matrix) -> Matrix:
    """`[n, s]` utilities, if each agent has all that it has a weight for."""
    alone, lots = problem.any_of.split(np.where(weights.any(axis=0), 0, -1))
    sums = (weights * (alone == 0)) @ quality.T
    for (_, lot), agent in itertools.product(lots, range(len(weights))):
        sums[agent] += (quality[:, lot] * weights[agent, lot]).max(axis=1)
    return sums
