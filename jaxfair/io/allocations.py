"""Reads allocations: those that we wrote, a table typed by hand, or a NumPy batch."""

import re
from typing import Any

import numpy as np

from jaxfair.checks import Names
from jaxfair.errors import InputError
from jaxfair.eval.allocations import Batch, one_allocation
from jaxfair.io.documents import ALLOCATION_FORMAT, check_format
from jaxfair.io.loading import errors_named_after, log
from jaxfair.io.options import Cells, Options
from jaxfair.io.sources import read_source
from jaxfair.io.table import Table, as_name
from jaxfair.io.tidying import drop_index
from jaxfair.io.vocabulary import role_of
from jaxfair.model.instance import Instance
from jaxfair.text import counted, listing, quoted

_NO_ONE = {"", "-", "none", "nobody", "unallocated", "aucun", "personne"}


def load_allocations(source: Any, instance: Instance, encoding: str | None = None) -> np.ndarray:
    """`[l]` for one allocation, or `[..., l]` from a `.npy` file."""
    options = Options(log.warning, encoding)
    with errors_named_after(source):
        if str(source).lower().endswith(".npy"):
            return _batch(source, instance)
        content = read_source(source, options)
        if isinstance(content, Cells):
            return _from_table(content, instance, options)
        if any(key in content and key not in instance.agents for key in ("allocation", "format")):
            check_format(content, ALLOCATION_FORMAT)
            content = content.get("allocation", {})
        return one_allocation(instance, _by_agent(content))


def _by_agent(content: Any) -> Any:
    """Also takes `{object: agent}`."""
    if not isinstance(content, dict) or not all(
        isinstance(v, str | None) for v in content.values()
    ):
        return content
    bundles: dict[str, list[str]] = {}
    for item, agent in content.items():
        if agent is not None:
            bundles.setdefault(agent, []).append(item)
    return bundles


def _batch(path: Any, instance: Instance) -> np.ndarray:
    try:
        # Mapped, so that a header that claims too much allocates nothing.
        array = np.lib.format.open_memmap(path, mode="r")
    except (OSError, ValueError, OverflowError, SyntaxError) as error:
        raise InputError(
            f"Cannot read it: {quoted(error)}. Save whole numbers with numpy.save."
        ) from None
    batch = Batch(instance, array)
    batch.check(batch.rows)
    return np.asarray(batch.rows).reshape(array.shape)


def _from_table(cells: Cells, instance: Instance, options: Options) -> np.ndarray:
    agents, objects = Names("agent", instance.agents), Names("object", instance.objects)
    known = {*instance.agents, *instance.objects}
    first = next((row for row in cells.rows if any(cell not in ("", None) for cell in row)), [])
    labels = {role_of(str(cell).strip()) for cell in first}
    if not {"object", "agent"} <= labels and known & {as_name(cell).strip() for cell in first[:2]}:
        is_agent = (
            as_name(first[0]).strip() in instance.agents
            and as_name(first[0]).strip() not in instance.objects
        )
        header = ["agent", "object"] if is_agent else ["object", "agent"]  # It was left out.
        width = max(map(len, cells.rows))
        cells = Cells(
            [header + ["object"] * (width - 2), *cells.rows], cells.delimiter, rest=cells.rest
        )
    table = Table.of(cells, options, lambda row: "agent" in map(role_of, row))
    drop_index(table)
    who = table.find("agent")
    what = [
        c
        for c, role in enumerate(table.roles)
        if role == "object" or str(table.header[c]).lower() == "bundle"
    ]
    what = what or [c for c, role in enumerate(table.roles) if role == "name"]
    if who is None or not what:
        raise InputError(
            f"The header is {listing(table.header, 4)}. An allocation needs the columns "
            "'object' and 'agent'."
        )
    table.check_stamps(lambda stamp: check_format(stamp, ALLOCATION_FORMAT))
    bundles: dict[int, list[int]] = {}
    seen: dict[int, int] = {}
    for row, cell in enumerate(table.columns[who]):
        name = as_name(cell)
        no_one = cell == "" or (name.casefold() in _NO_ONE and name not in instance.agents)
        agent = -1 if no_one else agents.index(name, table.place(row, who))
        for column in what:
            for item in (
                objects.index(n, table.place(row, column))
                for n in _split(table.columns[column][row], known)
            ):
                if item in seen and not instance.copies:
                    raise InputError(
                        f"{table.place(row, column)}: the object {quoted(instance.objects[item])} "
                        f"is given twice, also in row {seen[item]}. Give it once."
                    )
                seen[item] = table.row_numbers[row]
                bundles.setdefault(agent, []).append(item)
    if missing := [name for item, name in enumerate(instance.objects) if item not in seen]:
        options.note(
            f"The allocation leaves out {counted(len(missing), 'object')}: {listing(missing)}."
        )
    return one_allocation(instance, {agent: own for agent, own in bundles.items() if agent >= 0})


def _split(cell: Any, known: set[str]) -> list[str]:
    """One name, or a bundle typed in one cell."""
    name = as_name(cell)
    if cell != "" and name in known:
        return [name]
    return [part.strip() for part in re.split(r"[;|,]", name) if part.strip()]
