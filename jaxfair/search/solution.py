"""What every search returns."""

import dataclasses
import reprlib
from collections.abc import Mapping

from jaxfair.arrays import Allocation
from jaxfair.eval.float64.exact import Value
from jaxfair.model.instance import Instance
from jaxfair.model.welfare import Welfare
from jaxfair.report.summary import Summary, bundle_names
from jaxfair.search.context import Progress
from jaxfair.text import number, percent


def verdict(value: float, bound: float, optimal: bool, objective: str) -> str:
    """How good a value is, worded so that nobody reads the gap as a known loss."""
    measure = "on expectation (uca)" if objective == "ex_ante" else "(ucp)"
    if optimal:
        return f"Proven best: no allocation does better {measure}."
    room = f", which is {percent(bound / value - 1)} more" if bound < 10 * value else ""
    return (
        f"Not proven best. No allocation can exceed {number(bound)} {measure}{room}. "
        "That is a ceiling, not a known loss: a better allocation may not exist."
    )


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution:
    """An allocation and what is known of it. All values are computed in float64, outside XLA.

    Attributes:
        instance: what was solved, less any scenarios that were held out.
        allocation: each object's agent, or -1.
        value: the allocation's `ucp`, or its `uca` if the objective is `"ex_ante"`.
        upper_bound: no allocation is worth more.
        optimal: whether it is proven that none is better by a relative 1e-6.
        trace: `(seconds, value)` at each improvement.
        value_kind: `"exact"`; `"bracket"` if no exact kernel fits, when `value` is the lower end
            of the certain `value_range`; or `"sampled"`, when that range is a 95% interval.
        holdout_value: the `ucp` on the hold-out, if there was one.
        stats: counts and times of the work done. Which there are depends on the method.
        notes: what a reader should know, such as why the optimum is 0.
    """

    instance: Instance
    allocation: Allocation
    value: float
    upper_bound: float
    optimal: bool
    trace: tuple[Progress, ...]
    value_kind: str
    value_range: tuple[float, float]
    objective: str
    welfare: Welfare
    holdout_value: float | None
    stats: Mapping[str, float]
    notes: tuple[str, ...]

    @property
    def bundles(self) -> dict[str, list[str]]:
        """Each agent's objects, by name."""
        return bundle_names(self.instance, self.allocation)

    def _summary(self) -> Summary:
        known = Value(*self.value_range, self.value_kind) if self.objective == "ex_post" else None  # type: ignore[arg-type]
        remarks = [verdict(self.value, self.upper_bound, self.optimal, self.objective), *self.notes]
        if self.holdout_value is not None:
            remarks.insert(
                0, f"On the held-out scenarios the value is {number(self.holdout_value)}."
            )
        return Summary.of(self.instance, self.allocation, self.welfare, known, remarks)

    def __str__(self) -> str:
        return self._summary().text()

    def __repr__(self) -> str:
        return (
            f"Solution(value={self.value:.6g}, upper_bound={self.upper_bound:.6g}, "
            f"optimal={self.optimal}, bundles={reprlib.repr(self.bundles)})"
        )

    def _repr_html_(self) -> str:
        return self._summary().html()
