"""A greedy edge clique cover of the conflict graph.

One limit for a clique replaces one for each of its pairs, and makes a tighter linear relaxation.
"""

import collections
from collections.abc import Iterable, Iterator


def cliques(pairs: Iterable[tuple[int, int]]) -> Iterator[list[int]]:
    """Sets of objects that are all in conflict, and which between them hold every pair.

    Each member after the first brings a new pair, so the sets are no larger than the input.
    """
    rivals: dict[int, set[int]] = collections.defaultdict(set)
    for first, second in pairs:
        rivals[first].add(second)
        rivals[second].add(first)
    uncovered = {item: set(others) for item, others in rivals.items()}
    for item in sorted(rivals, key=lambda item: (-len(rivals[item]), item)):
        while candidates := uncovered[item]:
            clique = [item]
            while candidates:
                clique.append(member := min(candidates))
                candidates = candidates & rivals[member]
            for member in clique:
                uncovered[member].difference_update(clique)
            yield sorted(clique)
