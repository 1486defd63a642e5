"""Sentences on what a search found."""

from collections.abc import Collection
from typing import Any

from jaxfair.arrays import Allocation
from jaxfair.eval.float64.exact import Value
from jaxfair.model.instance import Instance
from jaxfair.model.lowering import place_names
from jaxfair.text import counted, listing, number

INTERRUPTED = "The search was interrupted. This is the best allocation until then."
_TELLING_SHARE = 0.5  # Below this share of the bound, a value's share says more about the bound.


def verdict(value: Value, bound: float | int, optimal: bool, objective: str) -> str:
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


def share_of_best(value: float | int, bound: float | int) -> str:
    """`value / bound` as a percentage, rounded down so that "at least" holds."""
    tenths = min(999, int(1000 * value / bound))
    return f"{tenths / 10:g}%" if tenths >= 990 else f"{tenths // 10}%"


def progress_label(value: float | int, bound: float | int) -> str:
    """The state of a search, short enough for a progress bar."""
    is_telling = 0 < _TELLING_SHARE * bound <= value
    return f"best {number(value)}" + (
        f", at least {share_of_best(value, bound)} of the best possible" if is_telling else ""
    )


def why_worthless(
    instance: Instance,
    allocation: Allocation,
    idle: Collection[Any],
    group: Collection[Any],
    wanted: Collection[Any],
    most_served: int | None,
) -> str:
    """Why someone always ends with nothing. The last arguments are a `search.start.Shortage`."""
    agents, names = instance.agents, place_names(instance)
    reasons = []
    endowments = [0] * len(agents) if instance.endowments is None else instance.endowments
    needy = " without an endowment" * any(endowments)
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
            f"The {cause} let at most {counted(most_served, 'agent')}{needy} have a wanted object."
        )
    reasons = reasons or ["In no scenario are enough wanted objects good to give every agent one."]
    holders = set(allocation.tolist())
    if left_out := [name for a, name in enumerate(agents) if not (a in holders or endowments[a])]:
        reasons.append(f"As many as possible are served, which leaves out {listing(left_out)}.")
    return " ".join(["Every allocation is worth 0.", *reasons])
