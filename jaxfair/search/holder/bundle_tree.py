"""The kernel of pricing: a depth-first search for one agent's bundles that score above a floor.

A node holds some objects, and may still add those that are open. One pass over the open objects,
last first, bounds the score of every bundle below each of its children. Section 4 of docs/bound.md
has the argument.

Scores are compared as strengths, `exp(n · score)`, which need no logarithm. The search can pause,
and then hands back its stack of nodes.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxfair.arrays import Index, NumpyOrJax, Scalar, pytree, static
from jaxfair.eval.kernels.curves import moved
from jaxfair.runtime.native import (
    at,
    larger,
    materialised,
    native,
    ordered_after,
    put,
    repeat,
    take,
    when,
    window,
)
from jaxfair.search.bounds.budget_table import UNDERFLOW

CLOSED, OPEN, HELD = 0, 1, 2  # What an object is to a node.
MOST_NODES = 1024  # On the stack.
MOST_FOUND = 1024  # The bundles that one call can hand over.
_HIGHEST_FLOOR = 1e30  # So that a strength which overflowed still passes.

Padded = Float[Array, " padded"]  # A curve after as many ones, to be read at a shift.


@pytree
class Chooser:
    """One agent, and the prices that it faces. A curve has an entry for each cell."""

    sizes: Int[NumpyOrJax, " objects"]  # Weights, in cells.
    chances: Float[NumpyOrJax, " objects"]
    order: Int[NumpyOrJax, " objects"]  # Of branching. Only the first `n_wanted` count.
    n_wanted: Int[NumpyOrJax, ""]
    endowment: Int[NumpyOrJax, ""]  # In cells.
    costs: Int[NumpyOrJax, "rows objects"]  # In some of the rows that count its objects,
    budgets: Int[NumpyOrJax, " rows"]  # and their budgets.
    n_rows: Int[NumpyOrJax, ""]
    scale: Float[NumpyOrJax, " cells"]  # `exp` of its shift.
    discounts: Float[NumpyOrJax, "objects cells"]  # `exp(−price)`.
    band_starts: Int[NumpyOrJax, " bands"]
    band_lengths: Int[NumpyOrJax, " bands"]
    n_agents: int = static()


class Nodes(NamedTuple):
    """Subtrees that have yet to be searched. The last is next."""

    states: Int[NumpyOrJax, "nodes objects"]  # `CLOSED`, `OPEN` or `HELD`.
    spare: Int[NumpyOrJax, " nodes"]  # How many more objects may be added.

    def take(self, picks: slice) -> "Nodes":
        return Nodes(self.states[picks], self.spare[picks])

    @classmethod
    def joined(cls, parts: list["Nodes"]) -> "Nodes":
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


class Request(NamedTuple):
    """What to search, for what, and for how long."""

    stack: Nodes
    height: Int[NumpyOrJax, ""]  # The nodes above it are padding.
    floor: Float[NumpyOrJax, ""]  # Weaker bundles are passed over.
    follow: Float[NumpyOrJax, ""]  # The floor rises to this share of any bundle's strength.
    most_passes: Int[NumpyOrJax, ""]  # A pass adds one object to one curve.


class Found(NamedTuple):
    """Bundles. In a band, the n-norm of a bundle's curve is `highest · powers^(1/n)`."""

    states: Int[NumpyOrJax, "bundles objects"]
    highest: Float[NumpyOrJax, "bundles bands"]
    powers: Float[NumpyOrJax, "bundles bands"]
    length: Int[NumpyOrJax, ""]  # The others are padding.


class Searched(NamedTuple):
    """Where the search stands, and what it has found since it last paused."""

    stack: Nodes
    height: Int[NumpyOrJax, ""]
    floor: Float[NumpyOrJax, ""]
    n_passes: Int[NumpyOrJax, ""]
    found: Found


class _Items(NamedTuple):
    """Some objects, from the last in the order of branching to the first."""

    items: Int[Array, " objects"]
    length: Index  # The others are padding.


class _Bundle(NamedTuple):
    """What a node holds."""

    curve: Padded
    scale: Float[Array, " cells"]  # The agent's, times the discounts of the objects.


class _Pass(NamedTuple):
    """The pass over a node's open objects."""

    hope: Padded  # Covers the node's discounted curve with any of the objects passed so far.
    ceilings: Float[Array, " objects"]  # Of the child that adds each of those.


class _Pushing(NamedTuple):
    child: Int[Array, " objects"]  # The node's states, with only the objects passed so far open.
    stack: Nodes
    height: Index


def search(chooser: Chooser, request: Request, *, cpu: bool) -> Searched:
    """Searches until the stack is empty, the passes are spent, or an array is full."""
    return (native(_search) if cpu else _search)(chooser, request)


def _search(chooser: Chooser, request: Request) -> Searched:
    n_objects, n_bands = len(chooser.sizes), len(chooser.band_starts)

    def goes_on(now: Searched) -> NumpyOrJax:
        has_room = (now.height + n_objects <= MOST_NODES) & (now.found.length < MOST_FOUND)
        return (now.height > 0) & (now.n_passes < request.most_passes) & has_room

    norms = jnp.zeros((MOST_FOUND, n_bands), jnp.float32)
    found = Found(jnp.zeros((MOST_FOUND, n_objects), jnp.int8), norms, norms, jnp.int32(0))
    start = Searched(request.stack, request.height, request.floor, jnp.int32(0), found)
    return lax.while_loop(goes_on, functools.partial(_visit, chooser, request.follow), start)


def _visit(chooser: Chooser, follow: NumpyOrJax, now: Searched) -> Searched:
    """Takes the top node off the stack, records its bundle, and pushes its viable children."""
    height, cells = now.height - 1, len(chooser.scale)
    states, spare = materialised((at(now.stack.states, height), at(now.stack.spare, height)))
    held = _listed(chooser, states == HELD)
    bundle = _build(chooser, held)
    curve = bundle.curve[cells:]
    strength = _strength(chooser, curve, bundle.scale)
    record = functools.partial(_record, chooser, states, curve)
    found = when(~(strength < now.floor), record, now.found)
    floor = larger(now.floor, jnp.minimum(strength, _HIGHEST_FLOOR) * follow)

    addable = _listed(chooser, _that_fit(chooser, held, (states == OPEN) & (spare > 0)))
    step = functools.partial(_pass, chooser, addable, spare > 1, bundle.scale)
    start = _Pass(bundle.curve, jnp.zeros_like(chooser.chances))
    ceilings = repeat(ordered_after(addable.length, found.highest), step, start).ceilings

    def push(index: Index, now: _Pushing) -> _Pushing:
        item, is_viable = at(addable.items, index), ~(at(ceilings, index) < floor)
        stack = Nodes(  # A child that is not viable is overwritten by the next.
            put(now.stack.states, put(now.child, HELD, item), now.height),
            put(now.stack.spare, spare - 1, now.height),
        )
        return _Pushing(put(now.child, OPEN, item), stack, now.height + is_viable)

    pushed = repeat(addable.length, push, _Pushing(states & HELD, now.stack, height))
    n_passes = now.n_passes + held.length + addable.length + 1
    return Searched(pushed.stack, pushed.height, floor, n_passes, found)


def _listed(chooser: Chooser, flags: Array) -> _Items:
    def append(done: Index, now: _Items) -> _Items:
        item = at(chooser.order, chooser.n_wanted - 1 - done)
        return _Items(put(now.items, item, now.length), now.length + at(flags, item))

    return repeat(chooser.n_wanted, append, _Items(jnp.zeros_like(chooser.order), jnp.int32(0)))


def _that_fit(chooser: Chooser, held: _Items, flags: Array) -> Array:
    """The flags, without the objects for which some row has no room beside those held."""

    def check(row: Index, flags: Array) -> Array:
        costs = at(chooser.costs, row)
        spent = repeat(
            held.length, lambda i, paid: paid + at(costs, at(held.items, i)), jnp.int32(0)
        )
        return flags & (costs <= at(chooser.budgets, row) - spent)

    return repeat(chooser.n_rows, check, flags)


def _build(chooser: Chooser, held: _Items) -> _Bundle:
    cells = len(chooser.scale)

    def add(index: Index, bundle: _Bundle) -> _Bundle:
        item = at(held.items, index)
        curve = put(bundle.curve, materialised(_with_object(chooser, bundle.curve, item)), cells)
        return _Bundle(curve, bundle.scale * at(chooser.discounts, item))

    # A curve that starts above 0 loses nothing to underflow.
    passes = jnp.arange(-cells, cells, dtype=jnp.int32) < chooser.endowment
    empty = jnp.where(passes, jnp.float32(1), jnp.float32(UNDERFLOW))
    return repeat(held.length, add, _Bundle(empty, chooser.scale))


def _with_object(chooser: Chooser, curve: Padded, item: Index) -> Array:
    cells = len(chooser.scale)
    shifted = window(curve, cells, cells - at(chooser.sizes, item))
    return moved(curve[cells:], shifted, at(chooser.chances, item))


def _strength(chooser: Chooser, curve: Array, scale: Array) -> Scalar:
    return ((curve * scale) ** chooser.n_agents).sum()


def _pass(
    chooser: Chooser, addable: _Items, adds_more: Array, scale: Array, index: Index, now: _Pass
) -> _Pass:
    """Bounds the child that adds one object, with any of the later ones if it may add more."""
    item, cells = at(addable.items, index), len(chooser.scale)
    taken = _with_object(chooser, now.hope, item) * at(chooser.discounts, item)
    taken = materialised(taken + UNDERFLOW)
    ceiling = _strength(chooser, taken, scale)
    start = ordered_after(jnp.int32(cells), ceiling)
    hope = larger(window(now.hope, cells, start), taken * adds_more)
    return _Pass(put(now.hope, hope, start), put(now.ceilings, ceiling, index))


def _record(chooser: Chooser, states: Array, curve: Array, found: Found) -> Found:
    # Powers are taken relative to each band's first cell, so that they do not underflow.
    highest = take(curve, chooser.band_starts)

    def add_cell(offset: Index, powers: Array) -> Array:
        is_inside = offset < chooser.band_lengths
        chances = take(curve, chooser.band_starts + jnp.where(is_inside, offset, 0))
        return powers + jnp.where(is_inside, (chances / highest) ** chooser.n_agents, 0)

    powers = repeat(chooser.band_lengths.max(), add_cell, jnp.zeros_like(highest))
    return Found(
        put(found.states, states, found.length),
        put(found.highest, highest, found.length),
        put(found.powers, powers, found.length),
        found.length + 1,
    )
