"""The kernel of the local search: Markov chains of simulated annealing.

A chain follows the Metropolis rule with geometric cooling. At temperature `T` it accepts a move
whose gain is above `T * log(u)`, for a uniform `u`. The threshold is drawn before the move is
scored, so that a neighbourhood can give up early on a move that cannot pass it.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int, UInt32

from jaxfair.arrays import Index, Scalar
from jaxfair.runtime.hashing import Stream
from jaxfair.runtime.native import ordered_after, over_lanes, repeat, when
from jaxfair.search.local.curves import CurveProfiles
from jaxfair.search.local.neighbourhoods import Ejections, Exchanges, Trial
from jaxfair.search.local.space import SearchSpace
from jaxfair.search.local.subproblems import Subproblem


class Chain(NamedTuple):
    """Where a chain starts, and how it runs. `anneal` takes several, stacked on a first axis."""

    allocation: Int[Array, "*chains objects"]
    seed: UInt32[Array, "*chains 2"]
    temperatures: Float[Array, "*chains 2"]  # At the first proposal and at the last.
    proposals: Int[Array, "*chains"]


class ChainResult(NamedTuple):
    last: Int[Array, "*chains objects"]
    best: Int[Array, "*chains objects"]
    best_score: Float[Array, "*chains"]


def anneal(space: SearchSpace, chains: Chain, *, cpu: bool) -> ChainResult:
    """Runs independent chains, and gives the last and the best allocation of each."""
    return over_lanes(_on_subproblems if space.ring else _on_all_objects, space, chains, cpu)


def _on_all_objects(space: SearchSpace, chain: Chain) -> ChainResult:
    if space.ejection_tables:
        is_active = jnp.ones_like(chain.allocation, bool)
        return _Metropolis(Ejections(space, None, is_active), chain).run()
    return _Metropolis(Exchanges(space), chain).run()


def _on_subproblems(space: SearchSpace, chain: Chain) -> ChainResult:
    """Cuts the chain into short ones, each on a random subproblem, that share its cooling."""
    ring = space.ring
    assert ring
    count = -(-chain.proposals // ring.proposals)
    hot, cold = chain.temperatures

    def run_part(number: Index, so_far: ChainResult) -> ChainResult:
        stream = Stream(chain.seed, number)
        subproblem = ring.subproblem(stream.below(len(so_far.last)))
        part = Chain(
            allocation=so_far.last,
            seed=jnp.stack([stream.bits(), stream.bits()]),
            temperatures=hot * (cold / hot) ** (jnp.stack([number, number + 1]) / count),
            proposals=chain.proposals // count,
        )
        found = _on_subproblem(space, subproblem, part)
        best = jnp.where(found.best_score > so_far.best_score, found.best, so_far.best)
        return ChainResult(found.last, best, jnp.maximum(found.best_score, so_far.best_score))

    start = ChainResult(chain.allocation, chain.allocation, jnp.full_like(hot, -jnp.inf))
    return repeat(count, run_part, start)


def _on_subproblem(space: SearchSpace, subproblem: Subproblem, chain: Chain) -> ChainResult:
    """Anneals the active objects alone. The allocations that go in and out have all objects."""
    assert isinstance(space.profiles, CurveProfiles)
    whole = chain.allocation
    fixed = jnp.where(subproblem.is_active, -1, whole)
    if space.ejection_tables:  # The constraint matrix knows the objects by their own numbers.
        profiles = space.profiles.on_top_of(fixed, jnp.arange(len(whole) + 1))
        moves = Ejections(space._replace(profiles=profiles), *subproblem)
        found = _Metropolis(moves, chain).run()
        merge = functools.partial(jnp.maximum, fixed)
    else:
        profiles = space.profiles.on_top_of(fixed, subproblem.padded_items)
        smaller = SearchSpace(profiles, space.objective, subproblem.narrow(space.proposer))
        found = _on_all_objects(smaller, chain._replace(allocation=whole[subproblem.items]))
        merge = functools.partial(subproblem.merge, whole)
    return ChainResult(merge(found.last), merge(found.best), found.best_score)


class _MetropolisState(NamedTuple):
    position: Any  # The neighbourhood's.
    summary: Any  # The objective's, at that position.
    rise: Scalar  # The score less the first score, in which float32 resolves a small gain.
    best_rise: Scalar
    best: Int[Array, " padded_objects"]  # The owners at the best position so far.


class _Metropolis:
    """The loop over proposals. It owns the cooling, the acceptance test and the best so far."""

    def __init__(self, neighbourhood: Exchanges | Ejections, chain: Chain) -> None:
        self._moves: Any = neighbourhood
        self._space = space = neighbourhood.space
        self._chain = chain
        self._hot, cold = chain.temperatures
        self._cooling = jnp.log(cold / self._hot) / chain.proposals
        position = neighbourhood.start(chain.allocation)
        table = space.table(position.state)
        zero = jnp.zeros_like(cold)
        self._first_score = space.objective.score(table)
        summary = space.objective.summary(table)
        self._start = _MetropolisState(position, summary, zero, zero, position.bundles.owners)

    def run(self) -> ChainResult:
        loop = repeat(self._chain.proposals, self._propose, self._start)
        last = loop.position.bundles
        best = last._replace(owners=loop.best)
        return ChainResult(last.allocation, best.allocation, self._first_score + loop.best_rise)

    def _propose(self, number: Index, loop: _MetropolisState) -> _MetropolisState:
        stream = Stream(self._chain.seed, number)
        move = self._moves.draw(loop.position, stream)
        temperature = self._hot * jnp.exp(self._cooling * number)
        threshold = (temperature * jnp.log(stream.uniform())).astype(self._hot.dtype)
        trial = Trial(number + 1, stream, threshold, self._first_score + loop.rise, loop.summary)
        position, gain = self._moves.score(loop.position, move, trial)

        is_accepted = gain > threshold
        accept = functools.partial(self._accept, move, trial.now, gain)
        loop = when(is_accepted, accept, loop._replace(position=position))
        is_accepted = ordered_after(is_accepted, loop.rise)  # `settle` writes what `accept` reads.
        return loop._replace(position=self._moves.settle(loop.position, is_accepted))

    def _accept(
        self, move: Any, now: Index, gain: Scalar, loop: _MetropolisState
    ) -> _MetropolisState:
        position = self._moves.accept(loop.position, move, now)
        rise = loop.rise + gain
        return _MetropolisState(
            position,
            summary=self._space.objective.summary(self._space.table(position.state)),
            rise=rise,
            best_rise=jnp.maximum(rise, loop.best_rise),
            best=when(rise > loop.best_rise, lambda _: position.bundles.owners + 0, loop.best),
        )
