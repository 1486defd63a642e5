"""Goes through the states of the shared fates, given which the agents are independent."""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxfair.arrays import AnyArray, Index, Owners, namespace, pytree
from jaxfair.eval.kernels.base import DECLINED, Kernel, Scratch, Tile, Wanted
from jaxfair.model.risk import Risk, state_chances
from jaxfair.runtime.native import at, compensated_add, repeat

MOST_SHARED_EVENTS = 16


@pytree
class Conditions:
    """The states of the shared fates."""

    probs: Float[AnyArray, " l"]
    bits: Int[AnyArray, " l"]
    chances: Float[AnyArray, " states"]

    @classmethod
    def of(cls, risk: Risk) -> "Conditions":
        probs = namespace(risk.probs).asarray(risk.probs)
        return cls(probs, risk.bits(risk.shared_events), state_chances(probs[risk.shared_events]))

    def probs_in(self, state: Index) -> Float[Array, " l"]:
        return jnp.where(self.bits < 0, self.probs, (state >> jnp.maximum(self.bits, 0)) & 1)


@pytree
class Conditioned(Kernel):
    kernel: Kernel
    conditions: Conditions

    @property
    def shape(self) -> tuple[int, ...]:
        return self.kernel.shape

    @property
    def width(self) -> int:
        return self.kernel.width

    @property
    def lanes(self) -> int:  # type: ignore[override]
        return self.kernel.lanes

    @property
    def is_wide(self) -> bool:  # type: ignore[override]
        return self.kernel.is_wide

    def scratch(self, lanes: int) -> Scratch:
        return self.kernel.scratch(lanes)

    def value(self, allocation: Owners) -> Array:
        return self.batch(allocation[None])[0]

    def batch(self, rows: Tile) -> Array:
        return self._mean(lambda kernel, _: (kernel.batch(rows), ()), len(rows), ())[0]

    def tile(self, rows: Tile, wanted: Wanted, scratch: Scratch) -> tuple[Array, Scratch]:
        return self._mean(lambda kernel, own: kernel.tile(rows, wanted, own), len(rows), scratch)

    def _mean(self, score: Callable, count: int, scratch: Scratch) -> tuple[Array, Scratch]:
        conditions = self.conditions

        def add(state: Index, so_far: tuple) -> tuple:
            values, scratch = score(self.kernel.with_probs(conditions.probs_in(state)), so_far[2])
            sums = compensated_add(so_far[0], at(conditions.chances, state) * values)
            return sums, so_far[1] | (values < 0), scratch

        sums = jnp.zeros((2, count, *self.shape), conditions.probs.dtype)
        start = sums, sums[0] < 0, scratch
        sums, is_declined, scratch = repeat(len(conditions.chances), add, start)
        return jnp.where(is_declined, DECLINED, sums[0]), scratch


def conditioned(kernel: Kernel, risk: Risk) -> Kernel:
    """A kernel for independent agents, made right for this risk."""
    return kernel if risk.is_independent else Conditioned(kernel, Conditions.of(risk))
