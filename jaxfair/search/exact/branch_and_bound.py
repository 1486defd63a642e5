"""Branch and bound over single objects: the paper's, and our own for any instance.

Leaves are evaluated in batches. When one improves on the best, the walk is replayed up to that
leaf, so that the counts are those of evaluating one leaf at a time.
"""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxfair.arrays import Allocations, Vector
from jaxfair.errors import TooLargeError, UnsupportedError
from jaxfair.eval.batches.plain import Scorer
from jaxfair.eval.kernels.walk import Walk
from jaxfair.eval.mixed import mixed_set, mixed_values
from jaxfair.eval.planner import MOST_STATE_OBJECTS, Step, states_step
from jaxfair.model.problem import Problem
from jaxfair.runtime.devices import one_cpu
from jaxfair.search.context import TIE, Context, Work
from jaxfair.search.exact.symmetry import twin_agents, twin_objects
from jaxfair.search.exact.tree import MOST_LEAVES, Tree, advance, root
from jaxfair.search.settings import BranchAndBound

Score = Callable[[Allocations], Vector]
_NODES_PER_STEP = 2**19
_NANOSECONDS_PER_STEP = 1e8


def refuse_unless_classic(problem: Problem) -> None:
    """The paper's algorithm is for the paper's model."""
    features = {
        "a welfare other than 'min'": not problem.welfare.poorest_only,
        "scenarios": problem.risk.scenarios is not None,
        "copies or any_of": bool(problem.any_of) or len(problem.risk.shared_events) > 0,
        "capacities, forbidden pairs, conflicts or limits": bool(problem.constraints),
    }
    for feature in (name for name, present in features.items() if present):
        raise UnsupportedError(f"branch_and_bound cannot handle {feature}. Use 'exact' or 'auto'.")
    if problem.n_objects > MOST_STATE_OBJECTS:
        raise TooLargeError(
            f"branch_and_bound stops at {MOST_STATE_OBJECTS} objects, and there are "
            f"{problem.n_objects}. Use 'auto' or 'local'."
        )


def classic(context: Context, settings: BranchAndBound) -> Work:
    problem, level = context.problem, "abcd".index(settings.configuration)
    scorer = Scorer(problem, one_cpu(), double=True)
    step = states_step(problem)
    if level >= 2:
        step = Step(
            "walk", 3.0 * 2**problem.n_objects, lambda: Walk(problem.weights, problem.probs)
        )
    random = mixed_set(problem, settings.mixed_size, settings.mixed_rule)
    ceiling = (lambda rows: mixed_values(scorer, rows, random)) if level == 3 else None
    order = np.arange(problem.n_objects, dtype=np.int32)
    tree = Tree(
        gains=problem.expected.T,
        order=order,
        ranks=order,
        rules=None,
        prices=None,
        twin_agents=None,
        twin_objects=None,
        dynamic=level >= 1,
        poorest_first=level >= 1,
        welfare=context.problem.welfare,
    )
    yield from _search(
        context, tree, lambda rows: scorer.run(step, rows), ceiling, step.nanoseconds, 0.0
    )


def by_objects(context: Context) -> Work:
    """For any welfare, constraints and scenarios, in next to no memory."""
    problem, welfare = context.problem, context.problem.welfare
    scorer = Scorer(problem, one_cpu(), double=True, tables=False)
    agents, objects = twin_agents(problem), twin_objects(problem)
    # Only twins that are neighbours in the instance's own order can be used here.
    follows = np.zeros(problem.n_agents, bool)
    follows[agents.order] = agents.same_as_before & (np.diff(agents.order, prepend=-2) == 1)
    prices = np.ones(problem.n_agents) if context.prices is None else context.prices
    tree = Tree(
        gains=problem.expected.T,
        order=objects.order.astype(np.int32),
        ranks=np.argsort(objects.order).astype(np.int32),
        rules=problem.constraint_matrix and problem.constraint_matrix.for_kernels(narrow=False),
        prices=prices / welfare.least_cost(prices),
        twin_agents=follows,
        twin_objects=objects.same_as_before,
        dynamic=False,
        poorest_first=True,
        welfare=welfare,
    )
    cost = min((step.nanoseconds for step in scorer.steps(0)), default=1e7)
    yield from _search(context, tree, scorer.exact, None, cost, context.value.lower)


def _search(
    context: Context,
    tree: Tree,
    exact: Score,
    ceiling: Score | None,
    nanoseconds: float,
    best: float,
) -> Work:
    where, stats = one_cpu(), context.stats
    cursor, quota = root(tree), 16
    most = int(np.clip(_NANOSECONDS_PER_STEP / nanoseconds, 1, MOST_LEAVES))
    most_nodes = np.int32(max(64, 64 * _NODES_PER_STEP // max(64, tree.gains.size)))
    with jax.enable_x64(True):
        tree = where.replicate(tree)

    def walk(quota: int) -> Any:
        with jax.enable_x64(True):
            request = cursor, np.float64(best * (1 + TIE)), np.int32(quota), most_nodes
            return jax.device_get(where.program(advance)(tree, request))

    while cursor.depth >= 0:
        began = time.perf_counter()
        after, leaves, count, nodes = walk(min(quota, most))
        leaves, floor = leaves[:count], best * (1 + TIE)
        needed = np.flatnonzero(ceiling(leaves) > floor) if ceiling else np.arange(count)
        evaluating = time.perf_counter()
        values = exact(leaves[needed])
        seconds = time.perf_counter() - evaluating
        if len(better := np.flatnonzero(values > floor)):
            needed = needed[: better[0] + 1]
            after, _, count, nodes = walk(needed[-1] + 1)
            best, quota = max(values[better[0]], 0.0), max(16, quota // 8)
            context.offer(leaves[needed[-1]])
        cursor, quota = after, min(2 * quota, MOST_LEAVES)
        stats.update(nodes=int(nodes), leaves=int(count), exact_evaluations=len(needed))
        stats.update(exact_seconds=seconds, search_seconds=time.perf_counter() - began)  # type: ignore[call-overload]
        if cursor.depth < 0:
            context.tighten(best * (1 + 2 * TIE))
        yield 3e-4 + 1e-9 * (100 * int(nodes) + nanoseconds * len(needed))
