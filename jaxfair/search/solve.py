"""The entry point of the searches."""

import dataclasses
from typing import Any

import numpy as np

from jaxfair.arrays import Allocation, is_traced
from jaxfair.checks import one_of, real_number, whole_number
from jaxfair.errors import HostLostError, InputError
from jaxfair.eval.allocations import one_allocation
from jaxfair.eval.float64.appraisal import appraise
from jaxfair.model.instance import Instance, checked_instance
from jaxfair.model.lowering import constraints_on_places, lowering_of, problem_of, to_search
from jaxfair.report import sentences
from jaxfair.runtime.devices import placement
from jaxfair.runtime.hosts import peers_and_devices
from jaxfair.search import loop
from jaxfair.search.bounds.linear import add_linear_bound
from jaxfair.search.context import Budget, Context, Progress, dispensable
from jaxfair.search.holdout import split_scenarios
from jaxfair.search.packer import complete
from jaxfair.search.solution import Solution
from jaxfair.search.strategies import begin, refuse_if_unsuited, resolve_method, strategy

_DEFAULT_SECONDS = 10.0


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
    progress: loop.ProgressCallback | None = None,
) -> Solution:
    """Finds the best allocation that it can. Ctrl-C returns the best so far.

    Args:
        method: `"auto"`, `"greedy"`, `"local"`, `"exact"` or `"branch_and_bound"`, or the
            settings of one: `Greedy`, `Local` or `BranchAndBound`.
        objective: `"ex_post"` maximises `ucp`, and `"ex_ante"` maximises `uca`.
        time_limit: in seconds, compilation included. It is 10 unless `max_steps` is given.
        max_steps: a fixed amount of work, with which a seed always gives the same result.
        gap: stop as soon as `upper_bound / value - 1` is certain to be this small.
        start: an allocation to start from. The result is never worse.
        holdout: the share of the scenarios, taken from the end, that the search must not see;
            or another instance. The allocation is also valued on it.
        memory_limit: bytes for the tables of a proof.
        devices: a list of JAX devices, or a `Cluster`. By default all of this process's.
        progress: called now and then with the share of the budget spent and the best value,
            and with the bound too if it has a parameter named `upper_bound`.
    """
    budget = _budget(time_limit, max_steps)
    instance, method = checked_instance(instance), resolve_method(method)
    if is_traced(instance):
        raise InputError("solve watches the clock, so it cannot run under jit, vmap or grad.")
    objective = one_of("objective", objective, ("ex_post", "ex_ante"))
    instance, unseen = split_scenarios(instance, holdout)
    problem, (peers, devices) = (
        to_search(instance, welfare),
        peers_and_devices(devices),
    )
    context = Context(
        problem.without_risk() if objective == "ex_ante" else problem,
        placement(devices),
        np.random.default_rng([whole_number("seed", seed, 0), peers.process_id if peers else 0]),
        budget,
        real_number("memory_limit", memory_limit),
        0.0 if gap is None else real_number("gap", gap),
    )
    refuse_if_unsuited(context, method)
    if peers:
        peers.agree_on(problem, objective, method, time_limit, max_steps, gap)
    with loop.catching_ctrl_c(budget):
        shortage = begin(context, None if start is None else _checked_start(instance, start))
        notes = [sentences.worthless(instance, context.allocation, *shortage)] if shortage else []
        try:
            if peers or not context.is_settled:
                loop.run(context, strategy(context, method), progress, peers)
            if peers:
                loop.merge(peers, context)
        except HostLostError as error:
            if context.elsewhere is not None:
                context.offer(context.elsewhere)
            error.solution = _conclude(context, instance, objective, unseen, notes)
            raise
        return _conclude(context, instance, objective, unseen, notes)


def _budget(time_limit: float | None, max_steps: int | None) -> Budget:
    if max_steps is not None:
        max_steps = whole_number("max_steps", max_steps)
    elif time_limit is None:
        time_limit = _DEFAULT_SECONDS
    return Budget(None if time_limit is None else real_number("time_limit", time_limit), max_steps)


def _checked_start(instance: Instance, start: object) -> Allocation:
    allocation = one_allocation(instance, start)
    for sentence in sentences.broken_constraints(instance, allocation):
        raise InputError(f"The start breaks a constraint: {sentence} Correct it or leave it out.")
    lots = lowering_of(instance)
    return lots.of_objects(lots.with_required_first(allocation))


def _conclude(
    context: Context, instance: Instance, objective: str, unseen: Instance | None, notes: list[str]
) -> Solution:
    if context.prices is None and not context.is_settled:
        with dispensable():
            add_linear_bound(context, Budget(0.25, None).allowance(1.0))
    with context.lock:  # A step may still be under way.
        found, value, bound = context.allocation, context.value, context.bound
        trace, bounds, stats = list(context.trace), list(context.bound_trace), dict(context.stats)
    if context.budget.interrupted:
        stats["interrupted"] = 1
        notes = [*notes, sentences.INTERRUPTED]
    problem, allocation = context.problem, complete(context.problem, found)
    allocation = lowering_of(instance).to_objects(allocation)
    if not constraints_on_places(instance):  # Even the worthless objects are given away.
        allocation = np.where(
            allocation < 0,
            instance.weights.argmax(axis=0)[lowering_of(instance).sources],
            allocation,
        )
    lots = lowering_of(instance).of_objects(allocation)
    if value.kind != "exact" or not np.array_equal(lots, found):
        value = appraise(problem, lots)
    trace = [point for point in trace[:-1] if point.value < value.point] + [
        Progress(trace[-1].seconds, value.point)
    ]
    allocation.flags.writeable = False
    return Solution(
        instance=instance,
        allocation=allocation,
        value=value.point,
        upper_bound=max(bound, value.point),
        optimal=dataclasses.replace(context, value=value, bound=bound).proven,
        trace=tuple(trace),
        bound_trace=tuple(Progress(seconds, max(high, value.point)) for seconds, high in bounds),
        value_kind=value.kind,
        value_range=(value.lower, value.upper),
        objective=objective,
        welfare=problem.welfare,
        holdout_value=appraise(
            problem_of(unseen, problem.welfare), lowering_of(unseen).of_objects(allocation)
        ).point
        if unseen
        else None,
        stats=stats | {"steps": context.budget.taken, "seconds": context.budget.elapsed},
        notes=tuple(notes),
    )
