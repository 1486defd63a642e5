"""The paper's Algorithm 2: construct, filter on `uca`, stock the best, evaluate the stock."""

import numpy as np

from jaxfair.arrays import Allocations, Vector
from jaxfair.eval.batches.plain import Scorer
from jaxfair.eval.float64.exact import power_of_two_below, rounded_problem
from jaxfair.eval.mixed import mixed_set, mixed_values
from jaxfair.eval.planner import expected_step
from jaxfair.eval.sampling import sampled_values
from jaxfair.model.problem import Problem
from jaxfair.model.random import as_key
from jaxfair.search.context import Context, Steps
from jaxfair.search.greedy.construction import Construction, construct
from jaxfair.search.greedy.sampler import block_runs, phi_range
from jaxfair.search.settings import Greedy

_LANES = 4
_STAND_IN_CELLS = 2048


class Stock:
    """The best distinct allocations by rough score, handed over after every `period` of them."""

    def __init__(self, size: int, period: int, n_objects: int) -> None:
        self.size, self.period, self.seen = size, period, 0
        self.rows: Allocations = np.zeros((0, n_objects), np.int8)
        self.scores: Vector = np.zeros(0)
        self._salt = np.random.default_rng(0).integers(2**63, size=n_objects)

    def add(self, rows: Allocations, scores: Vector) -> Allocations:
        """Takes allocations in order, and returns those that fell due for exact evaluation."""
        periods = np.append(
            np.zeros(len(self.rows), int), (self.seen + np.arange(len(rows))) // self.period
        )
        current, self.seen = divmod(self.seen + len(rows), self.period)
        rows, scores = np.concatenate([self.rows, rows]), np.append(self.scores, scores)
        # One sort serves all the periods that this batch spans.
        distinct = np.unique(rows @ self._salt + periods, return_index=True)[1]
        order = distinct[np.lexsort((-scores[distinct], periods[distinct]))]
        kept = order[
            np.arange(len(order)) - np.searchsorted(periods[order], periods[order]) < self.size
        ]
        due = periods[kept] < current
        self.rows, self.scores = rows[kept[~due]], scores[kept[~due]]
        return rows[kept[due]]


class Judge:
    """Ranks batches: exactly where a kernel fits, else on a grid, else by sampling."""

    def __init__(self, context: Context) -> None:
        problem = context.problem
        self.context, self.key = context, as_key(int(context.rng.integers(2**32)))
        self.scorer = self._exact = self._scorer(context, problem)
        if not self.scorer.steps(0) and problem.has_curves:
            reach = problem.weights.max(axis=0).sum() / problem.n_agents
            step = power_of_two_below(reach / _STAND_IN_CELLS)
            self._exact = self._scorer(context, rounded_problem(problem, step, np.ceil))

    @staticmethod
    def _scorer(context: Context, problem: Problem) -> Scorer:
        underflows = context.value.middle < 1e-20 * max(1.0, problem.weights.max())
        tables = problem.n_objects <= 14  # A larger one takes too long to build.
        return Scorer(problem, context.where, double=underflows, tables=tables)

    @property
    def nanoseconds(self) -> float:
        return min((step.nanoseconds for step in self._exact.steps(0)), default=1e5)

    def exact(self, rows: Allocations) -> Vector:
        values = self._exact.compiled(rows)
        if len(left := np.flatnonzero(values < 0)):
            values[left] = sampled_values(self.scorer, rows[left], self.key, 2048)[:, 0]
        return values

    def offer_best(self, parts: list[tuple[Allocations, Vector]]) -> None:
        """Of batches with their exact values."""
        self.context.stats["exact_evaluations"] += sum(len(rows) for rows, _ in parts)
        rows, values = max(parts, key=lambda part: part[1].max(initial=-1))
        if values.max(initial=-1) > self.context.value.lower * (1 - 1e-6):
            self.context.offer(rows[values.argmax()])

    def score(self, rows: Allocations, settings: Greedy) -> Vector:
        problem = self.scorer.problem
        if settings.scorer == "exact":
            return self.exact(rows)
        if settings.scorer == "mixed":
            random = mixed_set(problem, settings.mixed_size, settings.mixed_rule)
            return mixed_values(self.scorer, rows, random)
        return sampled_values(self.scorer, rows, self.key, settings.samples)[:, 0]


def greedy(context: Context, settings: Greedy, share: float = 1.0) -> Steps:
    """Each step constructs one batch, for this share of the budget that is left."""
    problem, where, judge = context.problem, context.where, Judge(context)
    runs = block_runs(problem, judge.nanoseconds if settings.scorer == "exact" else 0.0)
    runs = -(-settings.runs // _LANES) if settings.runs else runs
    by_weight = settings.favourite == "weight"
    plan = where.replicate(Construction.build(problem, phi_range(settings.phi), by_weight, runs))
    groups = max(1, runs // plan.width)
    lanes = (
        _LANES if context.budget.steps else max(_LANES, where.workers * (1 if where.is_cpu else 16))
    )
    period = min(settings.stock_size * settings.exact_interval, 2**62)
    stock = Stock(settings.stock_size, period, problem.n_objects)
    gauge, ex_ante = context.budget.part(share), expected_step(problem)

    def survivors(seeds: np.ndarray) -> tuple[Allocations, Vector]:
        rows = where.run_lanes(construct, plan, seeds).reshape(-1, problem.n_objects)
        if context.problem.welfare.is_concave:  # Only then does `uca` bound `ucp`.
            passes = judge.scorer.run(ex_ante, rows) >= context.value.lower * (1 - 1e-5)
            rows = rows.compress(passes, axis=0)
        return rows, judge.score(rows, settings)

    while gauge() < 1:
        seeds = np.array_split(context.seeds(lanes * groups), min(lanes, where.streams))
        parts = where.each(survivors, seeds)
        context.stats["constructions"] += lanes * groups * plan.width
        if settings.scorer == "exact":
            judge.offer_best(parts)
        else:
            due = stock.add(*map(np.concatenate, zip(*parts, strict=True)))
            judge.offer_best([(due, judge.exact(due))])
        try:
            yield
        except GeneratorExit:  # The budget is spent, or Ctrl-C came.
            break
    judge.offer_best([(stock.rows, judge.exact(stock.rows))])
