"""Each agent's running total. One day's totals are the next day's endowments."""

from collections.abc import Sequence
from typing import Any

from jaxfair.checks import Names
from jaxfair.errors import InputError
from jaxfair.io.sources.cells import Cells
from jaxfair.io.stored import formats
from jaxfair.io.stored.serialising import json_text
from jaxfair.io.tables.by_name.kinds import Kind
from jaxfair.io.tables.by_name.lookup import looking_up
from jaxfair.io.tables.by_name.values import read_values
from jaxfair.io.tables.names import Wanted
from jaxfair.io.tables.reader import TableReader
from jaxfair.io.tables.table import Table
from jaxfair.text import listing

_TOTALS = Kind(
    "totals",
    "endowment",
    Table.numbers,
    ("endowment", "total"),
    takes_any_header=True,
    has_thousands=True,
)


def read_totals(reader: TableReader, source: Any, agents: Sequence[str]) -> Any:
    """`{agent: total}`, from what `totals_text` wrote or from a table or dictionary like it."""
    with reader.opened(source) as content:
        if isinstance(content, Cells):
            return _from_table(reader, content, Wanted(agents))
        if isinstance(content.get("format"), str):  # A number there is an agent's total.
            formats.check_format(content, formats.TOTALS_FORMAT)
            return content.get("totals", {})
        return content


def _from_table(reader: TableReader, cells: Cells, agents: Wanted) -> dict[str, float]:
    with looking_up(reader, cells, _TOTALS, agents) as lookup:
        formats.check_table_format(lookup.table, formats.TOTALS_FORMAT)
        # An agent without a total has nothing, so a misspelt one must not just be skipped.
        for name in lookup.others if lookup.names is not None else ():
            Names("agent", agents.names).index(name, "The totals")
        if not lookup.positions:
            raise InputError(f"There is no total for any of {listing(agents.names)}. Add them.")
        totals = read_values(lookup).matrix[0]
    return {name: float(totals[at]) for name, at in lookup.positions.items()}


def totals_text(totals: dict[str, float], as_json: bool) -> str:
    """As JSON or as CSV."""
    if as_json:
        return json_text(formats.stamped(formats.TOTALS_FORMAT, {"totals": totals}))
    return formats.stamped_csv(formats.TOTALS_FORMAT, {"agent": totals, "total": totals.values()})
