"""Narrows a search on large bundles to a few objects at a time, while the others rest.

Curves on a grid are rebuilt from a bundle's objects. The resting ones are folded in only once.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxfair.arrays import Allocation, AnyArray, Index, Row, pytree, static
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
    rows: CurveRows
    proposer: Proposer

    def widened(self, owners: Row, whole: Row) -> Row:
        def enter(seat: Index, whole: Row) -> Row:
            return put(whole, at(owners, seat), at(self.items, seat))

        return repeat(len(owners), enter, whole)


class Arc(NamedTuple):
    items: Int[Array, " m"]
    is_awake: Bool[Array, " l"]


def awake_count(problem: Problem, allocation: Allocation) -> int | None:
    """How many objects to search at a time, or None if the bundles are small enough whole."""
    bundle = (allocation >= 0).sum() / problem.n_agents
    has_conflicts = problem.rules and np.diff(problem.rules.member_starts).min() < problem.n_objects
    least = _LEAST_BUNDLE_WITH_CONFLICTS if has_conflicts else _LEAST_BUNDLE
    return int(problem.n_objects * AWAKE / bundle) if bundle > least else None


@pytree
class Focus:
    """The objects stand in a ring, of which an arc is awake."""

    ring: Int[AnyArray, " l"]
    places: Int[AnyArray, " l"]
    awake: int = static()

    @classmethod
    def draw(cls, n_objects: int, awake: int, rng: np.random.Generator) -> "Focus":
        ring = rng.permutation(n_objects).astype(np.int32)
        return cls(ring, ring.argsort().astype(np.int32), awake)

    @property
    def steps(self) -> int:
        """For one arc: enough to pay for folding in the rest."""
        return len(self.ring) // 2 + 8 * self.awake

    def arc(self, start: Index) -> Arc:
        count = len(self.ring)
        items = self.ring[(start + jnp.arange(self.awake, dtype=jnp.int32)) % count]
        return Arc(items, (self.places - start) % count < self.awake)

    def view(self, rows: CurveRows, proposer: Proposer, allocation: Row, start: Index) -> View:
        items, is_awake = self.arc(start)
        resting, with_spare = jnp.where(is_awake, -1, allocation), jnp.append(items, len(self.ring))
        proposer = dataclasses.replace(
            proposer,
            suitors=proposer.suitors[items],
            appeal=proposer.appeal[:, with_spare],
        )
        return View(items, rows.on_top_of(resting, with_spare), proposer)
