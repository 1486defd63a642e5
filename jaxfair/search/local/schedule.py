"""The local search as the host runs it: a few rounds of annealing, each from the best so far.

A round cools from hot to cold over its share of the budget. It is cut into steps, each of which is
one call of the kernel for all chains, so that the search can stop or report between them.
"""

import time
from collections.abc import Callable

import jax
import numpy as np

from jaxfair.arrays import Allocations, Vector
from jaxfair.eval.float64.bundles import held, totals
from jaxfair.search.context import STEP_SECONDS, Context, Steps
from jaxfair.search.local.chain import Chain, anneal
from jaxfair.search.local.estimates import effective_count
from jaxfair.search.local.space import SpaceBuilder
from jaxfair.search.settings import Local

_ROUND_SHARES = (0.05, 0.3, 1.0)  # Each round takes this share of the budget that is left.
_COOL = 0.1  # The factor on the temperatures of a round that should keep most of its start.
_AMPLE_PROPOSALS = 3000  # For each object: enough for a hot round to rebuild what it melts.
_MOST_ENTRIES_FOR_TWO_OFFERS = 4000  # In all chains' allocations. Beyond, valuing one is costly.


def local(context: Context, builder: SpaceBuilder, settings: Local, share: float = 1.0) -> Steps:
    """Anneals for this share of the budget that is left, and offers the context what it finds."""
    annealer = _Annealer(context, builder, _chain_count(context, settings))
    if context.budget.steps is None:  # Compile before the schedule starts.
        annealer.advance(annealer.starts(), np.ones(2), 1)
    spent = context.budget.part(share)
    is_constrained = context.problem.is_constrained
    heat = _COOL if is_constrained else 1.0
    for round_share in _ROUND_SHARES:
        before = context.value.middle
        yield from annealer.run_round(spent, share, round_share, heat)
        # With too few proposals, a hot round undoes a good start and cannot rebuild it.
        is_short = context.stats["proposals"] < _AMPLE_PROPOSALS * context.problem.n_objects
        has_failed = heat == 1 and context.value.middle <= before
        heat = _COOL if is_constrained and is_short and has_failed else 1.0
        if spent() < 1:
            builder.refit()


def temperatures(context: Context, progress: Vector) -> Vector:
    """The temperatures at these points of a round, which goes from 0 to 1.

    They are in units of the score, to which one of `count` equal objects adds about `1 / count`.
    Beside an endowment it adds less, by the share of the utility that is due to the objects.
    """
    problem, endowments = context.problem, context.above_baseline.endowments
    means = endowments + totals(problem.expected, context.allocation)
    share = max(1 - float(np.mean(endowments / np.where(means > 0, means, 1))), 1e-9)
    worths = held(problem.expected, context.allocation).sum(axis=0)
    count = effective_count(worths) if problem.is_constrained else problem.n_objects
    bundle = count / problem.n_agents
    hot = min(8 / bundle, 0.2 + 3 / bundle) / count
    cold = (0.001 + 0.03 / bundle) / count
    if not problem.is_constrained or not worths.any():
        return share * hot * (cold / hot) ** progress
    # Which objects fit together is settled while it is warm. The end is for the smallest ones.
    last = min(cold, 0.05 * np.quantile(worths[worths > 0] / worths.sum(), 0.1) + 1e-9)
    return share * np.exp(np.interp(progress, [0, 0.75, 1], np.log([2 * hot, 8 * cold, last])))


def _chain_count(context: Context, settings: Local) -> int:
    """One for each core, or as many as fit if JAX has only accelerators. Under `max_steps`, 4."""
    if settings.chains or context.budget.steps:
        return settings.chains or 4
    where, problem = context.sequential, context.problem
    if where.is_cpu:
        return where.workers
    chain_bytes = problem.n_objects * (4 * problem.n_agents + 2**14)
    return len(where.devices) * int(np.clip(where.block_bytes // chain_bytes, 1, 256))


class _Annealer:
    """Runs the chains, and learns how many proposals fit in a step."""

    def __init__(self, context: Context, builder: SpaceBuilder, n_chains: int) -> None:
        self._context = context
        self._builder = builder
        self._n_chains = n_chains
        self._rate = 0.0  # The proposals of one chain in a second, once they are measured.
        self._overhead = 0.0  # The seconds that the last step spent outside the kernel.

    def starts(self) -> Allocations:
        return np.tile(self._context.allocation, (self._n_chains, 1))

    def run_round(
        self, spent: Callable[[], float], share: float, round_share: float, heat: float
    ) -> Steps:
        """Cools once, from the best allocation so far.

        Args:
            spent: goes from 0 to 1 over the whole local search.
            share: the local search's share of the budget.
            round_share: the round's share of what is left of that.
            heat: a factor on all temperatures.
        """
        begin = spent()
        length = round_share * (1 - begin)
        allocations = self.starts()
        while (done := (spent() - begin) / (length + 1e-12)) < 1 - 1e-9 and spent() < 1:
            end, proposals = self._plan_step(done, share * length)
            schedule = heat * temperatures(self._context, np.array([done, end]))
            allocations = self.advance(allocations, schedule, int(min(proposals, 2**30)) + 1)
            yield

    def _plan_step(self, done: float, budget_share: float) -> tuple[float, float]:
        """Up to which point of the round the next step goes, and with how many proposals."""
        budget, proposal_seconds = self._context.budget, self._builder.proposal_seconds
        if budget.steps:
            end = min(1.0, done + 1 / (budget.steps * budget_share + 1e-9))
            return end, STEP_SECONDS / proposal_seconds
        round_seconds = budget_share * budget.seconds
        # A round has at least four steps, unless their overhead would be over an eighth of them.
        seconds = max(min(STEP_SECONDS, round_seconds / 4), min(8 * self._overhead, 1.0))
        end = min(1.0, done + seconds / round_seconds)
        return end, (end - done) * round_seconds * (self._rate or 0.25 / proposal_seconds)

    def advance(self, allocations: Allocations, schedule: Vector, proposals: int) -> Allocations:
        """Runs each chain between two temperatures, offers the best, and gives where they end."""
        context, count = self._context, self._n_chains
        began = time.perf_counter()
        fields = (
            allocations.astype(np.int32),
            context.seeds(count),
            np.tile(schedule, (count, 1)),
            np.full(count, proposals, np.int32),
        )
        with jax.enable_x64(self._builder.double):
            space = context.sequential.replicate(self._builder.build())
            ready = time.perf_counter()
            result = context.sequential.run_lanes(anneal, space, Chain._make(fields))
        running = time.perf_counter() - ready
        context.stats["proposals"] += proposals * count
        if proposals > 1:  # The rate may only quadruple, so that no step overruns by much.
            self._rate = min(proposals / running, 4 * self._rate or np.inf)
        n_offers = 2 if allocations.size < _MOST_ENTRIES_FOR_TWO_OFFERS else 1
        for chain in np.argsort(-result.best_score, kind="stable")[:n_offers]:
            context.offer(result.best[chain])
        self._overhead = time.perf_counter() - began - running
        return result.last
