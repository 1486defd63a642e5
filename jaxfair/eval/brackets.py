"""Certain bounds on the ex-post value, for any real weights."""

import contextlib
import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfair.arrays import Allocation, Allocations, AnyArray, default_float, is_traced
from jaxfair.checks import real_number, whole_number
from jaxfair.errors import InputError, TooLargeError, UnsupportedError
from jaxfair.eval.arguments import Call, traced
from jaxfair.eval.batches.derivatives import exact_values
from jaxfair.eval.batches.plain import Scorer
from jaxfair.eval.batches.traced import OnHost, Turns, differentiable, in_turn
from jaxfair.eval.evaluators import plan_for_trace
from jaxfair.eval.float64.bundles import totals
from jaxfair.eval.float64.exact import (
    exact_value,
    power_of_two_below,
    relative_bracket,
    rounded_problem,
    rounding_error,
)
from jaxfair.eval.kernels.base import Kernel, Tile
from jaxfair.eval.kernels.coarse import Coarse
from jaxfair.eval.kernels.conditioned import MOST_SHARED_EVENTS, conditioned
from jaxfair.eval.planner import MOST_CURVE_CELLS, MOST_STATE_OBJECTS, Step
from jaxfair.model.instance import Instance
from jaxfair.model.problem import Problem

_REFINEMENTS = 6
_QUICK_OUTCOMES = 2**12


class Bounds(NamedTuple):
    """`lower <= ucp <= upper`, for certain."""

    lower: Float[AnyArray, "*batch"]
    upper: Float[AnyArray, "*batch"]


def ucp_bounds(
    instance: Instance,
    allocations: Any,
    rtol: float = 1e-3,
    *,
    cells: int | None = None,
    welfare: Any = "min",
    devices: Any = None,
) -> Bounds:
    """A bracket around `ucp` with `upper - lower <= rtol * lower`, rounding error included.

    With `cells`, it comes from a grid of that size instead, and is as wide as it turns out. It
    then needs no host, and has gradients.

    The bounds are float64 NumPy arrays. Under `jit` they are JAX arrays, rounded outward.
    """
    call = Call.of(instance, allocations, welfare, devices)
    if cells is None:
        ends = _to_a_width(call, real_number("rtol", rtol))
    else:
        ends = _on_cells(
            call, whole_number("cells", cells, 1, MOST_CURVE_CELLS // 2 // instance.n_agents)
        )
    if not call.is_traced:
        ends = _outward(ends, rounding_error(call.problem), np.dtype(np.float64))
        return Bounds(*ends.T.reshape(2, *call.batch.shape))
    return Bounds(ends[..., 0], ends[..., 1])


def _on_cells(call: Call, cells: int) -> AnyArray:
    problem = call.problem
    shared = len(problem.risk.shared_events)
    if problem.as_independent().has_curves and shared <= MOST_SHARED_EVENTS:
        if call.is_traced:
            return traced(_coarse, call.batch, problem.without_constraints(), cells=cells)
        cost = 2**shared * (200 + 0.6 * cells * sum(problem.raw_weights.shape))
        step = Step(("coarse", cells), cost, functools.partial(_coarse_kernel, problem, cells))
        return call.on_host(lambda scorer, rows: scorer.run(step, rows), cells, double=True)
    is_listed = problem.risk.scenarios or not problem.has_timing_effect
    if not is_listed and len(problem.risk.random) > MOST_STATE_OBJECTS:
        raise UnsupportedError(
            f"With a PowerMean, or copies of more than {MOST_SHARED_EVENTS} objects, there is no "
            f"such bracket past {MOST_STATE_OBJECTS} objects. Use monte_carlo."
        )
    if call.is_traced:  # Where there are no curves, the exact value needs no grid and no host.
        values = traced(
            exact_values, call.batch, plan_for_trace(problem, "auto" if is_listed else "states")
        )
        return _widened(problem, jnp.stack([values, values], axis=-1))
    return np.repeat(call.on_host(Scorer.exact, double=True)[:, None], 2, axis=1)


def _coarse_kernel(problem: Problem, cells: int) -> Kernel:
    return conditioned(Coarse.build(problem, cells), problem.risk)


def _coarse(problem: Problem, rows: Tile, cells: int) -> Array:
    return _widened(problem, differentiable(_coarse_kernel(problem, cells), rows))


def _widened(problem: Problem, ends: Array) -> Array:
    """No step subtracts what it needs, so each adds only a few roundings to the relative error."""
    rows = problem.risk.scenarios
    steps = 4 * sum(problem.raw_weights.shape) + 512 + (len(rows.chances) // 256 if rows else 0)
    error = steps * float(jnp.finfo(ends.dtype).eps)
    return jnp.stack([ends[..., 0] * max(1 - error, 0), ends[..., 1] * (1 + error)], axis=-1)


def _to_a_width(call: Call, rtol: float) -> AnyArray:
    problem, dtype = call.problem.without_constraints(), default_float()
    least = 8 * max(rounding_error(problem), float(np.finfo(dtype).eps) if call.is_traced else 0)
    if rtol < least:
        raise InputError(
            f"rtol is {rtol:g}, less than rounding allows. Give {2 * least:.0e} or more."
        )
    width = min(rtol, 1.0) - least / 2
    if not call.is_traced:
        return call.on_host(lambda scorer, rows: _brackets(scorer, rows, width), width, double=True)
    # Numbers that are not traced stay on the host, where they keep all their digits.
    leaves, structure = jax.tree.flatten(problem)
    known = [None if is_traced(leaf) else leaf for leaf in leaves]

    def score(given: dict[int, np.ndarray], allocation: Allocation) -> np.ndarray:
        whole = jax.tree.unflatten(structure, [given.get(i, leaf) for i, leaf in enumerate(known)])
        ends = np.array(_one_bracket(whole, allocation, width))
        return _outward(ends, rounding_error(whole), dtype)

    job = OnHost({i: leaf for i, leaf in enumerate(leaves) if is_traced(leaf)}, score, (2,))
    return traced(_through_the_host, call.batch, job)


def _through_the_host(job: OnHost, rows: Tile) -> Array:
    return in_turn(Turns((job,), (job,)), rows)


def _brackets(scorer: Scorer, rows: Allocations, width: float) -> Float[np.ndarray, "b 2"]:
    """Exact values where a kernel fits, and elsewhere ever finer grids, rounded down and up."""
    problem = scorer.problem
    ends = np.repeat(scorer.compiled(rows)[:, None], 2, axis=1).astype(np.float64)
    left = np.flatnonzero(ends[:, 0] < 0)
    if len(left) and problem.weights.any():
        step = np.median(problem.weights[problem.weights > 0]) / 32
        for _ in range(_REFINEMENTS):
            step = power_of_two_below(step)
            lower, upper = (
                Scorer(rounded_problem(problem, step, way), scorer.where, double=True).compiled(
                    rows[left]
                )
                for way in (np.floor, np.ceil)
            )
            fits = (lower >= 0) & (upper >= 0)
            excess = (upper - lower) / np.maximum(width * lower, 1e-300)
            done = fits & (excess <= 1)
            ends[left[done]] = np.stack([lower, upper], axis=1)[done]
            left, excess = left[fits & ~done], excess[fits & ~done]
            if not len(left):
                break
            step /= min(1.05 * np.median(excess), 1024)
    for index in np.flatnonzero(ends[:, 0] < 0):
        ends[index] = _one_bracket(problem, np.asarray(rows[index]), width)
    return ends


def _one_bracket(problem: Problem, allocation: Allocation, width: float) -> tuple[float, float]:
    """The same search in NumPy, and then rounding to significant bits."""
    with contextlib.suppress(TooLargeError):
        return (exact_value(problem, allocation, _QUICK_OUTCOMES),) * 2
    with contextlib.suppress(TooLargeError):
        step = width * totals(problem.expected, allocation).min() * problem.n_agents
        step /= problem.n_objects
        for halvings in range(_REFINEMENTS if step > 0 else 0):
            lower, upper = (
                exact_value(rounded_problem(problem, grid, way), allocation)
                for grid in [math.ldexp(power_of_two_below(step), -halvings)]
                for way in (np.floor, np.ceil)
            )
            if upper - lower <= width * lower:
                return lower, upper
    with contextlib.suppress(TooLargeError):
        return relative_bracket(problem, allocation, width)[:2]
    remedy = "Ask for a larger rtol, or use" if problem.has_curves else "Use"
    raise TooLargeError(f"A bracket that narrow has too many outcomes. {remedy} monte_carlo.")


def _outward(ends: np.ndarray, error: float, dtype: np.dtype) -> np.ndarray:
    widened = (ends * [1 - error, 1 + error]).astype(dtype)
    outward = np.nextafter(widened, np.array([0, np.inf], dtype))
    tiny = np.finfo(dtype).tiny  # XLA reads anything smaller as 0.
    return np.where(ends > 0, np.where(outward < tiny, [0, tiny], outward), 0).astype(dtype)
