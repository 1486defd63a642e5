"""The local search: rounds of annealing, each from the best allocation so far."""

import time

import jax
import numpy as np

from jaxfair.arrays import Allocations, Vector
from jaxfair.eval.float64.bundles import held
from jaxfair.search.context import STEP_SECONDS, Context, Steps
from jaxfair.search.local.chain import Chain, anneal
from jaxfair.search.local.repacking import effective_count
from jaxfair.search.local.survey import Survey
from jaxfair.search.settings import Local

_ROUNDS = (0.05, 0.3, 1.0)  # Each takes this share of what is left.
_COOL = 0.1
_AMPLE_PROPOSALS = 3000  # For each object.


def local(context: Context, survey: Survey, settings: Local, share: float = 1.0) -> Steps:
    """Each step advances all chains, for this share of the budget that is left."""
    budget, chains = context.budget, _chain_count(context, settings)
    walker = _Walker(context, survey)
    if budget.steps is None:  # Compile before the schedule starts.
        walker.advance(np.tile(context.allocation, (chains, 1)), np.ones(2), 1)
    whole, heat = budget.part(share), _COOL if context.problem.constraint_matrix else 1.0
    for round_share in _ROUNDS:
        begin, before = whole(), context.value.middle
        length = round_share * (1 - begin)
        allocations = np.tile(context.allocation, (chains, 1))
        seconds = length * share * budget.seconds
        while (done := (whole() - begin) / (length + 1e-12)) < 1 - 1e-9 and whole() < 1:
            if budget.steps:
                end = min(1.0, done + 1 / (budget.steps * share * length + 1e-9))
                steps = STEP_SECONDS / survey.proposal_seconds
            else:
                end = min(1.0, done + walker.step_seconds(seconds) / seconds)
                steps = (end - done) * seconds * (walker.rate or 0.25 / survey.proposal_seconds)
            temperatures = heat * _temperatures(context, np.array([done, end]))
            allocations = walker.advance(allocations, temperatures, int(min(steps, 2**30)) + 1)
            yield
        # With too few proposals, a hot round undoes a good start and cannot rebuild it.
        is_short = context.stats["proposals"] < _AMPLE_PROPOSALS * context.problem.n_objects
        has_failed = heat == 1 and context.value.middle <= before
        heat = _COOL if context.problem.constraint_matrix and is_short and has_failed else 1.0
        if whole() < 1:
            survey.refit()


def _chain_count(context: Context, settings: Local) -> int:
    if settings.chains or context.budget.steps:
        return settings.chains or 4
    where, problem = context.where, context.problem
    if where.is_cpu:
        return where.workers
    room = where.block_bytes // (problem.n_objects * (4 * problem.n_agents + 2**14))
    return len(where.devices) * int(np.clip(room, 1, 256))


def _temperatures(context: Context, progress: Vector) -> Vector:
    """In units of the logarithm of the welfare, of which one object is about `1 / l`."""
    problem = context.problem
    gains = held(problem.expected, context.allocation).sum(axis=0)
    count = effective_count(gains) if problem.constraint_matrix else problem.n_objects
    bundle = count / problem.n_agents
    hot, cold = min(8 / bundle, 0.2 + 3 / bundle) / count, (0.001 + 0.03 / bundle) / count
    if not problem.constraint_matrix or not gains.any():
        return hot * (cold / hot) ** progress
    # Which objects fit together is settled while it is warm. The end is for the smallest ones.
    last = min(cold, 0.05 * np.quantile(gains[gains > 0] / gains.sum(), 0.1) + 1e-9)
    return np.exp(np.interp(progress, [0, 0.75, 1], np.log([2 * hot, 8 * cold, last])))


class _Walker:
    """Runs the chains, and learns how many proposals fit in a second."""

    def __init__(self, context: Context, survey: Survey) -> None:
        self.context, self.survey = context, survey
        self.rate = 0.0
        self.overhead = 0.0

    def step_seconds(self, round_seconds: float) -> float:
        return max(min(STEP_SECONDS, round_seconds / 4), min(8 * self.overhead, 1.0))

    def advance(self, allocations: Allocations, temperatures: Vector, steps: int) -> Allocations:
        context, count, began = self.context, len(allocations), time.perf_counter()
        chains = Chain(
            allocations.astype(np.int32),
            context.seeds(count),
            np.tile(temperatures, (count, 1)),
            np.full(count, steps, np.int32),
        )
        with jax.enable_x64(self.survey.double):
            terrain = context.where.replicate(self.survey.terrain())
            ready = time.perf_counter()
            result = context.where.run_lanes(anneal, terrain, chains)
        running = time.perf_counter() - ready
        context.stats["proposals"] += steps * count
        if steps > 1:
            self.rate = min(steps / running, 4 * self.rate or np.inf)
        for chain in np.argsort(-result.best_score, kind="stable")[: 1 + (allocations.size < 4000)]:
            context.offer(result.best[chain])
        self.overhead = time.perf_counter() - began - running
        return result.last
