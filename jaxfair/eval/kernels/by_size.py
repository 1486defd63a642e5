"""Walks the bundles of a tile's allocations side by side, for the kernels that list outcomes.

All the lanes do the work of the largest bundle among them. So each lane takes its agents from the
smallest bundle up, which makes the lanes' work alike.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Integer

from jaxfair.arrays import NumpyOrJax
from jaxfair.eval.kernels.base import Tile
from jaxfair.eval.kernels.grouping import LinkedBundles, linked_bundles
from jaxfair.eval.kernels.held_groups import HeldGroups
from jaxfair.model.any_of import AnyOfIndex
from jaxfair.runtime.native import fold, take

_LARGEST_SIZE = 30  # Sizes are capped, so that 2 ** size fits an int32.
PerLane = Integer[Array, " lanes"]
Lanes = Float[Array, " lanes"]


class Turn(NamedTuple):
    """Each lane's agent at one place in the order."""

    key: PerLane  # The bundle's size, with the agent in the low bits.
    agent: PerLane
    size: PerLane


class Entry(NamedTuple):
    """An object in a bundle, for each lane."""

    weight: Lanes
    good: Lanes  # The chance of each outcome.
    bad: Lanes
    following: PerLane


class BySize(NamedTuple):
    """The tables are padded with a worthless object, at which the lists end."""

    bundles: LinkedBundles
    weights: Float[Array, " agents*(objects+1)"]
    good: Float[Array, " objects+1"]
    bad: Float[Array, " objects+1"]
    weakest: Integer[Array, "objects+1 lanes"] | None  # As in `HeldGroups`.
    endowments: Float[NumpyOrJax, " agents"] | None

    @classmethod
    def of(
        cls,
        tile: Tile,
        weights: NumpyOrJax,
        good: NumpyOrJax,
        bad: NumpyOrJax,
        counts: NumpyOrJax,
        any_of: AnyOfIndex | None,
        endowments: NumpyOrJax | None,
    ) -> "BySize":
        """Lists the objects that `counts` marks."""
        bundles, weakest = _gatherable(tile, weights, counts), None
        if any_of:
            bundles, weakest = _group_by_group(tile, weights, counts, any_of, bundles.sizes)
        return cls(
            bundles._replace(sizes=jnp.minimum(bundles.sizes, _LARGEST_SIZE)),
            jnp.pad(weights, ((0, 0), (0, 1))).ravel(),
            jnp.pad(good, (0, 1)),
            jnp.pad(bad, (0, 1), constant_values=1),
            weakest,
            endowments,
        )

    @property
    def outcomes(self) -> Lanes:
        """How many all the agents have together."""
        return fold(jnp.add, (1 << self.bundles.sizes).astype(jnp.float32))

    @property
    def poorest_total(self) -> Lanes:
        totals = self.bundles.totals
        return fold(
            jnp.minimum, totals if self.endowments is None else totals + self.endowments[:, None]
        )

    @property
    def is_worthless(self) -> Bool[Array, " lanes"]:
        """Whether an agent has no object, and no endowment that could rise."""
        return (fold(jnp.minimum, self.bundles.sizes) == 0) & (self.endowments is None)

    @property
    def before_first(self) -> PerLane:
        """The key with which to ask for the first turn."""
        return jnp.full(self.bundles.sizes.shape[1], -1, jnp.int32)

    def turn_after(self, key: PerLane) -> Turn:
        sizes, bits = self.bundles.sizes, len(self.bundles.sizes).bit_length()
        keys = sizes << bits | jnp.arange(len(sizes), dtype=jnp.int32)[:, None]
        key = fold(jnp.minimum, jnp.where(keys > key, keys, 2**30))
        return Turn(key, key & (2**bits - 1), key >> bits)

    def endowment(self, agent: PerLane) -> Lanes:
        if self.endowments is None:
            return jnp.zeros(len(agent), self.weights.dtype)
        return take(self.endowments, agent)

    def first_object(self, agent: PerLane) -> PerLane:
        return _per_lane(self.bundles.heads, agent)

    def entry(self, agent: PerLane, item: PerLane) -> Entry:
        weight = take(self.weights, agent * len(self.good) + item)
        following = _per_lane(self.bundles.links, item)
        return Entry(weight, take(self.good, item), take(self.bad, item), following)

    def opens_a_group(self, item: PerLane) -> Bool[Array, " lanes"]:
        assert self.weakest is not None
        return _per_lane(self.weakest, item) == item


def _gatherable(tile: Tile, weights: NumpyOrJax, counts: NumpyOrJax) -> LinkedBundles:
    bundles = linked_bundles(tile, weights, counts)
    return bundles._replace(links=bundles.links[:, : len(tile)].astype(jnp.int32))


def _per_lane(table: Array, indices: Array) -> Array:
    """`table[indices[..., lane], lane]`."""
    places = indices * indices.shape[-1] + jnp.arange(indices.shape[-1], dtype=jnp.int32)
    return take(table.ravel(), places.ravel()).reshape(indices.shape)


def _group_by_group(
    tile: Tile, weights: NumpyOrJax, counts: NumpyOrJax, any_of: AnyOfIndex, sizes: Array
) -> tuple[LinkedBundles, Array]:
    """Lists in which a held group's members follow each other, least first; and `weakest`."""
    none = weights.shape[1]
    entries = jnp.maximum(tile, 0).astype(jnp.int32) * none + jnp.arange(none, dtype=jnp.int32)
    does_count = take(counts.ravel(), entries.ravel()).reshape(tile.shape)
    held = HeldGroups.of(any_of, jnp.where(does_count, tile, -1).T)
    assert held.weakest is not None and held.next_better is not None
    weakest, next_better = (
        jnp.pad(table, ((0, 1), (0, 0)), constant_values=none)
        for table in (held.weakest, held.next_better)
    )
    groups = _gatherable(held.owners.T, weights, counts)
    links = jnp.where(next_better < none, next_better, _per_lane(weakest, groups.links))
    return LinkedBundles(links, _per_lane(weakest, groups.heads), sizes, groups.totals), weakest
