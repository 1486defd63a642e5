"""Instances as JSON: our own format, and fairpyx's dictionaries."""

from typing import Any

import numpy as np

from jaxfair.checks import is_sequence
from jaxfair.errors import InputError
from jaxfair.io import limits
from jaxfair.io.by_object import Fields
from jaxfair.model.instance import Instance
from jaxfair.model.limits import Limit
from jaxfair.text import listing, quoted

INSTANCE_FORMAT = "jaxfair-instance"
ALLOCATION_FORMAT = "jaxfair-allocation"
VERSION = 1
_EXTENDED = 2  # Only instances that need it have it, so that older releases open the rest.
_EXTENSIONS = ("limits", "endowments", "required", "all_of", "any_of", "copies")
_LIMIT_KEYS = ("objects", "budget", "agent", "each", "name")

_AS_IS = (
    "weights",
    "agents",
    "objects",
    "entitlements",
    "capacities",
    "forbidden",
    "conflicts",
    "bundle_conflicts",
    "quality",
    "scenario_probs",
    *_EXTENSIONS,
)
_FIELDS = {key: key for key in _AS_IS} | {
    "probabilities": "probs",
    "probs": "probs",
    "valuations": "weights",
    "items": "objects",
    "item_capacities": "copies",
    "agent_capacities": "capacities",
    "agent_entitlements": "entitlements",
    "agent_conflicts": "forbidden",
    "item_conflicts": "bundle_conflicts",
}
_PAIRS = ("forbidden", "conflicts", "bundle_conflicts")


def check_format(document: dict[str, Any], expected: str) -> None:
    if (found := document.get("format", expected)) != expected:
        raise InputError(f"The format is {quoted(found)}. A {quoted(expected)} is needed here.")
    version = document.get("version", VERSION)
    newest = _EXTENDED if expected == INSTANCE_FORMAT else VERSION
    if str(version).removesuffix(".0") not in map(str, range(1, newest + 1)):
        raise InputError(
            f"The format version is {quoted(version)}, and this jaxfair reads up to {newest}. "
            "Upgrade jaxfair."
        )


def read_document(document: dict[str, Any]) -> Fields:
    check_format(document, INSTANCE_FORMAT)
    fields: Fields = {}
    for key, value in document.items():
        if key in ("format", "version") or value is None:
            continue
        if key not in _FIELDS:
            raise InputError(
                f"The key {quoted(key)} is not supported. Remove it, or use one of "
                f"{listing(list(_FIELDS), 30)}."
            )
        elif _FIELDS[key] in fields:
            raise InputError(f"The key {quoted(key)} repeats what another key gives. Keep one.")
        else:
            fields[_FIELDS[key]] = (
                _as_pairs(key, value) if _FIELDS[key] in (*_PAIRS, "required") else value
            )
    if "weights" not in fields:
        raise InputError("The JSON has no 'valuations' and no 'weights'. Add one of them.")
    if "limits" in fields:
        listed = (
            fields["limits"] if isinstance(fields["limits"], list | tuple) else [fields["limits"]]
        )
        fields["limits"] = [_read_limit(entry, number) for number, entry in enumerate(listed, 1)]
    return _completed(fields)


def _read_limit(entry: Any, number: int) -> Limit:
    if isinstance(entry, Limit):
        return entry
    if not isinstance(entry, dict) or not {"objects", "budget"} <= set(entry) <= set(_LIMIT_KEYS):
        raise InputError(
            f"Limit {number} is {quoted(entry)}. Give 'objects' and 'budget', and at most "
            "'agent', 'each' and 'name' besides."
        )
    return Limit(**entry)


def _limit_document(limit: Limit, instance: Instance) -> dict[str, Any]:
    def named(names: tuple[str, ...], reference: str | int | None) -> str | None:
        return names[reference] if isinstance(reference, int) else reference

    objects = [named(instance.objects, item) for item in limit.objects]
    is_count = set(limit.costs) <= {1}
    entries = (
        objects if is_count else dict(zip(objects, limit.costs, strict=True)),
        limit.budget,
        named(instance.agents, limit.agent),
        limit.each or None,
        limit.name,
    )
    return {key: v for key, v in zip(_LIMIT_KEYS, entries, strict=True) if v is not None}


def _as_pairs(key: str, value: Any) -> Any:
    if not isinstance(value, dict):
        return value
    for name, others in value.items():
        if not is_sequence(others):
            raise InputError(
                f"{key} gives {quoted(name)} {quoted(others)}. Give a list of objects."
            )
    return [(name, other) for name, others in value.items() for other in others]


def _completed(fields: Fields) -> Fields:
    """Names the agents and objects, and spreads a value that is given once for all."""
    weights = fields["weights"]
    for key in ("agents", "objects"):
        if key in fields and not is_sequence(fields[key]):
            raise InputError(f"{quoted(key)} is {quoted(fields[key])}. Give a list of names.")
    if not is_sequence(weights):
        raise InputError(f"The weights are {quoted(weights)}. Give a row of them for each agent.")
    rows, names = _rows_and_names(weights)
    named = next(
        (fields[key] for key in ("objects", "probs", "quality") if is_sequence(fields.get(key))), ()
    )
    limits.refuse_over(
        len(rows) * max(len(names), len(named) * bool(names)), limits.MOST_CELLS, "weights"
    )
    if isinstance(weights, dict):  # A null, like a blank cell, is 0.
        fields["weights"] = {
            agent: {o: w for o, w in row.items() if w is not None} if isinstance(row, dict) else row
            for agent, row in weights.items()
        }
    for key in ("capacities", "entitlements"):
        if key in fields and not is_sequence(fields[key]):
            fields[key] = [fields[key]] * len(rows)
    if "copies" in fields and not is_sequence(fields["copies"]):
        found = object_names(fields)
        fields["copies"] = [fields["copies"]] * (found if isinstance(found, int) else len(found))
    return {"probs": None} | fields


def _rows_and_names(weights: Any) -> tuple[Any, list[Any]]:
    """The agents' rows, and the objects that they name."""
    rows = list(weights.values()) if isinstance(weights, dict) else weights
    return rows, list(dict.fromkeys(name for row in rows if isinstance(row, dict) for name in row))


def object_names(fields: Fields) -> list[str] | int:
    """The objects' names if the fields have them, else their number."""
    if "objects" in fields:
        return [str(name) for name in fields["objects"]]
    rows, names = _rows_and_names(fields["weights"])
    count = max((len(row) for row in rows if is_sequence(row)), default=0)
    return names or count


def instance_document(instance: Instance) -> dict[str, Any]:
    agents, objects = instance.agents, instance.objects
    listed = instance.quality is not None
    fields = {
        "agents": agents,
        "objects": objects,
        "weights": instance.weights,
        "probabilities": None if listed else instance.probs,
        "quality": instance.quality,
        "scenario_probs": instance.scenario_probs,
        "entitlements": instance.entitlements,
        "capacities": instance.capacities,
        "forbidden": [(agents[a], objects[o]) for a, o in instance.forbidden] or None,
        **{
            key: [(objects[a], objects[b]) for a, b in getattr(instance, key)] or None
            for key in _PAIRS[1:]
        },
        "limits": [_limit_document(limit, instance) for limit in instance.limits] or None,
        "endowments": instance.endowments,
        "required": [(agents[a], objects[o]) for a, o in instance.required] or None,
        **{
            key: [[objects[item] for item in group] for group in getattr(instance, key)] or None
            for key in ("all_of", "any_of")
        },
        "copies": instance.copies,
    }
    present = {
        key: v.tolist() if isinstance(v, np.ndarray) else v
        for key, v in fields.items()
        if v is not None
    }
    version = _EXTENDED if present.keys() & _EXTENSIONS else VERSION
    return {"format": INSTANCE_FORMAT, "version": version, **present}
