"""How a day turned out, and the running totals that carry it to the next."""

from typing import Any

from jaxfair.errors import InputError
from jaxfair.io.documents import VERSION, check_format
from jaxfair.io.options import Cells, Options
from jaxfair.io.sources import read_source
from jaxfair.io.table import Table, as_name
from jaxfair.io.vocabulary import answer_of, plain, role_of
from jaxfair.text import listing, quoted

TOTALS_FORMAT = "jaxfair-totals"
_FATES = {"good": True, "clear": True, "bad": False, "cloudy": False}
_OUTCOME_HEADS = ("good", "quality", "outcome", "result", "clear", "success")


def read_outcome(source: Any, objects: tuple[str, ...], options: Options) -> Any:
    """`{object: quality}` from a row per object, or from one row under the objects' names."""
    content = read_source(source, options)
    if not isinstance(content, Cells):
        return content
    table = Table.of(content, options, lambda row: "object" in map(role_of, row))
    heads = [as_name(cell) for cell in table.header]
    if len(table.row_numbers) == 1 and (found := [c for c, h in enumerate(heads) if h in objects]):
        _read_fates(table, found)
        return {
            heads[c]: table.number(0, c, f"the quality of {quoted(heads[c])}", None) for c in found
        }
    labels = table.find("object", "name")
    values = [column for column, head in enumerate(heads) if plain(head) in _OUTCOME_HEADS]
    if labels is None or len(values) != 1:
        raise InputError(
            f"The header is {listing(heads, 4)}. An outcome needs a column 'object' and one "
            "headed 'good' or 'quality', or else one row under the objects' names."
        )
    names = table.names(labels, "object")
    _read_fates(table, values)
    qualities = table.fractions(values[0], lambda row: f"the quality of {quoted(names[row])}")
    return dict(zip(names, qualities.tolist(), strict=True))


def _read_fates(table: Table, columns: list[int]) -> None:
    """Turns words into qualities."""
    for column in columns:
        cells = table.columns[column]
        fates = [_FATES.get(str(cell).casefold(), answer_of(cell)) for cell in cells]
        table.columns[column] = [
            cell if fate is None else str(int(fate))
            for cell, fate in zip(cells, fates, strict=True)
        ]
    table.settle_decimal([], columns)


def read_totals(source: Any, options: Options) -> Any:
    """`{agent: total}`."""
    content = read_source(source, options)
    if not isinstance(content, Cells):
        if isinstance(content.get("format"), str):
            check_format(content, TOTALS_FORMAT)
            return content.get("totals", {})
        return content
    table = Table.of(content, options, lambda row: "agent" in map(role_of, row))
    table.check_stamps(lambda stamp: check_format(stamp, TOTALS_FORMAT))
    who, amount = table.find("agent", "name"), table.find("endowment", "total")
    if who is None or amount is None:
        raise InputError(
            f"The header is {listing(table.header, 4)}. Endowments need the columns 'agent' and "
            "'total'."
        )
    names = table.names(who, "agent")
    table.settle_decimal([amount], [])
    totals = table.numbers(amount, lambda row: f"the total of {quoted(names[row])}")
    return dict(zip(names, totals.tolist(), strict=True))


def totals_rows(totals: dict[str, float]) -> list[tuple[Any, ...]]:
    stamp = f"{TOTALS_FORMAT}/{VERSION}"
    return [("agent", "total", "format"), *((name, total, stamp) for name, total in totals.items())]


def totals_document(totals: dict[str, float]) -> dict[str, Any]:
    return {"format": TOTALS_FORMAT, "version": VERSION, "totals": totals}
