"""The expected welfare over listed states: Monte Carlo draws or observed scenarios."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Real

from jaxfair.arrays import AnyArray, Index, Owners, Scalar, namespace, pytree, static
from jaxfair.eval.kernels.base import Kernel, Scratch
from jaxfair.eval.kernels.grouping import listed_bundles, owned
from jaxfair.eval.kernels.held_groups import HeldGroups
from jaxfair.model.any_of import AnyOfIndex
from jaxfair.model.problem import Problem
from jaxfair.model.risk import States
from jaxfair.model.welfare import Welfare
from jaxfair.runtime.native import at, larger, pairwise_sum, put, repeat, total, when

_CHUNK = 512
_GROUP = 4


@pytree
class Rows(Kernel):
    """Returns the weighted sum of the welfare, and of its squared distance from its mean."""

    weights: Float[AnyArray, "n l"]
    quality: Real[AnyArray, "chunks l chunk"]
    chances: Float[AnyArray, "chunks chunk"]
    mass: Scalar
    any_of: AnyOfIndex | None
    welfare: Welfare = static()

    @classmethod
    def build(cls, problem: Problem, states: States) -> "Rows":
        quality, chances = states
        xp = namespace(quality, chances)
        chunk = min(_CHUNK, 1 << (len(chances) - 1).bit_length())
        padding = -len(chances) % chunk
        quality = xp.pad(quality, ((0, padding), (0, 0))).reshape(-1, chunk, quality.shape[1])
        chances = xp.pad(chances, (0, padding)).reshape(-1, chunk)
        numbers = problem.weights, quality.transpose(0, 2, 1), chances, chances.sum()
        return cls(*numbers, AnyOfIndex.of(problem.any_of, problem.weights), problem.welfare)

    @property
    def shape(self) -> tuple[int, ...]:
        return (2,)

    def utilities(self, allocation: Owners) -> Float[Array, "n chunks chunk"]:
        lineup = HeldGroups.of(self.any_of, allocation, reversible=True)
        held = owned(lineup.owners_of_singles, self.weights)
        sums = jnp.einsum("nl,clk->nck", held, self.quality, precision=lax.Precision.HIGHEST)
        return self._with_lots(lineup, lambda item: at(self.quality.swapaxes(0, 1), item), sums)

    def _with_lots(
        self, lineup: HeldGroups, quality: Callable[[Index], Array], sums: Array
    ) -> Array:
        """With the best of each lot of several attempts."""
        if not (any_of := self.any_of):
            return sums
        owners = lineup.owners_of_several

        def add(number: Index, sums: Array) -> Array:
            item = at(any_of.members, number)
            owner = at(owners, item)

            def attempt(member: Index, best: Array) -> Array:
                return larger(at(self.weights, owner, member) * quality(member), best)

            def with_lot(sums: Array) -> Array:
                best = lineup.fold(item, attempt, jnp.zeros_like(sums[0]))
                return put(sums, at(sums, owner) + jnp.where(owner < 0, 0, best), owner)

            return with_lot(sums) if lineup.walk_length else when(owner >= 0, with_lot, sums)

        return repeat(len(any_of.members), add, sums)

    def value(self, allocation: Owners) -> Float[Array, " 2"]:
        welfares = self.welfare.combine(self.utilities(allocation))
        weighted = (self.chances * welfares).sum()
        distances = welfares - weighted / self.mass
        return jnp.stack([weighted, (self.chances * distances**2).sum()])

    def scratch(self, lanes: int) -> Scratch:
        n_agents, n_objects = self.weights.shape
        utilities = jnp.zeros((n_agents, self.chances.shape[1]), self.weights.dtype)
        return jnp.zeros((n_agents + 1, n_objects + _GROUP), jnp.int32), utilities

    def lane(self, allocation: Owners, known: None, scratch: Scratch) -> tuple[Array, Scratch]:
        lineup = HeldGroups.of(self.any_of, allocation)
        members, sizes = listed_bundles(lineup.owners_of_singles, scratch[0])

        def fill(chunk: Array, agent: Array, utilities: Array) -> Array:
            size = at(sizes, agent + 1)

            def group(first: Index) -> Array:
                terms = []
                for slot in (first + offset for offset in range(_GROUP)):
                    item = at(members, agent + 1, slot)
                    weight = jnp.where(slot < size, at(self.weights, agent, item), 0)
                    terms.append(weight * at(self.quality, chunk, item))
                return pairwise_sum(terms)

            def add(number: Array, utilities: Array) -> Array:
                return put(utilities, at(utilities, agent) + group((number + 1) * _GROUP), agent)

            return repeat((size - 1) // _GROUP, add, put(utilities, group(0), agent))

        def score_chunk(chunk: Array, state: tuple) -> tuple:
            utilities, weighted, squares, centre = state
            utilities = repeat(len(self.weights), functools.partial(fill, chunk), utilities)
            utilities = self._with_lots(
                lineup, functools.partial(at, self.quality, chunk), utilities
            )
            welfares, chances = self.welfare.combine(utilities), at(self.chances, chunk)
            # Squares around any one value avoid the cancellation of raw moments.
            centre = jnp.where(chunk == 0, welfares[0], centre)
            weighted += total(chances * welfares)
            return utilities, weighted, squares + total(chances * (welfares - centre) ** 2), centre

        zero = jnp.zeros((), self.weights.dtype)
        start = (scratch[1], zero, zero, zero)
        utilities, weighted, squares, centre = repeat(len(self.chances), score_chunk, start)
        squares -= (weighted - self.mass * centre) ** 2 / self.mass
        return jnp.stack([weighted, jnp.maximum(squares, 0)]), (members, utilities)

    @property
    def width(self) -> int:
        return 2 * len(self.weights) * self.chances.size + self.weights.size
