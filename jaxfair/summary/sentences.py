"""Sentences on what a search found."""

from collections.abc import Collection
from typing import Any

from jaxfair.arrays import Allocation
from jaxfair.eval.float64.exact import Value
from jaxfair.model.instance import Instance
from jaxfair.model.lowering import as_stated, lowering_of, place_names
from jaxfair.model.welfare import Welfare
from jaxfair.text import counted, listing, number

INTERRUPTED = "The search was interrupted. This is the best allocation until then."
_TELLING_SHARE = 0.5  # Below this share of the bound, a value's share says more about the bound.
_PROVEN_SHARE = 0.9999  # Of the best gain, which an optimal plan must have to be called proven,
_ROUNDING = 1e-11  # unless the best gain is no more than this share of the endowments.


def idle_value(instance: Instance, welfare: Welfare) -> float:
    """The value of the endowments alone. What a plan adds to that is the day's gain."""
    if instance.endowments is None:
        return 0.0
    return float(welfare.combine(instance.endowments / as_stated(instance).shares))


def verdict(
    value: Value, bound: float | int, optimal: bool, objective: str, idle: float = 0.0
) -> str:
    """How good a value is, worded so that nobody reads the gap as a known loss.

    It speaks of the gain on `idle`, since beside large endowments any plan is near the best.
    """
    measure = "on expectation (uca)" if objective == "ex_ante" else "(ucp)"
    gain, most = max(value.lower - idle, 0.0), max(bound - idle, 0.0)
    added = number(max(value.point - idle, 0.0))
    days_gain = f" The day's gain is {added}, on {number(idle)} from the endowments." * bool(idle)
    if optimal and (gain >= _PROVEN_SHARE * most or most <= _ROUNDING * idle):
        return f"Proven best: no allocation does better {measure}.{days_gain}"
    ceiling = f"a gain of {number(most)}" if idle else number(most)
    if gain < _TELLING_SHARE * most or not most:
        return (
            "Not proven best. The ceiling that could be certified is too loose to say how good "
            f"this plan is: {ceiling} {measure}.{days_gain}"
        )
    best = "the best possible gain for the day" if idle else "the best possible"
    return (
        f"This plan {'is' if value.mean is None else 'is probably'} at least "
        f"{share_of_best(gain, most)} of {best}: no allocation can exceed {ceiling} {measure}. "
        f"That is a ceiling, so the plan may well be the best.{days_gain}"
    )


def share_of_best(value: float | int, bound: float | int) -> str:
    """`value / bound` as a percentage, rounded down so that "at least" holds."""
    tenths = min(999, int(1000 * value / bound))
    return f"{tenths / 10:g}%" if tenths >= 990 else f"{tenths // 10}%"


def progress_label(value: float | int, bound: float | int, idle: float = 0.0) -> str:
    """The state of a search, short enough for a progress bar. `idle` is as for `verdict`."""
    value, bound = max(value - idle, 0.0), bound - idle
    is_telling = 0 < _TELLING_SHARE * bound <= value
    return f"best {'gain ' * bool(idle)}{number(value)}" + (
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
    owners, sources = allocation[allocation >= 0], lowering_of(instance).sources[allocation >= 0]
    served = set(owners[instance.weights[owners, sources] * instance.probs[sources] > 0].tolist())
    if left_out := [name for a, name in enumerate(agents) if not (a in served or endowments[a])]:
        has_minimums = any(limit.least for limit in instance.limits)
        plan = "This plan" if has_minimums else "As many as possible are served, which"
        reasons.append(f"{plan} leaves out {listing(left_out)}.")
    return " ".join(["Every allocation is worth 0.", *reasons])
