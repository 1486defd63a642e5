"""The gradient of the expected minimum, in the chances and in the amounts.

A result has one line for each variable asked for. A line has an entry for each column, which for
the amounts is its weight to its owner. With endowments, one for each agent follows.

Where agents tie, a fixed order says which is the poorest, so that the gradient in the amounts is a
supergradient. With `any_of` groups the value is not concave, and has none.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxfair.arrays import Index, Owners, pytree, static
from jaxfair.eval.kernels.base import DECLINED, Kernel, Scored, Scratch, Tile, Wanted
from jaxfair.eval.kernels.grouping import owned
from jaxfair.eval.kernels.merges import Merges
from jaxfair.model.problem import Problem
from jaxfair.model.risk import Risk
from jaxfair.runtime.native import at, put, repeat

Variables = tuple[str, ...]  # "probs", "amounts", or both in that order.


def gradient_shape(problem: Problem, variables: Variables) -> tuple[int, int]:
    return len(variables), problem.n_objects + problem.n_agents * problem.is_endowed


@pytree
class Gradient(Kernel):
    variables: Variables = static()
    result_shape: tuple[int, int] = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return self.result_shape

    def line(self, by_column: Array, by_endowment: Array) -> Array:
        """No partial derivative is negative but by rounding, which would read as declined."""
        return jnp.maximum(jnp.append(by_column, by_endowment)[: self.shape[1]], 0)


@pytree
class MergeGradient(Gradient):
    """Forward mode through the merges, once for each entry."""

    lanes = Merges.lanes
    is_wide = True

    merges: Merges

    def scratch(self, lanes: int) -> Scratch:
        return (self.merges.scratch(lanes),) * 2  # For the values, and for their tangents.

    def tile(self, tile: Tile, wanted: Wanted, scratch: Scratch) -> Scored:
        dtype = self.merges.good.dtype
        is_amount = jnp.array([name == "amounts" for name in self.variables])

        def differentiate(number: Index, so_far: Scored) -> Scored:
            variable, entry = jnp.divmod(number, self.shape[1])
            score = functools.partial(self._nudged, tile, wanted, at(is_amount, variable), entry)
            zero, (primal, tangent) = jnp.zeros((), dtype), so_far.scratch
            found, change = jax.jvp(score, (zero, primal), (zero + 1, tangent))
            partials = jnp.where(found.values < 0, DECLINED, jnp.maximum(change.values, 0))
            return Scored(put(so_far.values, partials, number), (found.scratch, change.scratch))

        table = jnp.zeros((self.shape[0] * self.shape[1], len(tile)), dtype)
        table, scratch = repeat(len(table), differentiate, Scored(table, scratch))
        return Scored(table.T.reshape(len(tile), *self.shape), scratch)

    def _nudged(
        self,
        tile: Tile,
        wanted: Wanted,
        is_amount: Array,
        entry: Index,
        by: Array,
        scratch: Scratch,
    ) -> Scored:
        """The values with one entry of one variable raised."""
        merges, n_objects = self.merges, tile.shape[1]
        nudge = by * (jnp.arange(self.shape[1]) == entry)
        amounts, probs = nudge * is_amount, nudge[:n_objects] * ~is_amount
        nearby = dataclasses.replace(
            merges,
            weights=merges.weights + amounts[:n_objects],
            endowments=None
            if merges.endowments is None
            else merges.endowments + amounts[n_objects:],
            good=merges.good + probs,
            bad=merges.bad - probs,
            counts=jnp.ones_like(merges.counts),  # A weight of 0 has a derivative too.
        )
        return nearby.tile(tile, wanted, scratch)


@pytree
class StateGradient(Gradient):
    """Reverse mode through all the states."""

    is_native = False

    problem: Problem
    over_states: Callable[[Problem], Kernel] = static()

    @property
    def width(self) -> int:
        return 4 * self.problem.n_agents * 2 ** min(self.problem.n_objects, 16)

    def value(self, allocation: Owners) -> Array:
        def score(amounts: Array, risk: Risk) -> Array:
            nearby = self.problem.with_amounts(amounts).with_risk(risk)
            return self.over_states(nearby).value(allocation)

        amounts, risk = jax.grad(score, (0, 1))(self.problem.amounts, self.problem.risk)
        lines = {
            "probs": self.line(risk.probs, jnp.zeros(len(amounts))),
            "amounts": self.line(owned(allocation, amounts[:, :-1]).sum(axis=0), amounts[:, -1]),
        }
        return jnp.stack([lines[name] for name in self.variables])
