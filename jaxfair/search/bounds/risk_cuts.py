"""Cuts that see the risk in scenarios.

Let any rule pick one agent in each scenario. The minimum is at most the picked agent's utility, so
`c[a, o] = w[a, o] · E[quality of o, where a is picked]` is a cut. A rule that picks whoever is
poorest under a good allocation gives low entries to that allocation. The rules are found by
fictitious play against fractional allocations.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxfair.arrays import Matrix, Vector
from jaxfair.model.problem import Problem
from jaxfair.model.risk import States

_ROUNDS = 96


def risk_cuts(
    problem: Problem, rows: States, prices: Vector, has_time: Callable[[], bool]
) -> Float[np.ndarray, "cuts n l"]:
    weights, average = problem.weights, prices[:, None] / prices.sum() * problem.expected
    cuts: list[Matrix] = []
    while len(cuts) < _ROUNDS and has_time():
        bids = (average / np.maximum(average.max(axis=0), 1e-300)) ** 20 + 1e-100
        poorest = ((bids / bids.sum(axis=0) * weights) @ rows.quality.T).argmin(axis=0)
        chances = (poorest == np.arange(len(weights))[:, None]) * rows.chances
        cuts.append(weights * (chances @ rows.quality))
        average += (cuts[-1] - average) * 2 / (len(cuts) + 30)
    return np.array(cuts)
