"""The paper's Algorithm 1, which its branch and bound uses in configurations (c) and (d).

It walks the states depth first, bundle by bundle and smallest first, and leaves a branch as soon
as an agent has ended with nothing.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Integer

from jaxfair.arrays import Index, NumpyOrJax, Owners, Scalar, pytree
from jaxfair.eval.kernels.base import Kernel
from jaxfair.runtime.native import at, put, smaller


class _Branch(NamedTuple):
    utility: Scalar  # From the objects so far in the present bundle.
    least: Scalar  # Of the utilities of the finished bundles.
    chance: Scalar


class _DepthFirst(NamedTuple):
    waiting: Float[Array, "objects 3"]  # A stack of branches in which the last object was bad,
    depths: Integer[Array, " objects"]  # and how many objects each has decided.
    height: Index  # Of the stack. The walk ends when it falls below 0.
    depth: Index
    branch: _Branch
    mean: Scalar


class _Path(NamedTuple):
    """The objects in the order of the walk."""

    weights: Float[Array, " objects"]
    probs: Float[Array, " objects"]
    endowments: Float[Array, " objects"]  # Of their owners.
    ends_bundle: Array

    def advanced(self, walk: _DepthFirst) -> _DepthFirst:
        """Takes the good branch of one object, and stacks the bad one if it can count."""
        weight, chance, endowment, ends = (at(table, walk.depth) for table in self)

        def child(utility: Scalar, odds: Scalar) -> _Branch:
            least = jnp.where(
                ends, smaller(walk.branch.least, endowment + utility), walk.branch.least
            )
            return _Branch(jnp.where(ends, 0, utility), least, walk.branch.chance * odds)

        good, bad = (
            child(walk.branch.utility + weight, chance),
            child(walk.branch.utility, 1 - chance),
        )
        is_leaf = walk.depth == len(self.probs) - 1
        waiting = put(walk.waiting, jnp.stack(bad), walk.height)
        depths = put(walk.depths, walk.depth + 1, walk.height)
        goes_back = is_leaf | (good.least == 0)
        height = walk.height + ((bad.least > 0) & ~is_leaf) - goes_back
        branch = (jnp.where(goes_back, at(waiting, height, i), good[i]) for i in range(3))
        depth = jnp.where(goes_back, at(depths, height), walk.depth + 1)
        mean = walk.mean + jnp.where(is_leaf, good.chance * good.least + bad.chance * bad.least, 0)
        return _DepthFirst(waiting, depths, height, depth, _Branch(*branch), mean)


@pytree
class Walk(Kernel):
    """For complete allocations only."""

    weights: Float[NumpyOrJax, "agents objects"]
    endowments: Float[NumpyOrJax, " agents"]
    probs: Float[NumpyOrJax, " objects"]

    @property
    def width(self) -> int:
        return len(self.probs) ** 2

    def value(self, allocation: Owners) -> Scalar:
        n_agents, n_objects = self.weights.shape
        items, owners = jnp.arange(n_objects, dtype=jnp.int32), allocation.astype(jnp.int32)
        sizes = (owners == jnp.arange(n_agents)[:, None]).sum(axis=1)
        # A sort by counting, since a native loop has no other.
        keys = (sizes[owners] * n_agents + owners) * n_objects + items
        ranks = (keys[:, None] > keys).sum(axis=1)
        order = jnp.where(ranks == items[:, None], items, 0).sum(axis=1)
        owners, probs = owners[order], jnp.asarray(self.probs)[order]
        weights, endowments = jnp.asarray(self.weights), jnp.asarray(self.endowments)
        ends_bundle = owners != jnp.append(owners[1:], -1)
        path = _Path(weights[owners, order], probs, endowments[owners], ends_bundle)

        zero = jnp.zeros((), probs.dtype)
        least = jnp.where(sizes == 0, endowments, jnp.inf).min()
        stack = jnp.zeros((n_objects, 3), probs.dtype), jnp.zeros(n_objects, jnp.int32)
        height = jnp.where(least > 0, jnp.int32(0), -1)
        start = _DepthFirst(*stack, height, jnp.int32(0), _Branch(zero, least, zero + 1), zero)
        return lax.while_loop(lambda walk: walk.height >= 0, path.advanced, start).mean
