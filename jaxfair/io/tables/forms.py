"""A survey form's export: one row per respondent, and one column per line of a grid question."""

import collections
import re

from jaxfair.errors import InputError
from jaxfair.io.messages import log
from jaxfair.io.tables.table import Table
from jaxfair.io.tables.vocabulary import Settled, plain, role_of
from jaxfair.text import listing, quoted

# "Question [line]" or "Question? - line".
_GRID_LINE = re.compile(r"(.+?) ?\[(.+)\]|(.+?[?:.]) - (.+)", re.DOTALL)
# Columns that a form's service adds, by which an export is known.
_FORM_COLUMN = re.compile(r"\b(timestamp|horodateur|e ?mail|(start|completion) time)\b")


def unwrap_form(table: Table) -> bool:
    """If the table is a form's export, keeps only the respondents and the grid, and returns True.

    Each line of the grid becomes an object.
    """
    lines = {
        column: [part for part in found.groups() if part]
        for column, head in enumerate(table.header)
        if not isinstance(head, Settled) and (found := _GRID_LINE.fullmatch(str(head)))
    }
    counts = collections.Counter(question for question, _ in lines.values())
    questions = [question for question, count in counts.items() if count > 1]
    words = {c: plain(str(head)) for c, head in enumerate(table.header) if c not in lines}
    if not questions or not any(map(_FORM_COLUMN.search, words.values())):
        return False
    if len(questions) > 1:
        raise InputError(f"The form has the grids {listing(questions)}. Keep one, or use --ignore.")
    who = _respondents(table, words)
    table.header[who] = Settled(table.header[who], "agent")
    for column, (question, item) in lines.items():
        if question == questions[0]:
            table.header[column] = Settled(item.strip(), None)
    others = [
        column
        for column, head in enumerate(table.header)
        if not isinstance(head, Settled) and role_of(head) not in ("capacity", "entitlement")
    ]
    log.warning(
        f"This was read as a form's answers to {quoted(questions[0])}, without "
        f"{listing([table.header[column] for column in others])}."
    )
    table.drop_columns(others)
    return True


def _respondents(table: Table, words: dict[int, str]) -> int:
    """The column of agents, or else the only one of names, or else the only one of addresses."""
    if (who := table.find("agent")) is not None:
        return who
    found = [column for column, word in words.items() if re.search(r"\b(name|nom)\b", word)]
    found = found or [column for column, word in words.items() if "mail" in word]
    if len(found) != 1:
        raise InputError("Say which column names the respondents, with --column agent=HEADER.")
    return found[0]
