"""The constraints on the places, restated on the columns.

It adds and subtracts the matrices' own whole numbers. So an allocation of columns is feasible just
when the allocation of places that it stands for is.
"""

import numpy as np
from scipy import sparse

from jaxfair.model.constraint_matrix import UNCONSTRAINED, ConstraintMatrix
from jaxfair.model.cost_rows import TOGETHER
from jaxfair.model.lowering.columns import Lowering
from jaxfair.model.minimums import Minimums


def cost_moves(lowering: Lowering) -> sparse.csr_array:
    """`[places, columns]`: the column that each place's costs go to. A required place has none."""
    unpaid, count = np.flatnonzero(lowering.owners < 0), len(lowering.owners)
    entries = np.ones(len(unpaid), np.int64), (unpaid, lowering.all_of_groups.leaders[unpaid])
    return sparse.csr_array(entries, (count, count))


def on_columns(lowering: Lowering, matrix: ConstraintMatrix) -> ConstraintMatrix:
    """Required places are paid for, and the others' costs move to the columns they go with."""
    if not matrix or not (lowering.required or lowering.all_of):
        return matrix
    moved = matrix.after(lowering.owners, cost_moves(lowering))
    if not len(moved.limit_costs):
        return UNCONSTRAINED
    if not lowering.all_of:
        return moved
    # A member goes with its leader, and never on its own.
    return moved.with_limits(~lowering.all_of_groups.leads[None], 0, TOGETHER, "all_of")


def minimums_on_columns(lowering: Lowering, minimums: Minimums) -> Minimums:
    """Likewise. A minimum that the required places meet is dropped."""
    return minimums.after(lowering.owners, cost_moves(lowering)).binding
