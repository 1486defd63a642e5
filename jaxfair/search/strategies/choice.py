"""The methods of `solve`, and the strategy that each gets on a given problem."""

from jaxfair.errors import InputError, TooLargeError
from jaxfair.search.context import Context, Steps
from jaxfair.search.exact.branch_and_bound import classic, leaf_scorer, refuse_unless_classic
from jaxfair.search.exact.riskless import integer_program, is_linear
from jaxfair.search.greedy.algorithm import greedy
from jaxfair.search.settings import BranchAndBound, Greedy, Local, Method
from jaxfair.search.strategies.bounding import add_linear_bounds, with_lagrangian_bound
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
    elif method == "exact" and not leaf_scorer(problem).choices() and problem.n_agents > 1:
        raise TooLargeError(
            "'exact' cannot prove anything here, because no exact kernel fits an allocation of "
            "this size. Use 'auto' or 'local', which carry on with a bracket."
        )


def strategy(context: Context, method: Method) -> Steps:
    """All that the method does after `begin`, for `loop.run` to drive."""
    if context.is_settled or context.budget.spent:
        return
    if isinstance(method, BranchAndBound):
        yield from context.in_steps(classic(context, method))
    elif isinstance(method, Greedy):
        if context.problem.weights.size > _MOST_WEIGHTS_FOR_A_LATE_BOUND:
            add_linear_bounds(context)
        search = greedy(context, method)
        yield from with_lagrangian_bound(context, search) if context.gap else search
    elif isinstance(method, Local):
        yield from improve(context, settings=method)
    elif _suits_an_integer_program(context):
        yield from integer_program(context, improve(context) if method == "auto" else None)
        yield from prove(context)
    elif method == "exact" or proof_seconds(context) <= context.budget.available_seconds:
        yield from improve_and_prove(context)
    else:
        yield from improve(context)


def _suits_an_integer_program(context: Context) -> bool:
    if not is_linear(context.problem):
        return False
    # The program adds up the members of an `any_of` group, so there it gives only a bound, and a
    # proof that is within reach comes first.
    return not context.problem.any_of or proof_seconds(context) > context.budget.available_seconds
