"""The result of `solve`."""

import dataclasses
import math
import reprlib
from collections.abc import Mapping

from jaxfair.arrays import Allocation
from jaxfair.eval.float64.exact import Value
from jaxfair.model.instance import Instance
from jaxfair.model.welfare import Welfare
from jaxfair.search.context import Progress
from jaxfair.summary.allocation import Summary, bundle_names
from jaxfair.summary.sentences import idle_value, verdict
from jaxfair.text import number


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution:
    """What `solve` returns: an allocation, and what is known of it.

    It prints as a summary in plain words. All values are computed in float64, outside XLA.

    Attributes:
        instance: what was solved, less any scenarios that were held out.
        allocation: each object's agent, or -1. An object with copies has a place for each.
        value: the allocation's `ucp`, or its `uca` if the objective is `"ex_ante"`.
        upper_bound: no allocation is worth more.
        optimal: whether it is proven that none is better by a relative 1e-6.
        trace: `(seconds, value)` at each improvement.
        bound_trace: the same for the upper bound.
        value_kind: `"exact"`; `"bracket"` if no exact kernel fits, when `value` is the lower end
            of the certain `value_range`; or `"sampled"`, when that range is a 95% interval.
        objective, welfare: what was maximised.
        holdout_value: the `ucp` on the hold-out, if there was one.
        stats: counts and times of the work done. Which there are depends on the method.
        notes: what a reader should know, such as why the optimum is 0, or which part of the
            search failed or never ran.

    Example:
        >>> import jaxfair as jf
        >>> weights = {"Ana": {"x": 6, "y": 1}, "Bo": {"x": 2, "y": 5}}
        >>> solution = jf.solve(jf.Instance(weights, {"x": 0.5, "y": 0.8}))
        >>> solution
        Solution(value=2, upper_bound=2, optimal=True, bundles={'Ana': ['x'], 'Bo': ['y']})
        >>> print(solution)  # doctest: +ELLIPSIS
        Ana: 1 object, expected utility 3, chance of nothing 50.0%
        ...
        Proven best: no allocation does better (ucp).
    """

    instance: Instance
    allocation: Allocation
    value: float
    upper_bound: float
    optimal: bool
    trace: tuple[Progress, ...]
    bound_trace: tuple[Progress, ...]
    value_kind: str
    value_range: tuple[float, float]
    objective: str
    welfare: Welfare
    holdout_value: float | None
    stats: Mapping[str, float | int]
    notes: tuple[str, ...]

    @property
    def bundles(self) -> dict[str, list[str]]:
        """Each agent's objects, by name."""
        return bundle_names(self.instance, self.allocation)

    @property
    def gap(self) -> float:
        """`upper_bound / value - 1`: the most that a better allocation could gain."""
        if self.upper_bound <= self.value:
            return 0.0
        return self.upper_bound / self.value - 1 if self.value else math.inf

    def __str__(self) -> str:
        return summary_of(self).text()

    def __repr__(self) -> str:
        return (
            f"Solution(value={self.value:.6g}, upper_bound={self.upper_bound:.6g}, "
            f"optimal={self.optimal}, bundles={reprlib.repr(self.bundles)})"
        )

    def _repr_html_(self) -> str:
        return summary_of(self).html()


def summary_of(solution: Solution) -> Summary:
    """The summary of its allocation, with remarks on how good it is."""
    kind = solution.value_kind
    value = Value(*solution.value_range, kind, solution.value if kind == "sampled" else None)
    remarks = []
    if solution.holdout_value is not None:
        remarks.append(f"On the held-out scenarios the value is {number(solution.holdout_value)}.")
    idle = idle_value(solution.instance, solution.welfare)
    remarks.append(verdict(value, solution.upper_bound, solution.optimal, solution.objective, idle))
    remarks += solution.notes
    ucp = value if solution.objective == "ex_post" else None
    return Summary.of(solution.instance, solution.allocation, solution.welfare, ucp, remarks)
