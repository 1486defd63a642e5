"""Grids of answers in words, as polls export them: who is available when."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

from jaxfair.errors import InputError
from jaxfair.io.messages import log
from jaxfair.io.sources.cells import as_name
from jaxfair.io.sources.numbers import is_number
from jaxfair.io.tables.bounds import bound_of, is_quantity
from jaxfair.io.tables.forms import FORM_COLUMN
from jaxfair.io.tables.table import Table
from jaxfair.io.tables.vocabulary import Settled, answer_of, place_of, role_of, words_of
from jaxfair.text import listing, quoted

_SAMPLE_ROWS = 50  # The rows that tell whether a table is a poll.
_NO_ANSWER = ("", "-", "?", "unknown", "inconnu")
_TICKS = {"✓", "✔", "✅", "☑"}
_COUNT = re.compile(r"count|votes|anzahl|nombre")  # Where a poll adds up its answers.
_SLOT_HEADER = re.compile(r"date|day|night|time|shift|slot|week|jour|creneau")
_SLOT = re.compile(
    r"\d[-/.:h]\d|\b(mon|tue|wed|thu|fri|sat|sun)(s|nes|rs|ur)?(day)?\b", re.IGNORECASE
)


def _worth(cell: Any) -> float | None:
    return 0.0 if str(cell).casefold() in _NO_ANSWER else answer_of(cell)


def _is_word(cell: Any) -> bool:
    """Whether the cell is an answer that is no number."""
    return answer_of(cell) is not None and not is_number(cell)


def _is_count(label: Any, cells: Sequence[Any]) -> bool:
    says_so = role_of(label) == "total" or _COUNT.fullmatch(words_of(label))
    return bool(says_so) and not any(map(_is_word, cells))


def unwrap_poll(table: Table) -> bool:
    """If the table is a poll's, leaves just the names and the answers, and returns True."""
    if not _is_poll(table):
        return False
    _join_header_rows(table)
    labels = table.columns[table.find("agent", "name") or 0]
    rows = [row for row, label in enumerate(labels) if _is_count(label, table.row(row))]
    for row in rows:
        log.warning(f"The row {quoted(labels[row])} was taken for totals and skipped.")
    table.drop_rows(rows)
    extras = [
        column
        for column, (head, cells) in enumerate(zip(table.header, table.columns, strict=True))
        if column and (FORM_COLUMN.search(words_of(head)) or _is_count(head, cells))
    ]
    table.skip_columns([c for c in extras if not any(map(_is_word, table.columns[c]))])
    return True


def _is_poll(table: Table) -> bool:
    """Whether most columns that could be weights have answers in words."""
    samples = [
        cells[:_SAMPLE_ROWS]
        for head, cells in zip(table.header[1:], table.columns[1:], strict=True)
        if not (role_of(head) or bound_of(head) or is_quantity(head))
    ]
    n_answered = sum(any(map(_is_word, cells)) for cells in samples)
    n_weighted = sum(
        sum(_worth(c) is None and is_number(c) for c in cells) > 1 for cells in samples
    )
    return n_answered > n_weighted and "weight" not in table.roles


def _join_header_rows(table: Table) -> None:
    """Makes one header of rows for the month, the day and the time. A blank repeats its left."""
    below = 0
    while below < len(table.row_numbers) - 1 and _is_heading(table.row(below)):
        below += 1
    numbers = table.column_numbers
    titles = [[row[n - 1] if n <= len(row) else "" for n in numbers] for row in table.above]
    above = list(itertools.takewhile(_is_heading, reversed(titles)))[::-1]
    if not below and len(above) < 2 and len(set(table.header)) == len(table.header):
        return  # One row above names that already differ is a title.
    rows = [*above, list(table.header), *map(table.row, range(below))]
    if len(rows) > 1:
        log.warning(f"The {len(rows)} rows at the top were joined into one header.")
    for row, column in itertools.product(rows[:-1], range(2, len(numbers))):
        row[column] = row[column - 1] if row[column] == "" else row[column]
    for column, parts in enumerate(zip(*rows, strict=True)):
        if not isinstance(table.header[column], Settled):
            table.header[column] = " ".join(as_name(part) for part in parts if part != "")
    table.drop_rows(range(below))


def _is_heading(row: list[Any]) -> bool:
    return row[0] == "" and not any(map(_is_word, row))


def layout_of(table: Table, is_poll: bool) -> str | None:
    """What a row is, where no header has a role. Dates and times are objects."""
    if _SLOT_HEADER.fullmatch(words_of(table.header[0])):
        return "objects"
    if not is_poll:
        return None
    down, across = (_are_slots(cells) for cells in (table.columns[0], table.header[1:]))
    if down != across:
        return "objects" if down else "agents"
    return "agents" if role_of(table.header[0]) == "name" and not down else None


def _are_slots(cells: Sequence[Any]) -> bool:
    return 2 * sum(bool(_SLOT.search(as_name(cell))) for cell in cells) > len(cells)


def read_answers(table: Table, columns: Sequence[int], are_ranks: bool) -> None:
    """Puts numbers for the words in these columns of weights, if all of their cells are answers.

    With `are_ranks`, answers such as "2nd choice" are ranks.
    """
    cells = set().union(*(table.columns[column][:_SAMPLE_ROWS] for column in columns))
    if any(is_number(cell) and _worth(cell) is None for cell in cells) and not are_ranks:
        return
    cells = set().union(*(table.columns[column] for column in columns))
    words = sorted((cell for cell in cells if cell != "" and not is_number(cell)), key=str)
    meanings: dict[Any, float]
    if are_ranks:
        meanings = {word: place for word in words if (place := place_of(word, is_bare=True))}
    elif any(map(_is_word, words)) and all(_worth(c) is not None for c in cells.difference(words)):
        meanings = {word: worth for word in words if (worth := _worth(word)) is not None}
        _note_answers(meanings)
    else:
        return
    for column in columns:
        table.convert(column, meanings)


def _note_answers(meanings: dict[Any, Any]) -> None:
    if {"x", "X"} & meanings.keys() and _TICKS & {str(word)[0] for word in meanings}:
        raise InputError("Beside ticks, 'x' may mean yes or no. Write yes or no in its place.")
    parts = [
        f"{listing(words)} as {worth:g}"
        for worth in (1, 0.5, 0)
        if (words := [word for word in meanings if meanings[word] == worth])
    ]
    log.warning(f"The answers were read as weights: {', '.join(parts)}, and a blank as 0.")
