"""Agents who hold copies of one object depend on each other, so this goes through its states."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxfair.arrays import Allocation, Matrix, Vector
from jaxfair.errors import TooLargeError
from jaxfair.eval.float64.bundles import bundles, utilities
from jaxfair.eval.float64.distribution import Distribution, bundle_distribution
from jaxfair.model.problem import Problem
from jaxfair.model.risk import bit_table, state_chances

Block = tuple[Matrix, Vector]  # The agents' utilities in some states, and those states' chances.
_BLOCK = 2**12
_STATES_PER_OUTCOME = 128  # So many cost about as much as one outcome of a bundle.
_STATES_PER_CURVE = 2**15  # Or as the curve of one agent.
_MOST_IN_A_GROUP = 14


class Mixture(NamedTuple):
    """States, and what the agents get independently on top of each. That may be nothing."""

    blocks: Iterator[Block]
    private: list[Distribution] | None

    def cases(self) -> Iterator[tuple[float, list[Distribution]]]:
        for sums, chances in self.blocks:
            for offsets, chance in zip(sums.T, chances, strict=True):
                pairs = zip(self.private or (), offsets, strict=True)
                yield (
                    chance,
                    [Distribution(own.values + offset, own.probs) for own, offset in pairs],
                )


def mixture(problem: Problem, allocation: Allocation, most: int) -> Mixture:
    """Raises `TooLargeError` if that would cost more than bundles of `most` outcomes."""
    fates, weights = problem.risk.events, problem.weights
    groups = problem.any_of.labels if problem.any_of else fates
    groups = np.where(fates < 0, np.arange(len(fates)), groups[fates])
    is_held = (allocation >= 0) & (weights[allocation, np.arange(len(fates))] > 0)
    holders = np.bincount(fates[is_held] + 1, minlength=len(fates) + 1)[fates + 1]
    is_shared = is_held & np.isin(groups, groups[is_held & (fates >= 0) & (holders > 1)])
    is_random = (fates >= 0) & (problem.probs[fates] % 1 > 0)
    all_states, shared_states = (
        2.0 ** min(100, len(np.unique(fates[mask & is_random]))) for mask in (is_held, is_shared)
    )
    if min(all_states, _STATES_PER_CURVE * shared_states) > _STATES_PER_OUTCOME * most:
        raise TooLargeError("Agents who share copies depend on each other in too many states.")
    is_listed = is_held if all_states <= _STATES_PER_CURVE * shared_states else is_shared
    tables = [
        _table(problem, np.where(is_listed & (groups == group), allocation, -1), is_random)
        for group in np.unique(groups[is_listed])
    ]
    rest = bundles(problem, weights, np.where(is_held & ~is_listed, allocation, -1))
    private = None if is_listed is is_held else [bundle_distribution(*b, most=most) for b in rest]
    return Mixture(_blocks(tables, problem.n_agents), private)


def _table(problem: Problem, allocation: Allocation, is_random: np.ndarray) -> Block:
    """For the copies of one object, or for one group of attempts."""
    fates, columns = problem.risk.events, np.flatnonzero(allocation >= 0)
    random = np.unique(fates[columns[is_random[columns]]])
    if len(random) > _MOST_IN_A_GROUP:
        raise TooLargeError("Agents who share copies have too many attempts at one target.")
    quality = np.zeros((2 ** len(random), len(fates)), np.float32)
    for column in columns:
        fate = column if fates[column] < 0 else fates[column]
        bits = bit_table(problem.probs[random])[random == fate]
        quality[:, column] = bits[0] if len(bits) else problem.probs[fate]
    sums = utilities(problem, problem.weights, allocation, quality)
    return sums, state_chances(problem.probs[random])


def _blocks(tables: list[Block], n_agents: int) -> Iterator[Block]:
    """Every combination of the tables' states: those of the first few, for each of the rest."""
    halves = [(np.zeros((n_agents, 1)), np.ones(1))] * 2
    size = max(_BLOCK, math.isqrt(math.prod(len(chances) for _, chances in tables)))
    for sums, chances in tables:
        half = int(len(halves[0][1]) >= size)
        halves[half] = (
            (halves[half][0][:, None] + sums[:, :, None]).reshape(n_agents, -1),
            np.outer(chances, halves[half][1]).ravel(),
        )
    (low, low_chances), (high, high_chances) = halves
    for offsets, chance in zip(high.T, high_chances, strict=True):
        yield low + offsets[:, None], chance * low_chances
