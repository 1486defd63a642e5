"""The paper's Algorithm 2, a batch at a time.

1. Construct allocations at random.
2. Drop those whose `uca` is below the best `ucp` so far, since `uca` bounds `ucp`.
3. Score the rest roughly, and keep the best in a stock.
4. From time to time, evaluate the stock exactly and empty it.

If the scorer is exact, no stock is needed.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Integer

from jaxfair.arrays import Allocations, Vector
from jaxfair.eval.batches.plain import Scorer
from jaxfair.eval.choices import expected_choice
from jaxfair.eval.float64.rounding import power_of_two_below, rounded_problem
from jaxfair.eval.mixed import mixed_set, mixed_values
from jaxfair.eval.sampling import sampled_values
from jaxfair.model.problem import Problem
from jaxfair.model.random import as_key
from jaxfair.search.context import Context, Steps
from jaxfair.search.greedy.construction import Construction, construct
from jaxfair.search.greedy.sampler import block_runs, phi_range
from jaxfair.search.settings import Greedy

_BLOCKS = 4  # The least blocks of a step. Under `max_steps` it has so many on every machine.
_BLOCKS_PER_ACCELERATOR = 16
_STAND_IN_CELLS = 2048  # Of the grid that weights are rounded to if no exact kernel fits them.
_STAND_IN_SAMPLES = 2048  # For an allocation that no kernel fits at all.
_MOST_OBJECTS_FOR_TABLES = 14  # With more, a table of all bundles takes too long to build.


class Stock:
    """The `size` best distinct allocations of each `period` that are added, by a rough score."""

    def __init__(self, size: int, period: int, n_objects: int) -> None:
        self._size = size
        self._period = period
        self._seen = 0
        self.allocations: Allocations = np.zeros((0, n_objects), np.int8)
        self._scores: Vector = np.zeros(0)
        self._hash_factors = np.random.default_rng(0).integers(2**63, size=n_objects)

    def add(self, batch: Allocations, scores: Vector) -> Integer[np.ndarray, "due objects"]:
        """Takes allocations in order, and returns the stock of each period that they complete."""
        arrivals = (self._seen + np.arange(len(batch))) // self._period
        periods = np.append(np.zeros(len(self.allocations), int), arrivals)
        open_period, self._seen = divmod(self._seen + len(batch), self._period)
        batch = np.concatenate([self.allocations, batch])
        scores = np.append(self._scores, scores)
        # One sort serves all the periods that this batch spans.
        _, distinct = np.unique(batch @ self._hash_factors + periods, return_index=True)
        order = distinct[np.lexsort((-scores[distinct], periods[distinct]))]
        ranks = np.arange(len(order)) - np.searchsorted(periods[order], periods[order])
        kept = order[ranks < self._size]
        is_due = periods[kept] < open_period
        self.allocations, self._scores = batch[kept[~is_due]], scores[kept[~is_due]]
        return batch[kept[is_due]]


class _Scored(NamedTuple):
    allocations: Allocations
    scores: Vector


class _Ranker:
    """Filters and scores batches, and offers the best allocation to the context."""

    def __init__(self, context: Context, settings: Greedy) -> None:
        problem = context.problem
        self._context = context
        self._settings = settings
        self._key = as_key(int(context.rng.integers(2**32)))
        self._ex_ante = expected_choice(problem)
        self._scorer = self._exact = _scorer(context, problem)
        if not self._scorer.choices() and problem.has_curves:
            reach = problem.weights.max(axis=0).sum() / problem.n_agents + problem.endowments.min()
            unit = power_of_two_below(reach / _STAND_IN_CELLS)
            self._exact = _scorer(context, rounded_problem(problem, unit, np.ceil))

    @property
    def exact_nanoseconds(self) -> float:
        """Roughly what `evaluate` takes for one allocation."""
        return min((choice.nanoseconds for choice in self._exact.choices()), default=1e5)

    def evaluate(self, batch: Allocations) -> _Scored:
        """Exact values where a kernel fits, or else those on a grid, or else sampled ones."""
        values = self._exact.compiled(batch)
        if len(declined := np.flatnonzero(values < 0)):
            values[declined] = self._sampled(batch[declined], _STAND_IN_SAMPLES)
        return _Scored(batch, values)

    def screen(self, batch: Allocations) -> _Scored:
        """The allocations that pass the filter on `uca`, with the scores of the chosen scorer."""
        context, settings = self._context, self._settings
        if context.problem.welfare.is_concave:  # Only then does `uca` bound `ucp`.
            passes = self._scorer.run(self._ex_ante, batch) >= context.value.lower * (1 - 1e-5)
            batch = batch.compress(passes, axis=0)
        if settings.scorer == "exact":
            return self.evaluate(batch)
        if settings.scorer == "mixed":
            random = mixed_set(self._scorer.problem, settings.mixed_size, settings.mixed_rule)
            return _Scored(batch, mixed_values(self._scorer, batch, random))
        return _Scored(batch, self._sampled(batch, settings.samples))

    def offer_best(self, *evaluated: _Scored) -> None:
        self._context.stats["exact_evaluations"] += sum(len(part.scores) for part in evaluated)
        batch, values = max(evaluated, key=lambda part: part.scores.max(initial=-1))
        if values.max(initial=-1) > self._context.value.lower * (1 - 1e-6):
            self._context.offer(batch[values.argmax()])

    def _sampled(self, batch: Allocations, samples: int) -> Vector:
        return sampled_values(self._scorer, batch, self._key, samples)[:, 0]


def _scorer(context: Context, problem: Problem) -> Scorer:
    underflows = context.value.middle < 1e-20 * max(1.0, problem.weights.max())
    tables = problem.n_objects <= _MOST_OBJECTS_FOR_TABLES
    return Scorer(problem, context.where, double=bool(underflows), tables=tables)


def greedy(context: Context, settings: Greedy, share: float = 1.0) -> Steps:
    """Searches for this share of the budget that is left. Each step constructs one batch."""
    problem, where, ranker = context.problem, context.where, _Ranker(context, settings)
    is_exact = settings.scorer == "exact"
    if settings.runs:
        runs_per_block = -(-settings.runs // _BLOCKS)
    else:
        runs_per_block = block_runs(problem, ranker.exact_nanoseconds if is_exact else 0.0)
    by_weight = settings.favourite == "weight"
    plan = Construction.build(problem, phi_range(settings.phi), by_weight, runs_per_block)
    plan = where.replicate(plan)
    capacity = where.workers * (1 if where.is_cpu else _BLOCKS_PER_ACCELERATOR)
    blocks = _BLOCKS if context.budget.steps else max(_BLOCKS, capacity)
    tiles = blocks * max(1, runs_per_block // plan.width)
    period = min(settings.stock_size * settings.exact_interval, 2**62)
    stock = Stock(settings.stock_size, period, problem.n_objects)
    spent = context.budget.part(share)

    def construct_and_screen(seeds: np.ndarray) -> _Scored:
        return ranker.screen(where.run_lanes(construct, plan, seeds).reshape(-1, problem.n_objects))

    while spent() < 1:
        seeds = np.array_split(context.seeds(tiles), min(blocks, where.streams))
        parts = where.each(construct_and_screen, seeds)
        context.stats["constructions"] += tiles * plan.width
        if not is_exact:
            due = stock.add(*map(np.concatenate, zip(*parts, strict=True)))
            parts = [ranker.evaluate(due)]
        ranker.offer_best(*parts)
        try:
            yield
        except GeneratorExit:  # The budget is spent, or Ctrl-C came.
            break
    ranker.offer_best(ranker.evaluate(stock.allocations))
