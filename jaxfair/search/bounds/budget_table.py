"""The kernel of the Lagrangian bound: a stochastic knapsack for one agent, by dynamic programming.

The table holds `V(c, t)`, the agent's best chance of passing the threshold `t` with objects whose
multipliers add up to at most the budget `c`. Sections 9 and 10 of docs/bound.md have the argument.

The table is one flat array with a curve for each budget, so that adding an object is a single pass
at two fixed offsets. Each curve starts with a padding of ones, for the thresholds below 0.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfair.arrays import Index, NumpyOrJax, pytree, static
from jaxfair.runtime.native import at, over_lanes, put, repeat, window

PIECE = 128  # The cells of one vector operation. A curve has a multiple of this many.
MOST_CELLS = 4096  # In a curve. Results are always this wide, so that one program serves all.
MOST_ENTRIES = 2**22  # In a table, which then takes 16 MB.
# The values of μ that are tried, each times the number of budgets.
RATES = np.geomspace(2e-3, 60, 64)
UNDERFLOW = 1e-30  # Added to a chance, this covers all that float32 can lose to underflow.
_CHUNK = 1024  # The entries that one turn of the main loop updates.
_FRONT = _CHUNK + MOST_CELLS  # Zeros before the table: a budget below 0 has no chance.

FlatTable = Float[Array, " entries"]


@pytree
class TableLayout:
    """Where each curve lies in the flat table. Only `entries` is compiled in."""

    n_budgets: Index | int  # Whoever spends this much or more counts as certain to pass.
    padding: Index | int  # At least the largest size of an object.
    cells: Index | int
    entries: int = static()

    def start(self, budget: Index | int) -> Index | int:
        """The offset of the budget's curve, padding included."""
        return _FRONT + budget * (self.padding + self.cells)


class Candidates(NamedTuple):
    """The objects as one agent sees them. The useful ones come first, from the cheapest up."""

    sizes: Int[NumpyOrJax, " objects"]  # Weights, in cells.
    chances: Float[NumpyOrJax, " objects"]
    costs: Int[NumpyOrJax, " objects"]  # Multipliers.
    n_useful: Int[NumpyOrJax, ""]


class _ReadAhead(NamedTuple):
    """The state of a loop in which each turn reads the input of the next."""

    result: Array
    upcoming: Array


def best_surpluses(
    layout: TableLayout, agents: Candidates, *, cpu: bool
) -> Float[Array, "lanes rates cells"]:
    """For each agent, rate `μ` and threshold `t`, the maximum over `c` of `log V(c, t) − μc`."""
    return over_lanes(_best_surpluses, layout, agents, cpu)


def _best_surpluses(layout: TableLayout, agent: Candidates) -> Float[Array, "rates cells"]:
    table = jnp.zeros(_FRONT + layout.entries + _CHUNK, jnp.float32)
    table = repeat(layout.n_budgets, functools.partial(_write_padding, layout), table)
    table = repeat(agent.n_useful, functools.partial(_add_object, layout, agent), table)

    def fill(piece: Index, surpluses: Array) -> Array:
        best = _best_over_budgets(layout, table, piece * PIECE)
        return lax.dynamic_update_slice_in_dim(surpluses, best, piece * PIECE, axis=1)

    return repeat(layout.cells // PIECE, fill, jnp.zeros((len(RATES), MOST_CELLS), jnp.float32))


def _write_padding(layout: TableLayout, budget: Index, table: FlatTable) -> FlatTable:
    def write(piece: Index, table: Array) -> Array:
        ones = piece * PIECE + jnp.arange(PIECE, dtype=jnp.int32) < layout.padding
        return put(table, ones, layout.start(budget) + piece * PIECE)

    return repeat(layout.padding // PIECE + 1, write, table)


def _add_object(layout: TableLayout, agent: Candidates, item: Index, table: FlatTable) -> FlatTable:
    """Applies the recurrence for one object. It goes from the top down, to work in place."""
    size, chance = at(agent.sizes, item), at(agent.chances, item)
    spent = at(agent.costs, item) * (layout.padding + layout.cells)
    end = layout.start(layout.n_budgets)

    def if_taken(table: Array, start: Index | int) -> Array:
        bad = window(table, _CHUNK, start - spent)
        good = window(table, _CHUNK, start - spent - size)
        return bad + chance * (good - bad)

    # Reading one turn ahead keeps the write apart from the shifted reads, which would cost a copy.
    def update(done: Index, state: _ReadAhead) -> _ReadAhead:
        start = end - (done + 1) * _CHUNK
        better = _by_bits(jnp.maximum, window(state.result, _CHUNK, start), state.upcoming)
        table = put(state.result, better, start)
        return _ReadAhead(table, if_taken(table, start - _CHUNK))

    n_chunks = (end - _FRONT - spent + _CHUNK - 1) // _CHUNK
    return repeat(n_chunks, update, _ReadAhead(table, if_taken(table, end - _CHUNK))).result


def _best_over_budgets(layout: TableLayout, table: FlatTable, first_cell: Index) -> Array:
    """The surpluses of one piece. It minimises their negatives, which `_by_bits` can compare."""
    rates = jnp.array(RATES.tolist(), jnp.float32)[:, None]

    def minus_logs(budget: Index) -> Array:
        chances = window(table, PIECE, layout.start(budget) + layout.padding + first_cell)
        return abs(jnp.log(jnp.minimum(chances + UNDERFLOW, 1)))

    # The logarithms are read ahead, or XLA would take them again for each rate.
    def consider(budget: Index, state: _ReadAhead) -> _ReadAhead:
        losses = state.upcoming + rates * (budget.astype(jnp.float32) / layout.n_budgets)
        return _ReadAhead(_by_bits(jnp.minimum, state.result, losses), minus_logs(budget + 1))

    past_the_table = jnp.broadcast_to(rates, (len(rates), PIECE))  # There the chance counts as 1.
    start = _ReadAhead(past_the_table, minus_logs(jnp.int32(0)))
    return -repeat(layout.n_budgets, consider, start).result


def _by_bits(choose: Callable[[Array, Array], Array], first: Array, second: Array) -> Array:
    """Chooses between floats of 0 or more by their bits, which takes one instruction."""
    bits = (lax.bitcast_convert_type(floats, jnp.uint32) for floats in (first, second))
    return lax.bitcast_convert_type(choose(*bits), jnp.float32)
