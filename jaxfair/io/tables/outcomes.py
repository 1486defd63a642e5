"""Reads an outcome: how each object turned out on the day."""

from typing import Any

from jaxfair.errors import InputError
from jaxfair.io.sources.cells import Cells, as_name
from jaxfair.io.sources.reader import read_source
from jaxfair.io.tables.header import find_table, has_role
from jaxfair.io.tables.table import Table, describer
from jaxfair.io.tables.vocabulary import answer_of, plain
from jaxfair.text import listing, quoted

_IS_GOOD = {"good": True, "clear": True, "bad": False, "cloudy": False}  # Besides yes and no.
_QUALITY_HEADERS = ("good", "quality", "outcome", "result", "clear", "success")


def read_outcome(source: Any, objects: tuple[str, ...]) -> dict[str, Any]:
    """`{object: quality}`, from JSON, a row for each object, or one row under their names."""
    content = read_source(source)
    if not isinstance(content, Cells):
        return content
    table = find_table(content, has_role("object"))
    heads = [as_name(cell) for cell in table.header]
    if len(table.row_numbers) == 1 and (found := [c for c, h in enumerate(heads) if h in objects]):
        _prepare_qualities(table, found)
        return {heads[c]: table.number(0, c, f"the quality of {quoted(heads[c])}") for c in found}
    labels = table.find("object", "name")
    found = [column for column, head in enumerate(heads) if plain(head) in _QUALITY_HEADERS]
    if labels is None or len(found) != 1:
        raise InputError(
            f"The header is {listing(heads, 4)}. An outcome needs a column 'object' and one "
            "headed 'good' or 'quality', or else one row under the objects' names."
        )
    names = table.names(labels, "object")
    _prepare_qualities(table, found)
    qualities = table.fractions(found[0], describer("quality", names))
    return dict(zip(names, qualities.tolist(), strict=True))


def _prepare_qualities(table: Table, columns: list[int]) -> None:
    """Replaces words such as "good" or "no" by 1 or 0, and settles the decimal mark."""
    for column in columns:
        table.columns[column] = list(map(_as_quality, table.columns[column]))
    table.settle_decimal([], columns)


def _as_quality(cell: Any) -> Any:
    is_good = _IS_GOOD.get(str(cell).casefold(), answer_of(cell))
    return cell if is_good is None else str(int(is_good))
