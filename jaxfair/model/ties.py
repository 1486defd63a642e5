"""Checks the arguments that tie objects to agents and to each other."""

from collections.abc import Iterable
from typing import Any

from jaxfair.checks import Names, is_sequence
from jaxfair.errors import InputError, UnsupportedError
from jaxfair.model.any_of import Groups
from jaxfair.model.constraints import Constraints, checked_pairs
from jaxfair.model.lots import Lowering
from jaxfair.text import listing, quoted


def checked_lots(
    agents: Names,
    objects: Names,
    counts: tuple[int, ...],
    is_endowed: bool,
    required: object,
    **groups: object,
) -> Lowering:
    """`counts` holds each object's number of places."""
    pairs = tuple(sorted(set(checked_pairs("required", required, agents, objects))))
    owners: dict[int, list[str]] = {}
    for agent, item in pairs:
        owners.setdefault(item, []).append(agents.names[agent])
    for item, names in owners.items():
        if len(names) > counts[item]:
            raise InputError(
                f"{quoted(objects.names[item])} is required for {listing(names)}. "
                f"Keep {counts[item]}."
            )
    seen: set[int] = set()
    all_of, any_of = (_groups(kind, groups[kind], objects, seen) for kind in ("all_of", "any_of"))
    for group in all_of:
        if max(counts[item] for item in group) > 1 and not owners.keys().isdisjoint(group):
            raise UnsupportedError(
                f"{listing([objects.names[item] for item in group])} are a whole with copies, so "
                "no part of it can be required. Make the whole one object, or drop the pair."
            )
    return Lowering(len(agents.names), counts, is_endowed, pairs, all_of, any_of)


def refuse_infeasible(
    lots: Lowering, on_places: Constraints, agents: Names, objects: Names
) -> None:
    for breach in on_places.rows.breaches(lots.owners) if lots.required and on_places else ():
        pairs = [
            f"{objects.names[lots.sources[place]]} for {agents.names[lots.owners[place]]}"
            for place in breach.items
        ]
        kind = on_places.rows.kinds[breach.row]
        raise InputError(
            f"Requiring {listing(pairs)} breaks a constraint ({kind}). Drop a pair, or loosen it."
        )


def _groups(kind: str, given: Any, objects: Names, seen: set[int]) -> Groups:
    if given is None:
        return ()
    groups = list(given) if isinstance(given, Iterable) else [given]
    for number, group in enumerate(groups):
        if not is_sequence(group):
            raise InputError(f"{kind} holds {quoted(group)}. Give a list of lists of objects.")
        groups[number] = tuple(sorted({objects.index(entry, kind) for entry in group}))
        if shared := sorted(seen.intersection(groups[number])):
            raise InputError(
                f"{listing([objects.names[item] for item in shared])} "
                f"{'is' if len(shared) == 1 else 'are'} in two groups. Keep each object in one."
            )
        seen.update(groups[number])
    return tuple(group for group in groups if len(group) > 1)
