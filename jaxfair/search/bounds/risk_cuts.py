"""Cuts that see the risk.

Let any rule pick one agent in each state. The minimum is at most the picked agent's utility, so
`c[a, o] = w[a, o] · E[quality of o, where a is picked]` is a cut. A rule that picks whoever is
poorest under a good allocation gives low entries to that allocation. The rules are found by
fictitious play against fractional allocations, and each cut is computed exactly.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxfair.arrays import Allocation, Matrix, Vector
from jaxfair.model.problem import Problem

_ROUNDS = 96
_CELLS_PER_SPREAD = 8
_MOST_STEPS = 64


def risk_cuts(
    problem: Problem, prices: Vector, rng: np.random.Generator, has_time: Callable[[], bool]
) -> Float[np.ndarray, "cuts n l"]:
    gains = problem.expected
    weights = problem.weights * (gains > 0)
    average = prices[:, None] / prices.sum() * gains
    cuts: list[Matrix] = []
    while len(cuts) < _ROUNDS and has_time():
        bids = (average / np.maximum(average.max(axis=0), 1e-300)) ** 20 + 1e-100
        shares = bids / bids.sum(axis=0)
        if rows := problem.risk.rows:
            poorest = ((shares * weights) @ rows.quality.T).argmin(axis=0)
            chances = (poorest == np.arange(len(gains))[:, None]) * rows.chances
            picked = chances @ rows.quality
        else:
            picked = _picked_by_proxy(weights, problem.probs, shares, rng)
        cuts.append(weights * picked)
        average += (cuts[-1] - average) * 2 / (len(cuts) + 30)
    return np.array(cuts)


def _picked_by_proxy(
    weights: Matrix, probs: Vector, shares: Matrix, rng: np.random.Generator
) -> Matrix:
    """Stands in for the shares with whole bundles of the same means, which are independent."""
    n_agents, n_objects = weights.shape
    owners = (shares.cumsum(axis=0) < rng.random(n_objects)).sum(axis=0).clip(0, n_agents - 1)
    own = weights[owners, np.arange(n_objects)]
    own /= (top := own.max() or 1.0)
    spread = np.sqrt((own**2 * probs * (1 - probs)).sum() / n_agents)
    unit = max(spread / _CELLS_PER_SPREAD, 1 / _MOST_STEPS)
    steps = np.rint(own / unit).astype(int)
    means = (shares * weights) @ probs / top / unit
    offsets = means - np.bincount(owners, steps * probs, n_agents) + rng.random(n_agents)
    offsets = np.minimum(offsets - offsets.min(), steps.sum() + 1).astype(int)
    return chance_good_and_poorest(owners, steps, offsets, probs)


def chance_good_and_poorest(
    owners: Allocation, steps: np.ndarray, offsets: np.ndarray, probs: Vector
) -> Matrix:
    """`P(o is good and a has the least score)`, where a tie goes to the first agent.

    An agent's score is its offset plus the steps of its good objects.
    """
    n_agents = len(offsets)
    cells = int((offsets + np.bincount(owners, steps, n_agents)).max()) + 1
    members = [np.flatnonzero(owners == agent) for agent in range(n_agents)]
    tables = [
        _scores_given_each(steps[items], probs[items], offset, cells)
        for items, offset in zip(members, offsets, strict=True)
    ]
    masses = np.array([table[-1] for table in tables])
    at_least, above = _tails(masses)
    ones = np.ones((1, cells))
    earlier = np.cumprod(np.vstack([ones, above[:-1]]), axis=0)
    later = np.cumprod(np.vstack([ones, at_least[:0:-1]]), axis=0)[::-1]
    others = earlier * later
    result = np.empty((n_agents, len(owners)))
    for owner, (items, table) in enumerate(zip(members, tables, strict=True)):
        # Knowing that one of the owner's objects is good changes only the owner's factor.
        sides = zip(
            (slice(owner), slice(owner, None)), (at_least, above), _tails(table[:-1]), strict=True
        )
        for agents, before, after in sides:
            ratios = after / np.maximum(before[owner], 1e-290)
            result[agents, items] = (masses[agents] * others[agents]) @ ratios.T
        result[owner, items] = table[:-1] @ others[owner]
    # Underflow can only lose chance. Granting what is missing to every agent keeps the cut valid.
    return (result + np.maximum(1 - result.sum(axis=0), 0)) * probs


def _scores_given_each(steps: np.ndarray, probs: Vector, offset: int, cells: int) -> Matrix:
    """Row `i`: the distribution of the score given that object `i` is good. Last row: overall."""
    table = np.zeros((len(steps) + 1, cells))
    table[:, offset] = 1
    for index, (step, chance) in enumerate(zip(steps, probs, strict=True)):
        chances = np.full((len(table), 1), chance)
        chances[index] = 1
        moved = table[:, : cells - step] * chances
        table *= 1 - chances
        table[:, step:] += moved
    return table


def _tails(masses: Matrix) -> tuple[Matrix, Matrix]:
    """The chances of at least, and of more than, each score."""
    tails = np.zeros((len(masses), masses.shape[1] + 1))
    tails[:, -2::-1] = np.cumsum(masses[:, ::-1], axis=1)
    return tails[:, :-1], tails[:, 1:]
