"""Refuses a table that has two plausible readings, and names the flag that settles it."""

import re
import shlex
from collections.abc import Iterable
from typing import Any

import numpy as np

from jaxfair.arrays import Vector
from jaxfair.errors import InputError
from jaxfair.io.sources.cells import as_name
from jaxfair.io.sources.numbers import is_number, rough_number
from jaxfair.io.tables.table import Table
from jaxfair.io.tables.vocabulary import CHANCE_ROLES, Settled, closeness, plain, role_of
from jaxfair.text import printable, quoted

SAMPLE_ROWS = 200  # The rows that a doubt is judged on.

# Headers of numbers that are not weights.
_MEASURES = re.compile(
    r"\b(latitude|longitude|altitude|elevation|easting|northing|declination|right ascension)\b"
    r"|^(lat|lon|lng|long|ra|dec|[xyz] coord\w*) (deg|degrees)$|^[xyz] coord\w*$"
)
_COORDINATES = ({"lat", "lon"}, {"lat", "lng"}, {"lat", "long"}, {"ra", "dec"})
_DATES = re.compile(r"\b(year|annee|date|cohort)\b")
_CODES = re.compile(r"\b(id|number|no|nr|num|numero|code|zip|postcode|phone|matricule|isbn)$")
_RISKS = re.compile(r"\b(clouds?|cloudiness|nuages?|rain|risk|risque|failure|cancel\w*)\b")


def pasteable(value: Any) -> str:
    """An option's value, quoted so that the user can paste it into a shell."""
    return printable(shlex.quote(str(value)))


def choice(role: str, header: Any) -> str:
    """The option that gives a column this role."""
    return f"--column {pasteable(f'{role}={header}')}"


def some_numbers(table: Table, column: int) -> Vector:
    """The numbers in a column's first rows, under either decimal mark."""
    cells = [cell for cell in table.columns[column][:SAMPLE_ROWS] if is_number(cell)]
    return np.array([rough_number(cell) for cell in cells])


def _counts_up(cells: list[Any]) -> bool:
    """Whether the cells are rising whole numbers, which may well be names."""
    names = [as_name(cell) for cell in cells]
    return all(map(str.isdecimal, names)) and bool((np.diff(list(map(float, names))) > 0).all())


def refuse_missing_header(table: Table) -> None:
    """Refuses a header that looks like a row of data."""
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
    """Refuses a column of names that looks like a column of weights."""
    head, cells = table.header[labels], list(table.columns[labels][:SAMPLE_ROWS])
    is_bare = head != "" and not role_of(head) and not table.has_text(labels)
    if is_bare and not _CODES.search(plain(str(head))) and not _counts_up(cells):
        raise InputError(
            f"{quoted(head)} holds numbers, and no column names the {kind}s. Add one, or if these "
            f"are the names give {choice(kind, head)}."
        )


def sole_names(table: Table, column: int) -> int:
    """Returns this column of a request's names, unless another has as good a claim."""
    head, cells = table.header[column], table.columns[column]
    role = str(table.roles[column])
    if isinstance(head, Settled) or plain(head).removesuffix("s") == role:
        return column
    for rival in (c for c, other in enumerate(table.roles) if other == role and c != column):
        other, others = table.header[rival], table.columns[rival]
        if len(set(zip(cells, others, strict=True))) == len(set(cells)) == len(set(others)):
            continue  # The two columns match one to one, so either will do.
        if closeness(head, role) < closeness(other, role) + 2:
            raise InputError(
                f"Either {quoted(head)} or {quoted(other)} may name the {role}s. Say which, as in "
                f"{choice(role, other)}."
            )
    return column


def refuse_doubtful_chance(table: Table, columns: Iterable[int]) -> None:
    """Refuses a probability that is, or may be, of failing, until the user says which."""
    for head in (table.header[column] for column in columns):
        if (role := role_of(head)) in ("failure", "chance") and not isinstance(head, Settled):
            verb = "looks like" if role == "failure" else "may be"
            raise InputError(
                f"{quoted(head)} {verb} the chance of failing. If so, give "
                f"{choice('failure', head)}. If it is the chance of turning out good, "
                f"give {choice('probability', head)}."
            )


def refuse_other_numbers(table: Table, labels: int) -> None:
    if columns := other_numbers(table, labels):
        head = table.header[columns[0]]
        hint = f", or {choice('failure', head)}" if says_risk(head) else ""
        raise InputError(
            f"The numbers under {quoted(head)} do not look like weights. Skip them with "
            f"--ignore {pasteable(head)}{hint}. If they are weights, give "
            f"{choice('weight', head)}."
        )


def other_numbers(table: Table, labels: int) -> list[int]:
    """The columns of coordinates, years, codes and risks that would be read as an agent's weights.

    An agent may have such a name, or odd weights. So it takes both, or a very plain case.
    """
    columns = {
        column: values
        for column, head in enumerate(table.header)
        if column != labels and not isinstance(head, Settled)
        if role_of(head) in (None, "agent", "object") and len(values := some_numbers(table, column))
    }
    words = {column: plain(str(table.header[column])) for column in columns}
    coordinates = {word for pair in _COORDINATES if pair <= set(words.values()) for word in pair}
    peaks = sorted(values.max() for values in columns.values())
    usual_peak = float(peaks[(len(peaks) - 1) // 2]) if len(peaks) > 2 else np.inf
    return [
        column
        for column, word in words.items()
        if word in coordinates
        or _unlike_weights(word, columns[column], usual_peak, looks_saved(table))
    ]


def looks_saved(table: Table) -> bool:
    """Whether the table starts as `save` writes it, though a spreadsheet may have resaved it."""
    return table.header[:2] == ["object", "probability"] and not table.is_transposed


def _unlike_weights(word: str, values: Vector, usual_peak: float, is_saved: bool) -> bool:
    """Judges one column by its header's words, and against the median of the columns' maxima.

    A saved table gets more benefit of the doubt.
    """
    is_integer = (values % 1 == 0).all()
    is_large = is_integer and values.min() >= 1000
    is_code = _CODES.search(word) and is_integer and len(set(values)) == len(values)
    if is_large and (is_code or _DATES.search(word)):
        return True
    if is_saved:
        return bool(_MEASURES.search(word) and not is_integer)
    is_risk = _RISKS.search(word) and values.max() <= 1
    like_years = is_large and values.min() > 10 * usual_peak and np.ptp(values) < 0.2 * values.min()
    return bool(_MEASURES.search(word) or is_code or is_risk or like_years)


def refuse_doubtful_shares(table: Table) -> None:
    """Refuses a column such as "Shares" that may be an object, unless it sums to 1 or 100."""
    for column, head in enumerate(table.header):
        if role_of(head) != "entitlement" or isinstance(head, Settled) or "entitle" in plain(head):
            continue
        if not np.isclose(some_numbers(table, column).sum(), (1, 100), rtol=0.011).any():
            raise InputError(
                f"{quoted(head)} may be an object, or each agent's entitlement. Give "
                f"{choice('weight', head)} or {choice('entitlement', head)}."
            )


def refuse_second_chances(table: Table) -> None:
    """Refuses a column of chances, when --probability gives them too. It may be a course's name."""
    if head := next((head for head in table.header if role_of(head) in CHANCE_ROLES), None):
        raise InputError(
            f"--probability is for a file without probabilities, and {quoted(head)} seems to hold "
            f"some. Leave --probability out, or skip them with --ignore {pasteable(head)}. If it "
            f"is an object or an agent, give {choice('weight', head)}."
        )


def says_risk(head: Any) -> bool:
    return bool(_RISKS.search(plain(str(head))))
