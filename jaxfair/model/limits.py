"""Limits on what is allocated, such as hours or money, and the one test of what keeps them."""

import dataclasses
import math
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxfair.checks import as_scalar, real_number
from jaxfair.errors import InputError
from jaxfair.model.grid import find_grid
from jaxfair.text import listing, number, quoted

Reference = str | int  # An agent or an object, by name or by index.

_SLACK = 1 + 1e-14  # On a budget, which may itself be a rounded sum of the costs.
_MOST_UNITS = 2**44  # In a budget. Rounding costs down to such units forgives float64's rounding.
_UNSTATED = 0.0  # The default of `least`, which `is` tells from a 0 that the user gave.


@dataclasses.dataclass(frozen=True, init=False)
class Limit:
    """The costs of the allocated objects must add up to `least` or more, and `budget` at most.

    Args:
        objects: `{object: cost}`, or a list of objects that cost 1 each. By name or by index.
        budget: the most that they may cost. Costs that add up to it but for rounding do fit.
        least: the least that they must cost. To reach it, even unwanted objects are allocated.
        agent: count only what this agent gets.
        each: hold every agent to the limit, separately.
        name: what messages and reports call it.

    With neither `agent` nor `each`, it counts what all agents get together. Pass a list of limits
    to `Instance`, as `limits=`.

    >>> hours = Limit({"x": 1.5, "y": 4}, 5, each=True, name="hours")
    >>> hours.objects, hours.costs, hours.budget
    (('x', 'y'), (1.5, 4.0), 5.0)
    >>> staffed = Limit(["x"], least=1)
    >>> staffed.least, staffed.budget
    (1.0, None)
    """

    objects: tuple[Reference, ...]
    costs: tuple[float, ...]
    budget: float | None
    agent: Reference | None
    each: bool
    name: str | None
    least: float = 0.0

    def __init__(
        self,
        objects: Mapping[Any, float] | Iterable[Reference],
        budget: float | None = None,
        *,
        least: float = _UNSTATED,
        agent: Reference | None = None,
        each: bool = False,
        name: str | None = None,
    ) -> None:
        title = "a limit" if name is None else f"the limit {quoted(name)}"
        if hasattr(objects, "items"):  # A dictionary, or a column of a data frame.
            entries = list(objects.items())
        elif isinstance(objects, Iterable) and not isinstance(objects, str | bytes):
            entries = [(item, 1) for item in objects]
        else:
            raise InputError(
                f"The objects of {title} are {quoted(objects)}. Give a list, or {{object: cost}}."
            )
        items = tuple(_reference(item, title, "object") for item, _ in entries)
        if repeated := [item for item, times in Counter(items).items() if times > 1]:
            raise InputError(
                f"{listing(repeated)} is repeated in {title}. Name each object once, and give "
                "costs as {object: cost}."
            )
        if each not in (True, False) or (each and agent is not None):
            raise InputError(f"For {title}, give agent=, or each=True, or neither.")
        if budget is None and least is _UNSTATED:
            raise InputError(f"For {title}, give a budget, or least=, or both.")
        least = real_number(f"The minimum of {title}", least)
        budget = None if budget is None else real_number(f"The budget of {title}", budget)
        if budget is not None and least > budget * _SLACK:
            raise InputError(
                f"No plan exists: {title} asks for at least {number(least)} and at most "
                f"{number(budget)}. Lower the minimum, or raise the budget."
            )
        vars(self).update(
            objects=items,
            costs=tuple(real_number(f"The cost of {quoted(o)} in {title}", c) for o, c in entries),
            budget=budget,
            least=least,
            agent=None if agent is None else _reference(agent, title, "agent"),
            each=bool(each),
            name=None if name is None else str(name),
        )


def _reference(given: Any, title: str, kind: str) -> Reference:
    given = as_scalar(given)
    if not isinstance(given, str | int) or isinstance(given, bool):
        raise InputError(
            f"{quoted(given)} in {title} is no {kind}. Give a name or an index, and costs as "
            "{object: cost}."
        )
    return given


def in_whole_units(
    costs: Float[np.ndarray, " objects"], budget: float
) -> tuple[Int[np.ndarray, " objects"], int]:
    """The costs and the budget as whole numbers. A set of objects fits if these numbers say so.

    Costs such as typed decimals are exact multiples of some unit. Others are rounded down to a
    tiny part of the budget. A cost that is over the budget by itself becomes one unit over it.
    """
    fitting = np.where(costs <= budget * _SLACK, costs, 0)
    grid = find_grid(fitting)
    if grid and grid.steps.sum() < _MOST_UNITS:
        steps, units = grid.steps, int(min(budget / grid.unit * _SLACK, grid.steps.sum()))
    else:
        steps, units = np.minimum(fitting / budget, 1) * _MOST_UNITS, _MOST_UNITS
    return np.where(fitting < costs, units + 1, steps).astype(np.int64), units


def minimum_in_whole_units(
    costs: Float[np.ndarray, " objects"], least: float
) -> tuple[Int[np.ndarray, " objects"], int]:
    """Like `in_whole_units`, for a minimum. Costs without a common unit are rounded up."""
    grid = find_grid(costs)
    if grid and (total := grid.steps.sum()) < _MOST_UNITS:
        units = math.ceil(min(least / float(grid.unit) / _SLACK, total + 1))
        return grid.steps.astype(np.int64), max(units, 1)
    return np.ceil(np.minimum(costs, least) / least * _MOST_UNITS).astype(np.int64), _MOST_UNITS
