"""Refuses a table that has two plausible readings, and names the flag that settles it."""

import re
import shlex
from typing import Any

import numpy as np

from jaxfair.arrays import Matrix, Vector
from jaxfair.errors import InputError
from jaxfair.io.numbers import is_number, parse_number
from jaxfair.io.table import Table, as_name
from jaxfair.io.vocabulary import Settled, closeness, plain, role_of
from jaxfair.text import printable, quoted

_SAMPLE_ROWS = 200
_MEASURES = re.compile(
    r"\b(latitude|longitude|altitude|elevation|easting|northing|declination|right ascension)\b"
    r"|^(lat|lon|lng|long|ra|dec|[xyz] coord\w*) (deg|degrees)$|^[xyz] coord\w*$"
)
_COORDINATES = ({"lat", "lon"}, {"lat", "lng"}, {"lat", "long"}, {"ra", "dec"})
_DATES = re.compile(r"\b(year|annee|date|cohort)\b")
_CODES = re.compile(r"\b(id|number|no|nr|num|numero|code|zip|postcode|phone|matricule|isbn)$")
_RISKS = re.compile(r"\b(clouds?|cloudiness|nuages?|rain|risk|risque|failure|cancel\w*)\b")


def flag(option: str, value: Any) -> str:
    return f"{option} {printable(shlex.quote(str(value)))}"


def _numbers(table: Table, column: int) -> Vector:
    cells = [cell for cell in table.columns[column][:_SAMPLE_ROWS] if is_number(cell)]
    return np.array([parse_number(cell, ".") or parse_number(cell, ",") or 0.0 for cell in cells])


def _counts_up(cells: list[Any]) -> bool:
    names = [as_name(cell) for cell in cells]
    return all(map(str.isdecimal, names)) and bool((np.diff(list(map(float, names))) > 0).all())


def refuse_missing_header(table: Table) -> None:
    first, *others = table.header
    if first == "" or role_of(first) or not others:
        return
    cells = [cell for cell in others if cell != ""]
    if all(map(is_number, cells)) and (is_number(first) or not _counts_up(others)):
        raise InputError(
            f"Row {table.header_number} holds numbers, where names are expected. If there is no "
            "header, give --no-header. If they are names, head the first column 'agent' or "
            "'object'."
        )


def refuse_missing_names(table: Table, labels: int, kind: str) -> None:
    head, cells = table.header[labels], list(table.columns[labels][:_SAMPLE_ROWS])
    is_bare = head != "" and not role_of(head) and not table.has_text(labels)
    if is_bare and not _CODES.search(plain(str(head))) and not _counts_up(cells):
        raise InputError(
            f"{quoted(head)} holds numbers, and no column names the {kind}s. Add one, or if these "
            f"are the names give {flag('--column', f'{kind}={head}')}."
        )


def sole_names(table: Table, column: int) -> int:
    """Of the columns that could name a request's agent or object, the one that surely does."""
    head, role, cells = table.header[column], str(table.roles[column]), table.columns[column]
    for rival in (c for c, other in enumerate(table.roles) if other == role and c != column):
        other, others = table.header[rival], table.columns[rival]
        if isinstance(head, Settled) or plain(head).removesuffix("s") == role:
            break
        if len(set(zip(cells, others, strict=True))) == len(set(cells)) == len(set(others)):
            continue  # They tell the same ones apart.
        if closeness(head, role) < closeness(other, role) + 2:
            raise InputError(
                f"Either {quoted(head)} or {quoted(other)} may name the {role}s. Say which, as in "
                f"{flag('--column', f'{role}={other}')}."
            )
    return column


def refuse_doubtful_chance(table: Table) -> None:
    for head, role in zip(table.header, table.roles, strict=True):
        if role in ("failure", "chance") and not isinstance(head, Settled):
            verb = "looks like" if role == "failure" else "may be"
            raise InputError(
                f"{quoted(head)} {verb} the chance of failing. If so, give "
                f"{flag('--column', f'failure={head}')}. If it is the chance of turning out good, "
                f"give {flag('--column', f'probability={head}')}."
            )


def refuse_other_numbers(table: Table, labels: int) -> None:
    """A name or odd values alone could be an agent's. It takes both, or a very plain case."""
    columns = {
        column: values
        for column, head in enumerate(table.header)
        if column != labels and not isinstance(head, Settled)
        if role_of(head) in (None, "agent", "object") and len(values := _numbers(table, column))
    }
    words = {column: plain(str(table.header[column])) for column in columns}
    paired = {word for pair in _COORDINATES if pair <= set(words.values()) for word in pair}
    peaks = sorted(values.max() for values in columns.values())
    is_ours = table.header[:2] == ["object", "probability"]  # We write agents of any size so.
    for column, values in columns.items():
        word, is_whole = words[column], (values % 1 == 0).all()
        is_large = is_whole and values.min() >= 1000
        is_distinct = len(set(values)) == len(values)
        stands_out = len(peaks) > 2 and values.min() > 10 * peaks[(len(peaks) - 1) // 2]
        if (
            word in paired
            or (_MEASURES.search(word) and not (is_ours and is_whole))
            or (_DATES.search(word) and is_large)
            or (_CODES.search(word) and is_whole and is_distinct and (is_large or not is_ours))
            or (_RISKS.search(word) and values.max() <= 1 and not is_ours)
            or (is_large and stands_out and np.ptp(values) < 0.2 * values.min() and not is_ours)
        ):
            head = table.header[column]
            hint = f", or {flag('--column', f'failure={head}')}" * bool(_RISKS.search(word))
            raise InputError(
                f"The numbers under {quoted(head)} do not look like weights. Skip them with "
                f"{flag('--ignore', head)}{hint}. If they are weights, give "
                f"{flag('--column', f'weight={head}')}."
            )


def refuse_doubtful_shares(table: Table) -> None:
    """With one row per agent and no probabilities, "Shares" may be one of the goods."""
    for column, head in enumerate(table.header):
        if role_of(head) != "entitlement" or isinstance(head, Settled) or "entitle" in plain(head):
            continue
        if not np.isclose(_numbers(table, column).sum(), (1, 100), rtol=0.011).any():
            raise InputError(
                f"{quoted(head)} may be an object, or each agent's entitlement. Give "
                f"{flag('--column', f'weight={head}')} or "
                f"{flag('--column', f'entitlement={head}')}."
            )


def looks_like_ranks(weights: Matrix) -> bool:
    """Whether nearly every agent's numbers run 1, 2, 3 and so on, with or without ties."""

    def is_ranking(row: Vector) -> bool:
        given = np.sort(row[row > 0])
        places = np.searchsorted(given, given) + 1
        return len(set(given)) >= 3 and bool((given == places).all())

    return bool(np.mean([is_ranking(row) for row in weights[:_SAMPLE_ROWS]]) >= 0.75)
