"""The expected welfare over given states: observed scenarios, or Monte Carlo draws.

The dense form is a matrix product. The native form adds up only the objects that an agent holds.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Real

from jaxfair.arrays import Index, NumpyOrJax, Owners, Scalar, namespace, pytree, static
from jaxfair.eval.kernels.base import Kernel, Scored, Scratch
from jaxfair.eval.kernels.grouping import ListedBundles, listed_bundles, owned
from jaxfair.eval.kernels.held_groups import HeldGroups
from jaxfair.model.any_of import AnyOfIndex
from jaxfair.model.problem import Problem
from jaxfair.model.risk import States
from jaxfair.model.welfare import Welfare
from jaxfair.runtime.native import at, larger, pairwise_sum, put, repeat, total, when

_STATES_AT_ONCE = 512  # In one chunk, for which all the agents' utilities stay in the cache.
_OBJECTS_AT_ONCE = 4  # That one pass adds to an agent's utilities.
Quality = Callable[[Index], Array]  # From an object to its quality in some states.


class _Sums(NamedTuple):
    utilities: Float[Array, "agents states"]  # In the last chunk.
    weighted: Scalar
    squares: Scalar  # Of distances from the pivot. Raw moments would cancel.
    pivot: Scalar  # The welfare in the first state.


@pytree
class WeightedStates(Kernel):
    """Returns the weighted sum of the welfare, and of its squared distance from its mean."""

    weights: Float[NumpyOrJax, "agents objects"]
    endowments: Float[NumpyOrJax, " agents"]
    quality: Real[NumpyOrJax, "_chunks objects _states"]
    chances: Float[NumpyOrJax, "chunks states"]
    mass: Float[NumpyOrJax, ""]  # Of all the chances.
    any_of: AnyOfIndex | None
    welfare: Welfare = static()

    @classmethod
    def build(cls, problem: Problem, states: States) -> "WeightedStates":
        quality, chances = states
        xp = namespace(quality, chances)
        size = min(_STATES_AT_ONCE, 1 << (len(chances) - 1).bit_length())
        padding = -len(chances) % size
        quality = xp.pad(quality, ((0, padding), (0, 0))).reshape(-1, size, quality.shape[1])
        return cls(
            weights=problem.weights,
            endowments=problem.endowments,
            quality=quality.transpose(0, 2, 1),
            chances=xp.pad(chances, (0, padding)).reshape(-1, size),
            mass=xp.asarray(chances.sum()),
            any_of=problem.any_of_index,
            welfare=problem.welfare,
        )

    @property
    def shape(self) -> tuple[int, ...]:
        return (2,)

    @property
    def width(self) -> int:
        return (
            len(self.weights) * (1 + bool(self.any_of)) + 1
        ) * self.chances.size + self.weights.size

    def utilities(self, allocation: Owners) -> Float[Array, "agents chunks states"]:
        held = HeldGroups.of(self.any_of, allocation, reversible=True)
        singles = owned(held.owners_of_singles, self.weights)
        sums = jnp.einsum("nl,clk->nck", singles, self.quality, precision=lax.Precision.HIGHEST)
        sums += self.endowments[:, None, None]
        return self._with_groups(held, functools.partial(at, self.quality.swapaxes(0, 1)), sums)

    def value(self, allocation: Owners) -> Float[Array, " 2"]:
        welfares = self.welfare.combine(self.utilities(allocation))
        weighted = (self.chances * welfares).sum()
        distances = welfares - weighted / self.mass
        return jnp.stack([weighted, (self.chances * distances**2).sum()])

    def scratch(self, lanes: int) -> Scratch:
        n_agents, n_objects = self.weights.shape
        utilities = jnp.zeros((n_agents, self.chances.shape[1]), self.weights.dtype)
        return jnp.zeros((n_agents + 1, n_objects + _OBJECTS_AT_ONCE), jnp.int32), utilities

    def lane(self, allocation: Owners, prelude: None, scratch: Scratch) -> Scored:
        (room, utilities), held = scratch, HeldGroups.of(self.any_of, allocation)
        bundles = listed_bundles(held.owners_of_singles, room)

        def add_chunk(chunk: Index, sums: _Sums) -> _Sums:
            quality = functools.partial(at, self.quality, chunk)
            fill = functools.partial(self._with_singles, bundles, quality)
            utilities = self._with_groups(
                held, quality, repeat(len(room) - 1, fill, sums.utilities)
            )
            welfares, chances = self.welfare.combine(utilities), at(self.chances, chunk)
            pivot = jnp.where(chunk == 0, welfares[0], sums.pivot)
            squares = sums.squares + total(chances * (welfares - pivot) ** 2)
            return _Sums(utilities, sums.weighted + total(chances * welfares), squares, pivot)

        zero = jnp.zeros((), self.weights.dtype)
        sums = repeat(len(self.chances), add_chunk, _Sums(utilities, zero, zero, zero))
        squares = sums.squares - (sums.weighted - self.mass * sums.pivot) ** 2 / self.mass
        moments = jnp.stack([sums.weighted, jnp.maximum(squares, 0)])
        return Scored(moments, (bundles.members, sums.utilities))

    def _with_singles(
        self, bundles: ListedBundles, quality: Quality, agent: Index, utilities: Array
    ) -> Array:
        """Overwrites the agent's utilities with those from its endowment and its list."""
        size = at(bundles.sizes, agent + 1)

        def term(slot: Index | int) -> Array:
            item = at(bundles.members, agent + 1, slot)
            return jnp.where(slot < size, at(self.weights, agent, item), 0) * quality(item)

        def terms(number: Index | int) -> Array:
            first = number * _OBJECTS_AT_ONCE
            return pairwise_sum([term(first + offset) for offset in range(_OBJECTS_AT_ONCE)])

        def add(number: Index, utilities: Array) -> Array:
            return put(utilities, at(utilities, agent) + terms(number + 1), agent)

        utilities = put(utilities, at(self.endowments, agent) + terms(0), agent)
        return repeat((size - 1) // _OBJECTS_AT_ONCE, add, utilities)

    def _with_groups(self, held: HeldGroups, quality: Quality, utilities: Array) -> Array:
        """Adds the best member of each held group of several."""
        if not (index := self.any_of):
            return utilities
        owners = held.owners_of_several

        def better(owner: Index, member: Index, best: Array) -> Array:
            return larger(at(self.weights, owner, member) * quality(member), best)

        def add_group(item: Index, sums: Array) -> Array:
            owner = at(owners, item)
            best = held.fold(item, functools.partial(better, owner), jnp.zeros_like(sums[0]))
            return put(sums, at(sums, owner) + jnp.where(owner < 0, 0, best), owner)

        def visit(number: Index, sums: Array) -> Array:
            add = functools.partial(add_group, item := at(index.members, number))
            return add(sums) if held.walk_length else when(at(owners, item) >= 0, add, sums)

        return repeat(len(index.members), visit, utilities)
