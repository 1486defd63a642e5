"""The kernel that tunes the prices of the priced bound. Nothing here needs to be certain.

Each agent in turn improves its own bundle on `log S(t) − price`, one slot at a time. Then the
prices of what it took rise, and all prices fall a little. Object `l` stands for an empty slot.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfair.arrays import AnyArray, Index
from jaxfair.eval.kernels.curves import empty_curves, moved
from jaxfair.runtime.native import at, over_lanes, put, repeat, take, when, window

CELLS = 128  # The threshold lies at the last.


class Market(NamedTuple):
    steps: Int[AnyArray, "n l+1"]
    chances: Float[AnyArray, "n l+1"]
    tolls: Float[AnyArray, "n l+1"]  # What the constraints add to a price.
    prices: Float[AnyArray, " l+1"]
    bundles: Int[AnyArray, "n slots"]
    paces: Float[AnyArray, " 2"]  # Of the prices, in the first sweep and in the last.
    sweeps: Index


def tuned(_: None, markets: Market, *, cpu: bool) -> tuple[Array, Array]:
    """Each market's prices and bundles after its sweeps."""
    return over_lanes(lambda _, market: _tuned(market), None, markets, cpu)


def _tuned(market: Market) -> tuple[Array, Array]:
    (n_agents, n_slots), nothing = market.bundles.shape, len(market.prices) - 1
    items = jnp.arange(nothing + 1, dtype=jnp.int32)
    number_bits = (1 << nothing.bit_length()) - 1

    def turn(number: Index, state: tuple[Array, Array]) -> tuple[Array, Array]:
        (prices, bundles), agent = state, lax.rem(number, jnp.int32(n_agents))
        steps, chances = at(market.steps, agent), at(market.chances, agent)
        discounts = jnp.exp(-jnp.minimum(prices + at(market.tolls, agent), 30))

        def improve(slot: Index, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            bundle, is_free, was_empty = state
            old = at(bundle, slot)

            def add(other: Index, curve: Array) -> Array:
                item = at(bundle, other)

                def include(curve: Array) -> Array:
                    shifted = window(curve, CELLS, CELLS - at(steps, item))
                    return put(curve, moved(curve[CELLS:], shifted, at(chances, item)), CELLS)

                return when((other != slot) & (item < nothing), include, curve)

            def choose(state: tuple[Array, Array]) -> tuple[Array, Array]:
                curve = repeat(n_slots, add, empty_curves((), CELLS, CELLS, jnp.dtype("float32")))
                passing = moved(curve[-1], take(curve, 2 * CELLS - 1 - steps), chances)
                is_open = state[1] | (items == old) | (items == nothing)
                worth = jnp.where(is_open, (passing + 1e-25) * discounts, 0)
                # With the number in the lowest bits, one `max` finds the best object.
                new = (
                    (lax.bitcast_convert_type(worth, jnp.int32) & ~number_bits) | items
                ).max() & number_bits
                return put(state[0], new, slot), is_open & (items != new)

            # Once one empty slot has stayed empty, the others would too.
            bundle, is_free = when((old < nothing) | ~was_empty, choose, (bundle, is_free))
            return bundle, is_free, was_empty | ((old == nothing) & (at(bundle, slot) == nothing))

        bundle = at(bundles, agent)
        is_free = repeat(n_slots, lambda slot, free: put(free, False, at(bundle, slot)), items >= 0)
        bundle, is_free, _ = repeat(n_slots, improve, (bundle, is_free, jnp.bool_(False)))
        progress = number.astype(jnp.float32) / (market.sweeps * n_agents)
        pace = market.paces[0] * (market.paces[1] / market.paces[0]) ** progress
        factors = jnp.where(is_free, jnp.exp(-pace / n_agents), jnp.exp(pace - pace / n_agents))
        return prices * factors, put(bundles, bundle, agent)

    return repeat(market.sweeps * n_agents, turn, (market.prices, market.bundles))
