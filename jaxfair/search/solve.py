"""The entry point of the searches."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxfair.arrays import Allocation, is_traced
from jaxfair.checks import one_of, real_number, whole_number
from jaxfair.errors import HostLostError, InputError
from jaxfair.eval.allocations import one_allocation
from jaxfair.eval.float64.appraisal import Appraiser
from jaxfair.model.constraints import Constraints
from jaxfair.model.instance import Instance, host_instance
from jaxfair.model.welfare import needs_everyone, resolve_welfare
from jaxfair.runtime.devices import placement
from jaxfair.runtime.hosts import Cluster
from jaxfair.search import loop
from jaxfair.search.bounds.linear import add_linear_bound, quick_bound
from jaxfair.search.context import Budget, Context, Progress
from jaxfair.search.exact.riskless import without_risk
from jaxfair.search.holdout import split_scenarios
from jaxfair.search.packing import usable_gains
from jaxfair.search.solution import Solution
from jaxfair.search.start import complete, hand_out_rest, keep_feasible, serve
from jaxfair.search.strategies import refuse_if_unsuited, resolve_method, strategy
from jaxfair.text import listing

_DEFAULT_SECONDS = 10.0
_CONSOLATION_SECONDS = 2.0


def solve(
    instance: Instance,
    method: Any = "auto",
    *,
    objective: str = "ex_post",
    welfare: Any = "min",
    time_limit: float | None = None,
    max_steps: int | None = None,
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
        start: an allocation to start from. The result is never worse.
        holdout: the share of the scenarios, taken from the end, that the search must not see;
            or another instance. The allocation is also valued on it.
        memory_limit: bytes for the tables of a proof.
        devices: a list of JAX devices, or a `Cluster`. By default all of this process's.
        progress: called now and then with the share of the budget spent and the best value.
    """
    budget = _budget(time_limit, max_steps)
    instance, method = host_instance(instance), resolve_method(method)
    if is_traced(instance):
        raise InputError("solve watches the clock, so it cannot run under jit, vmap or grad.")
    welfare = resolve_welfare(welfare, instance.n_agents)
    objective = one_of("objective", objective, ("ex_post", "ex_ante"))
    instance, unseen = split_scenarios(instance, holdout)
    cluster = devices if isinstance(devices, Cluster) else None
    context = Context(
        without_risk(instance) if objective == "ex_ante" else instance,
        welfare,
        placement(None if cluster else devices),
        np.random.default_rng(
            [whole_number("seed", seed, 0), cluster._process_id if cluster else 0]
        ),
        budget,
        real_number("memory_limit", memory_limit),
    )
    refuse_if_unsuited(context, method)
    if cluster:
        settings = instance._constraints, welfare, objective, method, time_limit, max_steps
        cluster._agree_on(*jax.tree.leaves(instance), *settings)
    with loop.catching_ctrl_c(budget):
        notes = begin(context, None if start is None else _checked_start(instance, start))
        try:
            if cluster or not context.proven:
                loop.run(context, _steps(context, method), progress, cluster)
            if cluster:
                loop.merge(cluster, context)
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


def _checked_start(instance: Instance, start: Any) -> Allocation:
    allocation = one_allocation(instance, start)
    for sentence in instance._constraints.broken_by(allocation, instance.agents, instance.objects):
        raise InputError(f"The start breaks a constraint: {sentence} Correct it or leave it out.")
    return allocation


def _steps(context: Context, method: Any) -> loop.Steps:
    if not (context.proven or context.budget.spent):
        yield from strategy(context, method)


def begin(context: Context, start: Allocation | None) -> list[str]:
    """Gives the context a sound allocation and bound. Returns what the user should be told."""
    instance, welfare = context.instance, context.welfare
    service = serve(instance, context.budget.allowance(0.5, least=0.5))
    if service.hopeless and needs_everyone(welfare, instance.n_agents):
        context.offer(_best_for_the_most(context, service.allocation))
        context.tighten(0.0)
        left_out = [name for a, name in enumerate(instance.agents) if a not in service.allocation]
        rest = f" As many as possible are served, which leaves out {listing(left_out)}."
        return [f"Every allocation is worth 0. {service.hopeless}{rest if left_out else ''}"]
    if start is not None:
        context.offer(complete(instance, start))
    context.offer(complete(instance, service.allocation))
    if not needs_everyone(welfare, instance.n_agents) or instance.n_agents == 1:
        keenest = usable_gains(instance).argmax(axis=0)
        context.offer(complete(instance, keep_feasible(instance, keenest)))
    context.tighten(quick_bound(instance, welfare))
    return []


def _best_for_the_most(context: Context, matching: Allocation) -> Allocation:
    """When the optimum is 0: a fair division among the most agents that can be served."""
    instance, served = context.instance, np.unique(matching[matching >= 0])
    useful = usable_gains(instance).any(axis=0).sum()
    if len(served) in (0, useful, instance.n_agents):
        return complete(instance, matching)
    places = {agent: place for place, agent in enumerate(served.tolist())}
    constraints: Constraints = dataclasses.replace(
        instance._constraints,
        capacities=instance.capacities and tuple(instance.capacities[a] for a in served),
        forbidden=tuple((places[a], item) for a, item in instance.forbidden if a in places),
    )
    fewer = instance._replace(
        weights=instance._scaled[served],
        entitlements=None,
        agents=tuple(instance.agents[agent] for agent in served),
        _constraints=constraints,
    )
    budget = context.budget
    seconds = None if budget.steps else min(_CONSOLATION_SECONDS, budget.seconds_left)
    start = np.where(matching < 0, -1, np.searchsorted(served, matching))
    part = solve(
        fewer, time_limit=seconds, max_steps=budget.steps and min(budget.steps, 20), start=start
    )
    allocation = np.where(part.allocation < 0, -1, served[part.allocation])
    return allocation if part.value > 0 else complete(instance, matching)


def _conclude(
    context: Context, instance: Instance, objective: str, unseen: Instance | None, notes: list[str]
) -> Solution:
    if context.prices is None and not context.proven:
        add_linear_bound(context, Budget(0.25, None).allowance(1.0))
    with context.lock:  # A step may still be under way.
        found, value, bound = context.allocation, context.value, context.bound
        trace, stats = list(context.trace), dict(context.stats)
    if context.budget.interrupted:
        stats["interrupted"] = 1
        notes = [*notes, "The search was interrupted. This is the best allocation until then."]
    allocation = hand_out_rest(instance, found)
    if value.kind != "exact" or not np.array_equal(allocation, found):
        value = Appraiser(context.instance, context.welfare)(allocation)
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
        value_kind=value.kind,
        value_range=(value.lower, value.upper),
        objective=objective,
        welfare=context.welfare,
        holdout_value=Appraiser(unseen, context.welfare)(allocation).point if unseen else None,
        stats=stats | {"steps": context.budget.taken, "seconds": context.budget.elapsed},
        notes=tuple(notes),
    )
