"""Instances and allocations as CSV and JSON."""

import json
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from jaxfair.errors import InputError, TooLargeError
from jaxfair.io.delimited import delimited_cells
from jaxfair.io.destinations import check_destination, write_atomically
from jaxfair.io.documents import ALLOCATION_FORMAT, VERSION, instance_document
from jaxfair.io.layouts import read_table
from jaxfair.io.options import Options
from jaxfair.io.table import guard
from jaxfair.model.instance import Instance, checked_instance
from jaxfair.model.lowering import lowering_of, problem_of
from jaxfair.report.summary import Summary
from jaxfair.search.solution import Solution, summary_of

DATA_SUFFIXES = (".csv", ".json")


def is_json(path: Path) -> bool:
    return path.suffix.lower() == ".json"


def csv_text(rows: Iterable[Iterable[Any]]) -> str:
    """CSV whose text cells a spreadsheet cannot take for formulas. `None` is a blank."""

    def cell(value: Any) -> str:
        if not isinstance(value, str):
            return "" if value is None else repr(float(value)).removesuffix(".0")
        # Quoted also for the delimiters of other locales, at which a formula could start.
        text = guard(value)
        return '"' + text.replace('"', '""') + '"' if set(text) & set('",;\t|\r\n') else text

    text = "".join(",".join(map(cell, row)) + "\n" for row in rows)
    return text if text.isascii() else "\ufeff" + text  # Excel needs the mark to read UTF-8.


def json_text(document: dict[str, Any]) -> str:
    """One line for each key: readable, and still compact for large tables."""
    lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in document.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def instance_csv(instance: Instance) -> str:
    extras = (
        instance.quality is not None
        or instance.entitlements is not None
        or lowering_of(instance)
        or problem_of(instance).constraints
    )
    rows = zip(instance.objects, instance.probs, *instance.weights, strict=True)
    if extras:
        raise InputError("The plain table cannot hold all of this instance. Save it as .json.")
    return csv_text([("object", "probability", *instance.agents), *rows])


def allocation_csv(summary: Summary) -> str:
    instance, stamp = summary.instance, f"{ALLOCATION_FORMAT}/{VERSION}"
    rows: list[Any] = [("object", "agent", "weight", "probability", "format")]
    for item, agent in zip(lowering_of(instance).sources, summary.allocation, strict=True):
        owner = (
            (instance.agents[agent], instance.weights[agent, item]) if agent >= 0 else (None, None)
        )
        rows.append((instance.objects[item], *owner, instance.probs[item], stamp))
    return csv_text(rows)


def allocation_document(summary: Summary, solution: Solution | None = None) -> dict[str, Any]:
    document = {
        "format": ALLOCATION_FORMAT,
        "version": VERSION,
        "allocation": {share.agent: share.objects for share in summary.shares},
        "unallocated": summary.unallocated,
        "welfare": summary.welfare.spelling(summary.instance.n_agents),
        "ucp": summary.ucp.point,
        "ucp_kind": summary.ucp.kind,
        "ucp_range": summary.ucp[:2],
        "uca": summary.uca,
        "agents": {
            share.agent: dict(list(share._asdict().items())[2:]) for share in summary.shares
        },
        "broken_constraints": summary.broken,
    }
    if solution:
        names = ("objective", "upper_bound", "optimal", "holdout_value", "notes")
        document |= {name: getattr(solution, name) for name in names}
        document["gap"] = solution.gap if solution.gap < math.inf else None  # JSON has no infinity.
    return document


def save_allocation(path: Path, summary: Summary, solution: Solution | None) -> None:
    write_atomically(
        path,
        json_text(allocation_document(summary, solution))
        if is_json(path)
        else allocation_csv(summary),
    )


def save(what: Instance | Solution, path: str | os.PathLike[str]) -> None:
    """Writes an instance or a solution as `.json` or `.csv`, atomically."""
    check_destination(path := Path(path), DATA_SUFFIXES)
    if isinstance(what, Solution):
        save_allocation(path, summary_of(what), what)
    elif is_json(path):
        write_atomically(path, json_text(instance_document(checked_instance(what))))
    else:
        text = instance_csv(instance := checked_instance(what))
        _refuse_if_misread(text, instance)
        write_atomically(path, text)


def _refuse_if_misread(text: str, instance: Instance) -> None:
    """In a table, an agent named "Total" or "Probability" would not come back as one."""
    quiet = Options(lambda _: None)
    try:
        back = read_table(delimited_cells(text.lstrip("\ufeff")), quiet, None)[0]
        names = tuple(back["agents"]), tuple(back["objects"])
    except TooLargeError:  # Such a table is for other programs.
        return
    except InputError:
        names = (), ()
    if names != (instance.agents, instance.objects):
        raise InputError("A table would misread one of these names as a heading. Save it as .json.")
