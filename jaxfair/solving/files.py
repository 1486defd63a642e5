"""Joins the file formats of `io`, which evaluates nothing, to solutions and checked allocations."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxfair.eval.allocations import Batch, one_allocation
from jaxfair.io.messages import errors_named_after
from jaxfair.io.stored.allocations import allocation_csv, read_allocation, read_batch
from jaxfair.io.stored.destinations import check_destination, write_atomically
from jaxfair.io.stored.instances import instance_csv, instance_document, refuse_if_misread
from jaxfair.io.stored.serialising import DATA_SUFFIXES, is_json, json_text
from jaxfair.io.tables.reader import TableReader
from jaxfair.model.instance import Instance, checked_instance
from jaxfair.solving.solution import Solution, summary_of
from jaxfair.summary.allocation import Summary


def save(what: Instance | Solution, path: str | os.PathLike[str]) -> None:
    """Writes an instance or a solution. If that fails, an existing file stays as it was.

    Args:
        what: an `Instance`, which `load` reads back; or a `Solution`, which `jaxfair evaluate` and
            `jaxfair solve --start` read.
        path: a name that ends in `.json` or `.csv`. Of an instance, CSV holds only the names,
            weights and probabilities.

    Raises:
        InputError: the path cannot be written, or CSV cannot hold the instance.

    Example:
        >>> import jaxfair as jf
        >>> jf.save(jf.Instance([[6, 1], [2, 5]], [0.5, 0.8]), "instance.csv")
        >>> jf.load("instance.csv")
        Instance(2 agents, 2 objects)
    """
    check_destination(path := Path(path), DATA_SUFFIXES)
    if isinstance(what, Solution):
        text = allocation_text(summary_of(what), what, is_json(path))
    elif is_json(path):
        text = json_text(instance_document(checked_instance(what)))
    else:
        text = instance_csv(instance := checked_instance(what))
        refuse_if_misread(text, instance)
    write_atomically(path, text)


def allocation_text(summary: Summary, solution: Solution | None, as_json: bool) -> str:
    """An allocation as JSON or as CSV. JSON also has what a solution knows of the optimum."""
    if not as_json:
        return allocation_csv(summary.instance, summary.allocation)
    document = summary.document()
    if solution:
        names = "objective", "upper_bound", "optimal", "holdout_value", "notes"
        document |= {name: getattr(solution, name) for name in names}
        document["gap"] = solution.gap if solution.gap < math.inf else None  # JSON has no infinity.
    return json_text(document)


def load_allocations(
    source: Any, instance: Instance, reader: TableReader | None = None
) -> np.ndarray:
    """One checked allocation, or from a `.npy` file any array of them."""
    with errors_named_after(source):
        if str(source).lower().endswith(".npy"):
            batch = Batch(instance, array := read_batch(source))
            batch.check(batch.allocations)
            return np.asarray(batch.allocations).reshape(array.shape)
        return one_allocation(instance, read_allocation(source, instance, reader))
