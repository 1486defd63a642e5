"""Builds the tables that bound every way to share a set of objects among the remaining agents."""

import dataclasses
import math
from collections.abc import Generator

import numpy as np

from jaxfair.arrays import AnyArray, Index, Vector
from jaxfair.model.grid import find_grid
from jaxfair.model.problem import Problem
from jaxfair.runtime.devices import one_cpu
from jaxfair.runtime.native import aligned_zeros
from jaxfair.search.bounds.tuning import Outlook, Tuner
from jaxfair.search.context import TIE, Context, Work
from jaxfair.search.exact.bundle_tables import (
    BLOCK,
    LOW_BITS,
    MOST_SPAN,
    Weights,
    best_splits,
    bundle_table,
)
from jaxfair.search.exact.masks import MaskAccounts
from jaxfair.search.exact.screening import Screen
from jaxfair.search.exact.symmetry import twin_agents, twin_objects
from jaxfair.search.horizon import horizon

CELLS = 16
_REACH = 0.85  # Of the horizon. The tail cell bounds the rest well enough.
_MOST_OBJECTS = 26
_LEAST_SCREENED_OBJECTS = 18
_SHARE_PAST_SCREEN = 0.25
_SWEEPS = 400
_HIGHS_PER_CALL = 128
_PAIRS_PER_CALL = 2**15
_SECONDS_PER_SPLIT = 1.2e-9
_SECONDS_PER_BUNDLE = 3e-7


def table_seconds(problem: Problem, memory_limit: float) -> float:
    """A rough time for the tables on one core: infinite if they do not apply or do not fit."""
    n_agents = problem.n_agents
    bits = max(int(problem.expected.any(axis=0).sum()), LOW_BITS + 1)
    if not (problem.welfare.poorest_only and problem.has_curves) or bits > _MOST_OBJECTS:
        return np.inf
    # Two tables, the worth and the status of each bundle for each agent, and the open nodes.
    per_mask = n_agents * (8 * CELLS + 24 + 4 * n_agents) + 4 * CELLS + 64
    if 2**bits * per_mask + 2**25 > memory_limit:
        return np.inf
    layers: float = max(0, n_agents - (1 if problem.constraint_matrix else 2))
    layers *= (
        _SHARE_PAST_SCREEN if _is_screened(problem, bits) and not problem.constraint_matrix else 1
    )
    return _SECONDS_PER_SPLIT * layers * 3.0**bits + _SECONDS_PER_BUNDLE * n_agents * 2.0**bits


def _is_screened(problem: Problem, bits: int) -> bool:
    """Whether prices would save more time than their compiling takes."""
    return bits >= _LEAST_SCREENED_OBJECTS and problem.n_agents > 2


@dataclasses.dataclass
class BundleBound:
    """Agents are in `agents`' order, and bit `i` of a mask is object `items[i]`."""

    context: Context

    def __post_init__(self) -> None:
        problem = self.context.problem
        gains, objects = problem.expected, twin_objects(problem)
        self.agents, self.same_agent = twin_agents(problem)
        wanted = gains.sum(axis=0)[objects.order] > 0
        # The least valuable are the low bits, so that the bundles of one block are much alike.
        self.items = objects.order[wanted][::-1]
        twins = objects.same_as_before[wanted][:0:-1]
        self.twin_objects = np.int32((twins << np.arange(len(twins))).sum())
        self.bits = max(len(self.items), LOW_BITS + 1)
        self.accounts = MaskAccounts(problem, self.items)
        self.raw_weights = [self._worth(agent, gains[agent]) for agent in self.agents]
        self.own: list[AnyArray] = []
        self.rest: list[AnyArray] = []

    def alive(self, level: int) -> np.ndarray:
        """A bundle must be feasible, and worth more on expectation than the best value so far."""
        return self.raw_weights[level] > self.context.value.lower * (1 + TIE)

    def build(self) -> Work:
        """Fills `own[k]` for agent k alone, and `rest[k]` for the best of the agents after it."""
        problem, where = self.context.problem, one_cpu()
        self.unit, steps, span = _fine_grid(
            problem.weights[:, self.items], _REACH * horizon(self.context)
        )
        probs = self._padded(problem.probs[self.items])

        def table(level: int) -> AnyArray:
            own_steps = self._padded(steps[self.agents[level]])
            weights = Weights(own_steps, probs, span, self.alive(level), CELLS, problem.n_agents)
            return where.program(bundle_table)(where.replicate(weights), None).block_until_ready()

        for first in range(0, problem.n_agents, 2):
            self.own += where.each(table, range(problem.n_agents)[first : first + 2])
            yield _SECONDS_PER_BUNDLE * 2**self.bits
        screen = self._screen(span) if _is_screened(problem, self.bits) else None
        if screen:
            ratio = np.exp(screen.slack(range(0)).astype(float)).sum()
            self.context.tighten(self.context.value.upper * max(ratio, 1 + 2 * TIE))
            self.own = where.each(
                lambda k: screen.thinned(self.own[k], range(k, k + 1)), range(len(self.own))
            )
            yield 2 * _SECONDS_PER_BUNDLE * 2**self.bits
        # Without constraints the last agent takes all that is left.
        self.rest = [self.own[-1]]
        if problem.constraint_matrix:
            self.rest = [where.replicate(np.zeros(self.own[0].shape, np.float32))]
        for level in range(problem.n_agents - (1 if problem.constraint_matrix else 2), 0, -1):
            tables, counted = (self.own[level], self.rest[0]), range(level, problem.n_agents)
            surpluses = [np.ones((len(tables[0]) // BLOCK, CELLS), np.float32)] * 2
            if screen:
                surpluses = [screen.block_surpluses(table) for table in tables]
                surpluses[0] = surpluses[0] + screen.slack(counted)
            combined = yield from _combine((*tables, *where.replicate(surpluses)), bool(screen))
            self.rest.insert(0, screen.thinned(combined, counted) if screen else combined)

    def _screen(self, span: Index) -> Screen:
        context = self.context
        outlook, tuner = Outlook.of(context, self.unit * span / 2, 2 * CELLS), Tuner(context)
        cells = [min(2 * cell + 1, outlook.last_cell) for cell in range(CELLS)]
        tuned = one_cpu().each(lambda cell: tuner.object_prices(outlook, _SWEEPS, cell), cells)
        prices = np.minimum(np.transpose(tuned)[self.items], 30)
        prices = np.pad(prices, ((0, self.bits - len(prices)), (0, 0)))
        return Screen(prices, self.own, math.log(context.value.lower) - math.log(self.unit))

    def _padded(self, values: Vector) -> Vector:
        return np.pad(values, (0, self.bits - len(values))).astype(np.float32)

    def _worth(self, agent: int, gains: Vector) -> Vector:
        worth = np.zeros(2**self.bits)
        for bit, item in enumerate(self.items):
            grown = worth[: 2**bit] + gains[item]
            if self.context.problem.constraint_matrix:
                fits = self.accounts.admits(bit, np.arange(2**bit, dtype=np.int32), agent)
                grown[~fits | (gains[item] == 0)] = -np.inf
            worth[2**bit : 2 ** (bit + 1)] = grown
        return worth


def _fine_grid(weights: np.ndarray, reach: float) -> tuple[float, np.ndarray, np.int32]:
    """The step, the weights rounded up to whole steps, and the steps in a cell."""
    grid, most = find_grid(weights), (CELLS - 1) * MOST_SPAN
    if grid and reach / grid.unit <= most:
        unit, steps = grid
    else:
        unit = reach / most
        steps = np.ceil(weights / unit)
    span = np.int32(np.clip(np.ceil(reach / unit / (CELLS - 1)), 1, MOST_SPAN))
    return unit, np.minimum(steps, 1e30), span


def _combine(tables: tuple[AnyArray, ...], is_screened: bool) -> Generator[float, None, AnyArray]:
    where, kept = one_cpu(), _SHARE_PAST_SCREEN if is_screened else 1
    result = aligned_zeros((len(tables[0]) // BLOCK, BLOCK, CELLS), np.dtype(np.float32))
    highs = np.arange(len(result), dtype=np.int32)
    calls = (
        np.cumsum(2.0 ** np.bitwise_count(highs)) * kept // _PAIRS_PER_CALL
        + highs // _HIGHS_PER_CALL
    )
    parts = np.split(highs, np.flatnonzero(np.diff(calls)) + 1)

    def fill(part: np.ndarray) -> None:
        request = np.resize(part, min(_HIGHS_PER_CALL, len(highs))), np.int32(len(part))
        result[part] = np.asarray(where.program(best_splits)(tables, request))[: len(part)]

    for first in range(0, len(parts), 4):
        where.each(fill, parts[first : first + 4])
        splits = 3.0**LOW_BITS * 2.0 ** np.bitwise_count(np.concatenate(parts[first : first + 4]))
        yield kept * _SECONDS_PER_SPLIT * splits.sum() / 2
    return where.replicate(result.reshape(-1, CELLS))
