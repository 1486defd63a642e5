"""One chain of simulated annealing over moves and swaps."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from jaxfair.arrays import AnyArray, Index, Row, Scalar
from jaxfair.runtime.native import at, over_lanes, put, repeat, when
from jaxfair.search.local.curves import CurveRows
from jaxfair.search.local.focus import Focus
from jaxfair.search.local.landscapes import Change, Landscape
from jaxfair.search.local.proposals import Bundles, Proposer, Stream, Trade
from jaxfair.search.local.rows import Ledger, Rows


class Terrain(NamedTuple):
    rows: Rows
    landscape: Landscape
    proposer: Proposer
    focus: Focus | None = None


class Chain(NamedTuple):
    allocation: Row
    seed: UInt32[AnyArray, " 2"]
    temperatures: Float[AnyArray, " 2"]  # At the first step and at the last.
    steps: Int[AnyArray, ""]


class Result(NamedTuple):
    last: Row
    best: Row
    best_score: Scalar


def anneal(terrain: Terrain, chains: Chain, *, cpu: bool) -> Result:
    return over_lanes(_focused_chain if terrain.focus else _chain, terrain, chains, cpu)


def _focused_chain(terrain: Terrain, chain: Chain) -> Result:
    """A run of short chains, each over a few of the objects."""
    rows, landscape, proposer, focus = terrain
    assert focus and isinstance(rows, CurveRows)
    spells = -(-chain.steps // focus.steps)
    hot, cold = chain.temperatures

    def spell(number: Index, so_far: Result) -> Result:
        stream = Stream(chain.seed, number)
        view = focus.view(rows, proposer, so_far.last, stream.below(len(so_far.last)))
        part = Chain(
            so_far.last[view.items],
            jnp.stack([stream.bits(), stream.bits()]),
            hot * (cold / hot) ** (jnp.stack([number, number + 1]) / spells),
            chain.steps // spells,
        )
        found = _chain(Terrain(view.rows, landscape, view.proposer), part)

        def widened(owners: Row) -> Row:
            def enter(seat: Index, whole: Row) -> Row:
                return put(whole, at(owners, seat), at(view.items, seat))

            return repeat(len(owners), enter, so_far.last)

        best = jnp.where(found.best_score > so_far.best_score, widened(found.best), so_far.best)
        return Result(widened(found.last), best, jnp.maximum(found.best_score, so_far.best_score))

    start = Result(chain.allocation, chain.allocation, jnp.full_like(hot, -jnp.inf))
    return repeat(spells, spell, start)


def _chain(terrain: Terrain, chain: Chain) -> Result:
    rows, landscape, proposer, _ = terrain
    n_agents, dtype = len(proposer.appeal) - 1, chain.temperatures.dtype

    def step(number: Array, state: Any) -> Any:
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

        def accept(state: Any) -> Any:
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
    last, best = (
        jnp.where(owners == n_agents, -1, owners)[:-1] for owners in (bundles.owners, best)
    )
    return Result(last, best, first_score + best_height)
