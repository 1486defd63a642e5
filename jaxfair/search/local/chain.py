"""One chain of simulated annealing over moves and swaps."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from jaxfair.arrays import AnyArray, Index, Owners, Scalar
from jaxfair.runtime.hashing import Stream
from jaxfair.runtime.native import at, over_lanes, put, repeat, when
from jaxfair.search.local.curves import CurveRows
from jaxfair.search.local.focus import Arc, Focus
from jaxfair.search.local.landscapes import Change, Landscape
from jaxfair.search.local.proposals import Bundles, Proposer, Trade
from jaxfair.search.local.repacking import Repacker, Shelf
from jaxfair.search.local.rows import Ledger, Rows


class Terrain(NamedTuple):
    rows: Rows
    landscape: Landscape
    proposer: Proposer
    focus: Focus | None = None
    repacker: Repacker | None = None


class Chain(NamedTuple):
    allocation: Owners
    seed: UInt32[AnyArray, " 2"]
    temperatures: Float[AnyArray, " 2"]  # At the first step and at the last.
    steps: Int[AnyArray, ""]


class Result(NamedTuple):
    last: Owners
    best: Owners
    best_score: Scalar


def anneal(terrain: Terrain, chains: Chain, *, cpu: bool) -> Result:
    whole = _packed_chain if terrain.repacker else _chain
    return over_lanes(_focused_chain if terrain.focus else whole, terrain, chains, cpu)


def _focused_chain(terrain: Terrain, chain: Chain) -> Result:
    """A run of short chains, each over a few of the objects."""
    rows, landscape, proposer, focus, repacker = terrain
    assert focus and isinstance(rows, CurveRows)
    spells = -(-chain.steps // focus.steps)
    hot, cold = chain.temperatures

    def spell(number: Index, so_far: Result) -> Result:
        stream = Stream(chain.seed, number)
        first = stream.below(len(so_far.last))
        part = Chain(
            so_far.last,
            jnp.stack([stream.bits(), stream.bits()]),
            hot * (cold / hot) ** (jnp.stack([number, number + 1]) / spells),
            chain.steps // spells,
        )
        if repacker:
            found = _packed_chain(terrain, part, focus.arc(first))
        else:
            view = focus.view(rows, proposer, so_far.last, first)
            part = part._replace(allocation=so_far.last[view.items])
            found = _chain(Terrain(view.rows, landscape, view.proposer), part)
            found = Result(
                view.widened(found.last, so_far.last),
                view.widened(found.best, so_far.last),
                found.best_score,
            )
        best = jnp.where(found.best_score > so_far.best_score, found.best, so_far.best)
        return Result(found.last, best, jnp.maximum(found.best_score, so_far.best_score))

    start = Result(chain.allocation, chain.allocation, jnp.full_like(hot, -jnp.inf))
    return repeat(spells, spell, start)


def _chain(terrain: Terrain, chain: Chain) -> Result:
    rows, landscape, proposer, *_ = terrain
    n_agents, dtype = len(proposer.appeal) - 1, chain.temperatures.dtype

    def step(number: Array, state: tuple) -> tuple:
        bundles, ledger, summary, *_ = state
        stream = Stream(chain.seed, number)
        move = proposer.propose(bundles, stream)
        ledger, tried = rows.attempt(ledger, bundles, move, number + 1)
        changes = [
            Change(trade.agent, rows.now(ledger, trade.agent), row)
            for trade, row in zip(move.trades, tried, strict=True)
        ]
        gain = landscape.gain(rows.of_agents(ledger, n_agents), summary, *changes)
        threshold = (hot * jnp.exp(cooling * number) * jnp.log(stream.uniform())).astype(dtype)

        def accept(state: tuple) -> tuple:
            bundles, ledger, _, height, best_height, best = state
            bundles = bundles.after(move)

            # A loop, because XLA copies the whole bank between two writes that each read it.
            def commit(side: Index, ledger: Ledger) -> Ledger:
                pairs = zip(*move.trades, strict=True)
                trade = Trade._make(jnp.where(side == 0, *pair) for pair in pairs)
                return rows.commit(ledger, trade, number + 1)

            ledger = repeat(1 + (move.trades[1].agent < n_agents), commit, ledger)
            height += gain
            best = when(height > best_height, lambda _: bundles.owners + 0, best)
            summary = landscape.summary(rows.of_agents(ledger, n_agents))
            return bundles, ledger, summary, height, jnp.maximum(height, best_height), best

        return when(move.allowed & (gain > threshold), accept, (bundles, ledger, *state[2:]))

    hot, cold = chain.temperatures
    cooling = jnp.log(cold / hot) / chain.steps
    bundles = Bundles.of(chain.allocation, n_agents)
    ledger = rows.open(bundles)
    first, zero = rows.of_agents(ledger, n_agents), jnp.zeros((), dtype)
    first_score = landscape.score(first)
    start = (bundles, ledger, landscape.summary(first), zero, zero, bundles.owners)
    bundles, *_, best_height, best = repeat(chain.steps, step, start)
    return Result(
        _plain(bundles.owners, n_agents), _plain(best, n_agents), first_score + best_height
    )


def _packed_chain(terrain: Terrain, chain: Chain, arc: Arc | None = None) -> Result:
    """Under constraints a move is made first, and undone if it does not pay."""
    rows, landscape, proposer, _, repacker = terrain
    assert repacker
    (hot, cold), n_agents, nothing = (
        chain.temperatures,
        len(proposer.appeal) - 1,
        len(chain.allocation),
    )
    is_awake = arc.is_awake if arc else jnp.ones(nothing, bool)
    if arc and isinstance(rows, CurveRows):
        rows = rows.on_top_of(jnp.where(is_awake, -1, chain.allocation), jnp.arange(nothing + 1))

    def noted(ledger: Ledger, shelf: Shelf, count: Index, way: int) -> Ledger:
        def note(change: Index, ledger: Ledger) -> Ledger:
            item, agent, sign = at(shelf.log, change)
            lost, gained = (jnp.where(sign == side * way, item, nothing) for side in (-1, 1))
            return rows.noted(ledger, Trade(agent, lost, gained))

        return repeat(count, note, ledger)

    def step(number: Index, state: tuple) -> tuple:
        shelf, ledger, saved, stamps, standing = state
        stream = Stream(chain.seed, number)
        item = at(arc.items, stream.below(len(arc.items))) if arc else stream.below(nothing)
        threshold = (hot * jnp.exp(cooling * number) * jnp.log(stream.uniform())).astype(hot.dtype)
        shelf = repacker.moved(
            shelf, proposer, item, is_awake, jnp.stack([stream.bits(), stream.bits()])
        )
        scored = jnp.where(repacker.promise(shelf) > threshold, shelf.length, 0)

        def redraw(change: Index, state: tuple) -> tuple:
            agent = at(shelf.log, change, 1)

            def first_time(state: tuple) -> tuple:
                ledger, saved, stamps, ratios = state
                saved = put(saved, rows.now(ledger, agent), agent)
                # Through `saved`, so that the bank is read before it is written and not copied.
                ledger = rows.redrawn(ledger, shelf.bundles, agent + (at(saved, agent, 0) < -1))
                ratios *= landscape.ratio(Change(agent, at(saved, agent), rows.now(ledger, agent)))
                return ledger, saved, put(stamps, number, agent), ratios

            return when(at(state[2], agent) != number, first_time, state)

        start = noted(ledger, shelf, scored, 1), saved, stamps, jnp.ones_like(saved[0])
        ledger, saved, stamps, ratios = repeat(scored, redraw, start)
        summary, height, *_ = standing
        rise = functools.partial(landscape.rise, rows.of_agents(ledger, n_agents))
        gain = when(
            scored > 0,
            lambda _: rise(first_score + height, summary, ratios),
            jnp.full_like(hot, -jnp.inf),
        )
        is_accepted = gain > threshold

        def accept(standing: tuple) -> tuple:
            height, (best_height, best) = standing[1] + gain, standing[2:]
            best = when(height > best_height, lambda _: shelf.bundles.owners + 0, best)
            summary = landscape.summary(rows.of_agents(ledger, n_agents))
            return summary, height, jnp.maximum(height, best_height), best

        def restore(change: Index, ledger: Ledger) -> Ledger:
            agent = at(shelf.log, change, 1)
            return rows.restored(ledger, agent, at(saved, agent))

        standing = when(is_accepted, accept, standing)
        is_accepted |= standing[1] > jnp.inf  # Likewise: what `accept` reads is written only now.
        scored, length = (jnp.where(is_accepted, 0, count) for count in (scored, shelf.length))
        ledger = repeat(scored, restore, noted(ledger, shelf, scored, -1))
        return repacker.undone(shelf, length), ledger, saved, stamps, standing

    cooling = jnp.log(cold / hot) / chain.steps
    shelf = repacker.shelf(chain.allocation, jnp.where(is_awake, chain.allocation, -1), n_agents)
    ledger = rows.open(shelf.bundles)
    first, zero = rows.of_agents(ledger, n_agents), jnp.zeros_like(hot)
    first_score, standing = (
        landscape.score(first),
        (landscape.summary(first), zero, zero, shelf.bundles.owners),
    )
    start = shelf, ledger, jnp.zeros_like(first), jnp.full(n_agents, -1, jnp.int32), standing
    shelf, *_, (*_, best_height, best) = repeat(chain.steps, step, start)
    last, best = (
        jnp.where(is_awake, _plain(owners, n_agents), chain.allocation)
        for owners in (shelf.bundles.owners, best)
    )
    return Result(last, best, first_score + best_height)


def _plain(owners: Int[Array, " l+1"], n_agents: int) -> Owners:
    return jnp.where(owners == n_agents, -1, owners)[:-1]
