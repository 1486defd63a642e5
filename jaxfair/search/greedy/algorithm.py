"""The paper's Algorithm 2: construct, filter on `uca`, stock the best, evaluate the stock."""

from typing import Any

import numpy as np

from jaxfair.arrays import Allocations, Vector
from jaxfair.eval.batches.plain import Engine
from jaxfair.eval.float64.exact import power_of_two_below, rounded_instance
from jaxfair.eval.kernels.curves import CURVE_WELFARES
from jaxfair.eval.mixed import mixed_set, mixed_values
from jaxfair.eval.planner import expected_step
from jaxfair.eval.sampling import sampled_values
from jaxfair.model.instance import Instance
from jaxfair.model.random import as_key
from jaxfair.runtime.devices import placement
from jaxfair.search.context import Context, Steps
from jaxfair.search.greedy.construction import Construction, construct
from jaxfair.search.settings import Greedy

_LANES = 4
_LANE_NANOSECONDS = 4e7  # Much shorter calls leave a core idle while threads change places.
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
        instance, welfare = context.instance, context.welfare
        self.context, self.key = context, as_key(int(context.rng.integers(2**32)))
        self.engine = self._exact = self._engine(context, instance)
        if not self.engine.steps(0) and isinstance(welfare, CURVE_WELFARES):
            reach = instance._scaled.max(axis=0).sum() / instance.n_agents
            step = power_of_two_below(reach / _STAND_IN_CELLS)
            self._exact = self._engine(context, rounded_instance(instance, step, np.ceil))

    @staticmethod
    def _engine(context: Context, instance: Instance) -> Engine:
        underflows = context.value.middle < 1e-20 * max(1.0, instance._scaled.max())
        tables = instance.n_objects <= 14  # A larger one takes too long to build.
        return Engine(instance, context.welfare, context.where, double=underflows, tables=tables)

    @property
    def nanoseconds(self) -> float:
        return min((step.nanoseconds for step in self._exact.steps(0)), default=1e5)

    def exact(self, rows: Allocations) -> Vector:
        values = self._exact.compiled(rows)
        if len(left := np.flatnonzero(values < 0)):
            values[left] = sampled_values(self.engine, rows[left], self.key, 2048)[:, 0]
        return values

    def offer_best(self, parts: list[tuple[Allocations, Vector]]) -> None:
        """Of batches with their exact values."""
        self.context.stats["exact_evaluations"] += sum(len(rows) for rows, _ in parts)
        rows, values = max(parts, key=lambda part: part[1].max(initial=-1))
        if values.max(initial=-1) > self.context.value.lower * (1 - 1e-6):
            self.context.offer(rows[values.argmax()])

    def score(self, rows: Allocations, settings: Greedy) -> Vector:
        instance = self.engine.instance
        if settings.scorer == "exact":
            return self.exact(rows)
        if settings.scorer == "mixed":
            random = mixed_set(instance, settings.mixed_size, settings.mixed_rule)
            return mixed_values(self.engine, rows, random)
        return sampled_values(self.engine, rows, self.key, settings.samples)[:, 0]


def lane_runs(instance: Instance, scoring_nanoseconds: float = 0.0) -> int:
    """The runs of one lane: a power of 4 that keeps a step short."""
    cost = instance.n_objects * (5 + 0.02 * instance.weights.size) + scoring_nanoseconds
    return 4 ** int(np.clip(np.log2(_LANE_NANOSECONDS / cost) // 2, 0, 8))


def greedy_batch(instance: Instance, count: int, seed: int, devices: Any = None) -> Allocations:
    """Allocations as the default greedy constructs them, for studies and benchmarks."""
    where = placement(devices)
    runs = min(lane_runs(instance), 1 << (count // _LANES).bit_length() >> 1)
    plan = where.replicate(Construction.build(instance, Greedy()._phi_range, False, runs))
    seeds = np.random.default_rng(seed).integers(
        2**32, size=(-(-count // plan.runs), 2), dtype=np.uint32
    )
    return where.run_lanes(construct, plan, seeds).reshape(-1, instance.n_objects)[:count]


def greedy(context: Context, settings: Greedy, share: float = 1.0) -> Steps:
    """Each step constructs one batch, for this share of the budget that is left."""
    instance, where, judge = context.instance, context.where, Judge(context)
    runs = lane_runs(instance, judge.nanoseconds if settings.scorer == "exact" else 0.0)
    runs = -(-settings.runs // _LANES) if settings.runs else runs
    by_weight = settings.favourite == "weight"
    plan = where.replicate(Construction.build(instance, settings._phi_range, by_weight, runs))
    lanes = (
        _LANES if context.budget.steps else max(_LANES, where.workers * (1 if where.is_cpu else 16))
    )
    period = min(settings.stock_size * settings.exact_interval, 2**62)
    stock = Stock(settings.stock_size, period, instance.n_objects)
    gauge, ex_ante = context.budget.part(share), expected_step(instance, context.welfare)

    def survivors(seeds: np.ndarray) -> tuple[Allocations, Vector]:
        rows = where.run_lanes(construct, plan, seeds).reshape(-1, instance.n_objects)
        if context.welfare._concave:  # Only then does `uca` bound `ucp`.
            passes = judge.engine.run(ex_ante, rows) >= context.value.lower * (1 - 1e-5)
            rows = rows.compress(passes, axis=0)
        return rows, judge.score(rows, settings)

    while gauge() < 1:
        seeds = np.array_split(context.seeds(lanes), min(lanes, where.streams))
        parts = where.each(survivors, seeds)
        context.stats["constructions"] += lanes * plan.runs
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
