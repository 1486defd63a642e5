"""Depth-first branch and bound over single objects: the paper's, and one for any problem.

The `tree` kernel walks and cuts, and the host values its leaves in batches. When a leaf improves on
the best, the walk is replayed up to that leaf and goes on from there with the higher floor. So the
counts of nodes and leaves are those of a search that values one leaf at a time.
"""

import functools
import time
from collections.abc import Callable

import jax
import numpy as np

from jaxfair.arrays import Allocations, Vector
from jaxfair.errors import TooLargeError, UnsupportedError
from jaxfair.eval.batches.plain import Scorer
from jaxfair.eval.choices import MOST_STATE_OBJECTS, KernelChoice, states_choice
from jaxfair.eval.kernels.walk import Walk
from jaxfair.eval.mixed import mixed_set, mixed_values
from jaxfair.model.problem import Problem
from jaxfair.runtime.devices import one_cpu
from jaxfair.runtime.losses import note_loss
from jaxfair.search.context import PROOF_TOLERANCE, Context, Work
from jaxfair.search.exact.symmetry import twin_agents, twin_objects
from jaxfair.search.exact.tree import MOST_LEAVES, Cursor, Tree, Walked, WalkRequest, advance, root
from jaxfair.search.settings import BranchAndBound

Score = Callable[[Allocations], Vector]

# The size of one piece of work.
_MOST_NODES = 2**19  # On a problem with up to `_FEW_WEIGHTS`. A larger one gets fewer,
_LEAST_NODES = 64  # down to this many.
_FEW_WEIGHTS = 64
_MOST_NANOSECONDS = 1e8  # For valuing its leaves.
# Leaves after an improvement are valued in vain. So batches start this small and double, and
# shrink by a factor at each improvement.
_LEAST_LEAVES = 16
_SHRINKING = 8

# Estimates of the time.
_CALL_SECONDS = 3e-4
_NODE_NANOSECONDS = 100
_STATE_NANOSECONDS = 3.0  # In the paper's Algorithm 1.
_NUMPY_NANOSECONDS = 1e7  # For a leaf that no kernel fits.


def leaf_scorer(problem: Problem) -> Scorer:
    """Values the leaves of a proof: exactly, in float64, on the CPU."""
    return Scorer(problem, one_cpu(), double=True, tables=False)


def leaf_nanoseconds(scorer: Scorer) -> float:
    """About how long the scorer takes for one leaf."""
    choices = scorer.choices()
    return float(min((choice.nanoseconds for choice in choices), default=_NUMPY_NANOSECONDS))


def note_inexact_leaf() -> None:
    """Says that a proof has ended because its scorer raised `TooLargeError`."""
    note_loss("the proof", "an allocation has no exact value", "Round the weights to fewer digits.")


def refuse_unless_classic(problem: Problem) -> None:
    """Raises unless the problem is of the paper's model, and small enough to list its states."""
    features = {
        "a welfare other than 'min'": not problem.welfare.poorest_only,
        "scenarios": problem.risk.scenarios is not None,
        "copies or any_of": bool(problem.any_of) or len(problem.risk.shared_events) > 0,
        "capacities, forbidden pairs, conflicts or limits": bool(problem.constraints),
        "minimums": bool(problem.minimums),
    }
    for feature in (name for name, present in features.items() if present):
        raise UnsupportedError(f"branch_and_bound cannot handle {feature}. Use 'exact' or 'auto'.")
    if problem.n_objects > MOST_STATE_OBJECTS:
        raise TooLargeError(
            f"branch_and_bound stops at {MOST_STATE_OBJECTS} objects, and there are "
            f"{problem.n_objects}. Use 'auto' or 'local'."
        )


def classic(context: Context, settings: BranchAndBound) -> Work:
    """The paper's search. It starts from a best value of 0, as the paper's counts do."""
    problem, configuration = context.above_baseline, settings.configuration
    scorer = Scorer(problem, one_cpu(), double=True)
    kernel = states_choice(problem)
    if configuration in "cd":
        nanoseconds = _STATE_NANOSECONDS * 2**problem.n_objects
        kernel = KernelChoice(
            "walk", nanoseconds, lambda: Walk(problem.weights, problem.endowments, problem.probs)
        )
    random = mixed_set(problem, settings.mixed_size, settings.mixed_rule)
    ceiling = (lambda batch: mixed_values(scorer, batch, random)) if configuration == "d" else None
    order = np.arange(problem.n_objects, dtype=np.int32)
    is_guided = configuration != "a"
    tree = Tree(
        problem.expected.T,
        problem.endowments,
        order,
        order,
        problem.welfare,
        is_guided,
        dynamic=is_guided,
    )
    exact = functools.partial(scorer.run, kernel)
    yield from _search(context, tree, 0.0, exact, float(kernel.nanoseconds), ceiling)


def by_objects(context: Context) -> Work:
    """A proof for any welfare, constraints and risk, in next to no memory."""
    problem, matrix = context.above_baseline, context.problem.constraint_matrix
    agents, objects = twin_agents(problem), twin_objects(problem)
    # The tree keeps the agents' own order, so it can use only the twins that are neighbours there.
    follows_twin = np.zeros(problem.n_agents, bool)
    follows_twin[agents.order] = agents.same_as_before & (np.diff(agents.order, prepend=-2) == 1)
    multipliers = (
        np.ones(problem.n_agents)
        if context.agent_multipliers is None
        else context.agent_multipliers
    )
    tree = Tree(
        gains=problem.expected.T,
        endowments=problem.endowments,
        order=objects.order.astype(np.int32),
        depths=np.argsort(objects.order).astype(np.int32),
        welfare=problem.welfare,
        poorest_first=True,
        useful=problem.useful.T if problem.is_constrained else None,
        constraints=matrix and matrix.for_kernels(narrow=False),
        minimums=problem.minimums.for_kernels(narrow=False) if problem.minimums else None,
        multipliers=multipliers / problem.welfare.least_cost(multipliers),
        twin_agents=follows_twin,
        twin_objects=objects.same_as_before,
    )
    scorer = leaf_scorer(problem)
    best = max(context.value.lower - context.baseline, 0.0)
    yield from _search(context, tree, best, scorer.exact, leaf_nanoseconds(scorer))


def _search(
    context: Context,
    tree: Tree,
    best: float,
    exact: Score,
    nanoseconds: float,
    ceiling: Score | None = None,
) -> Work:
    """Offers ever better leaves, and tightens the bound once the tree is exhausted.

    Args:
        best: a value above the baseline that the context has already reached, or less.
        exact: values leaves, in about `nanoseconds` each.
        ceiling: a cheap bound on each leaf's value, to spare most of them `exact`.
    """
    cursor, quota = root(tree), _LEAST_LEAVES
    most_leaves = int(np.clip(_MOST_NANOSECONDS / nanoseconds, 1, MOST_LEAVES))
    most_nodes = max(_LEAST_NODES, _MOST_NODES * _FEW_WEIGHTS // max(_FEW_WEIGHTS, tree.gains.size))
    with jax.enable_x64(True):
        tree = one_cpu().replicate(tree)
    while cursor.depth >= 0:
        began = time.perf_counter()
        floor = best * (1 + PROOF_TOLERANCE)
        walked = _walk(tree, cursor, floor, min(quota, most_leaves), most_nodes)
        leaves = np.asarray(walked.leaves[: walked.n_leaves])
        valued = np.flatnonzero(ceiling(leaves) > floor) if ceiling else np.arange(len(leaves))
        valuing = time.perf_counter()
        values = exact(leaves[valued])
        exact_seconds = time.perf_counter() - valuing
        if len(better := np.flatnonzero(values > floor)):
            valued = valued[: better[0] + 1]
            walked = _walk(tree, cursor, floor, int(valued[-1]) + 1, most_nodes)
            best = max(float(values[better[0]]), 0.0)
            quota = max(_LEAST_LEAVES, quota // _SHRINKING)
            context.offer(leaves[valued[-1]])
        cursor, n_nodes = walked.cursor, int(walked.n_nodes)
        quota = min(2 * quota, MOST_LEAVES)
        counts = {
            "nodes": n_nodes,
            "leaves": int(walked.n_leaves),
            "exact_evaluations": len(valued),
        }
        times = {"exact_seconds": exact_seconds, "search_seconds": time.perf_counter() - began}
        context.stats.update(counts | times)
        if cursor.depth < 0:
            context.tighten_above_baseline(best * (1 + 2 * PROOF_TOLERANCE))
        yield _CALL_SECONDS + 1e-9 * (_NODE_NANOSECONDS * n_nodes + nanoseconds * len(valued))


def _walk(tree: Tree, cursor: Cursor, floor: float, most_leaves: int, most_nodes: int) -> Walked:
    """One call of the kernel, in float64. The result is in NumPy."""
    limits = (np.array(most, np.int32) for most in (most_leaves, most_nodes))
    request = WalkRequest(cursor, np.array(floor, np.float64), *limits)
    with jax.enable_x64(True):
        return jax.device_get(one_cpu().program(advance)(tree, request))
