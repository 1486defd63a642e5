"""The local search: rounds of annealing, each from the best allocation so far."""

import time

import jax
import numpy as np

from jaxfair.search.annealing import Chain, Terrain, anneal
from jaxfair.search.context import Context, Steps
from jaxfair.search.horizon import horizon
from jaxfair.search.landscapes import CurveLandscape, curve_landscape, state_landscape, uses_curves
from jaxfair.search.proposals import Proposer
from jaxfair.search.settings import Local
from jaxfair.welfare import Min, Nash

_ROUNDS = (0.05, 0.3, 1.0)  # Each takes this share of what is left.
_STEP_SECONDS = 0.08


def local(context: Context, settings: Local, share: float = 1.0) -> Steps:
    """Each step advances all chains, for this share of the budget that is left."""
    instance, budget = context.instance, context.budget
    chains, double = (
        _chain_count(context, settings),
        instance.probs[instance.probs > 0].min() < 1e-6,
    )
    prices = np.ones(instance.n_agents) if context.prices is None else context.prices
    walker, whole = _Walker(context, prices, bool(double)), budget.part(share)
    if budget.steps is None:  # Compile before the schedule starts.
        walker.reshape()
        walker.advance(np.tile(context.allocation, (chains, 1)), np.ones((chains, 2)), 1)
    for round_share in _ROUNDS:
        begin = whole()
        length = round_share * (1 - begin)
        allocations, pace = np.tile(context.allocation, (chains, 1)), 0.0
        walker.reshape()
        if budget.steps:
            pace = 1 / (budget.steps * share * length + 1e-9)
        while (done := (whole() - begin) / (length + 1e-12)) < 1 - 1e-9 and whole() < 1:
            seconds = length * share * budget.seconds
            if not budget.steps:
                pace = walker.step_seconds(seconds) / seconds
            progress = np.array([done, min(1.0, done + pace)])
            steps = walker.steps_for((progress[1] - done) * seconds)
            allocations = walker.advance(
                allocations, _temperatures(context, chains, progress), steps
            )
            yield


def _chain_count(context: Context, settings: Local) -> int:
    if settings.chains or context.budget.steps:
        return settings.chains or 4
    where, instance = context.where, context.instance
    if where.is_cpu:
        return where.workers
    room = where.block_bytes // (instance.n_objects * (4 * instance.n_agents + 2**14))
    return len(where.devices) * int(np.clip(room, 1, 256))


def _temperatures(context: Context, chains: int, progress: np.ndarray) -> np.ndarray:
    """In units of the logarithm of the welfare, of which one object is about `1 / l`."""
    instance = context.instance
    bundle = instance.n_objects / instance.n_agents
    hot, cold = (
        np.array([min(8 / bundle, 0.2 + 3 / bundle), 0.001 + 0.03 / bundle]) / instance.n_objects
    )
    return np.tile(hot * (cold / hot) ** progress, (chains, 1))


class _Walker:
    """Runs the chains, and learns how many proposals fit in a second."""

    def __init__(self, context: Context, prices: np.ndarray, double: bool) -> None:
        self.context, self.prices, self.double = context, prices, double
        self.curves: CurveLandscape | None = None
        self.rate = 0.0
        self.overhead = 0.0

    def reshape(self) -> None:
        """Fits the landscape to the best allocation so far."""
        context = self.context
        self.proposer = Proposer.build(context.instance, self.prices, context.rng)
        if uses_curves(context.instance, context.welfare):
            self.curves = curve_landscape(
                context.instance, context.welfare, horizon(context), self.curves
            )

    def step_seconds(self, round_seconds: float) -> float:
        return max(min(_STEP_SECONDS, round_seconds / 4), min(8 * self.overhead, 1.0))

    def steps_for(self, seconds: float) -> int:
        instance, welfare = self.context.instance, self.context.welfare
        cells = self.curves.cells if self.curves else 2048
        rows = 4 + instance.n_objects / instance.n_agents / 4
        if not (self.curves and isinstance(welfare, Min | Nash)):
            rows += instance.n_agents**2 / 2
        guess = 1e9 / (100 + 0.1 * cells * rows)
        if self.context.budget.steps:
            return int(_STEP_SECONDS * guess) + 1
        return int(min(seconds * (self.rate or guess / 4), 2**30)) + 1

    def advance(self, allocations: np.ndarray, temperatures: np.ndarray, steps: int) -> np.ndarray:
        context, began = self.context, time.perf_counter()
        landscape = self.curves or state_landscape(context.instance, context.welfare, context.rng)
        count = len(allocations)
        chains = Chain(
            allocations.astype(np.int32),
            context.seeds(count),
            temperatures,
            np.full(count, steps, np.int32),
        )
        with jax.enable_x64(self.double):
            terrain = context.where.replicate(Terrain(landscape, self.proposer))
            result = context.where.run_lanes(anneal, terrain, chains)
        ran = time.perf_counter()
        context.stats["proposals"] += steps * count
        if steps > 1:
            self.rate = min(steps / (ran - began), 4 * self.rate or np.inf)
        for chain in np.argsort(-result.best_score, kind="stable")[: 1 + (allocations.size < 4000)]:
            context.offer(result.best[chain])
        self.overhead = time.perf_counter() - ran
        return result.last
