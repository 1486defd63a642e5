"""The exact value inside a trace, with derivatives of any order, by `jax.custom_jvp`.

The minimum has kernels for its gradient, and is piecewise linear in the amounts. Every value is
linear in each chance, so its difference between the chances 1 and 0 is an exact derivative. That
gives the second derivatives, and the gradient of other welfare functions in the chances. Their
gradient in the amounts goes through all states, or else comes from NumPy.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float

from jaxfair.arrays import Allocation, Index
from jaxfair.errors import UnsupportedError
from jaxfair.eval.batches.traced import OnHost, Turns, differentiable, in_turn
from jaxfair.eval.choices import MOST_TRACED_STATE_OBJECTS, KernelChoice, states_kernel
from jaxfair.eval.dense.curves import DenseCurveGradient, DenseCurves
from jaxfair.eval.dense.outcomes import SortedOutcomeGradient, SortedOutcomes
from jaxfair.eval.float64.exact import last_resort
from jaxfair.eval.float64.gradient import amounts_gradient
from jaxfair.eval.kernels.base import Kernel, Tile
from jaxfair.eval.kernels.conditioned import MOST_SHARED_EVENTS, Conditions
from jaxfair.eval.kernels.curve_gradient import CurveGradient
from jaxfair.eval.kernels.curves import Curves
from jaxfair.eval.kernels.gradients import MergeGradient, StateGradient, Variables, gradient_shape
from jaxfair.eval.kernels.merges import Merges
from jaxfair.eval.planner import Planner
from jaxfair.model.grid import as_typed
from jaxfair.model.problem import Problem
from jaxfair.runtime.compiling import standard_rules
from jaxfair.runtime.native import compensated_add

_NO_GRADIENT = (
    "At this size and welfare, that derivative reaches only the probabilities. Differentiate with "
    "respect to them alone, or use ucp_bounds with cells=, or monte_carlo."
)
Probs = Float[Array, " objects"]


def exact_values(planner: Planner, batch: Tile) -> Float[Array, " batch"]:
    problem, choices = planner.problem, planner.choices(native=True)
    if choices and choices[0].is_differentiable:
        values = differentiable(choices[0].build(), batch)
        return values if values.ndim == 1 else values[:, 0]
    if 0 < len(problem.risk.shared_events) <= MOST_SHARED_EVENTS and planner.has_curves:
        return _over_shared_events(planner, batch)
    return _values(problem.probs, problem.amounts, planner, batch)


def _over_shared_events(planner: Planner, batch: Tile) -> Float[Array, " batch"]:
    """What `Conditioned` does, but around the derivatives."""
    conditions, independent = Conditions.of(planner.problem.risk), planner.as_independent()

    @jax.checkpoint
    def add(sums: Array, state: Index) -> tuple[Array, None]:
        values = _values(conditions.probs_in(state), planner.problem.amounts, independent, batch)
        return compensated_add(sums, conditions.chances[state] * values), None

    sums, _ = lax.scan(add, jnp.zeros((2, len(batch))), jnp.arange(len(conditions.chances)))
    return sums[0]


@jax.custom_jvp
def _values(probs: Any, amounts: Any, planner: Planner, batch: Tile) -> Array:
    """`amounts` repeats the planner's, as the place where their tangents arrive."""
    return in_turn(_turns(planner, probs), batch)


@functools.partial(_values.defjvp, symbolic_zeros=True)
@standard_rules()
def _first_derivative(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (probs, amounts, planner, batch), changes = primals, _changes(tangents)
    values, problem = _values(*primals), planner.problem
    if not changes:
        return values, jnp.zeros_like(values)
    few = len(problem.risk.random) <= MOST_TRACED_STATE_OBJECTS
    if not problem.welfare.poorest_only and few and ("amounts" in changes or not planner.grid):

        def by_states(moved: dict[str, Array]) -> Array:
            nearby = problem.with_amounts(moved.get("amounts", amounts))
            return differentiable(
                states_kernel(nearby.with_probs(moved.get("probs", probs))), batch
            )

        given = {"probs": probs, "amounts": amounts}
        return values, jax.jvp(by_states, ({name: given[name] for name in changes},), (changes,))[1]
    gradients = _gradients(tuple(changes), *primals)
    lines = [_as_line(name, change, batch, gradients.shape[2]) for name, change in changes.items()]
    return values, (gradients * jnp.stack(jnp.broadcast_arrays(*lines), -2)).sum(axis=(1, 2))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _gradients(
    variables: Variables, probs: Any, amounts: Any, planner: Planner, batch: Tile
) -> Float[Array, "batch variables entries"]:
    """Laid out as `kernels/gradients.py` says."""
    problem = planner.problem
    if "amounts" in variables and not problem.has_curves:
        raise UnsupportedError(_NO_GRADIENT)
    if "amounts" in variables or problem.welfare.poorest_only:
        return in_turn(_turns(planner, probs, variables), batch)
    return _differences(lambda probs: _values(probs, amounts, planner, batch), probs).T[:, None]


@functools.partial(_gradients.defjvp, symbolic_zeros=True)
@standard_rules()
def _second_derivative(
    variables: Variables, primals: tuple, tangents: tuple
) -> tuple[Array, Array]:
    (probs, amounts, planner, batch), changes = primals, _changes(tangents)
    gradients = _gradients(variables, *primals)
    if "amounts" in changes and "amounts" in variables and planner.problem.welfare.is_separable:
        raise UnsupportedError(_NO_GRADIENT)  # Only the other welfares are piecewise linear.
    change, is_mixed = jnp.zeros_like(gradients), "amounts" in changes and "probs" in variables
    if "probs" not in changes and not is_mixed:
        return gradients, change
    needed = ("probs", "amounts") if is_mixed else variables
    # Its axes: the chance, the allocation, the variable and its entry.
    second = _differences(lambda probs: _gradients(needed, probs, amounts, planner, batch), probs)
    if "probs" in changes:
        change += (second[:, :, : len(variables)] * changes["probs"][:, None, None, None]).sum(
            axis=0
        )
    if is_mixed:
        line = _as_line("amounts", changes["amounts"], batch, gradients.shape[2])
        change = change.at[:, 0, : len(probs)].add((second[:, :, 1] * line).sum(axis=2).T)
    return gradients, change


def _changes(tangents: tuple) -> dict[str, Array]:
    """The tangents of the variables that `grad` asks for."""
    named = zip(("probs", "amounts"), tangents[:2], strict=True)
    return {name: change for name, change in named if not isinstance(change, SymbolicZero)}


def _as_line(variable: str, change: Array, batch: Tile, entries: int) -> Array:
    """A variable's tangent, laid out as its line of the gradient."""
    if variable == "probs":
        return jnp.pad(change, (0, entries - len(change)))
    to_owners = jnp.where(batch < 0, 0, change[batch, jnp.arange(batch.shape[1])])
    endowments = change[: entries - batch.shape[1], -1]
    return jnp.hstack([to_owners, jnp.broadcast_to(endowments, (len(batch), len(endowments)))])


def _differences(function: Callable[[Probs], Array], probs: Any) -> Array:
    """The derivative of a multilinear function in each chance, on axis 0."""

    def derivative(item: Index) -> Array:
        ends = jnp.where(jnp.arange(len(probs)) == item, jnp.arange(2)[:, None], probs)
        bad, good = lax.map(function, ends)
        return good - bad

    return lax.map(derivative, jnp.arange(len(probs)))


def _turns(planner: Planner, probs: Any, variables: Variables = ()) -> Turns:
    """The kernels for the values, or for this gradient. A device is stalled only if it must be."""
    planner = dataclasses.replace(planner, problem=planner.problem.with_probs(probs))
    shape = gradient_shape(planner.problem, variables) if variables else ()

    def listed(native: bool, hosted: bool) -> tuple[Kernel | OnHost, ...]:
        choices = planner.choices(native=native, hosted=hosted, taped=bool(variables))
        if variables and not planner.problem.welfare.poorest_only:
            choices = []  # The kernels for a gradient are the minimum's.
        kernels = [
            _gradient_kernel(one, planner.problem, variables) if variables else one.build()
            for one in choices
        ]
        if choices and (choices[-1].is_complete or not hosted):
            return tuple(kernels)
        return (*kernels, OnHost(planner, _host_scorer(variables), shape))

    return Turns(listed(native=True, hosted=True), listed(native=False, hosted=planner.is_seen))


def _gradient_kernel(choice: KernelChoice, problem: Problem, variables: Variables) -> Kernel:
    kernel, common = choice.build(), (variables, gradient_shape(problem, variables))
    match kernel:
        case Curves():
            return CurveGradient(*common, kernel)
        case Merges():
            return MergeGradient(*common, kernel)
        case DenseCurves():
            return DenseCurveGradient(*common, kernel, choice.largest_bundle or problem.n_objects)
        case SortedOutcomes():
            return SortedOutcomeGradient(*common, kernel)
    return StateGradient(*common, problem, states_kernel)


@functools.cache  # The function is part of the compiled program, so it must stay the same.
def _host_scorer(variables: Variables) -> Callable[[Planner, Allocation], Any]:
    return functools.partial(_on_host, variables)


def _on_host(variables: Variables, planner: Planner, allocation: Allocation) -> Any:
    # The numbers have been through the trace's precision. This gives them their digits back.
    problem, grid = planner.problem, planner.grid
    if grid:
        problem = problem.with_amounts(grid.steps * grid.unit)
    else:
        problem = problem.with_raw_amounts(as_typed(problem.raw_amounts))
    if not variables:
        return last_resort(problem, allocation)
    gradient = np.zeros(gradient_shape(problem, variables))
    if "amounts" in variables:
        gradient[-1] = amounts_gradient(problem, allocation)[: gradient.shape[1]]
    for item in range(problem.n_objects if "probs" in variables else 0):
        ends = (np.where(np.arange(len(allocation)) == item, end, problem.probs) for end in (1, 0))
        good, bad = (last_resort(problem.with_probs(probs), allocation) for probs in ends)
        gradient[0, item] = good - bad
    return np.maximum(gradient, 0)  # Rounding must not read as declined.
