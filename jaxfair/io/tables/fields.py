"""The arguments of `Instance` that every layout reads in the same way."""

import re
from typing import Any

import numpy as np

from jaxfair.arrays import Vector
from jaxfair.io.messages import log
from jaxfair.io.sources.cells import as_name
from jaxfair.io.tables.table import Table, describer
from jaxfair.io.tables.vocabulary import says_forbidden
from jaxfair.text import quoted

Fields = dict[str, Any]  # The arguments of `Instance`. `probs` is None if the source has none.

# The roles that give each agent one number, with the argument that each becomes.
PER_AGENT = {"entitlement": "entitlements", "capacity": "capacities", "endowment": "endowments"}
IF_BLANK = {"capacity": np.inf, "endowment": 0.0}  # An entitlement may not be blank.
CONFLICTS = ("conflicts", "bundle_conflicts")


def read_probabilities(
    table: Table, column: int, objects: list[str], blank: float | None = None
) -> Vector:
    """Each row's chance of turning out good, from a column of that chance or of its opposite."""
    if len(table.header[column]) <= 2:
        log.warning(f"{quoted(table.header[column])} was taken to head the probabilities.")
    chances = table.fractions(column, describer("probability", objects), blank)
    # Rounding makes 1 − 0.7 exactly 0.3.
    return (1 - chances).round(15) if table.roles[column] == "failure" else chances


def take_forbidden(table: Table, column: int) -> list[int]:
    """The rows whose weight says "forbidden". Those cells become blank."""
    cells = table.columns[column]
    if not (marks := set(filter(says_forbidden, set(cells)))):
        return []
    table.columns[column] = ["" if cell in marks else cell for cell in cells]
    return [row for row, cell in enumerate(cells) if cell in marks]


def names_in(cell: Any, known: set[str]) -> list[str]:
    """The names that a cell lists. A known name is not split, even if it holds a comma."""
    text = as_name(cell)
    if cell != "" and text in known:
        return [text]
    return [part.strip() for part in re.split(r"[;|,]", text) if part.strip()]
