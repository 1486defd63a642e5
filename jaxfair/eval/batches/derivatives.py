"""The exact value inside a trace, with derivatives of any order that need no taped curves.

The value is linear in each chance, so a difference between 0 and 1 is an exact slope. The minimum
has kernels for its slopes, and is piecewise linear in the weights.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxfair.arrays import Allocation, Index
from jaxfair.errors import UnsupportedError
from jaxfair.eval.batches.traced import OnHost, Turns, differentiable, in_turn
from jaxfair.eval.float64.exact import last_resort
from jaxfair.eval.kernels.base import Kernel, Tile
from jaxfair.eval.kernels.conditioned import Conditions
from jaxfair.eval.kernels.slopes import Sides
from jaxfair.eval.planner import MOST_TRACED_STATE_OBJECTS, Planner, states_step
from jaxfair.model.grid import as_typed
from jaxfair.model.problem import Problem
from jaxfair.runtime.compiling import standard_rules
from jaxfair.runtime.native import compensated_add

_BOTH = ("probs", "weights")
_NO_SLOPE = (
    "At this size grad reaches only the probabilities. Differentiate with respect to them alone, "
    "or use ucp_bounds with cells=, or monte_carlo."
)
Weights = Float[Array, "n l"]
Probs = Float[Array, " l"]


def exact_values(planner: Planner, rows: Tile) -> Float[Array, " b"]:
    problem, steps = planner.problem, planner.steps(native=True)
    if steps and steps[0].is_dense:
        values = differentiable(steps[0].build(), rows)
        return values if values.ndim == 1 else values[:, 0]
    if steps and not problem.risk.is_independent:
        return _over_shared_fates(planner, rows)
    return _values(problem.weights, problem.probs, planner, rows)


def _over_shared_fates(planner: Planner, rows: Tile) -> Float[Array, " b"]:
    """What `Conditioned` does, but around the derivatives."""
    conditions, apart = Conditions.of(planner.problem.risk), planner.as_independent()

    @jax.checkpoint
    def add(sums: Array, state: Index) -> tuple[Array, None]:
        values = _values(apart.problem.weights, conditions.probs_in(state), apart, rows)
        return compensated_add(sums, conditions.chances[state] * values), None

    return lax.scan(add, jnp.zeros((2, len(rows))), jnp.arange(len(conditions.chances)))[0][0]


def _turns(planner: Planner, probs: Probs, sides: Sides = ()) -> Turns:
    """The kernels for the values, or for these slopes. A device is stalled only if it must be."""
    planner = dataclasses.replace(planner, problem=planner.problem.with_probs(probs))
    shape = (len(sides), len(probs)) if sides else ()

    def listed(native: bool, hosted: bool) -> tuple[Kernel | OnHost, ...]:
        steps = planner.steps(native=native, hosted=hosted, taped=bool(sides))
        kernels = [step.slopes(sides) if sides and step.slopes else step.build() for step in steps]
        if steps and (steps[-1].is_complete or not hosted):
            return tuple(kernels)
        return (*kernels, OnHost(planner, _host_scorer(sides), shape))

    return Turns(listed(True, True), listed(False, planner.is_seen))


@functools.cache
def _host_scorer(sides: Sides) -> Callable[[Planner, Allocation], float | list[list[float]]]:
    def score(planner: Planner, allocation: Allocation) -> float | list[list[float]]:
        problem, grid = planner.problem, planner.grid
        if grid:
            problem = problem.with_weights(grid.steps * grid.unit)
        else:
            problem = dataclasses.replace(problem, raw_weights=as_typed(problem.raw_weights))
        if "weights" in sides:
            raise UnsupportedError(_NO_SLOPE)
        if not sides:
            return last_resort(problem, allocation)
        return [[_host_slope(problem, allocation, item) for item in range(problem.n_objects)]]

    return score


def _host_slope(problem: Problem, allocation: Allocation, item: int) -> float:
    ends = (np.where(np.arange(len(allocation)) == item, end, problem.probs) for end in (1, 0))
    good, bad = (last_resort(problem.with_probs(probs), allocation) for probs in ends)
    return good - bad


def _moved_sides(tangents: tuple) -> Sides:
    changes = {"probs": tangents[1], "weights": tangents[0]}
    return tuple(side for side in _BOTH if not isinstance(changes[side], SymbolicZero))


def _differences(function: Callable[[Probs], Array], probs: Probs) -> Array:
    """The slope of a multilinear function in each chance, on axis 0."""

    def slope(item: Index) -> Array:
        ends = jnp.where(jnp.arange(len(probs)) == item, jnp.arange(2)[:, None], probs)
        bad, good = lax.map(function, ends)
        return good - bad

    return lax.map(slope, jnp.arange(len(probs)))


def _to_owners(change: Weights, rows: Tile) -> Float[Array, "b l"]:
    return jnp.where(rows < 0, 0, change[rows, jnp.arange(rows.shape[1])])


@jax.custom_jvp
def _values(weights: Weights, probs: Probs, planner: Planner, rows: Tile) -> Array:
    """`weights` repeats the planner's, as the place where their tangents arrive."""
    return in_turn(_turns(planner, probs), rows)


@functools.partial(_values.defjvp, symbolic_zeros=True)
@standard_rules()
def _first_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (weights, probs, planner, rows), sides = primals, _moved_sides(tangents)
    values, problem = _values(*primals), planner.problem
    if not sides:
        return values, jnp.zeros_like(values)
    if problem.welfare.poorest_only:
        slopes = _slopes(sides, *primals)
        moves = [tangents[1] if s == "probs" else _to_owners(tangents[0], rows) for s in sides]
        return values, (slopes * jnp.stack(jnp.broadcast_arrays(*moves), -2)).sum(axis=(1, 2))
    few = len(problem.risk.random) <= MOST_TRACED_STATE_OBJECTS
    if few and ("weights" in sides or not planner.grid):

        def by_states(weights: Weights, probs: Probs) -> Array:
            nearby = problem.with_weights(weights).with_probs(probs)
            return differentiable(states_step(nearby).build(), rows)

        changes = [
            jnp.zeros(t.shape, t.dtype) if isinstance(t, SymbolicZero) else t for t in tangents[:2]
        ]
        return values, jax.jvp(by_states, (weights, probs), tuple(changes))[1]
    if "weights" in sides:
        raise UnsupportedError(_NO_SLOPE)
    return values, (_slopes(sides, *primals)[:, 0] * tangents[1]).sum(axis=1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _slopes(
    sides: Sides, weights: Weights, probs: Probs, planner: Planner, rows: Tile
) -> Float[Array, "b sides l"]:
    if planner.problem.welfare.poorest_only:
        return in_turn(_turns(planner, probs, sides), rows)
    if "weights" in sides:
        raise UnsupportedError(_NO_SLOPE)
    return _differences(lambda probs: _values(weights, probs, planner, rows), probs).T[:, None]


@functools.partial(_slopes.defjvp, symbolic_zeros=True)
@standard_rules()
def _second_derivative(sides: Sides, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (weights, probs, planner, rows), moved = primals, _moved_sides(tangents)
    slopes, is_mixed = _slopes(sides, *primals), "weights" in moved and "probs" in sides
    change, needed = jnp.zeros_like(slopes), _BOTH if is_mixed else sides
    if "probs" in moved or is_mixed:
        bends = _differences(lambda probs: _slopes(needed, weights, probs, planner, rows), probs)
        if "probs" in moved:
            change += (bends[:, :, : len(sides)] * tangents[1][:, None, None, None]).sum(axis=0)
        if is_mixed:
            mixed = (bends[:, :, 1] * _to_owners(tangents[0], rows)).sum(axis=2)
            change = change.at[:, 0].add(mixed.T)
    return slopes, change
