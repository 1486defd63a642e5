"""The methods of `solve`, and the strategy that each gets on a given problem."""

import contextlib

import numpy as np

from jaxfair.errors import InputError, TooLargeError, UnsupportedError
from jaxfair.search.context import Context, Steps
from jaxfair.search.exact.branch_and_bound import classic, leaf_scorer, refuse_unless_classic
from jaxfair.search.exact.riskless import integer_program, is_linear
from jaxfair.search.greedy.algorithm import greedy
from jaxfair.search.settings import BranchAndBound, Greedy, Local, Method
from jaxfair.search.strategies.bounding import add_quick_bounds, with_slow_bounds
from jaxfair.search.strategies.estimates import proof_seconds
from jaxfair.search.strategies.improving import improve
from jaxfair.search.strategies.proving import improve_and_prove, prove
from jaxfair.text import listing, quoted

METHODS: dict[str, Method] = {
    "auto": "auto",
    "exact": "exact",
    "greedy": Greedy(),
    "local": Local(),
    "branch_and_bound": BranchAndBound(),
}
# Up to this size the linear bound is so quick that the greedy leaves it to the end of `solve`.
_MOST_WEIGHTS_FOR_A_LATE_BOUND = 4000


def resolve_method(method: object) -> Method:
    """The settings that the user's `method` stands for, or else `"auto"` or `"exact"`."""
    if isinstance(method, Greedy | Local | BranchAndBound):
        return method
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(
            f"method is {quoted(method)}. Choose from {listing(list(METHODS))}, or give a "
            "Greedy, Local or BranchAndBound object."
        )
    return METHODS[method]


def refuse_if_unsuited(context: Context, method: Method) -> None:
    """Raises, before any work is done, if the method cannot handle the problem."""
    problem = context.problem
    if isinstance(method, BranchAndBound):
        refuse_unless_classic(problem)
    elif isinstance(method, Greedy) and problem.minimums:
        raise UnsupportedError("greedy cannot keep minimums. Use 'auto', 'local' or 'exact'.")
    elif method == "exact" and not leaf_scorer(problem).choices() and problem.n_agents > 1:
        raise TooLargeError(
            "'exact' cannot prove anything here, because no exact kernel fits an allocation of "
            "this size. Use 'auto' or 'local', which carry on with a bracket."
        )


def strategy(context: Context, method: Method) -> Steps:
    """All that the method does after `begin`, for `loop.run` to drive."""
    if context.is_settled or context.budget.spent:
        return
    problem = context.problem
    is_crowded = problem.n_agents > problem.n_objects + 1
    if problem.welfare.poorest_only and is_crowded and not problem.minimums:
        yield from _among_the_poorest(context, method)
    elif isinstance(method, BranchAndBound):
        yield from context.in_steps(classic(context, method))
    elif isinstance(method, Greedy):
        if problem.weights.size > _MOST_WEIGHTS_FOR_A_LATE_BOUND:
            add_quick_bounds(context)
        search = greedy(context, method)
        yield from with_slow_bounds(context, search) if context.gap else search
    elif isinstance(method, Local):
        yield from improve(context, settings=method)
    elif _suits_an_integer_program(context):
        yield from integer_program(context, improve(context) if method == "auto" else None)
        yield from prove(context)
    elif method == "exact" or proof_seconds(context) <= context.budget.available_seconds:
        yield from improve_and_prove(context, is_insistent=method == "exact")
    else:
        yield from improve(context)


def _among_the_poorest(context: Context, method: Method) -> Steps:
    """Searches among the least endowed agents alone: one more of them than there are objects.

    One of those gets no object, so the least utility is always among theirs.
    """
    problem = context.problem
    agents = np.sort(np.argsort(problem.endowments, kind="stable")[: problem.n_objects + 1])
    inner, best = context.among(agents, context.budget), context.allocation
    inner.gap, inner.stats, inner.background = context.gap, context.stats, context.background
    inner.offer(np.where(np.isin(best, agents), np.searchsorted(agents, best), -1))
    inner.tighten(context.bound)

    def report() -> None:
        if inner.value.middle > context.value.middle:
            context.offer(np.where(inner.allocation < 0, -1, agents[inner.allocation]))
        context.tighten(inner.bound)

    try:
        with contextlib.closing(strategy(inner, method)) as steps:
            for _ in steps:
                report()
                yield
    finally:  # A search may have news as it ends.
        report()


def _suits_an_integer_program(context: Context) -> bool:
    if not is_linear(context.problem):
        return False
    # The program adds up the members of an `any_of` group, so there it gives only a bound, and a
    # proof that is within reach comes first.
    return not context.problem.any_of or proof_seconds(context) > context.budget.available_seconds
