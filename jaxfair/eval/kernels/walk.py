"""The paper's Algorithm 1, which its branch and bound uses in configurations (c) and (d).

It walks the states bundle by bundle, smallest first, and leaves a branch as soon as an agent has
ended with nothing.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from jaxfair.arrays import AnyArray, Owners, Scalar, pytree
from jaxfair.eval.kernels.base import Kernel
from jaxfair.runtime.native import at, put, smaller


@pytree
class Walk(Kernel):
    """For complete allocations only."""

    weights: Float[AnyArray, "n l"]
    probs: Float[AnyArray, " l"]

    def value(self, allocation: Owners) -> Scalar:
        n_agents, n_objects = self.weights.shape
        items, owners = jnp.arange(n_objects, dtype=jnp.int32), allocation.astype(jnp.int32)
        sizes = (owners == jnp.arange(n_agents)[:, None]).sum(axis=1)
        keys = (sizes[owners] * n_agents + owners) * n_objects + items
        ranks = (keys[:, None] > keys).sum(axis=1)
        order = jnp.where(ranks == items[:, None], items, 0).sum(axis=1)
        weights, probs = self.weights[owners[order], order], self.probs[order]
        ends_bundle = owners[order] != jnp.append(owners[order][1:], -1)

        def step(state: tuple) -> tuple:
            """Takes the good branch of one object, and stacks the bad one if it can count."""
            pending, depths, top, depth, utility, least, chance, result = state
            good, ends = at(probs, depth), at(ends_bundle, depth)
            bad = jnp.stack(
                [
                    jnp.where(ends, 0, utility),
                    jnp.where(ends, smaller(least, utility), least),
                    chance * (1 - good),
                ]
            )
            last = depth == n_objects - 1
            pending, depths = put(pending, bad, top), put(depths, depth + 1, top)
            top += (bad[1] > 0) & ~last
            utility += at(weights, depth)
            least = jnp.where(ends, smaller(least, utility), least)
            result += jnp.where(last, chance * good * least + bad[1] * bad[2], 0)
            back = last | (least == 0)
            top -= back
            onward = (jnp.where(ends, 0, utility), least, chance * good)
            resumed = [jnp.where(back, at(pending, top, i), onward[i]) for i in range(3)]
            depth = jnp.where(back, at(depths, top), depth + 1)
            return pending, depths, top, depth, *resumed, result

        zero = jnp.zeros((), weights.dtype)
        top = jnp.where(sizes.min() > 0, jnp.int32(0), -1)
        stack = jnp.zeros((n_objects, 3), weights.dtype), jnp.zeros(n_objects, jnp.int32), top
        start = (*stack, jnp.int32(0), zero, zero + jnp.inf, zero + 1, zero)
        return lax.while_loop(lambda state: state[2] >= 0, step, start)[-1]

    @property
    def width(self) -> int:
        return len(self.probs) ** 2
