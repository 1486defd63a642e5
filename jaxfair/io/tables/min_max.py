"""Says what a header such as `min`, `max` or `capacity` limits, or that it is just a name."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfair.arrays import Matrix, Vector
from jaxfair.errors import InputError
from jaxfair.io.messages import log
from jaxfair.io.sources.numbers import is_number, rough_number
from jaxfair.io.tables.bounds import Bound, bound_of, is_quantity
from jaxfair.io.tables.doubts import SAMPLE_ROWS, choice, looks_saved, pasteable
from jaxfair.io.tables.fields import NameColumn
from jaxfair.io.tables.table import Table
from jaxfair.io.tables.vocabulary import Settled, role_of, words_of
from jaxfair.text import listing, quoted

_OTHER = {"agent": "object", "object": "agent"}


def settle_bounds(table: Table, labels: int, kind: str) -> None:
    """Settles columns such as `min` and `max`, in a table with a row for each `kind`.

    They are an object's seats, or an agent's limits, unless they are names like any other.
    """
    bounds = {c: b for c, head in enumerate(table.header) if c != labels and (b := bound_of(head))}
    bare = {c: bound for c, bound in bounds.items() if words_of(table.header[c]) and not bound.unit}
    if bare and _are_names(table, labels, bare, kind):
        for column in bare:
            head = table.header[column]
            log.warning(
                f"{quoted(head)} was read as an {_OTHER[kind]}. If it is a limit on each {kind}, "
                f"give {choice(bounds.pop(column).side, head)}."
            )
            table.settle(column, None)
    for column, bound in bounds.items():
        if kind == "object" and bound.unit in ("", "seats"):
            table.settle(column, "min_seats" if bound.is_least else "seats")
        elif not bound.unit and not bound.each:
            table.settle(column, bound.side)


def settle_bound_rows(table: Table, labels: int) -> None:
    """Does the same for such rows among the objects. One that has a probability is an object."""
    chance = table.find("probability", "failure")
    cells = list(table.columns[labels])
    rows = [row for row, cell in enumerate(cells) if (bound := bound_of(cell)) and not bound.unit]
    if rows and chance is None and len(table.header) > 1:
        turned = table.transposed(labels)
        settle_bounds(turned, 0, "agent")
        table.columns[labels] = turned.header[1:]


def has_plain_seats(table: Table) -> bool:
    """Whether a least and a most are seats that the agents can fill, and look unlike their names.

    The objects are in the first column.
    """
    bounds = {
        column: bound for column, head in enumerate(table.header) if (bound := bound_of(head))
    }
    names = [h for h in table.header if not (role_of(h) or bound_of(h) or is_quantity(h))]
    counts = {
        b.is_least: _counts(table, 0, c) for c, b in bounds.items() if b.unit in ("", "seats")
    }
    if len(counts) < 2 or all(
        _is_written_as_name(table.header[c], names, "object") for c in bounds
    ):
        return False
    least, most = counts[True], counts[False]
    are_whole = not (least % 1).any() and not (most % 1).any()
    return bool(names) and are_whole and bool((least <= np.minimum(most, len(names))).all())


def _are_names(table: Table, labels: int, bounds: dict[int, Bound], kind: str) -> bool:
    """Whether columns headed just Min or Max are names. Refuses them if they may be either."""
    heads = [table.header[column] for column in bounds]
    peers = [c for c, role in enumerate(table.roles) if not role and c not in (labels, *bounds)]
    if not peers:
        return True
    names = [table.header[column] for column in peers]
    may_be_names = all(_is_written_as_name(head, names, kind) for head in heads)
    is_titled = any(head.istitle() for head in heads)
    if may_be_names and (is_titled or len(heads) == 1) and looks_saved(table):
        return True
    counts = {bound.is_least: _counts(table, labels, column) for column, bound in bounds.items()}
    weights = np.array([_counts(table, labels, column) for column in peers[:SAMPLE_ROWS]])
    is_inside = peers[0] < min(bounds) < peers[-1]
    if may_be_names and not _could_be_limits(counts, weights, kind, is_inside):
        return True
    if all(_sums_up(numbers, weights, is_least) for is_least, numbers in counts.items()):
        doubt, flags = "sum up the weights", [f"--ignore {pasteable(head)}" for head in heads]
    elif may_be_names and (len(heads) == 1 or (is_titled and kind == "object")):
        doubt, flags = f"name an {_OTHER[kind]}", [choice("weight", head) for head in heads]
    else:
        return False
    as_limits = " ".join(choice(bound.side, table.header[c]) for c, bound in bounds.items())
    raise InputError(
        f"{listing(heads)} may {doubt}, or be a limit on each {kind}. Give {' '.join(flags)}, or "
        f"{as_limits}."
    )


def _could_be_limits(
    counts: dict[bool, Vector], weights: Matrix, kind: str, is_inside: bool
) -> bool:
    """`counts` has the minimums under `True` and the maximums under `False`, or only one."""
    numbers = np.nan_to_num(list(counts.values()))
    if (numbers % 1 > 0).any() or (numbers < 0).any():
        return False
    if len(counts) == 2:
        return not (counts[True] > counts[False]).any()
    # Max is a common name. Seats stand apart from the weights, in their place and their size.
    peak, peaks = numbers.max(), np.nan_to_num(weights).max(axis=1)
    stands_apart = not is_inside and not peaks.min() <= peak <= peaks.max()
    return kind == "agent" or bool(stands_apart and 0 < peak <= len(weights))


def _is_written_as_name(head: str, peers: list[Any], kind: str) -> bool:
    same_case = str.isupper if head.isupper() else str.islower
    fits_in = kind == "object" and 2 * sum(same_case(str(peer)) for peer in peers) > len(peers)
    return head.casefold() in ("min", "max") and (head.istitle() or fits_in)


def _sums_up(counts: Vector, weights: Matrix, is_least: bool) -> bool:
    """Whether these are the least, or the greatest, of the weights beside them."""
    extremes = (np.fmin if is_least else np.fmax).reduce(weights)
    return len(weights) > 1 and len(set(counts)) > 1 and bool((counts == extremes).all())


def _counts(table: Table, labels: int, column: int) -> Vector:
    """A column's first numbers, with NaN for a blank and -1 for a word. Totals are left out."""
    rows = zip(table.columns[labels][:SAMPLE_ROWS], table.columns[column], strict=False)
    cells = [cell for label, cell in rows if role_of(label) != "total"]
    return np.array(
        [rough_number(c) if is_number(c) else np.nan if c == "" else -1.0 for c in cells]
    )


def settle_among_requests(table: Table, agents: NameColumn, objects: NameColumn) -> None:
    """Settles whether `capacity`, `min` and `max` are the object's or the agent's."""
    bounds = {c: bound for c, head in enumerate(table.header) if (bound := bound_of(head))}
    bare = {c: b for c, b in bounds.items() if not b.unit and _are_counts(table.columns[c])}
    unit = _unit_of(table, bare, agents, objects) if bare else ""
    for column, bound in bounds.items():
        if (own := unit if column in bare else bound.unit) == "seats":
            table.settle(column, "min_seats" if bound.is_least else "seats")
        elif own == "objects":
            table.settle(column, "min_objects" if bound.is_least else "capacity")
    for column, head in enumerate(table.header):
        cells = table.columns[column]
        if not (re.fullmatch(r"capacit\w+", words_of(head)) and objects.determines(cells)):
            continue
        if not agents.determines(cells):
            table.settle(column, "seats")
        elif _could_be_seats(cells, objects):
            if len(agents.distinct) > len(objects.distinct):  # Without seats, some get nothing.
                raise InputError(
                    f"{quoted(head)} may be each object's seats, or the most objects for each "
                    f"agent. Give {choice('seats', head)} or {choice('capacity', head)}."
                )
            log.warning(
                f"{quoted(head)} was read as the most objects for each agent. If it is each "
                f"object's seats, give {choice('seats', head)}."
            )


def _are_counts(cells: Sequence[Any]) -> bool:
    return all(c == "" or (is_number(c) and rough_number(c) % 1 == 0) for c in set(cells))


def _could_be_seats(cells: Sequence[Any], objects: NameColumn) -> bool:
    """Whether every object has a value, and some object is wanted twice."""
    given = {name for name, cell in zip(objects.by_row, cells, strict=True) if cell != ""}
    return len(given) == len(objects.distinct) < len(cells)


def _unit_of(
    table: Table, bounds: dict[int, Bound], agents: NameColumn, objects: NameColumn
) -> str:
    """What columns that are headed just `min` or `max` count: "seats" or "objects"."""
    columns = list(bounds)
    heads = [table.header[column] for column in columns]
    if not all(agents.determines(table.columns[column]) for column in columns):
        return "seats"
    if not all(objects.determines(table.columns[column]) for column in columns):
        log.warning(f"The numbers under {listing(heads)} were read as each agent's objects.")
        return "objects"
    if len(objects.distinct) < len(table.row_numbers) or all(isinstance(h, Settled) for h in heads):
        return "seats"
    own, others = ("min_objects", "min") if bounds[columns[0]].is_least else ("capacity", "seats")
    raise InputError(
        f"{quoted(heads[0])} may count each object's seats, or each agent's objects. Give "
        f"{choice(others, heads[0])} or {choice(own, heads[0])}."
    )
