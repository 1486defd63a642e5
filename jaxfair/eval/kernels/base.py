"""What every evaluation kernel offers."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Integer

from jaxfair.arrays import Index, Owners, default_float
from jaxfair.runtime.native import at, put, repeat, when

DECLINED = -1.0
"""The value that a kernel gives an allocation that it leaves to the next kernel."""

Tile = Integer[Array, "batch objects"]
Wanted = Bool[Array, " batch"]
Scratch = Any  # Buffers of the kernel's own choosing, which a native loop reuses.


class Scored(NamedTuple):
    values: Array
    scratch: Scratch


class Kernel:
    """A pytree of a problem's numbers that scores allocations, in two forms.

    | | Many allocations | One |
    |---|---|---|
    | Dense, for accelerators and `grad` | `batch` | `value` |
    | Written like C, for a native loop on a CPU | `tile` | `lane` |

    By default each method for many calls that for one, and `value` and `lane` call each other. So
    a kernel defines at least one of those two, or else the method for many of the one form it has.
    """

    lanes = 128  # Allocations in a tile.
    is_wide = False  # Whether a tile costs the same however few of its allocations are wanted.
    is_native = True  # Whether it has the form for a native loop.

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
        return self.lane(allocation, None, self.scratch(1)).values

    def takes(self, batch: Tile) -> Wanted:
        """A quick test of which allocations `batch` will not decline."""
        return jnp.ones(len(batch), bool)

    def batch(self, batch: Tile) -> Array:
        return jax.vmap(self.value)(batch)

    def scratch(self, lanes: int) -> Scratch:
        return ()

    def prelude(self, tile: Tile) -> Any:
        """The work for `lane` that is best vectorised across allocations, which are on axis 0."""
        return None

    def lane(self, allocation: Owners, prelude: Any, scratch: Scratch) -> Scored:
        """It gets its own part of the tile's `prelude`."""
        return Scored(self.value(allocation), scratch)

    def tile(self, tile: Tile, wanted: Wanted, scratch: Scratch) -> Scored:
        """Allocations that are not wanted may get any result."""
        given = tile, self.prelude(tile)

        def score(lane: Index, scratch: Scratch) -> Scored:
            allocation, prelude = jax.tree.map(functools.partial(_at_lane, lane), given)
            return self.lane(allocation, prelude, scratch)

        return self.each_lane(score, wanted, scratch)

    def each_lane(
        self, score: Callable[[Index, Scratch], Scored], wanted: Wanted, scratch: Scratch
    ) -> Scored:
        """`score(lane, scratch)` for the wanted lanes. The others are declined."""

        def record(lane: Index, so_far: Scored) -> Scored:
            value, scratch = score(lane, so_far.scratch)
            return Scored(put(so_far.values, value, lane), scratch)

        def visit(lane: Index, so_far: Scored) -> Scored:
            return when(at(wanted, lane), functools.partial(record, lane), so_far)

        declined = jnp.full((len(wanted), *self.shape), DECLINED, default_float())
        return repeat(len(wanted), visit, Scored(declined, scratch))


def _at_lane(lane: Index, array: Array) -> Array:
    return at(array, lane)
