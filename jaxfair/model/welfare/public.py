"""The welfare functions that users build, and the checks on their arguments."""

import dataclasses
import math
import numbers
from collections.abc import Sequence

from jaxfair.arrays import Vector
from jaxfair.checks import as_table, checked_numbers
from jaxfair.errors import InputError
from jaxfair.model.welfare.formulas import PowerWelfare, RankedWelfare
from jaxfair.text import quoted


@dataclasses.dataclass(frozen=True, init=False)
class PowerMean(PowerWelfare):
    """The generalised mean of the utilities, `mean(u ** q) ** (1 / q)`. Pass it as `welfare=`.

    Args:
        q: the exponent. The lower it is, the more the poor count: `-inf` gives the minimum, 0 the
            geometric mean and 1 the plain mean.

    >>> import jaxfair as jf
    >>> instance = jf.Instance([[2, 0], [0, 6]], [1, 1])
    >>> round(float(jf.uca(instance, [0, 1], welfare=PowerMean(-1))), 3)
    3.0
    """

    def __init__(self, q: float) -> None:
        if not isinstance(q, numbers.Real) or math.isnan(q):
            raise InputError(f"The exponent of PowerMean is {quoted(q)}. Give a number.")
        object.__setattr__(self, "q", float(q))


@dataclasses.dataclass(frozen=True, init=False)
class OWA(RankedWelfare):
    """The ordered weighted average of the utilities. Pass it as `welfare=`.

    Args:
        weights: one for each agent: that of the poorest, then of the second poorest, and so on.
            They are used as given, not scaled to sum to 1.

    >>> import jaxfair as jf
    >>> instance = jf.Instance([[6, 0], [0, 2]], [1, 1])
    >>> float(jf.uca(instance, [0, 1], welfare=OWA([0.75, 0.25])))
    3.0
    """

    def __init__(self, weights: Sequence[float] | Vector) -> None:
        table = as_table(weights, "The OWA's list of weights", ("agents",))
        checked = checked_numbers(table, lambda rank: f"OWA weight {rank}")
        if not checked.any():
            raise InputError("The OWA weights are all 0. Make at least one positive.")
        object.__setattr__(self, "weights", tuple(checked.tolist()))
