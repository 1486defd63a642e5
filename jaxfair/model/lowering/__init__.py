"""Lowering: from an `Instance` to a `Problem`, and from its allocations back."""

from jaxfair.model.instance import (
    as_stated,
    constraints_on_places,
    lowering_of,
    place_names,
    problem_of,
    to_search,
)
from jaxfair.model.lots import Lowering

__all__ = [
    "Lowering",
    "as_stated",
    "constraints_on_places",
    "lowering_of",
    "place_names",
    "problem_of",
    "to_search",
]
