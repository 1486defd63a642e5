"""What the layers below found, in words that need no knowledge of the paper."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from jaxfair.arrays import Allocation
from jaxfair.eval.float64.exact import Value
from jaxfair.model.instance import Instance
from jaxfair.model.limits import Limit
from jaxfair.model.lowering import constraints_on_places, lowering_of, place_names
from jaxfair.model.rows import Breach
from jaxfair.model.welfare import Welfare
from jaxfair.text import counted, listing, number, quoted

INTERRUPTED = "The search was interrupted. This is the best allocation until then."
_FEW_LIMITS = 10
_TELLING_SHARE = 0.5


def welfare_name(welfare: Welfare, n_agents: int) -> str:
    """The welfare as a phrase that follows "expected"."""
    if welfare.exponent:
        return f"power mean of the utilities, with exponent {welfare.exponent:g}"
    if welfare.slope:
        return "sum of the utilities" + f" times {welfare.slope:g}" * (welfare.slope != 1)
    return {
        "min": "utility of the worst-off agent",
        "nash": "geometric mean of the utilities",
    }.get(welfare.spelling(n_agents), "ordered weighted average of the utilities")


def verdict(value: Value, bound: float, optimal: bool, objective: str) -> str:
    """How good a value is, worded so that nobody reads the gap as a known loss."""
    measure = "on expectation (uca)" if objective == "ex_ante" else "(ucp)"
    if optimal:
        return f"Proven best: no allocation does better {measure}."
    if value.lower < _TELLING_SHARE * bound or not bound:
        return (
            "Not proven best. The ceiling that could be certified is too loose to say how good "
            f"this plan is: {number(bound)} {measure}."
        )
    return (
        f"This plan {'is' if value.mean is None else 'is probably'} at least "
        f"{share_of_best(value.lower, bound)} of the best possible: no allocation can exceed "
        f"{number(bound)} {measure}. That is a ceiling, so the plan may well be the best."
    )


def share_of_best(value: float, bound: float) -> str:
    """Rounded down, so that "at least" holds."""
    tenths = min(999, int(1000 * value / bound))
    return f"{tenths / 10:g}%" if tenths >= 990 else f"{tenths // 10}%"


def standing(value: float, bound: float) -> str:
    """For a progress bar."""
    is_telling = 0 < _TELLING_SHARE * bound <= value
    return f"best {number(value)}" + (
        f", at least {share_of_best(value, bound)} of the best possible" if is_telling else ""
    )


def worthless(
    instance: Instance,
    allocation: Allocation,
    idle: Sequence[int],
    group: Sequence[int],
    wanted: Sequence[int],
    most_served: int | None,
) -> str:
    """Why someone always ends with nothing."""
    agents, names, reasons = instance.agents, place_names(instance), []
    if idle:
        reasons.append(
            f"Nothing can serve {listing([agents[a] for a in idle])}: every object has a weight "
            "of 0 there, is never good, or is not allowed."
        )
    if group:
        reasons.append(
            f"The {len(group)} agents {listing([agents[a] for a in group])} cannot all be served: "
            f"between them they can use only {counted(len(wanted), 'object')}, "
            f"{listing([names[item] for item in wanted if item < len(names)])}."
        )
    if most_served is not None:
        cause = "constraints" if instance.limits or instance.copies else "conflicts"
        reasons.append(
            f"The {cause} let at most {counted(most_served, 'agent')} have a wanted object."
        )
    reasons = reasons or ["In no scenario are enough wanted objects good to give every agent one."]
    if left_out := [name for agent, name in enumerate(agents) if agent not in allocation]:
        reasons.append(f"As many as possible are served, which leaves out {listing(left_out)}.")
    return " ".join(["Every allocation is worth 0.", *reasons])


def broken_constraints(instance: Instance, allocation: Allocation) -> list[str]:
    """A sentence for each constraint that the allocation breaks."""
    constraints, places = constraints_on_places(instance), lowering_of(instance).places
    breaches = constraints.rows.breaches(allocation) if constraints else ()
    unmet = [
        f"{quoted(instance.objects[item])} is required for {quoted(instance.agents[agent])}."
        for agent, item in instance.required
        if agent not in allocation[places[item]]
    ]
    return unmet + list(dict.fromkeys(s for one in breaches for s in _broken(instance, one)))


def _broken(instance: Instance, breach: Breach) -> Iterator[str]:
    constraints, sources = constraints_on_places(instance), lowering_of(instance).sources
    rows, names = constraints.rows, [instance.objects[sources[item]] for item in breach.items]
    kind = rows.kinds[breach.row]
    holder = None if breach.agent is None else quoted(instance.agents[breach.agent])
    if kind == "capacity":
        yield f"{holder} has {len(names)} objects, over a capacity of {rows.budgets[breach.row]}."
    elif kind == "forbidden":
        yield from (f"{quoted(name)} is forbidden to {holder}." for name in names)
    elif kind == "conflict":
        but = f"{holder} holds both" if holder else "both are allocated"
        for first, second in itertools.combinations(map(quoted, names), 2):
            yield f"{first} and {second} are in conflict, but {but}."
    else:
        place = breach.row - len(rows.kinds) + len(constraints.limits)
        limit = constraints.limits[place]
        title = quoted(limit.name) if limit.name else place + 1
        yield (
            f"Limit {title} allows {number(limit.budget)}, "
            f"but {f'{holder} uses' if holder else 'the allocation uses'} "
            f"{number(_cost(limit, breach.items))}, on {listing(names)}."
        )


class BudgetUse(NamedTuple):
    label: str
    used: float
    budget: float


def budget_uses(instance: Instance, allocation: Allocation) -> list[BudgetUse]:
    """Of each limit, and for each agent where it holds for each."""
    uses, is_few = [], len(instance.limits) <= _FEW_LIMITS
    for place, limit in enumerate(constraints_on_places(instance).limits[: len(instance.limits)]):
        if not is_few and _is_exclusion(limit):
            continue
        name = limit.name or f"Limit {place + 1}"
        for agent in range(instance.n_agents) if limit.each else [limit.agent]:
            items = np.flatnonzero(allocation >= 0 if agent is None else allocation == agent)
            label = name if agent is None else f"{name}, {instance.agents[int(agent)]}"
            uses.append(BudgetUse(label, _cost(limit, items.tolist()), limit.budget))
    return uses


def _is_exclusion(limit: Limit) -> bool:
    """Whether it only says that a few objects may not all be taken, and so is no budget to show."""
    return limit.name is None and set(limit.costs) <= {1} and limit.budget == len(limit.costs) - 1


def _cost(limit: Limit, items: list[int]) -> float:
    held = set(items)
    return sum(cost for item, cost in zip(limit.objects, limit.costs, strict=True) if item in held)
