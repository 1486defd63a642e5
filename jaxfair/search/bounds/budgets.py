"""The kernel of the priced bound: each agent's best chance of passing `t` on a budget `c`.

docs/bound.md has the argument. The table is flat, with one row for each budget. A row starts with
a padding of ones, which is the chance of passing a threshold below 0.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfair.arrays import AnyArray, Index, pytree, static
from jaxfair.runtime.native import at, over_lanes, put, repeat, window

PIECE = 128  # Cells come in multiples of it.
MOST_CELLS = 4096
MOST_ENTRIES = 2**22
RATES = np.geomspace(2e-3, 60, 64)  # The multipliers, each times the table's last budget.
FLOOR = 1e-30  # Above anything that float32 loses to underflow.
_CHUNK = 1024
_FRONT = _CHUNK + MOST_CELLS  # Zeros before the table: no chance on a budget below 0.


@pytree
class Shape:
    budgets: Index  # Rows. Whoever spends this much or more counts as certain to pass.
    padding: Index  # At least the largest step.
    cells: Index
    entries: int = static()


class Offer(NamedTuple):
    """What one agent can buy, cheapest first."""

    steps: Int[AnyArray, " l"]
    chances: Float[AnyArray, " l"]
    prices: Int[AnyArray, " l"]
    count: Index


def best_trades(shape: Shape, offers: Offer, *, cpu: bool) -> Float[Array, "lanes rates t"]:
    """For each rate and threshold, the most that `log(chance) − rate · budget` can be."""
    return over_lanes(_best_trades, shape, offers, cpu)


def _best_trades(shape: Shape, offer: Offer) -> Float[Array, "rates t"]:
    stride = shape.padding + shape.cells
    end = _FRONT + shape.budgets * stride

    def pad(budget: Index, table: Array) -> Array:
        def write(piece: Index, table: Array) -> Array:
            ones = piece * PIECE + jnp.arange(PIECE, dtype=jnp.int32) < shape.padding
            return put(table, ones, _FRONT + budget * stride + piece * PIECE)

        return repeat(shape.padding // PIECE + 1, write, table)

    def add(item: Index, table: Array) -> Array:
        step, chance, price = (at(column, item) for column in offer[:3])

        def bought(table: Array, start: Index) -> Array:
            bad, good = (window(table, _CHUNK, start - price * stride - s) for s in (0, step))
            return bad + chance * (good - bad)

        # From the top down, so that it works in place. Each turn reads ahead for the next.
        def update(done: Index, state: tuple[Array, Array]) -> tuple[Array, Array]:
            start = end - (done + 1) * _CHUNK
            table = put(
                state[0], _by_bits(jnp.maximum, window(state[0], _CHUNK, start), state[1]), start
            )
            return table, bought(table, start - _CHUNK)

        count = ((shape.budgets - price) * stride + _CHUNK - 1) // _CHUNK
        return repeat(count, update, (table, bought(table, end - _CHUNK)))[0]

    table = repeat(shape.budgets, pad, jnp.zeros(_FRONT + shape.entries + _CHUNK, jnp.float32))
    table, rates = repeat(offer.count, add, table), jnp.asarray(RATES, jnp.float32)[:, None]

    def over_piece(piece: Index, trades: Array) -> Array:
        def consider(budget: Index, state: tuple[Array, Array]) -> tuple[Array, Array]:
            # Minus logarithms, which are carried over: XLA would take them once for each rate.
            best = _by_bits(
                jnp.minimum,
                state[0],
                state[1] + rates * (budget.astype(jnp.float32) / shape.budgets),
            )
            return best, costs(budget + 1)

        def costs(budget: Index) -> Array:
            start = _FRONT + budget * stride + shape.padding + piece * PIECE
            return abs(jnp.log(jnp.minimum(window(table, PIECE, start) + FLOOR, 1)))

        start = jnp.broadcast_to(rates, (len(rates), PIECE)), costs(jnp.int32(0))
        best = repeat(shape.budgets, consider, start)[0]
        return lax.dynamic_update_slice_in_dim(trades, -best, piece * PIECE, axis=1)

    return repeat(
        shape.cells // PIECE, over_piece, jnp.zeros((len(rates), MOST_CELLS), jnp.float32)
    )


def _by_bits(choose: Callable[[Array, Array], Array], first: Array, second: Array) -> Array:
    """Floats of one sign are in the order of their bits, where a choice is one instruction."""
    bits = (lax.bitcast_convert_type(floats, jnp.uint32) for floats in (first, second))
    return lax.bitcast_convert_type(choose(*bits), jnp.float32)
