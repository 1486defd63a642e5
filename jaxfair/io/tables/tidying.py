"""Removes what is in a table but is no agent and no object, and says so."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from jaxfair.arrays import Matrix
from jaxfair.errors import InputError
from jaxfair.io.messages import log
from jaxfair.io.sources.cells import as_name
from jaxfair.io.sources.numbers import is_number, rough_number
from jaxfair.io.tables.bounds import is_quantity
from jaxfair.io.tables.fields import OBJECT_ROLES
from jaxfair.io.tables.table import Table
from jaxfair.io.tables.vocabulary import NAMING_ROLES, role_of, says_id
from jaxfair.text import quoted

_NOTE_START = re.compile(r"[#*] |```|(sources?|notes?) ?:", re.IGNORECASE)
_SAMPLE_ROWS = 50  # The rows that show whether a column holds names, or totals.


def drop_index(table: Table) -> None:
    """Drops the row numbers that pandas or R wrote, unless they are the only names."""
    while len(table.header) > 2:
        head, cells = str(table.header[0]), table.columns[0]
        is_unnamed = head in ("", "#", "...1") or head.startswith("Unnamed: ")
        is_index = is_unnamed or role_of(head) == "index"
        holds_counts = all(as_name(cell).isdecimal() or cell == "" for cell in cells)
        if head == "X":  # What R calls the index on reading it back.
            is_index = [as_name(cell) for cell in cells] == [str(n + 1) for n in range(len(cells))]
        has_labels = set(NAMING_ROLES) & set(table.roles[1:]) or any(
            cell != "" and not is_number(cell) for cell in table.columns[1][:_SAMPLE_ROWS]
        )
        if not (is_index and holds_counts and has_labels):
            return
        log.warning(f"Column {table.column_numbers[0]} was taken for row numbers and skipped.")
        table.drop_columns([0])


def drop_other_labels(table: Table, labels: int) -> None:
    """Drops further columns of names beside `labels`, such as an id or a country."""
    spare = [
        column
        for column, role in enumerate(table.roles)
        if column != labels and role in NAMING_ROLES
        if says_id(table.header[column])
        or (not any(map(is_number, table.columns[column])) and table.has_text(column))
    ]
    table.skip_columns(spare)


def drop_extras(table: Table, *labels: int) -> None:
    """Drops totals, remarks, repeats of the header and footnotes. `labels` hold the names."""
    chance = table.find("probability", "failure")
    drop_footnotes(table, may_be_objects=chance is None and len(labels) == 1)
    drop_extra_rows(table, labels, lambda row: _is_total(table, row, chance, labels))
    extras = []
    for column, role in enumerate(table.roles):
        if column in labels:
            continue
        name = quoted(table.header[column])
        if role == "total":
            _refuse_unless_totals(table, column, labels)
            log.warning(f"{name} was taken for totals and skipped.")
            extras.append(column)
        elif role in ("remark", "index") and _holds_labels(table, column):
            log.warning(f"{name} was taken for remarks or labels and skipped.")
            extras.append(column)
    table.drop_columns(extras)


def _holds_labels(table: Table, column: int) -> bool:
    """Whether a column headed like remarks or an index is one, and not an agent such as N."""
    head, cells = table.header[column], table.columns[column]
    is_index = role_of(head) == "index" and len(set(cells)) == len(cells)
    return len(head) > 1 and (is_index or not any(map(is_number, cells)))


def _refuse_unless_totals(table: Table, column: int, labels: tuple[int, ...]) -> None:
    rows = range(min(len(table.row_numbers), _SAMPLE_ROWS))
    others = [
        c
        for c, role in enumerate(table.roles)
        if c not in labels and role not in ("total", "probability", "failure", *OBJECT_ROLES)
        if not is_quantity(table.header[c], surely=True)
    ]
    rest = [[rough_number(table.columns[c][row]) for row in rows] for c in others]
    if rest and not _adds_up([rough_number(table.columns[column][row]) for row in rows], rest):
        raise InputError(
            f"{table.where(0, column)}: {quoted(table.header[column])} is named like totals, "
            "but is not the sum or mean of the agents' weights. Remove it, or rename it if it is "
            "an agent."
        )


def _adds_up(claimed: list[float], parts: list[list[float]]) -> bool:
    """Whether most of the claimed figures are the sums, or the means, of the parts, as rounded."""
    totals = np.sum(parts, axis=0), np.mean(parts, axis=0)
    return any(
        np.isclose(claimed, total, rtol=0.02, atol=min(1, 0.05 * total.max())).mean() > 0.5
        for total in totals
    )


def drop_extra_rows(table: Table, labels: Sequence[int], is_total: Callable[[int], bool]) -> None:
    """Drops repeats of the header, remarks, and the rows named Total that `is_total` accepts."""
    rows = []
    for row in sorted({row for column in labels for row in _suspect_rows(table, column)}):
        cells = table.row(row)
        line = f"{'Column' if table.is_transposed else 'Row'} {table.row_numbers[row]}"
        says_remark = table.is_transposed and role_of(cells[0]) == "remark"
        totals = [cells[column] for column in labels if role_of(cells[column]) == "total"]
        if cells == table.header:
            log.warning(f"{line} repeats the header and was skipped.")
        elif says_remark and not any(map(is_number, cells)):
            log.warning(f"{quoted(cells[0])} was taken for remarks and skipped.")
        elif totals and is_total(row):
            log.warning(f"{line}, {quoted(totals[0])}, was taken for totals and skipped.")
        else:
            continue
        rows.append(row)
    table.drop_rows(rows)
    if not table.row_numbers:
        raise InputError("The table has only a header and totals. Add the rows.")


def _suspect_rows(table: Table, column: int) -> list[int]:
    """The rows whose label is the header again, or a word for totals or remarks."""
    cells, header = table.columns[column], table.header[column]
    odd = {cell for cell in set(cells) if cell == header or role_of(cell) in ("total", "remark")}
    return [row for row, cell in enumerate(cells) if cell in odd] if odd else []


def _is_total(table: Table, row: int, chance: int | None, labels: tuple[int, ...]) -> bool:
    """Whether a row named Total is one. If it has a probability, it must also add up."""
    cells = table.columns[chance] if chance is not None else []
    if not cells or len(labels) > 1 or not 0 <= rough_number(cells[row]) <= 1 or cells[row] == "":
        return True
    columns = set(range(len(table.header))) - {chance, *labels}
    rest = [[rough_number(table.columns[c][other]) for c in columns] for other in range(len(cells))]
    claimed = rest.pop(row)
    if rest and columns and _adds_up(claimed, rest):
        return True
    log.warning(
        f"{quoted(table.columns[labels[0]][row])} is no total of the rest, and was kept as an "
        "object."
    )
    return False


def drop_footnotes(table: Table, may_be_objects: bool = False) -> None:
    """With `may_be_objects`, a name may stand alone, so only a marked note is dropped."""
    while (last := len(table.row_numbers) - 1) > 0 and _is_footnote(table, last, may_be_objects):
        log.warning(f"{table.where(last, 0)} was taken for a footnote and skipped.")
        table.drop_rows([last])


def _is_footnote(table: Table, row: int, may_be_object: bool) -> bool:
    """Whether the row is a lone sentence. A lone short name is an object without numbers."""
    text, *others = table.row(row)
    alone = isinstance(text, str) and others.count("") == len(others)
    if alone and may_be_object:
        return not table.is_transposed and bool(_NOTE_START.match(text))
    return alone and (text.startswith(("#", "*", "`")) or ": " in text or len(text.split()) > 3)


def warn_of_unlabelled_totals(weights: Matrix, agents: list[str], objects: list[str]) -> None:
    """Notes a first or last agent, or object, whose weights are the sum of the others'."""
    for matrix, names, kind in ((weights, agents, "agent"), (weights.T, objects, "object")):
        for end in (0, -1) if len(matrix) > 2 and matrix.shape[1] > 1 else ():
            is_sum = np.allclose(2 * matrix[end], matrix.sum(axis=0), rtol=1e-4, atol=0)
            if is_sum and matrix[end].any():
                log.warning(
                    f"The weights of the {kind} {quoted(names[end])} are the sum of all the "
                    "others'. If it holds totals, remove it or name it 'Total'."
                )
