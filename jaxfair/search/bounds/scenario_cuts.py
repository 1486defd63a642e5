"""Cuts that bring risk into the linear bound on the expected minimum, where states can be listed.

Pick one agent in each state, in any way. The minimum is at most the picked agent's utility, so
`c[a, o] = w[a, o] · E[quality of o, counted where a is picked]` is a cut in the sense of `linear`,
whose constant is the picked agent's expected endowment.
Picking whoever is poorest under a good allocation makes the cut tight there. The picks are found by
fictitious play against fractional allocations.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy import sparse

from jaxfair.arrays import Matrix, Vector
from jaxfair.model.problem import Problem
from jaxfair.model.risk import States
from jaxfair.search.bounds.linear import best_combination
from jaxfair.search.context import Context
from jaxfair.search.programs import Seconds, by_agent

_MARGIN = 1 + 1e-9  # Covers float64's rounding of the sums over the states.

# Larger problems get no such cuts. Given scenarios may be more than `_MOST_STATES`.
_MOST_WEIGHTS = 6000
_MOST_OBJECTS = 300
_MOST_STATES = 2**13

_ROUNDS = 96  # Of fictitious play. Each gives one cut.
_SHARPNESS = 20  # An object is shared out in proportion to this power of its entries.
_INERTIA = 30  # The linear bound's own cut counts as if so many rounds had been played before.

# Dense cuts are slow to solve for, so the program gets the means of runs of them.
_MOST_DENSE_ENTRIES = 12_000
_LEAST_DENSE_CUTS = 6
_PROGRAM_SECONDS = 0.3  # Kept back for that program, or a third of the time if that is less.


def add_scenario_bound(context: Context, seconds_left: Seconds) -> None:
    """For a small expected minimum whose objects are not independent, after `add_linear_bound`."""
    problem, gains = context.above_baseline, context.problem.expected
    states = None if problem.risk.is_independent else problem.risk.all_states(_MOST_STATES)
    applies = problem.welfare.poorest_only and problem.has_timing_effect
    is_small = gains.size <= _MOST_WEIGHTS and problem.n_objects <= _MOST_OBJECTS
    if not (states and applies and is_small) or context.agent_multipliers is None:
        return
    reserve = min(seconds_left() / 3, _PROGRAM_SECONDS)
    cuts, constants = _fictitious_play(
        problem, states, context.agent_multipliers, lambda: seconds_left() > reserve
    )
    if not len(cuts):
        return
    average = cuts[len(cuts) // 3 :].mean(axis=0)  # The first rounds are far from the solution.
    bound = average.max(axis=0).sum() + constants[len(cuts) // 3 :].mean()
    context.tighten_above_baseline(float(bound) * _MARGIN)
    n_runs = min(len(cuts), max(_LEAST_DENSE_CUTS, _MOST_DENSE_ENTRIES // gains.size))
    dense = sparse.csr_array([run.mean(axis=0).ravel() for run in np.array_split(cuts, n_runs)])
    all_cuts = sparse.vstack([by_agent(gains), dense], format="csr")
    means = [run.mean() for run in np.array_split(constants, n_runs)]
    all_constants = np.append(problem.endowments, means)
    if duals := best_combination(problem, all_cuts, all_constants, average, seconds_left):
        context.tighten_above_baseline(duals.bound * _MARGIN)


def _fictitious_play(
    problem: Problem, states: States, multipliers: Vector, has_time: Callable[[], bool]
) -> tuple[Float[np.ndarray, "cuts agents objects"], Float[np.ndarray, " cuts"]]:
    """Each round shares the objects out by the mean cut so far, and then picks the poorest."""
    weights = problem.weights
    average = multipliers[:, None] / multipliers.sum() * problem.expected
    cuts: list[Matrix] = []
    constants = []
    while len(cuts) < _ROUNDS and has_time():
        bids = (average / np.maximum(average.max(axis=0), 1e-300)) ** _SHARPNESS + 1e-100
        utilities = (bids / bids.sum(axis=0) * weights) @ states.quality.T
        poorest = (utilities + problem.endowments[:, None]).argmin(axis=0)
        chances = (poorest == np.arange(len(weights))[:, None]) * states.chances
        cuts.append(weights * (chances @ states.quality))
        constants.append(problem.endowments[poorest] @ states.chances)
        average += (cuts[-1] - average) * 2 / (len(cuts) + _INERTIA)
    return np.reshape(cuts, (-1, *weights.shape)), np.array(constants)
