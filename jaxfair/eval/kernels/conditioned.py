"""Averages a kernel over the states of the shared events, given which agents are independent."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Integer

from jaxfair.arrays import Index, NumpyOrJax, Owners, namespace, pytree
from jaxfair.eval.kernels.base import DECLINED, Kernel, Scored, Scratch, Tile, Wanted
from jaxfair.model.risk import Risk, state_chances
from jaxfair.runtime.native import at, compensated_add, repeat

MOST_SHARED_EVENTS = 16  # Each doubles the work.


@pytree
class Conditions:
    """The states of the shared events."""

    probs: Float[NumpyOrJax, " objects"]
    bits: Integer[NumpyOrJax, " objects"]  # Each column's bit in a state, or -1.
    chances: Float[NumpyOrJax, " states"]

    @classmethod
    def of(cls, risk: Risk) -> "Conditions":
        probs = namespace(risk.probs).asarray(risk.probs)
        return cls(probs, risk.bits(risk.shared_events), state_chances(probs[risk.shared_events]))

    def probs_in(self, state: Index) -> Float[Array, " objects"]:
        return jnp.where(self.bits < 0, self.probs, (state >> jnp.maximum(self.bits, 0)) & 1)


class _Average(NamedTuple):
    sums: Array  # Compensated.
    is_declined: Array  # In any state.
    scratch: Scratch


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

    @property
    def is_native(self) -> bool:  # type: ignore[override]
        return self.kernel.is_native

    def takes(self, batch: Tile) -> Wanted:
        return self.kernel.takes(batch)

    def scratch(self, lanes: int) -> Scratch:
        return self.kernel.scratch(lanes)

    def value(self, allocation: Owners) -> Array:
        return self._mean(
            lambda kernel, _: Scored(kernel.value(allocation)[None], ()), 1, ()
        ).values[0]

    def batch(self, batch: Tile) -> Array:
        return self._mean(lambda kernel, _: Scored(kernel.batch(batch), ()), len(batch), ()).values

    def tile(self, tile: Tile, wanted: Wanted, scratch: Scratch) -> Scored:
        return self._mean(lambda kernel, own: kernel.tile(tile, wanted, own), len(tile), scratch)

    def _mean(self, score: Callable[..., Scored], count: int, scratch: Scratch) -> Scored:
        conditions = self.conditions

        def add(state: Index, so_far: _Average) -> _Average:
            kernel = self.kernel.with_probs(conditions.probs_in(state))
            values, scratch = score(kernel, so_far.scratch)
            sums = compensated_add(so_far.sums, at(conditions.chances, state) * values)
            return _Average(sums, so_far.is_declined | (values < 0), scratch)

        zeros = jnp.zeros((2, count, *self.shape), conditions.probs.dtype)
        found = repeat(len(conditions.chances), add, _Average(zeros, zeros[0] < 0, scratch))
        return Scored(jnp.where(found.is_declined, DECLINED, found.sums[0]), found.scratch)


def conditioned(kernel: Kernel, risk: Risk) -> Kernel:
    """A kernel for independent agents, made right for this risk."""
    return kernel if risk.is_independent else Conditioned(kernel, Conditions.of(risk))
