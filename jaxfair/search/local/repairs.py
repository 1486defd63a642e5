"""Keeps minimums in an ejection chain: finds one that the chain broke, and an object to mend it.

A minimum joins the constraint matrix as a budget that everything fits. The undo log then keeps its
room like any other row's, and it falls short when too much of that room is left.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxfair.arrays import Index, NumpyOrJax, Tree, power_of_two_above, pytree
from jaxfair.model.constraint_matrix import ConstraintMatrix
from jaxfair.model.problem import Problem
from jaxfair.runtime.hashing import Stream
from jaxfair.runtime.native import at, over_span, repeat
from jaxfair.search.local.proposals import Proposer
from jaxfair.search.local.undo_log import LoggedAllocation

_MOST_REPAIRS = 6  # In one chain.
_CANDIDATES = 4  # Random objects of the minimum, of which a repair takes the most promising.
_FAVOURITE_CHANCE = 0.6  # That a shared minimum's object goes to an agent to whom it appeals.


class Shortfall(NamedTuple):
    """A minimum that falls short, and the agent whose loss of an object made it so."""

    limit: Index  # -1 if there is none.
    agent: Index
    n_repairs: Index  # That the chain has tried so far, for any minimum.

    @classmethod
    def none(cls, n_repairs: Index) -> "Shortfall":
        return cls(jnp.int32(-1), jnp.int32(0), n_repairs)

    @property
    def exists(self) -> Bool[Array, ""]:
        return self.limit >= 0

    @property
    def gets_a_repair(self) -> Bool[Array, ""]:
        return self.exists & (self.n_repairs < _MOST_REPAIRS)


class _Candidate(NamedTuple):
    item: Index
    taker: Index
    merit: Array


@pytree
class Repairs:
    """What a chain must know of the minimums, beside the matrix from `with_minimums`."""

    most_room: Int[NumpyOrJax, " padded_rows"]  # With more room than this, a row falls short.
    useful: Bool[NumpyOrJax, "padded_agents padded_objects"]

    def shortfall(
        self,
        matrix: ConstraintMatrix,
        logged: LoggedAllocation,
        before: Shortfall,
        is_due: Bool[Array, ""],
    ) -> Shortfall:
        """The last minimum that the logged move left short. It looks only if that `is_due`."""

        def visit(number: Index, found: Shortfall) -> Shortfall:
            item, agent, sign = logged.entry(number)

            def check(nonzero: Index, found: Shortfall) -> Shortfall:
                row = matrix.row(limit := at(matrix.object_limits, nonzero), agent)
                is_short = at(logged.room, row) > at(self.most_room, row)
                return either(is_short, found._replace(limit=limit, agent=agent), found)

            lost = jnp.where(sign < 0, item, logged.bundles.nothing)
            return over_span(matrix.object_starts, lost, check, found)

        none = Shortfall.none(before.n_repairs + before.exists)
        return repeat(jnp.where(is_due, logged.length, 0), visit, none)

    def draw(
        self,
        matrix: ConstraintMatrix,
        proposer: Proposer,
        is_active: Bool[Array, " objects"],
        logged: LoggedAllocation,
        shortfall: Shortfall,
        stream: Stream,
    ) -> tuple[Index, Index]:
        """An object that would lessen the shortfall, or else nothing, and the agent to take it."""
        bundles, seed = logged.bundles, jnp.stack([stream.bits(), stream.bits()])
        first = at(matrix.limit_starts, shortfall.limit)
        size = at(matrix.limit_starts, shortfall.limit + 1) - first
        is_per_agent = at(matrix.is_per_agent, shortfall.limit) == 1

        def consider(number: Index, best: _Candidate) -> _Candidate:
            stream = Stream(seed, number)
            item = at(matrix.limit_objects, first + stream.below(size))
            owner = at(bundles.owners, item)
            favourite = proposer.taker(item, shortfall.agent, stream)
            anyone = jnp.where(
                stream.uniform() < _FAVOURITE_CHANCE, favourite, stream.below(bundles.pool)
            )
            taker = jnp.where(is_per_agent, shortfall.agent, anyone)
            helps = jnp.where(is_per_agent, owner != taker, owner == bundles.pool)
            # Appeal is at most 1, so a free object comes before any that has an owner.
            merit = at(proposer.appeal, taker, item) - at(proposer.appeal, owner, item)
            merit += owner == bundles.pool
            wins = helps & at(self.useful, taker, item) & at(is_active, item) & (merit > best.merit)
            return either(wins, _Candidate(item, taker, merit), best)

        nothing = _Candidate(jnp.int32(bundles.nothing), shortfall.agent, jnp.float32(-jnp.inf))
        best = repeat(shortfall.exists * jnp.int32(_CANDIDATES), consider, nothing)
        return best.item, best.taker


def either(condition: Bool[Array, ""], chosen: Tree, otherwise: Tree) -> Tree:
    """`jnp.where`, field by field."""
    return jax.tree.map(functools.partial(jnp.where, condition), chosen, otherwise)


def with_minimums(problem: Problem) -> tuple[ConstraintMatrix, Repairs | None]:
    """The matrix for the ejection chains of a problem that `is_constrained`, and their repairs."""
    matrix = problem.constraint_matrix or ConstraintMatrix.empty(*problem.raw_weights.shape)
    if not problem.minimums:
        return matrix, None
    matrix, minimums = matrix.narrowed(), problem.minimums.narrowed()
    totals = minimums.costs.sum(axis=1)[minimums.row_limits]
    most_room = np.append(matrix.budgets, totals - minimums.budgets).astype(np.int32)
    padding = 0, power_of_two_above(max(len(most_room), 64)) - len(most_room)
    repairs = Repairs(np.pad(most_room, padding), np.pad(problem.useful, (0, 1)))
    return matrix.joined(dataclasses.replace(minimums, budgets=totals)), repairs
