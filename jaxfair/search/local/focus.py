"""Narrows a search on large bundles to a few objects at a time, while the others rest.

Curves on a grid are rebuilt from a bundle's objects. The resting ones are folded in only once.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxfair.arrays import Allocation, AnyArray, Index, Owners, pytree, static
from jaxfair.model.any_of import AnyOfGroups
from jaxfair.model.problem import Problem
from jaxfair.runtime.native import at, put, repeat
from jaxfair.search.local.curves import CurveRows
from jaxfair.search.local.proposals import Proposer

AWAKE = 8  # Objects in an average bundle.
_LEAST_BUNDLE = 24
_LEAST_BUNDLE_WITH_CONFLICTS = 100  # A resting rival cannot be evicted, which blocks good moves.


class View(NamedTuple):
    """The search that is left over the objects that are awake, numbered from 0."""

    items: Int[Array, " m"]
    counts: Bool[Array, " m"]  # False in a group that the arc cuts, which rests.
    rows: CurveRows
    proposer: Proposer

    def widened(self, owners: Owners, whole: Owners) -> Owners:
        def enter(seat: Index, whole: Owners) -> Owners:
            return put(whole, at(owners, seat), at(self.items, seat))

        owners = jnp.where(self.counts, owners, whole[self.items])
        return repeat(len(owners), enter, whole)


class Arc(NamedTuple):
    items: Int[Array, " m"]
    is_awake: Bool[Array, " l"]


def awake_count(problem: Problem, allocation: Allocation) -> int | None:
    """How many objects to search at a time, or None if the bundles are small enough whole."""
    bundle = (allocation >= 0).sum() / problem.n_agents
    has_conflicts = (
        problem.constraint_matrix
        and np.diff(problem.constraint_matrix.limit_starts).min() < problem.n_objects
    )
    least = _LEAST_BUNDLE_WITH_CONFLICTS if has_conflicts else _LEAST_BUNDLE
    count = max(int(problem.n_objects * AWAKE / max(bundle, 1)), 3 * problem.any_of.widest)
    return count if bundle > least and count < problem.n_objects else None


@pytree
class Focus:
    """The objects stand in a ring, group by group, and an arc of it is awake."""

    ring: Int[AnyArray, " l"]
    firsts: Int[AnyArray, " l"]  # Where each object's group starts in the ring.
    sizes: Int[AnyArray, " l"]
    awake: int = static()

    @classmethod
    def draw(cls, problem: Problem, awake: int, rng: np.random.Generator) -> "Focus":
        attempts = problem.any_of or AnyOfGroups(problem.n_objects)
        turns = rng.permutation(problem.n_objects)[attempts.labels]
        tables = turns.argsort(), np.searchsorted(np.sort(turns), turns), attempts.sizes
        ring, firsts, sizes = (table.astype(np.int32) for table in tables)
        return cls(ring, firsts, sizes, awake)

    @property
    def steps(self) -> int:
        """For one arc: enough to pay for folding in the rest."""
        return len(self.ring) // 2 + 8 * self.awake

    def arc(self, start: Index) -> Arc:
        count = len(self.ring)
        items = self.ring[(start + jnp.arange(self.awake, dtype=jnp.int32)) % count]
        return Arc(items, (self.firsts - start) % count + self.sizes <= self.awake)

    def view(self, rows: CurveRows, proposer: Proposer, allocation: Owners, start: Index) -> View:
        items, is_awake = self.arc(start)
        resting, counts, spare = (
            jnp.where(is_awake, -1, allocation),
            is_awake[items],
            len(self.ring),
        )
        with_spare = jnp.append(jnp.where(counts, items, spare), spare)
        proposer = dataclasses.replace(
            proposer,
            suitors=proposer.suitors[items],
            appeal=proposer.appeal[:, with_spare],
        )
        return View(items, counts, rows.on_top_of(resting, with_spare), proposer)
