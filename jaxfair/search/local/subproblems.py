"""Subproblems: a few objects are *active*, and all others stay *fixed* with their owners.

A survival curve on a grid is rebuilt from its bundle, which is slow if the bundle is large. In a
subproblem the fixed objects go into each curve only once, so a move costs what it does for small
bundles. A chain anneals one random subproblem after another, as in large neighbourhood search.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxfair.arrays import Allocation, Index, NumpyOrJax, Owners, pytree, static
from jaxfair.model.any_of import AnyOfGroups
from jaxfair.model.problem import Problem
from jaxfair.runtime.native import at, put, repeat
from jaxfair.search.local.proposals import Proposer

ACTIVE_PER_AGENT = 8  # The active objects of an average bundle.
_LEAST_BUNDLE = 24  # Subproblems are used if the average bundle is larger than this,
_LEAST_BUNDLE_WITH_CONFLICTS = 100  # or this, because a fixed object in the way cannot be ejected.


def subproblem_size(problem: Problem, allocation: Allocation) -> int | None:
    """How many objects to search at a time, or None if the bundles are small enough as they are."""
    bundle = (allocation >= 0).sum() / problem.n_agents
    matrix = problem.constraint_matrix
    has_conflicts = matrix and np.diff(matrix.limit_starts).min() < problem.n_objects
    least = _LEAST_BUNDLE_WITH_CONFLICTS if has_conflicts else _LEAST_BUNDLE
    size = int(problem.n_objects * ACTIVE_PER_AGENT / max(bundle, 1))
    size = max(size, 3 * problem.any_of.widest)
    return size if bundle > least and size < problem.n_objects else None


class Subproblem(NamedTuple):
    """A set number of objects. Each is active if all of its `any_of` group is among them."""

    items: Int[Array, " items"]
    is_active: Bool[Array, " objects"]

    @property
    def padded_items(self) -> Int[Array, " padded_items"]:
        """The items, with nothing in place of the inactive ones, and once more at the end."""
        nothing = len(self.is_active)
        return jnp.append(jnp.where(self.is_active[self.items], self.items, nothing), nothing)

    def narrow(self, proposer: Proposer) -> Proposer:
        """The proposer for the items alone, numbered from 0."""
        takers, appeal = proposer.takers[self.items], proposer.appeal[:, self.padded_items]
        return dataclasses.replace(proposer, takers=takers, appeal=appeal)

    def merge(self, whole: Owners, owners: Int[Array, " items"]) -> Owners:
        """The allocation `whole`, with these owners for the active items."""
        owners = jnp.where(self.is_active[self.items], owners, whole[self.items])

        def enter(number: Index, whole: Owners) -> Owners:
            return put(whole, at(owners, number), at(self.items, number))

        return repeat(len(owners), enter, whole)


@pytree
class ObjectRing:
    """The objects in a random circular order, group by group. Each arc of it is a subproblem."""

    order: Int[NumpyOrJax, " objects"]
    group_starts: Int[NumpyOrJax, " objects"]  # Where each object's group starts in the order.
    group_sizes: Int[NumpyOrJax, " objects"]
    arc_length: int = static()

    @classmethod
    def draw(cls, problem: Problem, arc_length: int, rng: np.random.Generator) -> "ObjectRing":
        groups = problem.any_of or AnyOfGroups(problem.n_objects)
        keys = rng.permutation(problem.n_objects)[groups.labels]
        tables = keys.argsort(), np.searchsorted(np.sort(keys), keys), groups.sizes
        order, group_starts, group_sizes = (table.astype(np.int32) for table in tables)
        return cls(order, group_starts, group_sizes, arc_length)

    @property
    def proposals(self) -> int:
        """For one subproblem: enough to pay for adding the fixed objects to the curves."""
        return len(self.order) // 2 + 8 * self.arc_length

    def subproblem(self, start: Index) -> Subproblem:
        count = len(self.order)
        items = self.order[(start + jnp.arange(self.arc_length, dtype=jnp.int32)) % count]
        is_active = (self.group_starts - start) % count + self.group_sizes <= self.arc_length
        return Subproblem(jnp.asarray(items), is_active)
