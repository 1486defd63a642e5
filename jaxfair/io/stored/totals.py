"""Each agent's running total. One day's totals are the next day's endowments."""

from typing import Any

from jaxfair.errors import InputError
from jaxfair.io.sources.cells import Cells
from jaxfair.io.sources.reader import read_source
from jaxfair.io.stored import formats
from jaxfair.io.stored.serialising import json_text
from jaxfair.io.tables.header import find_table, has_role
from jaxfair.io.tables.table import describer
from jaxfair.text import listing


def read_totals(source: Any, encoding: str | None) -> Any:
    """`{agent: total}`, from what `totals_text` wrote or from a table or dictionary like it."""
    content = read_source(source, encoding)
    if not isinstance(content, Cells):
        if isinstance(content.get("format"), str):  # A number there is an agent's total.
            formats.check_format(content, formats.TOTALS_FORMAT)
            return content.get("totals", {})
        return content
    table = find_table(content, has_role("agent"))
    formats.check_table_format(table, formats.TOTALS_FORMAT)
    who, amount = table.find("agent", "name"), table.find("endowment", "total")
    if who is None or amount is None:
        raise InputError(
            f"The header is {listing(table.header, 4)}. Endowments need the columns 'agent' and "
            "'total'."
        )
    names = table.names(who, "agent")
    table.settle_decimal([amount], [])
    totals = table.numbers(amount, describer("total", names))
    return dict(zip(names, totals.tolist(), strict=True))


def totals_text(totals: dict[str, float], as_json: bool) -> str:
    """As JSON or as CSV."""
    if as_json:
        return json_text(formats.stamped(formats.TOTALS_FORMAT, {"totals": totals}))
    return formats.stamped_csv(formats.TOTALS_FORMAT, {"agent": totals, "total": totals.values()})
