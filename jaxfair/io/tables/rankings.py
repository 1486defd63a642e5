"""Ranks and lists of choices, where 1 or the first is best."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfair.arrays import Matrix, Vector
from jaxfair.errors import InputError
from jaxfair.io import sizes
from jaxfair.io.messages import log
from jaxfair.io.sources.cells import as_name
from jaxfair.io.sources.numbers import is_number
from jaxfair.io.tables.doubts import choice
from jaxfair.io.tables.forms import describes_agents, respondents
from jaxfair.io.tables.names import unified
from jaxfair.io.tables.table import Table
from jaxfair.io.tables.tidying import drop_extra_rows, drop_footnotes
from jaxfair.io.tables.vocabulary import (
    CHANCE_ROLES,
    Settled,
    answer_of,
    place_of,
    plain,
    words_of,
)
from jaxfair.text import listing, quoted

_SAMPLE_ROWS = 200  # The agents whose numbers tell whether they are ranks.
_SEPARATORS = ";>|\n,"  # Of a list in one cell. The first that a column has is its separator.
_LIST_NUMBER = re.compile(r"^\d\d?[.)] +")  # As in "1. Chess; 2. Art".
_MAY_BE_CHOICE = re.compile(
    r"first|second|third|\d(st|nd|rd|th)|(choice|choix) \w|\w+(wunsch|wahl)"
)
_NO_CHOICE = re.compile(r"none|n a|no (choice|preference)|aucun|keine?")
_RESAVED_NUMBER = re.compile(r"\d+\.0+|\d\.\d+E\+0\d", re.IGNORECASE)  # 14 as 14.0 or 1.4E+01.
_WORST_GRADE = 6  # Of the scales that run from 1 in fractions.
_LOW_IS_BEST = re.compile(
    r"\b(rank(s|ed|ing)?|rang|classement|grades?|priority|priorite|choices?|preferences?|order|tier)\b"
)


def says_ranks(text: Any) -> bool:
    return bool(_LOW_IS_BEST.search(plain(str(text))))


def settle_rank_column(table: Table, are_ranks: bool) -> None:
    """Among requests, a column such as `rank` has the weights if no other does, or with --ranks."""
    roles = table.roles
    if "agent" not in roles or "object" not in roles:
        return
    is_chosen = any(isinstance(head, Settled) and head.role == "weight" for head in table.header)
    free = [c for c, role in enumerate(roles) if not role and not table.has_text(c)]
    found = [column for column in free if _LOW_IS_BEST.fullmatch(words_of(table.header[column]))]
    is_listed = table.has_text(roles.index("object")) or len(roles) <= 4
    if len(found) == 1 and is_listed and not is_chosen and (are_ranks or "weight" not in roles):
        table.settle(found[0], "weight")


def unwrap_choices(table: Table, are_ranks: bool) -> bool:
    """If each row lists objects in order, gives each a column of ranks, and returns True."""
    if table.roles[0] == "object" and "agent" not in table.roles:
        return False
    columns = [column for column, role in enumerate(table.roles) if role == "choice"]
    if not (columns := columns or _numbered_columns(table) or _list_column(table, are_ranks)):
        _warn_of_choices(table)
        return False
    columns.sort(key=lambda column: place_of(table.header[column], is_bare=True) or 0)
    heads = [table.header[column] for column in columns]
    log.warning(
        f"The cells under {listing(heads)} were read as objects in order of preference. If they "
        f"are weights, give {choice('weight', heads[0])}, and so for each."
    )
    others = [column for column in range(len(table.header)) if column not in columns]
    table.settle(who := respondents(table, others), "agent")
    table.note_use("choices", columns)
    drop_footnotes(table)
    drop_extra_rows(table, [who], lambda _: True)
    if len(columns) == 1 and place_of(heads[0]) is None:
        lists = _split(table.columns[columns[0]])
    else:
        rows = zip(*(table.columns[column] for column in columns), strict=True)
        lists = [list(map(as_name, cells)) for cells in rows]
    ranks = _ranks_by_object(lists)
    table.header += [Settled(name, None) for name in ranks]
    table.columns += ranks.values()
    table.column_numbers += [table.column_numbers[columns[0]]] * len(ranks)
    unused = [c for c in others if c != who and not describes_agents(table.header[c])]
    if unused:
        log.warning(f"Columns that were not used: {listing([table.header[c] for c in unused])}.")
    table.drop_columns(columns + unused)
    return True


def _warn_of_choices(table: Table) -> None:
    """Notes headers such as "1st" or "Choice A" over numbers, which may also name objects."""
    heads = [
        head
        for column, head in enumerate(table.header)
        if _MAY_BE_CHOICE.fullmatch(words_of(head)) and not table.has_text(column)
    ]
    if len(heads) > 1:
        log.warning(
            f"{listing(heads)} were read as names. If they hold objects' numbers in order of "
            f"preference, give {choice('choice', heads[0])}, and so for each."
        )


def _place(table: Table, column: int) -> int | None:
    """Over names, a header may be just "2" or "Second"."""
    head = table.header[column]
    if isinstance(head, Settled):
        return None
    cells = table.columns[column][:_SAMPLE_ROWS]
    has_names = column > 0 and not any(is_number(c) or answer_of(c) is not None for c in cells)
    return place_of(head, is_bare=has_names and table.has_text(column))


def _numbered_columns(table: Table) -> list[int]:
    """The columns of the first choice, the second and so on."""
    places = {column: _place(table, column) for column in range(len(table.header))}
    columns = [column for column, place in places.items() if place is not None]
    heads = [plain(str(table.header[column])) for column in columns]
    cells = {cell for column in columns for cell in table.columns[column][:_SAMPLE_ROWS]}
    if all(cell == "" or answer_of(cell) is not None for cell in cells) and len(columns) > 1:
        return []  # These are a poll's choices.
    if not any(map(table.has_text, columns)):
        is_bare = len(heads) > 1 or all(len(head.split()) < 3 for head in heads)
        if not is_bare or any("option" in head for head in heads):
            return []  # "Option 1" may well be an object.
    if len({places[column] for column in columns}) < len(columns):
        raise InputError(
            f"{listing([table.header[column] for column in columns])} are several lists of "
            "choices. Keep one, or skip the others with --ignore HEADER."
        )
    return columns


def _list_column(table: Table, are_ranks: bool) -> list[int]:
    """The column that has a list of choices in each cell, if there is one."""
    header, roles = table.header, table.roles
    if {"weight", *CHANCE_ROLES} & {*roles} and {"object", "name"} & {*roles}:
        return []
    lists = [c for c, role in enumerate(roles) if not role and _holds_lists(table, c)]
    lists = [column for column in lists if says_ranks(header[column])] or lists
    if lists and (len(lists) > 1 or not (are_ranks or says_ranks(header[lists[0]]))):
        raise InputError(
            f"{listing([header[column] for column in lists])} may list objects in order of "
            f"preference. If so, give --ranks {choice('choice', header[lists[0]])}. If not, skip "
            "it with --ignore HEADER."
        )
    return lists


def _holds_lists(table: Table, column: int) -> bool:
    """Whether most cells list several names, and those come back in other rows."""
    if isinstance(table.header[column], Settled) or not table.has_text(column):
        return False
    lists = [names for names in _split(table.columns[column][:_SAMPLE_ROWS]) if names]
    names = [name for names in lists for name in names]
    are_lists = 2 * sum(len(names) > 1 for names in lists) >= len(lists)
    is_question = says_ranks(table.header[column])
    return are_lists and (is_question or len(set(names)) < 0.75 * len(names))


def _split(cells: Sequence[Any]) -> list[list[str]]:
    texts = list(map(as_name, cells))
    mark = next((mark for mark in _SEPARATORS if any(mark in text for text in texts)), None)
    if mark is None and not "".join(texts).replace(" ", "").isdecimal():
        mark = ";"  # Only numbers may be listed with just spaces between them.
    parts = ([_LIST_NUMBER.sub("", part.strip()) for part in text.split(mark)] for text in texts)
    return [list(filter(None, names)) for names in parts]


def _objects_in(lists: list[list[str]]) -> dict[str, str]:
    """The object that each entry stands for. One that says "none" stands for no object."""
    typed = list(dict.fromkeys(name for names in lists for name in names if name not in ("", "-")))
    fillers = [name for name in typed if _NO_CHOICE.fullmatch(plain(name))]
    if any(names.count("0") > 1 for names in lists):  # Otherwise the numbers may start at 0.
        fillers.append("0")
    if fillers:
        log.warning(f"These were read as no choice: {listing(fillers)}.")
    whole = {
        name: as_name(float(name)) if _RESAVED_NUMBER.fullmatch(name) else name
        for name in typed
        if name not in fillers
    }
    for name in whole:
        parts = [part.strip() for part in re.split(f"[={_SEPARATORS}]", name)]
        if len(parts) > 1 and any(part in whole for part in parts):
            log.warning(f"{quoted(name)} was read as one object. If it is several, rank each.")
    return dict(zip(whole, unified(list(whole.values()), "object"), strict=True))


def _ranks_by_object(lists: list[list[str]]) -> dict[str, list[Any]]:
    """Each object's rank in each list, or a blank. One that is listed twice keeps the better."""
    spelling = _objects_in(lists)
    sizes.refuse_over(len(spelling) * len(lists), sizes.MOST_CELLS, "weights")
    ranks: dict[str, list[Any]] = {name: [""] * len(lists) for name in spelling.values()}
    for row, names in enumerate(lists):
        for rank, name in reversed(list(enumerate(names, 1))):
            if name in spelling:
                ranks[spelling[name]][row] = rank
    return ranks


def borda_scores(ranks: Matrix) -> Matrix:
    """The weights for ranks, of which 0 stands for none. The worst rank is worth 1 or more."""
    last = max(ranks.shape[1], ranks.max())
    return np.where(ranks > 0, (last + 1 - ranks).round(12), 0.0)  # So that 5.2 − 4.2 is 1.


def warn_of_ranks(weights: Matrix, hint: Any) -> None:
    """Notes weights that may be ranks, by their values or by a `hint` such as their header."""
    if hint or _looks_like_ranks(weights):
        doubt = f"{quoted(hint)} suggests" if hint else "The weights look like"
        log.warning(
            f"{doubt} ranks or grades, and the largest counts as the most wanted. If the lowest "
            "is best, give --ranks."
        )


def _looks_like_ranks(weights: Matrix) -> bool:
    """Whether nearly every agent's numbers run 1, 2, 3 and so on, or all are grades like 2.3."""
    given = weights[weights > 0]
    if (
        len(given) > 3
        and given.min() >= 1
        and given.max() <= _WORST_GRADE
        and (given * 2 % 1).any()
    ):
        return True
    return bool(np.mean([_is_ranking(row) for row in weights[:_SAMPLE_ROWS]]) >= 0.75)


def _is_ranking(row: Vector) -> bool:
    given = np.sort(row[row > 0])
    first, last = (np.searchsorted(given, given, side) for side in ("left", "right"))
    is_counted = (given == first + 1).all() or (given == (first + 1 + last) / 2).all()
    return len(set(given)) >= 3 and bool(is_counted)
