"""A table of scenarios: one row per day or ensemble member, one column per object."""

from typing import Any

import numpy as np

from jaxfair.errors import InputError
from jaxfair.io.options import Cells, Options
from jaxfair.io.sources import read_source
from jaxfair.io.table import Table, as_name
from jaxfair.io.vocabulary import role_of
from jaxfair.text import listing, quoted


def read_scenarios(source: Any, objects: list[str], options: Options) -> dict[str, Any]:
    cells, wanted = read_source(source, options), set(objects)
    if not isinstance(cells, Cells):
        raise InputError("The scenarios must be a table, with one column for each object.")
    table = Table.of(cells, options, lambda row: any(as_name(cell) in wanted for cell in row))
    names = [as_name(cell) for cell in table.header]
    columns = {name: column for column, name in enumerate(names) if name in wanted}
    if missing := [name for name in objects if name not in columns]:
        raise InputError(
            f"The scenarios have no column for {listing(missing)}. Add one for each object."
        )
    if repeated := [
        name for column, name in enumerate(names) if columns.get(name, column) != column
    ]:
        raise InputError(f"The scenarios have two columns for {listing(repeated)}. Keep one.")
    others = [column for column, name in enumerate(names) if name not in wanted]
    chance = next((c for c in others if role_of(names[c]) in ("probability", "weight")), None)
    for column in (column for column in others if column != chance):
        options.note(
            f"The scenarios' column {quoted(names[column])} is no object, and was not used."
        )
        totals = [row for row, cell in enumerate(table.columns[column]) if role_of(cell) == "total"]
        for row in totals:
            options.note(
                f"Row {table.row_numbers[row]} of the scenarios was taken for totals and skipped."
            )
        table.drop_rows(totals)
    table.settle_decimal([] if chance is None else [chance], columns.values())
    quality = [
        table.numbers(columns[name], lambda _, name=name: f"the quality of {quoted(name)}", most=1)  # type: ignore[misc]
        for name in objects
    ]
    fields = {"quality": np.array(quality).T}
    if chance is not None:
        fields["scenario_probs"] = table.fractions(chance, lambda _: "the scenario's probability")
    return fields
