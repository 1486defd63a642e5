"""Why there is no plan, in the names that the user gave."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxfair.model.cost_rows import TOGETHER, CostRows, Indices
from jaxfair.model.instance import Instance
from jaxfair.model.lowering import lowering_of, matrix_on_places
from jaxfair.summary.constraints import limit_numbers, limit_title
from jaxfair.text import listing, number, quoted

NONE_FOUND = (
    "No plan that keeps all the minimums was found in time, though one may exist. Allow more time "
    "or steps, loosen a limit, or give such a plan as the start."
)
_MOST_CLAUSES = 12  # In one message.
_MOST_SUBJECTS = 8  # In one clause.


class _Clause(NamedTuple):
    """Clauses that differ only in their subjects are joined, so that many take little room."""

    subject: str
    predicate: str


def why_no_plan(
    instance: Instance, minimums: CostRows, packing_rows: Indices, minimum_rows: Indices
) -> str:
    """Names the rows that clash. `minimums` has the user's, and then one for each required pair."""
    needed = np.unique(minimums.costs[minimums.row_limits[minimum_rows]].indices)
    clauses = [
        *_minimums(instance, minimums, minimum_rows),
        *_budgets(instance, packing_rows, needed),
    ]
    subjects: dict[str, list[str]] = {}
    for subject, predicate in clauses:
        subjects.setdefault(predicate, []).append(subject)
    parts = [f"{_each_of(own)} {predicate}" for predicate, own in subjects.items()]
    if len(clauses) == 1:
        return (
            f"No plan exists: {parts[0]}, and there are too few objects for that. "
            "Lower it, or add objects or copies."
        )
    if len(parts) > _MOST_CLAUSES:  # The budgets come last, and must not all be cut.
        parts[_MOST_CLAUSES // 2 : -_MOST_CLAUSES // 2] = [f"{len(parts) - _MOST_CLAUSES:,} more"]
    return f"No plan exists, because these cannot all hold: {'; '.join(parts)}. Loosen one of them."


def _each_of(subjects: list[str]) -> str:
    rest = len(subjects) - _MOST_SUBJECTS
    shown = ", ".join(subjects[:_MOST_SUBJECTS]) + f" and {rest:,} more" * (rest > 0)
    return "each of " * (len(subjects) > 1) + shown


def _minimums(instance: Instance, minimums: CostRows, rows: Indices) -> Iterator[_Clause]:
    _, numbers = limit_numbers(instance)
    for limit, own in itertools.groupby(rows.tolist(), minimums.row_limits.item):
        if limit < len(numbers):
            least = number(instance.limits[numbers[limit]].least)
            whom = _for_whom(instance, minimums, list(own))
            yield _Clause(_title(instance, numbers[limit]), f"needs at least {least}{whom}")
        else:
            agent, item = instance.required[limit - len(numbers)]
            whom = quoted(instance.agents[agent])
            yield _Clause(quoted(instance.objects[item]), f"is required for {whom}")


def _budgets(instance: Instance, rows: Indices, needed: Indices) -> Iterator[_Clause]:
    """`needed` are the places that the clashing minimums count. Only those are named."""
    matrix, (numbers, _) = matrix_on_places(instance), limit_numbers(instance)
    for limit, group in itertools.groupby(rows.tolist(), matrix.row_limits.item):
        own, kind = list(group), matrix.kinds[limit]
        places = np.intersect1d(matrix.limit_objects[matrix.entries(limit)], needed)
        names = [instance.objects[i] for i in np.unique(lowering_of(instance).sources[places])]
        whom = _for_whom(instance, matrix, own)
        if kind == "limit":
            most = number(instance.limits[numbers[limit]].budget or 0)
            yield _Clause(_title(instance, numbers[limit]), f"allows at most {most}{whom}")
        elif kind == "capacity":
            for agent, capacity in zip(matrix.row_agents[own], matrix.budgets[own], strict=True):
                yield _Clause(quoted(instance.agents[agent]), f"has a capacity of {capacity}")
        elif kind == "forbidden":
            rule = "has no copies" if matrix.is_per_agent[limit] else f"is forbidden{whom}"
            yield from (_Clause(quoted(name), rule) for name in names)
        elif kind == "one copy each":
            yield _Clause(quoted(names[0]), "goes to an agent only once")
        else:
            yield _Clause(f"the conflict of {listing(names)}", f"holds{whom}")


def _title(instance: Instance, index: int) -> str:
    """A limit without a name is known by its number and its first objects."""
    limit, title = instance.limits[index], f"limit {limit_title(instance, index)}"
    names = [instance.objects[int(item)] for item in limit.objects]
    return title if limit.name or not names else f"{title} (on {listing(names, 3)})"


def _for_whom(instance: Instance, matrix: CostRows, rows: list[int]) -> str:
    names = [instance.agents[agent] for agent in matrix.row_agents[rows] if agent != TOGETHER]
    return f" for {'each of ' * (len(names) > 1)}{listing(names)}" if names else ""
