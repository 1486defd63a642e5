"""One chain of simulated annealing over moves and swaps.

For each object the chain keeps its owner's row without that object, rebuilt when it is next
needed after the bundle changed. A step is then scored from two rows, whatever the bundles' size.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from jaxfair.arrays import AnyArray, Index, Row, Scalar
from jaxfair.eval.kernels.base import pytree
from jaxfair.runtime.native import at, over_lanes, put, repeat, when
from jaxfair.search.landscapes import Landscape
from jaxfair.search.proposals import Bundles, Proposer, Stream


@pytree
class Terrain:
    landscape: Landscape
    proposer: Proposer


class Chain(NamedTuple):
    allocation: Row
    seed: UInt32[AnyArray, " 2"]
    temperatures: Float[AnyArray, " 2"]  # At the first step and at the last.
    steps: Int[AnyArray, ""]


class Result(NamedTuple):
    last: Row
    best: Row
    best_score: Scalar


class _Rows(NamedTuple):
    bank: Array  # The agents' rows, then for each object its owner's row without it.
    built_at: Int[AnyArray, " l+1"]
    changed_at: Int[AnyArray, " n+1"]


def anneal(terrain: Terrain, chains: Chain, *, cpu: bool) -> Result:
    return over_lanes(_chain, terrain, chains, cpu)


def _chain(terrain: Terrain, chain: Chain) -> Result:
    landscape, proposer = terrain.landscape, terrain.proposer
    n_agents, n_objects = proposer.appeal.shape[0] - 1, len(chain.allocation)
    dtype = chain.temperatures.dtype

    def agent_rows(rows: _Rows) -> Array:
        return rows.bank[:n_agents, landscape.padding :]

    def step(number: Array, state: Any) -> Any:
        bundles, rows, summary, *_ = state
        stream = Stream(chain.seed, number)
        move = proposer.propose(bundles, stream)
        rows = _refresh(landscape, bundles, rows, move.losses, move.agents, number + 1)
        sources = [
            jnp.where((lost < n_objects) & (agent < n_agents), n_agents + 1 + lost, agent)
            for agent, lost in zip(move.agents, move.losses, strict=True)
        ]
        sides: list[Any] = list(zip(sources, move.agents, move.gains, strict=True))
        changes = [(side[1], landscape.with_object(rows.bank, *side)) for side in sides]
        gain = landscape.gain(rows.bank, n_agents, summary, *changes)
        threshold = (hot * jnp.exp(cooling * number) * jnp.log(stream.uniform())).astype(dtype)

        def accept(state: Any) -> Any:
            bundles, rows, _, height, best_height, best = state
            bundles = bundles.after(move)

            # A loop, because XLA copies the whole bank between two writes that each read it.
            def commit(side: Index, rows: _Rows) -> _Rows:
                source, agent, gained = (
                    jnp.where(side == 0, *pair) for pair in zip(*sides, strict=True)
                )
                row = landscape.with_object(rows.bank, source, agent, gained)
                bank = put(rows.bank, row, agent, landscape.padding)
                return _Rows(bank, rows.built_at, put(rows.changed_at, number + 1, agent))

            rows = repeat(1 + (move.agents[1] < n_agents), commit, rows)
            height += gain
            best = when(height > best_height, lambda _: bundles.owners + 0, best)
            summary = landscape.summary(agent_rows(rows))
            return bundles, rows, summary, height, jnp.maximum(height, best_height), best

        return when(move.allowed & (gain > threshold), accept, (bundles, rows, *state[2:]))

    hot, cold = chain.temperatures
    cooling = jnp.log(cold / hot) / chain.steps
    bundles = Bundles.of(chain.allocation, n_agents)
    empty = (jnp.arange(landscape.padding + landscape.cells) < landscape.padding).astype(dtype)
    bank = repeat(
        n_agents,
        lambda agent, bank: _rebuild(landscape, bundles, bank, agent, n_objects, agent),
        jnp.tile(empty, (n_agents + n_objects + 2, 1)),
    )
    rows = _Rows(bank, jnp.zeros(n_objects + 1, jnp.int32), jnp.zeros(n_agents + 1, jnp.int32))
    zero, first_score = jnp.zeros((), dtype), landscape.score(agent_rows(rows))
    start = (bundles, rows, landscape.summary(agent_rows(rows)), zero, zero, bundles.owners)
    bundles, *_, best_height, best = repeat(chain.steps, step, start)
    last, best = (
        jnp.where(owners == n_agents, -1, owners)[:-1] for owners in (bundles.owners, best)
    )
    return Result(last, best, first_score + best_height)


def _refresh(
    landscape: Landscape, bundles: Bundles, rows: _Rows, items: Any, agents: Any, now: Index
) -> _Rows:
    n_agents, n_objects = len(rows.changed_at) - 1, len(rows.built_at) - 1
    for item, agent in zip(items, agents, strict=True):
        is_real = (item < n_objects) & (agent < n_agents)
        stale = is_real & (at(rows.built_at, item) <= at(rows.changed_at, agent))

        def rebuild(state: Any, item: Index = item, agent: Index = agent) -> Any:
            bank = _rebuild(landscape, bundles, state[0], agent, item, n_agents + 1 + item)
            return bank, put(state[1], now, item)

        rows = _Rows._make((*when(stale, rebuild, rows[:2]), rows.changed_at))
    return rows


def _rebuild(
    landscape: Landscape, bundles: Bundles, bank: Array, agent: Index, without: Any, target: Index
) -> Array:
    """Writes the agent's row, less one object, to row `target` of the bank."""
    nothing = len(bundles.owners) - 1

    def add(slot: Array, bank: Array) -> Array:
        item = at(bundles.members, agent, slot)
        row = landscape.with_object(bank, target, agent, jnp.where(item == without, nothing, item))
        return put(bank, row, target, landscape.padding)

    cleared = put(bank, jnp.zeros(landscape.cells, bank.dtype), target, landscape.padding)
    return repeat(at(bundles.sizes, agent), add, cleared)
