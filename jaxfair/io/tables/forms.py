"""A survey form's export: one row per respondent, and one column per line of a grid question."""

import collections
import re
from typing import Any

from jaxfair.errors import InputError
from jaxfair.io.messages import log
from jaxfair.io.tables.bounds import bound_of
from jaxfair.io.tables.fields import PER_AGENT
from jaxfair.io.tables.table import Table
from jaxfair.io.tables.vocabulary import Settled, place_of, plain, role_of
from jaxfair.text import listing, quoted

# "Question [line]" or "Question? - line".
_GRID_LINE = re.compile(r"(.+?) ?\[(.+)\]|(.+?[?:.]) - (.+)", re.DOTALL)
# Columns that a form's service adds, by which an export is known.
FORM_COLUMN = re.compile(r"\b(timestamp|horodateur|e ?mail|(start|completion) time|responded)\b")


def unwrap_form(table: Table) -> str | None:
    """If the table is a form's export, keeps only the respondents and the grid.

    Each line of the grid becomes an object. Returns the grid's question.
    """
    lines = {
        column: [part for part in found.groups() if part]
        for column, head in enumerate(table.header)
        if not isinstance(head, Settled) and (found := _GRID_LINE.fullmatch(str(head)))
        if not _is_choice(table, column, found[2] or found[4])
    }
    counts = collections.Counter(question for question, _ in lines.values())
    questions = [question for question, count in counts.items() if count > 1]
    words = {c: plain(str(head)) for c, head in enumerate(table.header) if c not in lines}
    if not questions or not any(map(FORM_COLUMN.search, words.values())):
        return None
    if len(questions) > 1:
        raise InputError(f"The form has the grids {listing(questions)}. Keep one, or use --ignore.")
    table.settle(respondents(table, list(words)), "agent")
    for column, (question, item) in lines.items():
        if question == questions[0]:
            table.header[column] = Settled(item.strip(), None)
    others = [
        column
        for column, head in enumerate(table.header)
        if not isinstance(head, Settled) and not describes_agents(head)
    ]
    log.warning(
        f"This was read as a form's answers to {quoted(questions[0])}, without "
        f"{listing([table.header[column] for column in others])}."
    )
    table.drop_columns(others)
    return questions[0]


def _is_choice(table: Table, column: int, line: str) -> bool:
    """Whether a line is such as "First choice", with objects for answers."""
    return place_of(line) is not None and (table.has_text(column) or "option" not in plain(line))


def describes_agents(head: Any) -> bool:
    """Whether a column gives each agent a number that an instance holds, such as a capacity."""
    return role_of(head) in PER_AGENT or bool(bound_of(head))


def respondents(table: Table, columns: list[int]) -> int:
    """The column of agents. Or of these, the only one of names, or of addresses, or the first."""
    if (who := table.find("agent")) is not None:
        return who
    filled = [column for column in columns if any(table.columns[column])]  # It may be anonymous.
    words = {column: plain(str(table.header[column])) for column in filled}
    found = [column for column, word in words.items() if re.search(r"\b(name|nom)\b", word)]
    found = found or [column for column, word in words.items() if "mail" in word]
    found = found or [c for c in filled if c == 0 and not FORM_COLUMN.search(words[c])]
    if len(found) != 1:
        raise InputError(
            "Say which column names the respondents, with --column agent=HEADER. Repeat it for a "
            "name in two columns."
        )
    return found[0]
