"""A budget on what is allocated: memory, hours, money, or so many of a kind."""

import dataclasses
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from jaxfair.checks import real_number
from jaxfair.errors import InputError
from jaxfair.text import listing, quoted


@dataclasses.dataclass(frozen=True, init=False)
class Limit:
    """The costs of the allocated objects may add up to `budget` at most.

    Args:
        objects: `{object: cost}`, or a list of objects that cost 1 each. By name or by index.
        agent: count only what this agent gets.
        each: hold every agent to the budget, separately.
        name: what messages and reports call it.
    """

    objects: tuple[str | int, ...]
    costs: tuple[float, ...]
    budget: float
    agent: str | int | None
    each: bool
    name: str | None

    def __init__(
        self,
        objects: Mapping[Any, float] | Iterable[str | int],
        budget: float,
        *,
        agent: str | int | None = None,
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
        vars(self).update(
            objects=items,
            costs=tuple(real_number(f"The cost of {quoted(o)} in {title}", c) for o, c in entries),
            budget=real_number(f"The budget of {title}", budget),
            agent=None if agent is None else _reference(agent, title, "agent"),
            each=bool(each),
            name=None if name is None else str(name),
        )


def _reference(given: Any, title: str, kind: str) -> str | int:
    given = given.item() if getattr(given, "ndim", None) == 0 else given
    if not isinstance(given, str | int) or isinstance(given, bool):
        raise InputError(
            f"{quoted(given)} in {title} is no {kind}. Give a name or an index, and costs as "
            "{object: cost}."
        )
    return given
