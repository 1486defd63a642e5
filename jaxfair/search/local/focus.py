"""Narrows a search on large bundles to a few objects at a time, while the others rest.

Curves on a grid are rebuilt from a bundle's objects. The resting ones are folded in only once.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from jaxfair.arrays import Allocation, AnyArray, Index, Row
from jaxfair.eval.kernels.base import pytree, static
from jaxfair.model.constraints import Rules
from jaxfair.model.instance import Instance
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


def awake_count(instance: Instance, allocation: Allocation) -> int | None:
    """How many objects to search at a time, or None if the bundles are small enough whole."""
    bundle = (allocation >= 0).sum() / instance.n_agents
    has_conflicts = instance.conflicts or instance.bundle_conflicts
    least = _LEAST_BUNDLE_WITH_CONFLICTS if has_conflicts else _LEAST_BUNDLE
    return int(instance.n_objects * AWAKE / bundle) if bundle > least else None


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

    def view(self, rows: CurveRows, proposer: Proposer, allocation: Row, start: Index) -> View:
        count = len(self.ring)
        turned = self.ring[(start + jnp.arange(count, dtype=jnp.int32)) % count]
        items, seats = turned[: self.awake], (self.places - start) % count
        resting = jnp.where(seats < self.awake, -1, allocation)
        with_spare = jnp.append(items, count)
        proposer = dataclasses.replace(
            proposer,
            suitors=proposer.suitors[items],
            appeal=proposer.appeal[:, with_spare],
            rules=proposer.rules and _rules_among(proposer.rules, items, seats, resting),
        )
        return View(items, rows.on_top_of(resting, with_spare), proposer)


def _rules_among(rules: Rules, items: Array, seats: Array, resting: Row) -> Rules:
    agents, rivals = jnp.arange(len(rules.capacities))[:, None], rules.rivals[items]
    is_awake = seats[rivals] < len(items)
    return Rules(
        capacities=rules.capacities - (resting == agents).sum(axis=1),
        permitted=rules.admits(agents, items, 0, resting[rivals]),
        rivals=jnp.where(is_awake, seats[rivals], 0),
        clashes=jnp.where(is_awake, rules.clashes[items], 0),
    )
