"""Instances in files: jaxfair's JSON, fairpyx's dictionaries, and the plain table."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxfair.checks import is_sequence
from jaxfair.errors import InputError, TooLargeError
from jaxfair.io import sizes
from jaxfair.io.messages import silenced
from jaxfair.io.sources.delimited import delimited_cells
from jaxfair.io.stored import formats
from jaxfair.io.stored.serialising import csv_text
from jaxfair.io.tables.fields import CONFLICTS, Fields
from jaxfair.io.tables.layouts import read_table
from jaxfair.model.instance import Instance
from jaxfair.model.limits import Limit
from jaxfair.text import listing, quoted

# An instance is written in the oldest version that holds it, so that older releases can open it.
# These keys need version 2. A limit with "least" needs version 3.
_VERSION_2_KEYS = ("limits", "endowments", "required", "all_of", "any_of", "copies")
_OWN_KEYS = ("weights", "agents", "objects", "entitlements", "capacities", "forbidden", *CONFLICTS)
_LIMIT_KEYS = ("objects", "budget", "least", "agent", "each", "name")
# The argument of `Instance` that each key gives. From "valuations" on, the keys are fairpyx's.
_FIELDS = {key: key for key in (*_OWN_KEYS, "quality", "scenario_probs", *_VERSION_2_KEYS)} | {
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
_PAIRS = ("forbidden", "required", *CONFLICTS)


def read_document(document: dict[Any, Any]) -> Fields:
    """The arguments of `Instance` in a JSON document. `Instance` checks their values."""
    formats.check_format(document, formats.INSTANCE_FORMAT)
    fields: Fields = {}
    for key, value in document.items():
        if key in ("format", "version") or value is None:
            continue
        if key not in _FIELDS:
            raise InputError(
                f"The key {quoted(key)} is not supported. Remove it, or use one of "
                f"{listing(list(_FIELDS), 30)}."
            )
        if (field := _FIELDS[key]) in fields:
            raise InputError(f"The key {quoted(key)} repeats what another key gives. Keep one.")
        fields[field] = _as_pairs(key, value) if field in _PAIRS else value
    if "weights" not in fields:
        raise InputError("The JSON has no 'valuations' and no 'weights'. Add one of them.")
    if (limits := fields.get("limits")) is not None:
        listed = limits if isinstance(limits, list | tuple) else [limits]
        fields["limits"] = [_read_limit(entry, number) for number, entry in enumerate(listed, 1)]
    return _completed(fields)


def _read_limit(entry: Any, number: int) -> Limit:
    if isinstance(entry, Limit):
        return entry
    is_known = isinstance(entry, dict) and {"objects"} <= set(entry) <= set(_LIMIT_KEYS)
    if not is_known or (entry.get("budget") is None and entry.get("least") is None):
        raise InputError(
            f"Limit {number} is {quoted(entry)}. Give 'objects', and 'budget' or 'least' or both, "
            "and at most 'agent', 'each' and 'name' besides."
        )
    return Limit(**{key: v for key, v in entry.items() if v is not None or key != "least"})


def _as_pairs(key: str, value: Any) -> Any:
    """Turns `{name: [others]}` into pairs, and leaves anything else as it is."""
    if not isinstance(value, dict):
        return value
    for name, others in value.items():
        if not is_sequence(others):
            raise InputError(
                f"{key} gives {quoted(name)} {quoted(others)}. Give a list of objects."
            )
    return [(name, other) for name, others in value.items() for other in others]


def _completed(fields: Fields) -> Fields:
    """Checks the size, drops null weights, and spreads a value that is given once for all."""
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
    n_objects = max(len(names), len(named)) if names else 0  # Lists have no gaps to fill.
    sizes.refuse_over(len(rows) * n_objects, sizes.MOST_CELLS, "weights")
    if isinstance(weights, dict):  # A null, like a blank cell, is 0.
        fields["weights"] = {
            agent: {o: w for o, w in row.items() if w is not None} if isinstance(row, dict) else row
            for agent, row in weights.items()
        }
    for key in ("capacities", "entitlements"):
        if key in fields and not is_sequence(fields[key]):
            fields[key] = [fields[key]] * len(rows)
    if "copies" in fields and not is_sequence(fields["copies"]):
        fields["copies"] = [fields["copies"]] * count_objects(fields)
    return {"probs": None} | fields


def _rows_and_names(weights: Any) -> tuple[Any, list[Any]]:
    """The agents' rows, and the objects that they name."""
    rows = list(weights.values()) if isinstance(weights, dict) else weights
    return rows, list(dict.fromkeys(name for row in rows if isinstance(row, dict) for name in row))


def object_names(fields: Fields) -> list[Any] | None:
    """The objects' names, if the fields have them."""
    if "objects" in fields:
        return [str(name) for name in fields["objects"]]
    return _rows_and_names(fields["weights"])[1] or None


def count_objects(fields: Fields) -> int:
    if (names := object_names(fields)) is not None:
        return len(names)
    rows, _ = _rows_and_names(fields["weights"])
    return max((len(row) for row in rows if is_sequence(row)), default=0)


def instance_document(instance: Instance) -> dict[str, Any]:
    """The instance as JSON, in the oldest version that holds it."""
    stated = _stated(instance)
    plain = {key: v.tolist() if isinstance(v, np.ndarray) else v for key, v in stated.items()}
    version = 2 if stated.keys() & _VERSION_2_KEYS else 1
    if any("least" in limit for limit in stated.get("limits", ())):
        version = 3
    return formats.stamped(formats.INSTANCE_FORMAT, plain, version)


def _stated(instance: Instance) -> dict[str, Any]:
    """All of an instance, by name, without the keys that it has no use for."""
    agents, objects = instance.agents, instance.objects

    def pairs(given: Iterable[tuple[int, int]]) -> list[Any] | None:
        return [(agents[agent], objects[item]) for agent, item in given] or None

    def groups(given: Iterable[Iterable[int]]) -> list[Any] | None:
        return [[objects[item] for item in group] for group in given] or None

    fields = {
        "agents": agents,
        "objects": objects,
        "weights": instance.weights,
        "probabilities": instance.probs if instance.quality is None else None,
        "quality": instance.quality,
        "scenario_probs": instance.scenario_probs,
        "entitlements": instance.entitlements,
        "capacities": instance.capacities,
        "forbidden": pairs(instance.forbidden),
        "conflicts": groups(instance.conflicts),
        "bundle_conflicts": groups(instance.bundle_conflicts),
        "limits": [_limit_document(limit, instance) for limit in instance.limits] or None,
        "endowments": instance.endowments,
        "required": pairs(instance.required),
        "all_of": groups(instance.all_of),
        "any_of": groups(instance.any_of),
        "copies": instance.copies,
    }
    return {key: value for key, value in fields.items() if value is not None}


def _limit_document(limit: Limit, instance: Instance) -> dict[str, Any]:
    def named(names: tuple[str, ...], reference: str | int | None) -> str | None:
        return names[reference] if isinstance(reference, int) else reference

    objects = [named(instance.objects, item) for item in limit.objects]
    is_count = set(limit.costs) <= {1}
    entries = (
        objects if is_count else dict(zip(objects, limit.costs, strict=True)),
        limit.budget,
        limit.least if limit.least or limit.budget is None else None,
        named(instance.agents, limit.agent),
        limit.each or None,
        limit.name,
    )
    return {key: v for key, v in zip(_LIMIT_KEYS, entries, strict=True) if v is not None}


def instance_csv(instance: Instance) -> str:
    """A row for each object. Refuses an instance with more than weights and probabilities."""
    if _stated(instance).keys() != {"agents", "objects", "weights", "probabilities"}:
        raise InputError("The plain table cannot hold all of this instance. Save it as .json.")
    header = "object", "probability", *instance.agents
    return csv_text(header, (instance.objects, instance.probs, *instance.weights))


def refuse_if_misread(text: str, instance: Instance) -> None:
    """Reads `instance_csv` back: an agent named Total or Probability would not return as one."""
    try:
        with silenced():
            back, _ = read_table(delimited_cells(text.lstrip("\ufeff")))
        names = tuple(back["agents"]), tuple(back["objects"])
    except TooLargeError:  # Such a table is for other programs.
        return
    except InputError:
        names = (), ()
    if names != (instance.agents, instance.objects):
        raise InputError("A table would misread one of these names as a heading. Save it as .json.")
