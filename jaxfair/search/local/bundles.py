"""An allocation as one list of objects for each agent, which a kernel updates in constant time."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxfair.arrays import Index, Owners
from jaxfair.runtime.native import at, put, repeat, when


class Bundles(NamedTuple):
    """The lists are in no order: the last object of a list fills the slot of one that leaves."""

    owners: Int[Array, " padded_objects"]
    lists: Int[Array, "padded_agents slots"]
    slots: Int[Array, " padded_objects"]  # Where each object is in its owner's list.
    sizes: Int[Array, " padded_agents"]

    @classmethod
    def of(cls, allocation: Owners, n_agents: int) -> "Bundles":
        owners = jnp.append(jnp.where(allocation < 0, n_agents, allocation), n_agents)
        lists = jnp.zeros((n_agents + 1, len(owners) + 1), jnp.int32)
        empty = cls(owners, lists, jnp.zeros_like(owners), jnp.zeros(n_agents + 1, jnp.int32))

        def enter(item: Index, bundles: Bundles) -> Bundles:
            agent = at(owners, item)
            return bundles.placed(item, agent, at(bundles.sizes, agent))

        return repeat(len(owners), enter, empty)

    @property
    def pool(self) -> int:
        return len(self.sizes) - 1

    @property
    def nothing(self) -> int:
        return len(self.owners) - 1

    @property
    def allocation(self) -> Owners:
        return jnp.where(self.owners == self.pool, -1, self.owners)[:-1]

    def handed_over(self, item: Index, taker: Index) -> "Bundles":
        """After the object goes from its owner to the taker. Handing over nothing has no effect."""
        giver = at(self.owners, item)
        vacated = at(self.slots, item)
        giver_size = at(self.sizes, giver) - 1
        taker_size = at(self.sizes, taker)
        last = at(self.lists, giver, giver_size)

        # All is read before the loop that writes, or XLA would copy the lists.
        def write(bundles: Bundles) -> Bundles:
            bundles = bundles.placed(last, giver, vacated).placed(item, taker, taker_size)
            return bundles._replace(sizes=put(bundles.sizes, giver_size, giver))

        return when(item < self.nothing, write, self)

    def placed(self, item: Index, agent: Index, slot: Index) -> "Bundles":
        """With the object in that slot of the agent's list, and the list cut off after it."""
        return Bundles(
            owners=put(self.owners, agent, item),
            lists=put(self.lists, item, agent, slot),
            slots=put(self.slots, slot, item),
            sizes=put(self.sizes, slot + 1, agent),
        )
