"""What each method of `solve` does with its budget."""

import contextlib
import dataclasses
import functools
import math

import numpy as np

from jaxfair.arrays import Allocation
from jaxfair.errors import InputError, TooLargeError
from jaxfair.eval.batches.plain import Scorer
from jaxfair.model.problem import Problem
from jaxfair.model.welfare import Min
from jaxfair.runtime.devices import one_cpu
from jaxfair.search import loop
from jaxfair.search.bounds.linear import add_linear_bound, add_risk_bound, quick_bound
from jaxfair.search.bounds.pricing import Pricing
from jaxfair.search.context import STEP_SECONDS, Budget, Context, Steps, dispensable
from jaxfair.search.exact.branch_and_bound import by_objects, classic, refuse_unless_classic
from jaxfair.search.exact.bundle_bound import table_seconds
from jaxfair.search.exact.bundle_search import by_bundles
from jaxfair.search.exact.riskless import integer_program, is_linear
from jaxfair.search.exact.symmetry import twin_agents
from jaxfair.search.greedy.algorithm import greedy
from jaxfair.search.local.relaxation import relax
from jaxfair.search.local.schedule import local
from jaxfair.search.local.survey import Survey
from jaxfair.search.packer import complete, keep_feasible
from jaxfair.search.settings import BranchAndBound, Greedy, Local, Method
from jaxfair.search.start import Shortage, serve
from jaxfair.text import listing, quoted

METHODS: dict[str, Method] = {
    "auto": "auto",
    "exact": "exact",
    "greedy": Greedy(),
    "local": Local(),
    "branch_and_bound": BranchAndBound(),
}
_MOST_WEIGHTS_FOR_A_LATE_BOUND = 4000  # `solve` can add the linear bound in no time.
_QUICK_PROOF_SECONDS = 0.5
_LONG_PROOF_SECONDS = 1.5
_CONSOLATION_SECONDS = 2.0
_PRICING_SHARE = 0.4
_LEAST_PRICING_SECONDS = 0.7
_AMPLE_PROPOSALS = 500  # For each object. With fewer, annealing gains from a better start.


def resolve_method(method: object) -> Method:
    if isinstance(method, Greedy | Local | BranchAndBound):
        return method
    if not isinstance(method, str) or method not in METHODS:
        raise InputError(
            f"method is {quoted(method)}. Choose from {listing(list(METHODS))}, or give a "
            "Greedy, Local or BranchAndBound object."
        )
    return METHODS[method]


def refuse_if_unsuited(context: Context, method: Method) -> None:
    if isinstance(method, BranchAndBound):
        refuse_unless_classic(context.problem)
    elif method == "exact" and not _scorer(context).steps(0) and context.problem.n_agents > 1:
        raise TooLargeError(
            "'exact' cannot prove anything here, because no exact kernel fits an allocation of "
            "this size. Use 'auto' or 'local', which carry on with a bracket."
        )


def begin(context: Context, start: Allocation | None) -> Shortage | None:
    """Gives the context a sound allocation and bound, and says why if every value is 0."""
    problem = context.problem
    service = serve(problem, context.budget.allowance(0.25, least=0.5))
    needs_everyone = problem.welfare.needs_everyone(problem.n_agents)
    if service.shortage and needs_everyone:
        context.offer(_best_for_the_most(context, service.allocation))
        context.tighten(0.0)
        return service.shortage
    if start is not None:
        context.offer(complete(problem, start))
    context.offer(complete(problem, service.allocation))
    if not needs_everyone or problem.n_agents == 1:
        context.offer(complete(problem, keep_feasible(problem, problem.expected.argmax(axis=0))))
    context.tighten(quick_bound(problem))
    return None


def _best_for_the_most(context: Context, matching: Allocation) -> Allocation:
    """When the optimum is 0: a fair division among the most agents that can be served."""
    problem, served, budget = context.problem, np.unique(matching[matching >= 0]), context.budget
    if len(served) in (0, problem.expected.any(axis=0).sum(), problem.n_agents):
        return complete(problem, matching)
    fewer = dataclasses.replace(
        problem.with_weights(problem.weights[served]),
        welfare=Min(),
        required=(),
        constraints=problem.constraints.among(served.tolist()),
    )
    seconds = None if budget.steps else min(_CONSOLATION_SECONDS, budget.seconds_left)
    brief = Budget(seconds, budget.steps and min(budget.steps, 20))
    part = Context(fewer, context.where, context.rng, brief, context.memory_limit)
    begin(part, np.where(matching < 0, -1, np.searchsorted(served, matching)))
    loop.run(part, strategy(part, "auto"), None, None)
    allocation = np.where(part.allocation < 0, -1, served[part.allocation])
    return complete(problem, allocation if part.value.point > 0 else matching)


def strategy(context: Context, method: Method) -> Steps:
    if context.is_settled or context.budget.spent:
        return
    if isinstance(method, BranchAndBound):
        yield from context.in_steps(classic(context, method))
    elif isinstance(method, Greedy):
        if context.problem.weights.size > _MOST_WEIGHTS_FOR_A_LATE_BOUND:
            _add_bounds(context)
        steps = greedy(context, method)
        yield from _with_pricing(context, steps) if context.gap else steps
    elif isinstance(method, Local):
        yield from _improve(context, 1.0, method)
    elif _suits_a_program(context):
        yield from _linear(context, method == "auto")
    else:
        yield from _improve_and_prove(context, insist=method == "exact")


def _suits_a_program(context: Context) -> bool:
    """It adds attempts up, so there it gives only a bound, and a proof in reach comes first."""
    if not is_linear(context.problem):
        return False
    return not context.problem.any_of or _proof_seconds(context) > _available_seconds(context)


def _linear(context: Context, search_too: bool) -> Steps:
    yield from integer_program(context, _improve(context, 1.0) if search_too else None)
    if not context.is_settled:
        yield from _prove(context)


def _improve_and_prove(context: Context, insist: bool) -> Steps:
    available = _available_seconds(context)
    needed = _proof_seconds(context)
    if needed > available and not insist:
        yield from _improve(context, 1.0)
        return
    if needed > min(_QUICK_PROOF_SECONDS, 0.1 * available):
        # A proof that may not finish must leave a good allocation behind.
        yield from _improve(context, min(0.4, max(2.0, 0.05 * needed) / available))
    if needed > _LONG_PROOF_SECONDS and _suits_pricing(context.problem) and context.value.lower > 0:
        with dispensable():  # And a bound worth printing.
            yield from context.in_steps(Pricing(context).close_in(_LEAST_PRICING_SECONDS))
    yield from _prove(context)


def _suits_pricing(problem: Problem) -> bool:
    return problem.welfare.poorest_only and problem.has_curves and problem.has_timing_effect


def _improve(context: Context, share: float, settings: Local = Local()) -> Steps:  # noqa: B008
    problem = context.problem
    _add_bounds(context, share)
    if context.is_settled:
        return
    seconds = share * _available_seconds(context)
    survey = Survey(context)
    is_hurried = seconds < _AMPLE_PROPOSALS * problem.n_objects * survey.proposal_seconds
    can_compile = seconds > (0.2 if context.budget.steps else 2.5)
    if problem.n_objects >= 300 and not problem.constraint_matrix and is_hurried and can_compile:
        with dispensable():
            yield from relax(context, 0.35 * share)
    steps = local(context, survey, settings, share)
    yield from _with_pricing(context, steps) if share == 1 or context.gap else steps


def _with_pricing(context: Context, steps: Steps) -> Steps:
    """The search, with the priced bound taking turns at both cores for part of the time."""
    problem, budget = context.problem, context.budget
    seconds = 2 * _PRICING_SHARE * _available_seconds(context)
    suits = _suits_pricing(problem)
    pricing = Pricing(context) if suits and seconds > _LEAST_PRICING_SECONDS else None
    if pricing is None or pricing.least_seconds > seconds / 2:
        yield from steps
        return
    compiling = None if budget.steps else context.beside(pricing.warm_up)
    began, spent, work = 0.0, 0.0, None
    with contextlib.closing(steps):
        for _ in steps:
            yield
            if context.value.lower <= 0 or (compiling and compiling.is_alive()):
                continue
            now = budget.taken * STEP_SECONDS if budget.steps else budget.elapsed
            if work is None:
                began, left = (
                    now,
                    seconds if budget.steps else 2 * _PRICING_SHARE * budget.seconds_left,
                )
                if problem.constraint_matrix and not budget.steps:
                    task = functools.partial(pricing.by_programs, 0.1 * left, budget.allowance(0.4))
                    context.beside(task)
                    left /= 4
                work = pricing.close_in(left)
            # It runs ahead of its share, so that it ends well before the search does.
            with dispensable():
                while spent < 1.3 * _PRICING_SHARE * (now - began + STEP_SECONDS) and not (
                    budget.spent or context.is_settled
                ):
                    start, piece = budget.elapsed, next(work, math.inf)
                    spent += (
                        piece / 2 if budget.steps or piece == math.inf else budget.elapsed - start
                    )


def _prove(context: Context) -> Steps:
    if context.is_settled:
        return
    if _table_seconds(context) < math.inf:
        yield from context.in_steps(by_bundles(context))
    else:
        if context.prices is None:
            _add_bounds(context)
        try:
            yield from context.in_steps(by_objects(context))
        except TooLargeError:  # A leaf has no exact value, so there can be no proof.
            yield from _improve(context, 1.0)


def _add_bounds(context: Context, share: float = 1.0) -> None:
    with dispensable():
        add_linear_bound(context, context.budget.allowance(0.2 * share, least=0.2))
        if not context.is_settled:
            add_risk_bound(context, context.budget.allowance(0.08 * share))


def _available_seconds(context: Context) -> float:
    budget = context.budget
    return budget.steps * STEP_SECONDS if budget.steps else max(budget.seconds_left, 1e-3)


def _scorer(context: Context) -> Scorer:
    return Scorer(context.problem, one_cpu(), double=True, tables=False)


def _table_seconds(context: Context) -> float:
    if context.value.lower <= 0 or context.value.kind != "exact" or context.problem.n_agents < 2:
        return math.inf
    return table_seconds(context.problem, context.memory_limit)


def _proof_seconds(context: Context) -> float:
    """A hopeful estimate: a proof is tried whenever it has a fair chance."""
    if (seconds := _table_seconds(context)) < math.inf:
        return seconds / (2 if context.budget.steps else min(2, one_cpu().streams))
    problem = context.problem
    choices = (problem.expected > 0).sum(axis=0) + bool(problem.constraint_matrix)
    log_leaves = sum(math.log(max(count, 1)) for count in choices)
    log_leaves -= math.lgamma(1 + twin_agents(problem).same_as_before.sum())
    cost = min((step.nanoseconds for step in _scorer(context).steps(0)), default=math.inf)
    return math.exp(min(0.75 * log_leaves, 200)) * (cost + 200) * 1e-9
