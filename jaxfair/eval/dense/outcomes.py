"""The expected minimum for any real weights on an accelerator, by one sort of all the outcomes.

Each bundle is padded to one size, and its outcomes are listed by bitmask. In the sorted order of
all of them, an agent's survival curve is the sum of its own chances from there on. All of that is
differentiable, and the stable sort settles ties by agent, as a supergradient needs.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxfair.arrays import Index, NumpyOrJax, Owners, Scalar, pytree
from jaxfair.eval.dense.slots import Slots, bundle_sizes, to_owners
from jaxfair.eval.kernels.base import DECLINED, Tile
from jaxfair.eval.kernels.gradients import Gradient
from jaxfair.eval.kernels.outcomes import OutcomeKernel
from jaxfair.runtime.native import repeat


@pytree
class SortedOutcomes(OutcomeKernel):
    """Its `capacity` is shared evenly among the agents."""

    is_native = False

    @property
    def largest_bundle(self) -> int:
        return (self.capacity // len(self.weights)).bit_length() - 1

    @property
    def width(self) -> int:
        return 8 * self.capacity + 4 * self.weights.shape[1]

    def takes(self, batch: Tile) -> Bool[Array, " batch"]:
        sizes = bundle_sizes(jax.vmap(self._counted)(batch), len(self.weights))
        return sizes.max(axis=1) <= self.largest_bundle

    def batch(self, batch: Tile) -> Array:
        return jnp.where(self.takes(batch), jax.vmap(self.value)(batch), DECLINED)

    def value(self, allocation: Owners) -> Scalar:
        owners = self._counted(allocation)
        return self.value_at(owners, to_owners(self.weights, owners), self.start, self.good)

    @property
    def start(self) -> Float[NumpyOrJax, " agents"]:
        return jnp.zeros_like(self.weights[:, 0]) if self.endowments is None else self.endowments

    def _counted(self, owners: Owners) -> Owners:
        return jnp.where(to_owners(self.counts.astype(jnp.int8), owners) > 0, owners, -1)

    def value_at(self, owners: Owners, weights: Array, start: Array, good: Array) -> Scalar:
        """As a function of each object's weight to its owner, the endowments and the chances."""
        n_agents, size = len(start), self.largest_bundle
        items = Slots.of(owners, n_agents, self.any_of).items(jnp.arange(size))
        bad = self.bad - (good - lax.stop_gradient(good))
        weights, good, bad = (
            table.at[items].get(mode="fill", fill_value=filler)
            for table, filler in ((weights, 0), (good, 0), (bad, 1))
        )
        states, better = jnp.arange(2**size, dtype=jnp.int32), self._better_members(items)
        values, chances = start[:, None] + jnp.zeros(2**size, start.dtype), jnp.ones((), good.dtype)
        for slot in range(size):
            is_good = (states >> slot) & 1 == 1
            counts = is_good & (states & better[:, slot, None] == 0)
            values += jnp.where(counts, weights[:, slot, None], 0)
            chances *= jnp.where(is_good, good[:, slot, None], bad[:, slot, None])
        return _expected_minimum(values, chances)

    def _better_members(self, items: Array) -> Array:
        """For each slot, the bitmask of the later slots that hold members of the same group."""
        if self.any_of is None:
            return jnp.zeros_like(items)
        slots, groups = jnp.arange(items.shape[1], dtype=jnp.int32), self.any_of.starts[items]
        is_better = (groups[:, :, None] == groups[:, None]) & (slots > slots[:, None])
        is_better &= (items < len(self.good))[:, None]
        return (is_better << slots).sum(axis=2, dtype=jnp.int32)


def _expected_minimum(
    values: Float[Array, "agents outcomes"], chances: Float[Array, "agents outcomes"]
) -> Scalar:
    agents = lax.broadcasted_iota(jnp.int32, values.shape, 0)
    levels, chances, agents = lax.sort(
        (values.ravel(), chances.ravel(), agents.ravel()), num_keys=1
    )

    def multiply(agent: Index, product: Array) -> Array:
        return product * lax.cumsum(jnp.where(agents == agent, chances, 0)[1:], reverse=True)

    return levels[0] + repeat(len(values), multiply, jnp.diff(levels)).sum()


@pytree
class SortedOutcomeGradient(Gradient):
    """Reverse mode through the sort."""

    is_native = False

    outcomes: SortedOutcomes

    @property
    def width(self) -> int:
        return self.outcomes.width + 3 * len(self.outcomes.weights) * self.outcomes.capacity

    def takes(self, batch: Tile) -> Bool[Array, " batch"]:
        sizes = bundle_sizes(batch, len(self.outcomes.weights))  # A weight of 0 counts here.
        return sizes.max(axis=1) <= self.outcomes.largest_bundle

    def batch(self, batch: Tile) -> Array:
        return jnp.where(self.takes(batch)[:, None, None], jax.vmap(self.value)(batch), DECLINED)

    def value(self, allocation: Owners) -> Array:
        kernel = self.outcomes
        numbers = to_owners(kernel.weights, allocation), kernel.start, kernel.good
        weights, start, good = jax.grad(kernel.value_at, (1, 2, 3))(allocation, *numbers)
        lines = {"probs": self.line(good, 0 * start), "amounts": self.line(weights, start)}
        return jnp.stack([lines[name] for name in self.variables])
