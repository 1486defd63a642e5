"""What every evaluation kernel offers."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from jaxfair.arrays import Index, Owners, default_float
from jaxfair.runtime.native import at, put, repeat, when

DECLINED = -1.0
"""The value that a kernel gives an allocation that it leaves to the next kernel."""

Tile = Int[Array, "b l"]
Wanted = Bool[Array, " b"]
Scratch = Any  # Buffers of the kernel's own choosing.


class Kernel:
    """A pytree of a problem's numbers that scores allocations.

    `batch` is the form for accelerators, and `tile` the form for a native loop on a CPU. By
    default they follow from `value` and from `loop`, each of which follows from the other.
    """

    lanes = 128  # Allocations in a tile.
    is_wide = False  # Whether a tile costs the same however few of its rows count.
    is_native = True  # Whether a native loop can hold it.

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one result."""
        return ()

    @property
    def width(self) -> int:
        """About how many numbers `batch` holds at once for each allocation."""
        raise NotImplementedError

    def with_probs(self, probs: Array) -> Self:
        """For a kernel of independent objects."""
        return dataclasses.replace(self, probs=probs)  # type: ignore[type-var]

    def value(self, allocation: Owners) -> Array:
        return self.loop(allocation, None, self.scratch(1))[0]

    def batch(self, rows: Tile) -> Array:
        return jax.vmap(self.value)(rows)

    def scratch(self, lanes: int) -> Scratch:
        """What `tile` reuses from one call to the next."""
        return ()

    def prelude(self, rows: Tile) -> Any:
        """The work for `loop` that is best vectorised across allocations, which are on axis 0."""
        return None

    def loop(self, allocation: Owners, known: Any, scratch: Scratch) -> tuple[Array, Scratch]:
        """`known` is this allocation's part of `prelude`."""
        return self.value(allocation), scratch

    def tile(self, rows: Tile, wanted: Wanted, scratch: Scratch) -> tuple[Array, Scratch]:
        """Rows that are not in `wanted` may get any result."""
        given = rows, self.prelude(rows)

        def score(index: Index, scratch: Scratch) -> tuple[Array, Scratch]:
            allocation, known = jax.tree.map(lambda array: at(array, index), given)
            return self.loop(allocation, known, scratch)

        return self.each_lane(score, wanted, scratch)

    def each_lane(
        self,
        score: Callable[[Index, Scratch], tuple[Array, Scratch]],
        wanted: Wanted,
        scratch: Scratch,
    ) -> tuple[Array, Scratch]:
        def visit(index: Index, state: tuple[Array, Scratch]) -> tuple[Array, Scratch]:
            def run(state: tuple[Array, Scratch]) -> tuple[Array, Scratch]:
                value, scratch = score(index, state[1])
                return put(state[0], value, index), scratch

            return when(at(wanted, index), run, state)

        declined = jnp.full((len(wanted), *self.shape), DECLINED, default_float())
        return repeat(len(wanted), visit, (declined, scratch))
