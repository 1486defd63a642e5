"""Keeps the agents of a table that `save` wrote, even one named `hours` or `max`.

Such a table has no mark. It is known by its form, which a person may also happen to type, so each
name that could mean more gets a note.
"""

import re
from typing import Any

from jaxfair.io.messages import log
from jaxfair.io.tables import doubts, min_max
from jaxfair.io.tables.bounds import bound_of, is_quantity
from jaxfair.io.tables.rankings import says_ranks
from jaxfair.io.tables.table import Table
from jaxfair.io.tables.vocabulary import Settled, place_of, role_of
from jaxfair.io.tables.weather import role_in_series
from jaxfair.text import quoted

_SHORTEST_NUMBER = re.compile(r"(-?0|[1-9]\d*)(\.\d*[1-9])?(e[-+]\d+)?")


def keep_saved_agents(table: Table) -> None:
    """For a table whose text starts and ends as `save` writes it."""
    columns = [column for column, head in enumerate(table.header) if column and _says_more(head)]
    if not columns or not _has_saved_rows(table) or doubts.other_numbers(table, 0):
        return
    if min_max.has_plain_seats(table):
        both = " ".join(doubts.choice("weight", head) for head in table.header if bound_of(head))
        log.warning(f"If the least and the most seats are in fact agents, give {both}.")
        return
    for column in columns:
        head = table.header[column]
        remedy = f"If it is none, give --ignore {doubts.pasteable(head)}."
        if (bound := bound_of(head)) and bound.unit in ("", "seats"):
            remedy = f"If it counts seats, give {doubts.choice(bound.side, head)}."
        log.warning(f"{quoted(head)} was read as an agent. {remedy}")
        table.settle(column, None)


def _says_more(head: Any) -> bool:
    """Whether in another table the header could be a limit, a cost, a choice or a place."""
    if isinstance(head, Settled) or role_of(head) not in (None, "object"):
        return False
    is_place = role_in_series(head) in ("site", "latitude", "longitude")
    is_choice = place_of(head) is not None or says_ranks(head)
    return is_place or is_choice or bool(bound_of(head)) or is_quantity(head, surely=True)


def _has_saved_rows(table: Table) -> bool:
    """Whether each object has one row, of numbers as Python prints them, without a blank."""
    names, *numbers = table.columns
    are_printed = all(_SHORTEST_NUMBER.fullmatch(c) for cells in numbers for c in set(cells))
    return are_printed and len(set(names)) == len(names)
