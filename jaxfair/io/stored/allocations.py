"""Allocations in files: JSON, a table that jaxfair wrote or a person typed, or a NumPy batch."""

import dataclasses
from typing import Any

import numpy as np

from jaxfair.arrays import Allocation
from jaxfair.checks import Names
from jaxfair.errors import InputError
from jaxfair.io.messages import log
from jaxfair.io.sources.cells import Cells, as_name
from jaxfair.io.sources.reader import read_source
from jaxfair.io.stored import formats
from jaxfair.io.tables.fields import names_in
from jaxfair.io.tables.names import respeller
from jaxfair.io.tables.reader import TableReader
from jaxfair.io.tables.table import Table
from jaxfair.io.tables.tidying import drop_extra_rows, drop_footnotes, drop_index
from jaxfair.io.tables.vocabulary import Settled, role_of
from jaxfair.model.instance import Instance
from jaxfair.model.lowering import lowering_of
from jaxfair.text import counted, listing, quoted

_NO_ONE = {"", "-", "none", "nobody", "unallocated", "aucun", "personne"}


def allocation_csv(instance: Instance, allocation: Allocation) -> str:
    """A row for each place, with its agent and that agent's weight if it is allocated."""
    items = lowering_of(instance).sources
    pairs = list(zip(allocation, items, strict=True))
    columns = {
        "object": [instance.objects[item] for item in items],
        "agent": [instance.agents[agent] if agent >= 0 else None for agent in allocation],
        "weight": [instance.weights[agent, item] if agent >= 0 else None for agent, item in pairs],
        "probability": instance.probs[items],
    }
    return formats.stamped_csv(formats.ALLOCATION_FORMAT, columns)


def read_batch(path: Any) -> np.ndarray:
    """The array in a `.npy` file, unchecked."""
    try:
        # Mapped, so that a header that claims too much allocates nothing.
        return np.lib.format.open_memmap(path, mode="r")
    except (OSError, ValueError, OverflowError, SyntaxError) as error:
        raise InputError(
            f"Cannot read it: {quoted(error)}. Save whole numbers with numpy.save."
        ) from None


def read_allocation(source: Any, instance: Instance, reader: TableReader | None) -> Any:
    """One allocation as an evaluator takes it: `{agent: objects}` or a list, unchecked."""
    reader = reader or TableReader()
    content = read_source(source, reader.encoding)
    if isinstance(content, Cells):
        with reader.table(_with_header(content, instance), _is_header, "allocation") as table:
            return _read_bundles(table, instance)
    if any(key in content and key not in instance.agents for key in ("allocation", "format")):
        formats.check_format(content, formats.ALLOCATION_FORMAT)
        content = content.get("allocation", {})
    if not (isinstance(content, dict) and all(isinstance(v, str | None) for v in content.values())):
        return content
    bundles: dict[str, list[str]] = {}
    for item, agent in content.items():  # It is {object: agent}.
        if agent is not None:
            bundles.setdefault(agent, []).append(item)
    return bundles


def _is_header(row: list[Any]) -> bool:
    return "agent" in map(role_of, row)


def _with_header(cells: Cells, instance: Instance) -> Cells:
    """Adds the header to a table whose first row already names an agent or an object."""
    first = next((row for row in cells.rows if any(cell not in ("", None) for cell in row)), [])
    names = [as_name(cell).strip() for cell in first[:2]]
    is_header = {"object", "agent"} <= {role_of(str(cell).strip()) for cell in first}
    if is_header or {*instance.agents, *instance.objects}.isdisjoint(names):
        return cells
    starts_with_agent = names[0] in instance.agents and names[0] not in instance.objects
    header = ["agent", "object"] if starts_with_agent else ["object", "agent"]
    header += ["object"] * (max(map(len, cells.rows)) - 2)
    return dataclasses.replace(cells, rows=[header, *cells.rows])


def _name_columns(table: Table) -> tuple[int, list[int]]:
    """The column of the agents, and the columns of their objects."""
    who = table.find("agent")
    what = [
        column
        for column, role in enumerate(table.roles)
        if role == "object" or str(table.header[column]).lower() == "bundle"
    ]
    what = what or [column for column, role in enumerate(table.roles) if role == "name"]
    what = [column for column in what if isinstance(table.header[column], Settled)] or what
    if who is None or not what:
        raise InputError(
            f"The header is {listing(table.header, 4)}. An allocation needs the columns "
            "'object' and 'agent'. Name them with --column ROLE=HEADER."
        )
    return who, what


def _read_bundles(table: Table, instance: Instance) -> dict[int, list[int]]:
    """Each agent's objects, by index. A row may give several, in one cell or in several."""
    drop_index(table)
    who, what = _name_columns(table)
    formats.check_table_format(table, formats.ALLOCATION_FORMAT)
    agents, objects = Names("agent", instance.agents), Names("object", instance.objects)
    known = {*instance.agents, *instance.objects}
    as_agent, as_object = respeller(instance.agents), respeller(instance.objects)
    if known.isdisjoint(names_in(table.columns[0][-1], known)):
        drop_footnotes(table)
    drop_extra_rows(table, [who, *what], lambda row: known.isdisjoint(map(as_name, table.row(row))))
    table.note_use("agent", [who])
    table.note_use("object", what)
    bundles: dict[int, list[int]] = {}
    seen: dict[int, int] = {}  # Each object's row in the file.
    for row, cell in enumerate(table.columns[who]):
        name = as_name(cell)
        is_no_one = cell == "" or (name.casefold() in _NO_ONE and name not in instance.agents)
        agent = -1 if is_no_one else agents.index(as_agent(name), table.where(row, who))
        for column, entry in ((c, n) for c in what for n in names_in(table.columns[c][row], known)):
            item = objects.index(as_object(entry), table.where(row, column))
            if item in seen and not instance.copies:
                raise InputError(
                    f"{table.where(row, column)}: the object {quoted(entry)} is given twice, "
                    f"also in row {seen[item]}. Give it once."
                )
            seen[item] = table.row_numbers[row]
            bundles.setdefault(agent, []).append(item)
    if missing := [name for item, name in enumerate(instance.objects) if item not in seen]:
        log.warning(
            f"The allocation leaves out {counted(len(missing), 'object')}: {listing(missing)}."
        )
    return {agent: bundle for agent, bundle in bundles.items() if agent >= 0}
