"""A binary trie over bundles, whose nodes know the best that any bundle below them can offer.

Level `d` decides on object `d`. Only the levels at which bundles part have a node, so there are
fewer than two nodes for each bundle.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxfair.search.holder.prices import sort_keys

NONE = -1  # In place of a node: no bundle agrees with the decisions so far.


class Trie(NamedTuple):
    """The nodes of one trie, or of several end to end."""

    held: Bool[np.ndarray, "nodes objects"]  # One bundle below. The others agree before `forks`.
    forks: Int[np.ndarray, " nodes"]  # The object on which they part, or -1 for a single bundle.
    children: Int[np.ndarray, "nodes 2"]  # Without and with that object.
    best: Float[np.ndarray, "nodes figures"]  # The maximum of each figure over the bundles below.

    @classmethod
    def of(
        cls,
        held: Bool[np.ndarray, "bundles objects"],
        figures: Float[np.ndarray, "bundles figures"],
    ) -> "Trie":
        """For one or more distinct bundles. The root is the last node."""
        order, count = np.argsort(sort_keys(held)), len(held)
        trie = cls(
            held=np.resize(held[order], (2 * count - 1, held.shape[1])),
            forks=np.full(2 * count - 1, -1, np.int16),
            children=np.full((2 * count - 1, 2), NONE, np.int32),
            best=np.resize(figures[order], (2 * count - 1, figures.shape[1])),
        )
        # Neighbours in sorted order are joined from the deepest fork up. A node covers a run of
        # bundles, and each end of a run knows its node and the other end.
        partings = (trie.held[: count - 1] != trie.held[1:count]).argmax(axis=1)
        nodes, other_ends, n_nodes = np.arange(count), np.arange(count), count
        for item in np.unique(partings)[::-1]:
            gaps = np.flatnonzero(partings == item)
            left, right, new = nodes[gaps], nodes[gaps + 1], n_nodes + np.arange(len(gaps))
            trie.held[new], trie.forks[new] = trie.held[left], item
            trie.children[new] = np.column_stack([left, right])
            trie.best[new] = np.maximum(trie.best[left], trie.best[right])
            firsts, lasts = other_ends[gaps], other_ends[gaps + 1]
            other_ends[firsts], other_ends[lasts] = lasts, firsts
            nodes[firsts] = nodes[lasts] = new
            n_nodes += len(gaps)
        return trie

    @classmethod
    def joined(cls, tries: list["Trie"]) -> tuple["Trie", Int[np.ndarray, " tries"]]:
        """The tries end to end, and their roots."""
        sizes = [len(trie.forks) for trie in tries]
        ends = np.cumsum(sizes, dtype=np.int32)
        joined = cls(*(np.concatenate(arrays) for arrays in zip(*tries, strict=True)))
        joined.children[:] += np.repeat(ends - sizes, sizes)[:, None].astype(np.int32)
        return joined, ends - 1

    def split(self, nodes: np.ndarray, item: int) -> tuple[np.ndarray, np.ndarray]:
        """Where these nodes lead without the object, and with it. All earlier ones are decided."""
        is_fork, is_held = self.forks[nodes] == item, self.held[nodes, item]
        children = self.children.take(nodes, axis=0)
        without = np.where(is_fork, children[..., 0], np.where(is_held, NONE, nodes))
        return without, np.where(is_fork, children[..., 1], np.where(is_held, nodes, NONE))
