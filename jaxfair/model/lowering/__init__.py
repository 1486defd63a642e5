"""Lowering: from an `Instance` to a `Problem`, and from its allocations back.

A `Problem` has only columns, each of which goes to one agent at most. The places of an allocation
array become those columns, in the same order. Each file here restates one idea in those terms:

- `copies`: a column for each copy. The copies of an object share its event.
- `all_of`: one member's column stands for the group.
- `required`: a required pair is paid for in advance, and then costs nothing.
- `constraints`: the matrix on the places becomes one on the columns.

`columns.Lowering` puts them together, and `problems` applies it to an instance. Kernels are left
with three things to know: columns may share an event, they may be members of an `any_of` group,
and a utility starts from the agent's endowment.
`seats` does without the columns where copies would make too many.
"""

from jaxfair.model.lowering.columns import Lowering
from jaxfair.model.lowering.problems import (
    as_stated,
    lowering_of,
    matrix_on_places,
    place_names,
    problem_of,
    to_search,
)

__all__ = [
    "Lowering",
    "as_stated",
    "lowering_of",
    "matrix_on_places",
    "place_names",
    "problem_of",
    "to_search",
]
