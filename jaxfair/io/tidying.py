"""Removes what is in a table but is no agent and no object, and says so."""

import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxfair.arrays import Matrix
from jaxfair.errors import InputError
from jaxfair.io.numbers import is_number, parse_number
from jaxfair.io.options import Note
from jaxfair.io.table import Table, as_name
from jaxfair.io.vocabulary import role_of, says_id
from jaxfair.text import quoted


def drop_index(table: Table) -> None:
    """The row numbers that pandas or R wrote, unless they are the only names that there are."""
    while len(table.header) > 2:
        head, cells = str(table.header[0]), table.columns[0]
        is_named = (
            head in ("", "#", "...1") or head.startswith("Unnamed: ") or role_of(head) == "index"
        )
        counts = all(as_name(cell).isdecimal() or cell == "" for cell in cells)
        if head == "X":  # What R calls the index on reading it back.
            is_named = [as_name(cell) for cell in cells] == [str(n + 1) for n in range(len(cells))]
        has_labels = {"object", "agent", "name"} & set(table.roles[1:]) or any(
            cell != "" and not is_number(cell) for cell in table.columns[1][:50]
        )
        if not (is_named and counts and has_labels):
            return
        table.options.note(
            f"Column {table.column_numbers[0]} was taken for row numbers and skipped."
        )
        table.drop_columns([0])


def drop_other_labels(table: Table, labels: int) -> None:
    """An id or a country beside the names."""
    spare = [
        column
        for column, role in enumerate(table.roles)
        if column != labels and role in ("agent", "object", "name")
        if says_id(table.header[column])
        or (not any(map(is_number, table.columns[column])) and table.has_text(column))
    ]
    for column in spare:
        table.options.note(f"The column {quoted(table.header[column])} was not used.")
    table.drop_columns(spare)


def drop_extras(table: Table, *labels: Any) -> None:
    """Totals, columns of remarks, repeats of the header, and a footnote."""
    if table.find("probability", "failure") is not None:
        drop_footnotes(table)
    _drop_extra_rows(table, labels)
    extras = []
    for column, role in enumerate(table.roles):
        name = quoted(table.header[column])
        if column in labels:
            continue
        is_text = role in ("remark", "index") and not any(map(is_number, table.columns[column]))
        if role in ("capacity", "entitlement") and not table.is_turned and len(labels) == 1:
            raise InputError(
                f"The column {name} would be read as an agent. Give each agent's {role} in a row "
                "of that name, or rename the column."
            )
        is_label = role == "index" and len(set(table.columns[column])) == len(table.row_numbers)
        if role == "total":
            _refuse_unless_totals(table, column, labels)
        elif not (
            role in ("remark", "index") and (is_text or is_label) and len(table.header[column]) > 1
        ):
            continue
        extras.append(column)
        kind = "totals" if role == "total" else "remarks or labels"
        table.options.note(f"{name} was taken for {kind} and skipped.")
    table.drop_columns(extras)


def _refuse_unless_totals(table: Table, column: int, labels: tuple[int, ...]) -> None:
    roles, rows = table.roles, range(min(len(table.row_numbers), 50))
    others = [
        c
        for c, role in enumerate(roles)
        if c not in labels and role not in ("total", "probability", "failure")
    ]
    rest = [[_rough(table.columns[c][row]) for row in rows] for c in others]
    if rest and not _adds_up([_rough(table.columns[column][row]) for row in rows], rest):
        raise InputError(
            f"{table.place(0, column)}: {quoted(table.header[column])} is named like totals, "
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


def _drop_extra_rows(table: Table, labels: tuple[int, ...]) -> None:
    chance, rows = table.find("probability", "failure"), []
    line = "Column" if table.is_turned else "Row"
    for row in sorted({row for column in labels for row in _suspect_rows(table, column)}):
        cells = [column[row] for column in table.columns]
        if cells == table.header:
            table.options.note(
                f"{line} {table.row_numbers[row]} repeats the header and was skipped."
            )
        elif table.is_turned and role_of(cells[0]) == "remark" and not any(map(is_number, cells)):
            table.options.note(f"{quoted(cells[0])} was taken for remarks and skipped.")
        elif any(role_of(cells[c]) == "total" for c in labels) and _is_total(
            table, row, chance, labels
        ):
            table.options.note(
                f"{line} {table.row_numbers[row]}, {quoted(cells[labels[0]])}, was taken for "
                "totals and skipped."
            )
        else:
            continue
        rows.append(row)
    table.drop_rows(rows)
    if not table.row_numbers:
        raise InputError("The table has no objects. Add some.")


def _suspect_rows(table: Table, column: int) -> list[int]:
    cells, header = table.columns[column], table.header[column]
    odd = {cell for cell in set(cells) if cell == header or role_of(cell) in ("total", "remark")}
    return [row for row, cell in enumerate(cells) if cell in odd] if odd else []


def _is_total(table: Table, row: int, chance: int | None, labels: tuple[int, ...]) -> bool:
    """A row so named is an object after all if it has a probability and is nowhere a total."""
    cells = table.columns[chance] if chance is not None else []
    if not cells or len(labels) > 1 or not 0 <= _rough(cells[row]) <= 1 or cells[row] == "":
        return True
    columns = set(range(len(table.header))) - {chance, *labels}
    rest = [[_rough(table.columns[c][other]) for c in columns] for other in range(len(cells))]
    claimed = rest.pop(row)
    if rest and columns and _adds_up(claimed, rest):
        return True
    table.options.note(
        f"{quoted(table.columns[labels[0]][row])} is no total of the rest, and was kept as an "
        "object."
    )
    return False


def _rough(cell: Any) -> float:
    return parse_number(cell, ".") or parse_number(cell, ",") or 0.0


def drop_footnotes(table: Table) -> None:
    while (last := len(table.row_numbers) - 1) > 0 and _is_footnote(
        [column[last] for column in table.columns]
    ):
        table.options.note(f"{table.place(last, 0)} was taken for a footnote and skipped.")
        table.drop_rows([last])


def _is_footnote(cells: list[Any]) -> bool:
    """A sentence alone in its row. A short name alone is an object that lacks its numbers."""
    text = cells[0]
    alone = isinstance(text, str) and cells.count("") == len(cells) - 1
    return alone and (text.startswith(("#", "*", "`")) or ": " in text or len(text.split()) > 3)


def warn_of_unlabelled_totals(
    weights: Matrix, agents: list[str], objects: list[str], note: Note
) -> None:
    for table, names, kind in ((weights, agents, "agent"), (weights.T, objects, "object")):
        for end in (0, -1) if len(table) > 2 and table.shape[1] > 1 else ():
            if table[end].any() and np.allclose(
                2 * table[end], table.sum(axis=0), rtol=1e-4, atol=0
            ):
                note(
                    f"The weights of the {kind} {quoted(names[end])} are the sum of all the "
                    "others'. If it holds totals, remove it or name it 'Total'."
                )


def warn_of_lookalikes(names: Iterable[str], kind: str, note: Note) -> None:
    """A slip in one row would otherwise make a new agent or object without a word."""
    seen: dict[str, str] = {}
    for name in names:
        key = " ".join(unicodedata.normalize("NFKC", name).casefold().rstrip(".").split())
        if (first := seen.setdefault(key, name)) != name:
            note(
                f"{quoted(first)} and {quoted(name)} were read as two {kind}s. If they are one, "
                "spell them alike."
            )
            return
