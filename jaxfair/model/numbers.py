"""Checks the numbers of an instance, given as arrays or as dictionaries by name."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxfair.arrays import NumpyOrJax, is_traced
from jaxfair.checks import Names, as_table, checked_names, checked_numbers
from jaxfair.errors import InputError
from jaxfair.text import listing, quoted

# How far from 1 the scenarios' chances may sum: to be kept as they are, and to be scaled to it.
_ROUNDING = 1e-12
_TYPING_ERROR = 1e-4


def named_weights(weights: Any, agents: Any, objects: Any) -> tuple[NumpyOrJax, Names, Names]:
    """The checked weights, and the names of the agents and of the objects."""
    agents, objects = (None if names is None else list(names) for names in (agents, objects))
    if isinstance(weights, Mapping):
        agents = list(weights) if agents is None else agents
        weights, objects = _weights_from_mapping(weights, agents, objects)
    table = as_table(weights, "weights", ("agents", "objects"))
    who = Names("agent", checked_names("agent", agents, table.shape[0]))
    what = Names("object", checked_names("object", objects, table.shape[1]))

    def describe(agent: int, item: int) -> str:
        name, thing = quoted(who.names[agent]), quoted(what.names[item])
        return f"The weight of agent {name} for object {thing}"

    return checked_numbers(table, describe), who, what


def _weights_from_mapping(weights: Mapping[Any, Any], agents: Any, objects: Any) -> tuple[Any, Any]:
    """Nested lists of weights, and the objects' names if any are known."""
    who = Names("agent", [str(name) for name in agents])
    by_name = [own for own in weights.values() if isinstance(own, Mapping)]
    wanted = list(dict.fromkeys(str(name) for own in by_name for name in own))
    if objects is None and not by_name:
        return who.spread(weights, "weights", []), None
    what = Names("object", wanted if objects is None else [str(name) for name in objects])
    if unknown := sorted(set(wanted) - set(what.names)):
        raise InputError(f"The weights name {listing(unknown)}, with no probability. Give one.")
    table = [
        what.spread(own, f"The weights of agent {quoted(agent)}", 0.0)
        for agent, own in zip(agents, who.spread(weights, "weights", {}), strict=True)
    ]
    return table, what.names


def _per_name(given: object, names: Names, argument: str, noun: str, **bounds: Any) -> NumpyOrJax:
    """One number for each name. `bounds` are the keyword arguments of `checked_numbers`."""
    if isinstance(given, Mapping):
        given = names.spread(given, argument, "missing")
    table = as_table(given, argument, (f"{names.kind}s",))
    if len(table) != len(names.names):
        raise InputError(
            f"{argument} has shape {table.shape}, but the weights have "
            f"{len(names.names)} {names.kind}s. Give one {noun} for each."
        )
    return checked_numbers(
        table, lambda at: f"The {noun} of {names.kind} {quoted(names.names[at])}", **bounds
    )


def checked_probs(given: object, objects: Names) -> NumpyOrJax:
    return _per_name(given, objects, "probs", "probability", most=1)


def checked_endowments(given: object, agents: Names) -> NumpyOrJax | None:
    """An agent that a dictionary leaves out has nothing."""
    if isinstance(given, Mapping):
        given = agents.spread(given, "endowments", 0.0)
    return None if given is None else _per_name(given, agents, "endowments", "endowment")


def checked_entitlements(given: object, agents: Names) -> NumpyOrJax | None:
    """The entitlements, scaled to a mean of 1."""
    if given is None:
        return None
    shares = _per_name(given, agents, "entitlements", "entitlement", positive=True)
    if not is_traced(shares) and abs(shares.mean() - 1) < 1e-14 and np.ptp(shares) > 0:
        return shares  # Already scaled: a saved instance reads back bit for bit.
    shares = shares / shares.max()  # Equal shares become exactly 1.
    return checked_numbers(shares / shares.mean(), lambda _: "An entitlement", positive=True)


def checked_quality(given: object, objects: Names) -> NumpyOrJax:
    """`[scenarios, objects]` qualities, from such an array or from `{object: qualities}`."""
    if isinstance(given, Mapping):
        given = as_table(
            objects.spread(given, "quality", []), "quality", ("objects", "scenarios")
        ).T
    table = as_table(given, "quality", ("scenarios", "objects"))
    if table.shape[1] != len(objects.names):
        raise InputError(
            f"quality has shape {table.shape}, but the weights have "
            f"{len(objects.names)} objects. Give one column for each."
        )

    def describe(scenario: int, item: int) -> str:
        return f"The quality of object {quoted(objects.names[item])} in scenario {scenario}"

    return checked_numbers(table, describe, most=1)


def checked_scenario_probs(given: object, count: int) -> NumpyOrJax:
    """The chances of `count` scenarios, which are equal unless given."""
    given = np.full(count, 1 / count) if given is None else given
    table = as_table(given, "scenario_probs", ("scenarios",))
    if len(table) != count:
        raise InputError(
            f"scenario_probs has {len(table)} entries for {count} scenarios. Give {count}."
        )
    chances = checked_numbers(
        table, lambda scenario: f"The probability of scenario {scenario}", most=1
    )
    if is_traced(chances) or abs(chances.sum() - 1) < _ROUNDING:
        return chances
    if abs(chances.sum() - 1) > _TYPING_ERROR:
        raise InputError(
            f"The probabilities of the scenarios sum to {chances.sum():g}. Scale them to sum to 1."
        )
    return checked_numbers(chances / chances.sum(), str)
