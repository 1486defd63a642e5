"""Why there is no plan, in the names that the user gave."""

import itertools
from collections.abc import Iterator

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
_MOST_NAMED = 12  # Constraints in one message.


def why_no_plan(
    instance: Instance, minimums: CostRows, packing_rows: Indices, minimum_rows: Indices
) -> str:
    """Names the rows that clash. `minimums` has the user's, and then one for each required pair."""
    needed = np.unique(minimums.costs[minimums.row_limits[minimum_rows]].indices)
    parts = [
        *_minimums(instance, minimums, minimum_rows),
        *_budgets(instance, packing_rows, needed),
    ]
    if len(parts) == 1:
        return (
            f"No plan exists: {parts[0]}, and there are too few objects for that. "
            "Lower it, or add objects or copies."
        )
    rest = f"; and {len(parts) - _MOST_NAMED:,} more" * (len(parts) > _MOST_NAMED)
    return (
        f"No plan exists, because these cannot all hold: {'; '.join(parts[:_MOST_NAMED])}{rest}. "
        "Loosen one of them."
    )


def _minimums(instance: Instance, minimums: CostRows, rows: Indices) -> Iterator[str]:
    _, numbers = limit_numbers(instance)
    for limit, own in itertools.groupby(rows.tolist(), minimums.row_limits.item):
        if limit < len(numbers):
            least = number(instance.limits[numbers[limit]].least)
            whom = _for_whom(instance, minimums, list(own))
            yield f"{_title(instance, numbers[limit])} needs at least {least}{whom}"
        else:
            agent, item = instance.required[limit - len(numbers)]
            whom = quoted(instance.agents[agent])
            yield f"{quoted(instance.objects[item])} is required for {whom}"


def _budgets(instance: Instance, rows: Indices, needed: Indices) -> Iterator[str]:
    """`needed` are the places that the clashing minimums count. Only those are named."""
    matrix, (numbers, _) = matrix_on_places(instance), limit_numbers(instance)
    for limit, group in itertools.groupby(rows.tolist(), matrix.row_limits.item):
        own, kind = list(group), matrix.kinds[limit]
        places = np.intersect1d(matrix.limit_objects[matrix.entries(limit)], needed)
        items = np.unique(lowering_of(instance).sources[places])
        names, whom = (
            listing([instance.objects[i] for i in items]),
            _for_whom(instance, matrix, own),
        )
        if kind == "limit":
            most = number(instance.limits[numbers[limit]].budget or 0)
            yield f"{_title(instance, numbers[limit])} allows at most {most}{whom}"
        elif kind == "capacity":
            for row in own:
                yield f"the capacity{_for_whom(instance, matrix, [row])} is {matrix.budgets[row]}"
        elif kind == "forbidden" and matrix.is_per_agent[limit]:
            yield f"there are no copies of {names}"
        elif kind == "forbidden":
            yield f"{names} {'is' if len(items) == 1 else 'are'} forbidden{whom}"
        elif kind == "one copy each":
            yield f"an agent may have only one copy of {names}"
        else:
            yield f"{names} are in conflict{whom}"


def _title(instance: Instance, index: int) -> str:
    """A limit without a name is known by its number and its first objects."""
    limit, title = instance.limits[index], f"limit {limit_title(instance, index)}"
    names = [instance.objects[int(item)] for item in limit.objects]
    return title if limit.name or not names else f"{title} (on {listing(names, 3)})"


def _for_whom(instance: Instance, matrix: CostRows, rows: list[int]) -> str:
    names = [instance.agents[agent] for agent in matrix.row_agents[rows] if agent != TOGETHER]
    return f" for {'each of ' * (len(names) > 1)}{listing(names)}" if names else ""
