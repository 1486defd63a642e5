"""A sound first allocation without compiling anything, and the test for an optimum of 0."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, sparse

from jaxfair.arrays import Allocation, Matrix
from jaxfair.eval.float64.bundles import bundle_sizes, totals
from jaxfair.model.constraints import Constraints
from jaxfair.model.instance import Instance
from jaxfair.search.packing import best_allocation, usable_gains
from jaxfair.text import counted, listing

_REPAIRS = 4
_MOST_CHOICES = 20_000


class Service(NamedTuple):
    """One object each for as many agents as could be found."""

    allocation: Allocation
    hopeless: str | None  # Why someone always ends with nothing, if that is proven.


def serve(instance: Instance, seconds_left: Callable[[], float]) -> Service:
    gains = usable_gains(instance)
    service = _serve_with(instance, gains, seconds_left)
    if service.hopeless or instance.quality is None or instance.scenario_probs is None:
        return service
    # The objects must also be good together, in one scenario.
    patterns = np.unique(instance.quality[instance.scenario_probs > 0] > 0, axis=0)
    if patterns[:, service.allocation >= 0].all(axis=1).any():
        return service
    settled = True
    for good in patterns[np.argsort(-patterns.sum(axis=1), kind="stable")]:
        attempt = _serve_with(instance, gains * good, seconds_left)
        if _count(attempt.allocation) == instance.n_agents:
            return attempt
        settled &= attempt.hopeless is not None
        if seconds_left() == 0:
            return service
    reason = "In no scenario are enough wanted objects good to give every agent one."
    return Service(service.allocation, reason if settled else None)


def _serve_with(instance: Instance, gains: Matrix, seconds_left: Callable[[], float]) -> Service:
    matching = _matching(gains)
    hopeless = _shortage(instance, gains, matching) if _count(matching) < len(gains) else None
    allocation, reduced = keep_feasible(instance, matching), gains
    for _ in range(_REPAIRS):
        if _count(allocation) == _count(matching):
            return Service(allocation, hopeless)
        reduced = reduced * ~_shut_out(instance, keep_feasible(instance, _matching(reduced)))
        allocation = max(allocation, keep_feasible(instance, _matching(reduced)), key=_count)
    # The conflicts are tight. A capacity of 1 makes "most objects" mean "most agents served".
    single = Constraints((1,) * len(gains), (), instance.conflicts)
    # Each agent's best objects are all that a large instance needs, but then nothing is proven.
    kept = max(instance.n_agents, _MOST_CHOICES // instance.n_agents)
    is_whole = (gains > 0).sum(axis=1).max() <= kept
    if not is_whole:
        gains = gains * (np.argsort(np.argsort(-gains, axis=1), axis=1) < kept)
    wanted = sparse.csr_array((gains > 0).reshape(1, -1).astype(float))
    found, most = best_allocation(instance._replace(_constraints=single), wanted, seconds_left())
    if found is not None and _count(found) > _count(allocation):
        allocation = found
    if is_whole and not hopeless and most < len(gains) - 0.5:
        hopeless = (
            f"The conflicts let at most {counted(round(most), 'agent')} have a wanted object."
        )
    return Service(allocation, hopeless)


def _shut_out(instance: Instance, allocation: Allocation) -> np.ndarray:
    """The objects that are in conflict with an allocated one."""
    rules = instance._rules
    return ((rules.clashes == 2) & (allocation[rules.rivals] >= 0)).any(axis=1)


def _count(allocation: Allocation) -> int:
    return int((allocation >= 0).sum())


def _matching(gains: Matrix) -> Allocation:
    """A largest matching, and among those the one with the largest product of gains."""
    logs = np.log(np.where(gains > 0, gains, 1))
    merit = np.where(gains > 0, logs - logs.min() + len(gains) * (np.ptp(logs) + 1), 0)
    agents, items = optimize.linear_sum_assignment(merit, maximize=True)
    allocation = np.full(gains.shape[1], -1)
    allocation[items] = np.where(gains[agents, items] > 0, agents, -1)
    return allocation


def _shortage(instance: Instance, gains: Matrix, matching: Allocation) -> str:
    """Names a group that wants fewer objects than it has members, as Hall's theorem promises."""
    wants = gains > 0
    idle = ~wants.any(axis=1)
    group = ~np.isin(np.arange(len(gains)), matching) & ~idle
    while not group[rivals := matching[wants[group].any(axis=0)]].all():
        group[rivals] = True
    agents, objects = np.array(instance.agents, object), np.array(instance.objects, object)
    sentences = []
    if idle.any():
        sentences.append(
            f"Nothing can serve {listing(list(agents[idle]))}: every object has a weight of 0 "
            "there, is never good, or is not allowed."
        )
    if group.any():
        wanted = list(objects[wants[group].any(axis=0)])
        sentences.append(
            f"The {group.sum()} agents {listing(list(agents[group]))} cannot all be served: "
            f"between them they can use only {counted(len(wanted), 'object')}, {listing(wanted)}."
        )
    return " ".join(sentences)


def _admitted(
    instance: Instance, allocation: Allocation, loads: Any, agents: Any, items: Any
) -> Any:
    rules = instance._rules
    return rules.admits(agents, items, loads[agents], allocation[rules.rivals[items]])


def keep_feasible(instance: Instance, wishes: Allocation) -> Allocation:
    """The wishes that the constraints allow, granted from the most valuable down."""
    if not instance._constraints:
        return wishes
    allocation, loads = np.full(len(wishes), -1), np.zeros(instance.n_agents, int)
    for item in np.argsort(-instance._expected[wishes, np.arange(len(wishes))], kind="stable"):
        agent = wishes[item]
        if agent >= 0 and _admitted(instance, allocation, loads, agent, item):
            allocation[item] = agent
            loads[agent] += 1
    return allocation


def complete(instance: Instance, allocation: Allocation) -> Allocation:
    """Lets the poorest agent take its favourite free object, until none can use another."""
    allocation = allocation.copy()
    appeal = usable_gains(instance) * (allocation < 0)
    wealth = totals(instance._expected, allocation)
    loads = bundle_sizes(allocation, instance.n_agents)
    everyone, is_limited = np.arange(instance.n_agents)[:, None], bool(instance._constraints)
    if is_limited:
        appeal *= _admitted(instance, allocation, loads, everyone, np.arange(instance.n_objects))
    while wealth[agent := int(wealth.argmin())] < np.inf:
        item = int(appeal[agent].argmax())
        # Conflicts are kept out of `appeal`, so only a full bundle can refuse the favourite.
        if not appeal[agent, item] or (
            is_limited and not _admitted(instance, allocation, loads, agent, item)
        ):
            wealth[agent] = np.inf
            continue
        allocation[item] = agent
        wealth[agent] += appeal[agent, item]
        loads[agent] += 1
        appeal[:, item] = 0
        if is_limited and instance._rules.clashes[item, 0]:
            rivals = instance._rules.rivals[item]
            appeal[:, rivals] *= _admitted(instance, allocation, loads, everyone, rivals)
    return allocation


def hand_out_rest(instance: Instance, allocation: Allocation) -> Allocation:
    """Without constraints, gives even the worthless objects away, so that none is left over."""
    allocation = complete(instance, allocation)
    if not instance._constraints:
        for item in np.flatnonzero(allocation < 0):
            allocation[item] = instance.weights[:, item].argmax()
    return allocation
