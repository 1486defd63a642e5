"""One allocation's objects, sorted by owner, so that each agent's k-th object is one gather."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Integer, Num

from jaxfair.arrays import NumpyOrJax, Owners
from jaxfair.model.any_of import AnyOfIndex


class Slots(NamedTuple):
    order: Integer[Array, " objects"]
    starts: Integer[Array, " agents"]  # Of each bundle in that order.
    sizes: Integer[Array, " agents"]

    @classmethod
    def of(cls, owners: Owners, n_agents: int, any_of: AnyOfIndex | None = None) -> "Slots":
        """With `any_of`, a held group's members follow each other, from the least weight up."""
        owners, items = owners.astype(jnp.int32), jnp.arange(len(owners), dtype=jnp.int32)
        keys = (owners + 1) * len(owners) + items
        if any_of:
            order = any_of.ranked.ravel()[jnp.sort(any_of.keys.ravel()[keys])]
        else:
            order = jnp.sort(keys) % len(owners)
        agents = jnp.arange(n_agents, dtype=jnp.int32)[:, None]
        starts = (owners < agents).sum(axis=1, dtype=jnp.int32)
        return cls(order, starts, bundle_sizes(owners, n_agents))

    def items(self, slots: Integer[Array, " slots"]) -> Integer[Array, "agents slots"]:
        """Each agent's objects in these slots. Past a bundle's end it is the number of objects."""
        items = self.order.at[self.starts[:, None] + slots].get(mode="clip")
        return jnp.where(slots < self.sizes[:, None], items, len(self.order))


def bundle_sizes(
    owners: Integer[Array, "*batch objects"], n_agents: int
) -> Integer[Array, "*batch agents"]:
    holds = owners[..., None, :] == jnp.arange(n_agents, dtype=owners.dtype)[:, None]
    return holds.sum(axis=-1, dtype=jnp.int32)


def to_owners(table: Num[NumpyOrJax, "agents objects"], owners: Owners) -> Num[Array, " objects"]:
    """Each object's entry for its owner, or 0 if it has none."""
    entries = jnp.asarray(table)[jnp.maximum(owners, 0), jnp.arange(len(owners))]
    return jnp.where(owners < 0, 0, entries)
