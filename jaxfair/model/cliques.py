"""Merges pairs in conflict into groups, of which at most one member may be taken."""

import collections
from collections.abc import Iterable, Iterator


def cliques(pairs: Iterable[tuple[int, int]]) -> Iterator[list[int]]:
    """Groups in which all are in conflict, and which between them hold every pair.

    Each member after the first brings a new pair, so the groups are no larger than the input.
    """
    rivals: dict[int, set[int]] = collections.defaultdict(set)
    for first, second in pairs:
        rivals[first].add(second)
        rivals[second].add(first)
    uncovered = {item: set(others) for item, others in rivals.items()}
    for item in sorted(rivals, key=lambda item: (-len(rivals[item]), item)):
        while candidates := uncovered[item]:
            group = [item]
            while candidates:
                group.append(member := min(candidates))
                candidates = candidates & rivals[member]
            for member in group:
                uncovered[member].difference_update(group)
            yield sorted(group)
