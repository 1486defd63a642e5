"""`solve`: from an instance, through a search strategy, to a `Solution`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxfair.arrays import Allocation, is_traced
from jaxfair.checks import one_of, real_number, whole_number
from jaxfair.errors import HostLostError, InputError
from jaxfair.eval.allocations import one_allocation
from jaxfair.eval.float64.appraisal import appraise
from jaxfair.eval.float64.exact import Value
from jaxfair.eval.float64.seats import Seating
from jaxfair.model.instance import Instance, checked_instance
from jaxfair.model.lowering import (
    loose_members,
    lowering_of,
    matrix_on_places,
    problem_of,
    to_search,
)
from jaxfair.model.lowering.seats import has_many_seats, uncontested_allocation
from jaxfair.model.welfare import Welfare, resolve_welfare
from jaxfair.runtime.devices import placement
from jaxfair.runtime.hosts import Peers, peers_and_devices
from jaxfair.runtime.losses import collecting, dispensable, noted_losses
from jaxfair.search import loop
from jaxfair.search.bounds.linear import add_linear_bound
from jaxfair.search.context import Budget, Context, Progress
from jaxfair.search.packer import complete
from jaxfair.search.settings import Method
from jaxfair.search.start import Shortage
from jaxfair.search.strategies import (
    NoPlanError,
    begin,
    break_ties,
    hold_back_for_ties,
    refuse_if_unsuited,
    resolve_method,
    strategy,
)
from jaxfair.solving.holdout import split_holdout
from jaxfair.solving.no_plan import no_plan_error
from jaxfair.solving.solution import Solution
from jaxfair.summary import sentences
from jaxfair.summary.constraints import broken_constraints

_DEFAULT_SECONDS = 10.0  # The time limit, if there is no `max_steps` either.
_LAST_BOUND_SECONDS = 0.25  # For a linear bound, if the search found no Lagrangian one.
_MOST_WEIGHTS_FOR_A_LAST_BOUND = 5 * 10**6  # With more, one pass over them outlasts those seconds.


def solve(
    instance: Instance,
    method: Any = "auto",
    *,
    objective: str = "ex_post",
    welfare: Any = "min",
    time_limit: float | None = None,
    max_steps: int | None = None,
    gap: float | None = None,
    seed: int = 0,
    start: Any = None,
    holdout: float | Instance | None = None,
    memory_limit: float = 4e9,
    devices: Any = None,
    progress: Callable[..., None] | None = None,
) -> Solution:
    """Finds the best allocation that it can. Ctrl-C returns the best so far.

    Among allocations of equal value, it prefers the one that is better for the second poorest,
    then for the third, and so on.

    Args:
        instance: the `Instance` to solve.
        method: `"auto"`, `"greedy"`, `"local"`, `"exact"` or `"branch_and_bound"`, or the
            settings of one: `Greedy`, `Local` or `BranchAndBound`.
        objective: `"ex_post"` maximises `ucp`, and `"ex_ante"` maximises `uca`.
        welfare: `"min"`, `"sum"`, `"nash"`, an `OWA` or a `PowerMean`.
        time_limit: in seconds, compilation included. It is 10 unless `max_steps` is given.
        max_steps: a fixed amount of work, with which a seed always gives the same result.
        gap: stop as soon as `upper_bound / value - 1` is certain to be this small.
        seed: of the random numbers.
        start: an allocation to start from. The result is never worse.
        holdout: the share of the scenarios, taken from the end, that the search must not see;
            or another instance with the same agents, objects and copies. The allocation is also
            valued on it.
        memory_limit: bytes for the tables of a proof.
        devices: a list of JAX devices, or a `Cluster`. By default all of this process's.
        progress: called now and then with the share of the budget spent and the best value,
            and with the bound too if it has a parameter named `upper_bound`.

    Returns:
        A `Solution`: the allocation, its value, and a bound on the best value.

    Raises:
        InputError: an argument is wrong, the method does not suit the instance, or no plan that
            keeps the minimums exists or was found in time.
        HostLostError: another process of the `Cluster` stopped answering.

    Example:
        >>> import jaxfair as jf
        >>> solution = jf.solve(jf.Instance([[6, 1], [2, 5]], [0.5, 0.8]))
        >>> solution.allocation.tolist(), solution.value, solution.optimal
        ([0, 1], 2.0, True)
    """
    budget = _budget(time_limit, max_steps)
    instance = checked_instance(instance)
    method = resolve_method(method)
    if is_traced(instance, holdout):
        raise InputError("solve watches the clock, so it cannot run under jit, vmap or grad.")
    objective = one_of("objective", objective, ("ex_post", "ex_ante"))
    instance, unseen = split_holdout(instance, holdout)
    seed, memory_limit = whole_number("seed", seed, 0), real_number("memory_limit", memory_limit)
    gap = 0.0 if gap is None else real_number("gap", gap)
    start = None if start is None else _lowered_start(instance, start)
    if has_many_seats(instance) and (plan := uncontested_allocation(instance)) is not None:
        return _without_search(instance, plan, objective, welfare, unseen, budget)
    problem = to_search(instance, welfare)
    peers, devices = peers_and_devices(devices)
    context = Context(
        problem.without_risk() if objective == "ex_ante" else problem,
        placement(devices),
        np.random.default_rng([seed, peers.process_id if peers else 0]),
        budget,
        memory_limit,
        gap,
    )
    refuse_if_unsuited(context, method)
    if peers:
        peers.agree_on(problem, objective, method, time_limit, max_steps, gap)
    with loop.catching_ctrl_c(budget), collecting():
        try:
            shortage = begin(context, start)
        except NoPlanError as error:
            raise no_plan_error(instance, error.is_impossible, budget) from None
        try:
            _search(context, method, seed, progress, peers)
        except HostLostError as error:
            if context.elsewhere is not None:
                context.offer(context.elsewhere)
            error.solution = _conclude(context, instance, objective, unseen, shortage)
            raise
        return _conclude(context, instance, objective, unseen, shortage)


def _search(
    context: Context,
    method: Method,
    seed: int,
    progress: Callable[..., None] | None,
    peers: Peers | None,
) -> None:
    """Runs the method, and then breaks ties."""
    report = loop.reporter(progress, context) if progress else None
    if not context.is_settled:
        hold_back_for_ties(context, method)
    if peers or not context.is_settled:
        loop.run(context, strategy(context, method), report, peers)
    if peers:
        loop.merge(peers, context)
    break_ties(context, method, np.random.default_rng(seed), report)
    if peers:  # On the clock, each process may have come to another allocation.
        context.allocation = peers.exchange({"allocation": context.allocation})[0]["allocation"]
        context.value = context.appraise(context.allocation)


def _budget(time_limit: Any, max_steps: Any) -> Budget:
    if max_steps is not None:
        max_steps = whole_number("max_steps", max_steps)
    elif time_limit is None:
        time_limit = _DEFAULT_SECONDS
    return Budget(None if time_limit is None else real_number("time_limit", time_limit), max_steps)


def _lowered_start(instance: Instance, start: object) -> Allocation:
    """The user's start as an allocation of columns. It must keep the constraints."""
    allocation = one_allocation(instance, start)
    for sentence in broken_constraints(instance, allocation):
        raise InputError(f"The start breaks a constraint: {sentence} Correct it or leave it out.")
    return loose_members(instance).of_objects(lowering_of(instance).with_required_first(allocation))


def _without_search(
    instance: Instance,
    allocation: Allocation,
    objective: str,
    welfare: object,
    unseen: Instance | None,
    budget: Budget,
) -> Solution:
    """The solution for an allocation that is optimal because everyone has all that they value."""
    chosen = resolve_welfare(welfare, instance.n_agents)
    seating = Seating(instance, allocation, chosen)
    value = seating.ucp if objective == "ex_post" else Value(seating.uca, seating.uca)
    bound = max(seating.ceiling, value.point) if objective == "ex_post" else seating.uca
    allocation.flags.writeable = False
    return Solution(
        instance=instance,
        allocation=allocation,
        value=value.point,
        upper_bound=bound,
        optimal=True,
        trace=(Progress(budget.elapsed, value.point),),
        bound_trace=(Progress(budget.elapsed, bound),),
        value_kind=value.kind,
        value_range=(value.lower, value.upper),
        objective=objective,
        welfare=chosen,
        holdout_value=None if unseen is None else _ucp(unseen, allocation, chosen),
        stats={"steps": 0, "seconds": budget.elapsed},
        notes=(),
    )


def _conclude(
    context: Context,
    instance: Instance,
    objective: str,
    unseen: Instance | None,
    shortage: Shortage | None,
) -> Solution:
    """The solution for the best that the context holds."""
    is_quick = context.problem.raw_weights.size <= _MOST_WEIGHTS_FOR_A_LAST_BOUND
    if context.agent_multipliers is None and not context.is_settled and is_quick:
        with dispensable("the linear bound"):
            add_linear_bound(context, Budget(_LAST_BOUND_SECONDS, None).allowance(1.0))
    with context.lock:  # A step may still be under way.
        found = context.allocation
        value, bound = context.value, context.bound
        trace, bound_trace = list(context.trace), list(context.bound_trace)
        stats = dict(context.stats)
    problem, columns = context.problem, loose_members(instance)
    allocation = _public_allocation(instance, columns.to_objects(complete(problem, found)))
    owners = columns.of_objects(allocation)
    if value.kind != "exact" or not np.array_equal(owners, found):
        value = context.appraise(owners)
    notes = [sentences.why_worthless(instance, allocation, *shortage)] if shortage else []
    if context.budget.interrupted:
        stats["interrupted"] = 1
        notes.append(sentences.INTERRUPTED)
    earlier = (point for point in trace[:-1] if point.value < value.point)
    return Solution(
        instance=instance,
        allocation=allocation,
        value=value.point,
        upper_bound=max(bound, value.point),
        optimal=dataclasses.replace(context, value=value, bound=bound).proven,
        trace=(*earlier, Progress(trace[-1].seconds, value.point)),
        bound_trace=tuple(Progress(when, max(high, value.point)) for when, high in bound_trace),
        value_kind=value.kind,
        value_range=(value.lower, value.upper),
        objective=objective,
        welfare=problem.welfare,
        holdout_value=None if unseen is None else _ucp(unseen, allocation, problem.welfare),
        stats=stats | {"steps": context.budget.taken, "seconds": context.budget.elapsed},
        notes=(*notes, *noted_losses()),
    )


def _public_allocation(instance: Instance, allocation: Allocation) -> Allocation:
    """Read-only. Without packing limits, even worthless objects are given."""
    if not matrix_on_places(instance):
        keenest = instance.weights.argmax(axis=0)[lowering_of(instance).sources]
        allocation = np.where(allocation < 0, keenest, allocation)
    allocation.flags.writeable = False
    return allocation


def _ucp(instance: Instance, allocation: Allocation, welfare: Welfare) -> float:
    if has_many_seats(instance):
        return Seating(instance, allocation, welfare).ucp.point
    owners = lowering_of(instance).of_objects(allocation)
    return appraise(problem_of(instance, welfare), owners).point
