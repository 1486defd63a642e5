"""The expected welfare over listed states: Monte Carlo draws or observed scenarios."""

import functools

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Real

from jaxfair.arrays import AnyArray, Index, Row, Scalar, namespace, pytree, static
from jaxfair.eval.kernels.base import Kernel, Scratch
from jaxfair.eval.kernels.grouping import group_by_owner, owned
from jaxfair.model.risk import States
from jaxfair.model.welfare import Welfare
from jaxfair.runtime.native import at, pairwise_sum, put, repeat, total

_CHUNK = 512
_GROUP = 4


@pytree
class Rows(Kernel):
    """Returns the weighted sum of the welfare, and of its squared distance from its mean."""

    weights: Float[AnyArray, "n l"]
    quality: Real[AnyArray, "chunks l chunk"]
    chances: Float[AnyArray, "chunks chunk"]
    mass: Scalar
    welfare: Welfare = static()

    @classmethod
    def build(cls, weights: AnyArray, states: States, welfare: Welfare) -> "Rows":
        quality, chances = states
        xp = namespace(quality, chances)
        chunk = min(_CHUNK, 1 << (len(chances) - 1).bit_length())
        padding = -len(chances) % chunk
        quality = xp.pad(quality, ((0, padding), (0, 0))).reshape(-1, chunk, quality.shape[1])
        chances = xp.pad(chances, (0, padding)).reshape(-1, chunk)
        return cls(weights, quality.transpose(0, 2, 1), chances, chances.sum(), welfare)

    @property
    def shape(self) -> tuple[int, ...]:
        return (2,)

    def value(self, allocation: Row) -> Float[Array, " 2"]:
        held = owned(allocation, self.weights)
        utilities = jnp.einsum("nl,clk->nck", held, self.quality, precision=lax.Precision.HIGHEST)
        welfares = self.welfare.combine(utilities)
        weighted = (self.chances * welfares).sum()
        distances = welfares - weighted / self.mass
        return jnp.stack([weighted, (self.chances * distances**2).sum()])

    def scratch(self, lanes: int) -> Scratch:
        n_agents, n_objects = self.weights.shape
        utilities = jnp.zeros((n_agents, self.chances.shape[1]), self.weights.dtype)
        return jnp.zeros((n_agents + 1, n_objects + _GROUP), jnp.int32), utilities

    def loop(self, allocation: Row, known: None, scratch: Scratch) -> tuple[Array, Scratch]:
        members, sizes = group_by_owner(allocation, scratch[0])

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
