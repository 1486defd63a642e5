"""Objects that several agents may have. An allocation has one place for each copy."""

import dataclasses
import functools
import itertools
import numbers
from collections.abc import Iterable

import numpy as np

from jaxfair.checks import Names
from jaxfair.errors import InputError, TooLargeError
from jaxfair.model.constraints import Constraints, Pairs
from jaxfair.model.limits import Limit
from jaxfair.text import quoted

_MOST_PAIRS = 3 * 10**6


@dataclasses.dataclass(frozen=True)
class Copies:
    """An object's places are adjacent. It has no more of them than there are agents."""

    n_agents: int
    counts: tuple[int, ...]

    @classmethod
    def parse(cls, given: object, agents: Names, objects: Names) -> "Copies | None":
        if given is None:
            return None
        counts = [getattr(c, "item", lambda c=c: c)() for c in objects.spread(given, "copies", 1)]
        for name, count in zip(objects.names, counts, strict=True):
            if not isinstance(count, numbers.Real) or not 0 <= float(count) == count // 1:
                raise InputError(
                    f"{quoted(name)} has {quoted(count)} copies. Give a whole number of 0 or more."
                )
        return cls(len(agents.names), tuple(map(int, counts))) if set(counts) != {1} else None

    @functools.cached_property
    def places(self) -> list[range]:
        ends = np.cumsum([0, *(min(max(count, 1), self.n_agents) for count in self.counts)])
        return [range(first, end) for first, end in itertools.pairwise(ends.tolist())]

    def constraints(self, stated: Constraints) -> Constraints:
        """On the places. Each copy that is handed out counts towards a limit."""
        places, agents = self.places, range(self.n_agents)
        if sum(len(places[a]) * len(places[b]) for a, b in stated.conflicts) > _MOST_PAIRS:
            raise TooLargeError(
                f"The copies are in more than {_MOST_PAIRS:,} conflicts. Give fewer of either."
            )

        def spread(limit: Limit) -> Limit:
            entries = zip(limit.objects, limit.costs, strict=True)
            costs = {place: cost for item, cost in entries for place in places[int(item)]}
            return Limit(costs, limit.budget, agent=limit.agent, each=limit.each, name=limit.name)

        def one_each(items: Iterable[int], name: str) -> Limit:
            return Limit(
                [place for item in items for place in places[item]], 1, each=True, name=name
            )

        def pairs(given: Pairs) -> Pairs:
            return tuple(p for a, b in given for p in itertools.product(places[a], places[b]))

        absent = [(a, item) for item, count in enumerate(self.counts) if not count for a in agents]
        return Constraints(
            self.n_agents,
            places[-1].stop,
            stated.capacities,
            tuple(
                sorted({(a, p) for a, item in (*stated.forbidden, *absent) for p in places[item]})
            ),
            pairs(stated.conflicts),
            limits=(
                *map(spread, stated.limits),
                *(one_each([o], "one copy each") for o, own in enumerate(places) if len(own) > 1),
                *(one_each(pair, "bundle conflict") for pair in stated.bundle_conflicts),
            ),
        )
