"""The kernel that tunes the objects' multipliers for one threshold, by a subgradient method.

Each agent in turn improves a bundle of its own on `log S(t) − cost`, where `S(t)` is its chance of
passing the threshold and the cost is the sum of the bundle's multipliers. Bundles may overlap. The
multipliers of what the agent took then rise and all fall a little, so they come to rest where each
object is taken once. Any multipliers give a valid bound, so nothing here needs to be exact.

A bundle is a fixed number of slots. One more object, of no worth, stands for an empty slot.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxfair.arrays import Index, NumpyOrJax
from jaxfair.eval.kernels.curves import moved
from jaxfair.runtime.native import at, over_lanes, put, repeat, take, when, window

CELLS = 128  # Of a survival curve. The threshold lies at the last.
_MOST_MULTIPLIER = 30  # Larger ones count as this, so that `exp(−cost)` stays within float32.
_LEAST_CHANCE = 1e-25  # Added to each, so that an agent with no chance prefers what is cheap.
# How far one turn moves the logarithm of a multiplier. It falls geometrically from first to last.
_FIRST_PACE = np.float32(0.3)
_LAST_PACE = np.float32(0.01)


class TuningTask(NamedTuple):
    """The problem, scaled to the threshold, and the point to start from."""

    sizes: Int[NumpyOrJax, "agents objects+1"]  # Weights, in cells.
    chances: Float[NumpyOrJax, "agents objects+1"]
    dual_costs: Float[NumpyOrJax, "agents objects+1"]  # What the constraints add to a multiplier.
    endowments: Int[NumpyOrJax, " agents"]  # In cells.
    multipliers: Float[NumpyOrJax, " objects+1"]
    bundles: Int[NumpyOrJax, "agents slots"]
    sweeps: Int[NumpyOrJax, ""]  # The turns that each agent gets.


class _Iterate(NamedTuple):
    multipliers: Float[NumpyOrJax, " objects+1"]
    bundles: Int[NumpyOrJax, "agents slots"]


class _Demand(NamedTuple):
    """One agent's bundle during its turn."""

    bundle: Int[Array, " slots"]
    is_free: Bool[Array, " objects+1"]  # Not in the bundle.
    is_sated: Bool[Array, ""]  # An empty slot has stayed empty, so the other empty ones would too.


class _Valuation(NamedTuple):
    """The objects as one agent sees them during its turn."""

    sizes: Int[Array, " objects+1"]
    chances: Float[Array, " objects+1"]
    discounts: Float[Array, " objects+1"]  # `exp(−cost)`.
    endowment: Index


class _Curve(NamedTuple):
    """A curve, held twice: XLA is slow to update an array from two overlapping windows of it."""

    values: Float[Array, " cells"]
    padded: Float[Array, " 2*cells"]  # The same after a padding of ones, to be read at a shift.


def tune(_: None, tasks: TuningTask, *, cpu: bool) -> Float[Array, "lanes multipliers"]:
    """Each task's multipliers after its sweeps."""
    return over_lanes(_tune, None, tasks, cpu)


def _tune(_: None, task: TuningTask) -> NumpyOrJax:
    start = _Iterate(task.multipliers, task.bundles)
    turns = task.sweeps * len(task.bundles)
    return repeat(turns, functools.partial(_take_turn, task), start).multipliers


def _take_turn(task: TuningTask, turn: Index, iterate: _Iterate) -> _Iterate:
    n_agents, n_slots = task.bundles.shape
    agent = lax.rem(turn, jnp.int32(n_agents))
    costs = jnp.minimum(iterate.multipliers + at(task.dual_costs, agent), _MOST_MULTIPLIER)
    valuation = _Valuation(
        at(task.sizes, agent), at(task.chances, agent), jnp.exp(-costs), at(task.endowments, agent)
    )
    bundle = at(iterate.bundles, agent)
    is_free = repeat(
        n_slots, lambda slot, free: put(free, False, at(bundle, slot)), jnp.ones(len(costs), bool)
    )
    demand = _Demand(bundle, is_free, jnp.bool_(False))
    demand = repeat(n_slots, functools.partial(_improve_slot, valuation), demand)
    progress = turn.astype(jnp.float32) / (task.sweeps * n_agents)
    pace = _FIRST_PACE * (_LAST_PACE / _FIRST_PACE) ** progress
    factors = jnp.where(demand.is_free, jnp.exp(-pace / n_agents), jnp.exp(pace - pace / n_agents))
    return _Iterate(iterate.multipliers * factors, put(iterate.bundles, demand.bundle, agent))


def _improve_slot(valuation: _Valuation, slot: Index, demand: _Demand) -> _Demand:
    """Puts in the slot whatever goes best with the other slots, which may be nothing."""
    nothing = len(valuation.sizes) - 1
    items = jnp.arange(nothing + 1, dtype=jnp.int32)
    old = at(demand.bundle, slot)

    def choose(demand: _Demand) -> _Demand:
        curve = _curve_without(valuation, demand.bundle, slot)
        passing = moved(curve[-1], take(curve, 2 * CELLS - 1 - valuation.sizes), valuation.chances)
        is_open = demand.is_free | (items == old) | (items == nothing)
        worth = jnp.where(is_open, (passing + _LEAST_CHANCE) * valuation.discounts, 0)
        # With each object's number in the lowest bits, `max` does the work of the slower `argmax`.
        low_bits = (1 << nothing.bit_length()) - 1
        best = ((lax.bitcast_convert_type(worth, jnp.int32) & ~low_bits) | items).max() & low_bits
        is_sated = demand.is_sated | ((old == nothing) & (best == nothing))
        return _Demand(put(demand.bundle, best, slot), is_open & (items != best), is_sated)

    return when((old < nothing) | ~demand.is_sated, choose, demand)


def _curve_without(valuation: _Valuation, bundle: Array, slot: Index) -> Array:
    """The survival curve of the bundle's other slots, after a padding of ones."""

    def include(item: Index, curve: _Curve) -> _Curve:
        shifted = window(curve.padded, CELLS, CELLS - at(valuation.sizes, item))
        values = moved(curve.values, shifted, at(valuation.chances, item))
        return _Curve(values, put(curve.padded, values, CELLS))

    def visit(other: Index, curve: _Curve) -> _Curve:
        item = at(bundle, other)
        counts = (other != slot) & (item < len(valuation.sizes) - 1)
        return when(counts, functools.partial(include, item), curve)

    empty = (jnp.arange(-CELLS, CELLS, dtype=jnp.int32) < valuation.endowment).astype(jnp.float32)
    return repeat(len(bundle), visit, _Curve(empty[CELLS:], empty)).padded
