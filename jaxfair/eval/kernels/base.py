"""What every evaluation kernel offers."""

import dataclasses
from typing import Any, ClassVar, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Num

from jaxfair.arrays import Row
from jaxfair.runtime.native import at, column, put, repeat

DECLINED = -1.0
"""The value that a kernel gives an allocation that it leaves to the next kernel."""

Tile = Int[Array, "b l"]
Class = TypeVar("Class", bound=type)


@dataclass_transform(frozen_default=True)
def pytree(cls: Class) -> Class:
    """A frozen dataclass that `jit` accepts as an argument."""
    jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))
    return cls


def static() -> Any:
    """Marks a field of a `pytree` that is part of the compiled program."""
    return dataclasses.field(metadata={"static": True})


class Kernel:
    """A pytree of an instance's numbers that scores one allocation."""

    shape: ClassVar[tuple[int, ...]] = ()  # Of one result.
    ends_with_prelude: ClassVar[bool] = False  # If so, `prelude` gives the results themselves.

    def value(self, allocation: Row) -> Array:
        """The form for `vmap`, `grad` and accelerators. Subclasses define this, `loop`, or both."""
        return self.loop(allocation, None, self.scratch())[0]

    def loop(self, allocation: Row, known: Any, scratch: Any) -> tuple[Array, Any]:
        """The form for a native CPU loop. `known` is this allocation's part of `prelude`."""
        return self.value(allocation), scratch

    def prelude(self, tile: Tile) -> Any:
        """The work for `loop` that is best vectorised across allocations, which are on axis 0."""
        return None

    def scratch(self) -> Any:
        """Buffers that `loop` reuses from one allocation to the next."""
        return ()

    @property
    def width(self) -> int:
        """About how many numbers `value` holds at once."""
        raise NotImplementedError


def owned(allocation: Row, weights: Float[Array, "n l"]) -> Float[Array, "n l"]:
    """The weights, with 0 wherever the agent does not hold the object."""
    return jnp.where(allocation == jnp.arange(len(weights))[:, None], weights, 0)


def bundle_sums(tile: Tile, weights: Num[Array, "n l"], most: int | None = None) -> Array:
    """`[n, b]` totals of each agent's weights, capped at `most`, vectorised over the tile."""
    owners = tile.T
    agents = jnp.arange(len(weights), dtype=tile.dtype)[:, None]

    def add(item: Array, sums: Array) -> Array:
        sums += jnp.where(at(owners, item) == agents, column(weights, item), 0)
        return sums if most is None else jnp.minimum(sums, most)

    return repeat(len(owners), add, jnp.zeros((len(weights), len(tile)), weights.dtype))


def group_by_owner(allocation: Row, members: Int[Array, "n+1 l"]) -> tuple[Array, Array]:
    """Lists agent `a`'s objects in `members[a + 1]`. Returns the lists and their lengths."""

    def append(item: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        members, sizes = state
        slot = at(allocation, item).astype(jnp.int32) + 1
        size = at(sizes, slot)
        return put(members, item, slot, size), put(sizes, size + 1, slot)

    return repeat(len(allocation), append, (members, jnp.zeros(len(members), jnp.int32)))
