"""The headers and labels that state a limit, such as "budget each", "min hours" or "max seats"."""

import re
from typing import Any, NamedTuple

from jaxfair.io.tables.vocabulary import Settled, role_of, words_of

COST = re.compile(r"\b(costs?|couts?)\b")

# What objects use up. A word for time alone is hardly a name, but Price may be one.
_TIME = "hours?|hrs|heures|minutes|mins|seconds|duration|duree|credits|ects|workload"
_SURE_QUANTITY = re.compile(rf"(number of )?(({_TIME}) ?)+(h|needed|required|per \w+)?")
_QUANTITY = re.compile(rf"\b({_TIME})\b|^(size|length|memory|volume|price)$")

_LEAST = "min|minimum|at least|least"
_SIDE = re.compile(rf"\b(?:({_LEAST})|max|maximum|at most|capacity|(budget))\b")
_SCOPE = re.compile(r" (?:(each|per agent|par agent)|(in all))$|^(total) ")
_OBJECTS = re.compile(r"shifts?|slots?|count|number")
_SEATS = re.compile(r"seats?|copies|places|spots|staff|enrol+ment|(class|group|team) size")


class Bound(NamedTuple):
    """What a limit's header or label says."""

    is_least: bool
    unit: str  # "objects", "seats", "cost", a quantity such as "hours", or "" if it does not say.
    each: bool = False  # It says that it holds for each agent.
    in_all: bool = False  # It says that it holds for all together.

    @property
    def side(self) -> str:
        """The role that `--column` gives a bound with no unit."""
        return "min" if self.is_least else "max"


_OF_ROLE = {
    "min": Bound(True, ""),
    "max": Bound(False, ""),
    "min_objects": Bound(True, "objects"),
    "min_cost": Bound(True, "cost"),
    "budget": Bound(False, "cost"),
}


def is_quantity(head: Any, surely: bool = False) -> bool:
    """Whether a header may say how much of something an object takes, as "hours" surely does."""
    return bool((_SURE_QUANTITY.fullmatch if surely else _QUANTITY.search)(words_of(head)))


def bound_of(cell: Any) -> Bound | None:
    """`None` for any other cell, such as "Max Weber" or "Budget hotel"."""
    if isinstance(cell, Settled):
        return _OF_ROLE.get(str(cell.role))
    words = words_of(cell)
    if role_of(cell) == "capacity" or not (side := _SIDE.search(words)):
        return None
    scope = _SCOPE.search(words)
    rest = re.sub(r"\b(number of|no of)\b", "", _SIDE.sub("", _SCOPE.sub("", words)))
    if (unit := _unit(rest := " ".join(rest.split()))) is None:
        if not (side[2] and side.start()):  # A "time budget" is for a "time cost".
            return None
        unit = rest
    if side[0] == "capacity":  # A course's capacity is seats, and a student's is objects.
        unit = {"objects": "seats", "seats": "objects"}.get(unit, unit)
    if not unit and "budget" in words:
        unit = "cost"
    each = bool(scope and scope[1])
    return Bound(bool(side[1]), unit, each, bool(scope) and not each)


def _unit(words: str) -> str | None:
    if _SEATS.fullmatch(words) or role_of(words) == "agent":
        return "seats"
    if _OBJECTS.fullmatch(words) or role_of(words) == "object":
        return "" if words in ("count", "number") else "objects"
    if COST.search(words):
        return COST.sub("", words).strip() or "cost"
    is_known = words != "price" and _QUANTITY.fullmatch(words)  # Max Price is a name.
    return words if is_known or not words else None
