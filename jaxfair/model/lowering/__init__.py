"""Lowering: from an `Instance` to a `Problem`, and from its allocations back.

A `Problem` has only columns, each of which goes to one agent at most. The places of an allocation
array become those columns, in the same order. Each file here restates one idea in those terms:

- `copies`: a column for each copy. The copies of an object share its event.
- `all_of`: one member's column stands for the group.
- `constraints`: the matrices on the places become matrices on the columns.
- `loose_members`: for a search, further columns for parts of groups that a minimum may need.

`columns.Lowering` puts them together, and `problems` applies it to an instance. Kernels are left
with three things to know: columns may share an event, they may be members of an `any_of` group,
and a utility starts from the agent's endowment.
`seats` does without the columns where copies would make too many.

A required pair's costs come off budgets and minimums in advance, and no one else values its
column. It is then free, and taking it never harms, so a search need not be forced to take it.
"""

from jaxfair.model.lowering.columns import Lowering as Lowering
from jaxfair.model.lowering.problems import as_stated as as_stated
from jaxfair.model.lowering.problems import loose_members as loose_members
from jaxfair.model.lowering.problems import lowering_of as lowering_of
from jaxfair.model.lowering.problems import matrix_on_places as matrix_on_places
from jaxfair.model.lowering.problems import minimums_on_places as minimums_on_places
from jaxfair.model.lowering.problems import place_names as place_names
from jaxfair.model.lowering.problems import problem_of as problem_of
from jaxfair.model.lowering.problems import to_search as to_search
