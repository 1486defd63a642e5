"""The constraint matrix on the places, restated on the columns.

It adds and subtracts the matrix's own whole numbers. So an allocation of columns fits just when
the allocation of places that it stands for does.
"""

import numpy as np
from scipy import sparse

from jaxfair.model.constraint_matrix import TOGETHER, UNCONSTRAINED, ConstraintMatrix
from jaxfair.model.lowering.columns import Lowering


def on_columns(lowering: Lowering, matrix: ConstraintMatrix) -> ConstraintMatrix:
    """Required places are paid for, and the others' costs move to the columns they go with."""
    if not matrix or not (lowering.required or lowering.all_of):
        return matrix
    unpaid, groups = np.flatnonzero(lowering.owners < 0), lowering.all_of_groups
    moves = sparse.csr_array(
        (np.ones(len(unpaid), np.int64), (unpaid, groups.leaders[unpaid])),
        (matrix.n_objects, matrix.n_objects),
    )
    room = matrix.room_after(lowering.owners)
    moved = matrix.of(matrix.costs @ moves, matrix.scopes, room, matrix.kinds, matrix.n_agents)
    if not len(moved.limit_costs):
        return UNCONSTRAINED
    if not lowering.all_of:
        return moved
    # A member goes with its leader, and never on its own.
    return moved.with_limit((~groups.leads).astype(np.int64), 0, TOGETHER, "all_of")
