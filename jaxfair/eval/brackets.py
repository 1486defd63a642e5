"""`ucp_bounds`: certain bounds on the ex-post value, for any real weights.

Given `rtol`, the weights are rounded down and up to ever finer grids, as `float64/bracketing.py`
explains. That search needs the host. Given `cells`, one kernel works on one grid of that size.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfair.arrays import Allocation, Allocations, NumpyOrJax, default_float, is_traced
from jaxfair.checks import real_number, whole_number
from jaxfair.errors import InputError, UnsupportedError
from jaxfair.eval.arguments import Call, traced
from jaxfair.eval.batches.derivatives import exact_values
from jaxfair.eval.batches.plain import Scorer
from jaxfair.eval.batches.traced import OnHost, Turns, differentiable, in_turn
from jaxfair.eval.choices import MOST_CURVE_CELLS, MOST_STATE_OBJECTS, KernelChoice
from jaxfair.eval.evaluators import plan_for_trace
from jaxfair.eval.float64.bracketing import grid_brackets, is_narrow, narrow_bracket
from jaxfair.eval.float64.rounding import outward, rounding_error
from jaxfair.eval.kernels.base import Kernel, Tile
from jaxfair.eval.kernels.coarse import Coarse
from jaxfair.eval.kernels.conditioned import MOST_SHARED_EVENTS, conditioned
from jaxfair.model.instance import Instance
from jaxfair.model.problem import Problem

_FIRST_STEPS = 32  # The kernels' first grid cuts the median weight into this many steps or more.
_LEAP = 1024  # The most that their next grid is finer. Each grid compiles, so few are best.


class Bounds(NamedTuple):
    """`lower <= ucp <= upper`, for certain. Both have the shape of the batch."""

    lower: Float[NumpyOrJax, "*batch"]
    upper: Float[NumpyOrJax, "*batch"]


def ucp_bounds(
    instance: Instance,
    allocations: Any,
    rtol: float = 1e-3,
    *,
    cells: int | None = None,
    welfare: Any = "min",
    devices: Any = None,
) -> Bounds:
    """A certain bracket around `ucp`, also where the exact value is out of reach.

    The bracket allows for the rounding error of its own arithmetic.

    Args:
        instance: An `Instance`.
        allocations: As for `ucp`.
        rtol: How narrow the bracket must be: `upper - lower <= rtol * lower`. Under `jit` this
            calls back to the host, and has no gradient.
        cells: If given, `rtol` is ignored. The bracket comes from one grid of this many cells, and
            is as wide as it turns out. It then needs no host, and has gradients.
        welfare: As for `ucp`.
        devices: As for `ucp`.

    Returns:
        `lower` and `upper`, as float64 NumPy arrays in the shape of the batch. Under `jit` they
        are JAX arrays, rounded outward.

    Raises:
        TooLargeError: If a bracket that narrow has too many outcomes.

    >>> import jaxfair as jf
    >>> paper = jf.Instance([[10, 2, 4, 7], [3, 8, 4, 10]], [0.8, 0.5, 0.5, 0.2])
    >>> lower, upper = jf.ucp_bounds(paper, [1, 0, 0, 1], rtol=1e-6)
    >>> print(lower <= 1.88 <= upper, upper - lower <= 1e-6 * lower)
    True True
    """
    call = Call.of(instance, allocations, welfare, devices)
    if cells is None:
        ends = _to_a_width(call, real_number("rtol", rtol))
    else:
        most = MOST_CURVE_CELLS // 2 // instance.n_agents
        ends = _on_cells(call, whole_number("cells", cells, 1, most))
    if call.is_traced:
        return Bounds(ends[..., 0], ends[..., 1])
    ends = outward(np.asarray(ends), call.problem, np.dtype(np.float64))
    return Bounds(*ends.T.reshape(2, *call.batch.shape))


def _to_a_width(call: Call, rtol: float) -> Float[NumpyOrJax, "*batch 2"]:
    problem = call.problem.without_constraints()
    dtype = default_float()
    least = 8 * max(rounding_error(problem), float(np.finfo(dtype).eps) if call.is_traced else 0)
    if rtol < least:
        raise InputError(
            f"rtol is {rtol:g}, less than rounding allows. Give {2 * least:.0e} or more."
        )
    width = min(rtol, 1.0) - least / 2  # This leaves room to round the ends outward.
    if not call.is_traced:
        return call.on_host(functools.partial(_narrow_brackets, width=width), width, double=True)
    # Only traced numbers pass through the program. The others keep all their digits on the host.
    leaves, structure = jax.tree.flatten(problem)
    traced_leaves = {i: leaf for i, leaf in enumerate(leaves) if is_traced(leaf)}
    known = [None if i in traced_leaves else leaf for i, leaf in enumerate(leaves)]

    def bracket(given: dict[int, np.ndarray], allocation: Allocation) -> Float[np.ndarray, " 2"]:
        problem = jax.tree.unflatten(structure, [given.get(*entry) for entry in enumerate(known)])
        return outward(narrow_bracket(problem, allocation, width), problem, dtype)

    return traced(_through_the_host, call.batch, OnHost(traced_leaves, bracket, (2,)))


def _through_the_host(job: OnHost, allocations: Tile) -> Float[Array, "batch 2"]:
    return in_turn(Turns((job,), (job,)), allocations)


def _narrow_brackets(
    scorer: Scorer, allocations: Allocations, width: float
) -> Float[np.ndarray, "batch 2"]:
    """Exact values where a kernel fits, then the kernels on grids, and for what is left NumPy."""

    def by_kernels(rounded: Problem, some: Allocations) -> np.ndarray:
        return Scorer(rounded, scorer.where, double=True).compiled(some)

    problem = scorer.problem
    ends = np.repeat(scorer.compiled(allocations)[:, None], 2, axis=1).astype(np.float64)
    left = np.flatnonzero(ends[:, 0] < 0)
    if len(left) and (amounts := problem.amounts).any():
        step = np.median(amounts[amounts > 0]) / _FIRST_STEPS
        ends[left] = grid_brackets(
            problem, allocations[left], step, width, evaluate=by_kernels, leap=_LEAP
        )
        left = left[~is_narrow(ends[left], width)]
    for index in left:
        ends[index] = narrow_bracket(problem, np.asarray(allocations[index]), width)
    return ends


def _on_cells(call: Call, cells: int) -> Float[NumpyOrJax, "*batch 2"]:
    problem = call.problem
    shared = len(problem.risk.shared_events)
    if problem.as_independent().has_curves and shared <= MOST_SHARED_EVENTS:
        if call.is_traced:
            return traced(_coarse_ends, call.batch, problem.without_constraints(), cells=cells)
        nanoseconds = 2**shared * (200 + 0.6 * cells * sum(problem.raw_weights.shape))
        choice = KernelChoice(
            ("coarse", cells), nanoseconds, lambda: _coarse_kernel(problem, cells)
        )
        return call.on_host(lambda scorer, some: scorer.run(choice, some), cells, double=True)
    # Without survival curves a grid is of no use, but the exact value may need no host either.
    is_cheap = problem.risk.scenarios or not problem.has_timing_effect
    if not is_cheap and len(problem.risk.random) > MOST_STATE_OBJECTS:
        raise UnsupportedError(
            f"With a PowerMean, or copies of more than {MOST_SHARED_EVENTS} objects, there is no "
            f"such bracket past {MOST_STATE_OBJECTS} objects. Use monte_carlo."
        )
    if call.is_traced:
        planner = plan_for_trace(problem, "auto" if is_cheap else "states")
        values = traced(exact_values, call.batch, planner)
        return _widened(problem, jnp.stack([values, values], axis=-1))
    return np.repeat(call.on_host(Scorer.exact, double=True)[:, None], 2, axis=1)


def _coarse_kernel(problem: Problem, cells: int) -> Kernel:
    return conditioned(Coarse.build(problem, cells), problem.risk)


def _coarse_ends(problem: Problem, allocations: Tile, cells: int) -> Float[Array, "batch 2"]:
    return _widened(problem, differentiable(_coarse_kernel(problem, cells), allocations))


def _widened(problem: Problem, ends: Float[Array, "*batch 2"]) -> Float[Array, "*batch 2"]:
    """Allows for a kernel's rounding error, at the precision of the trace.

    The kernels have no cancellation, so each object and agent adds only a few roundings to the
    relative error. The other terms allow for the sums over cells and over scenarios.
    """
    roundings = 4 * sum(problem.raw_weights.shape) + 512
    if scenarios := problem.risk.scenarios:
        roundings += len(scenarios.chances) // 256
    error = roundings * float(jnp.finfo(ends.dtype).eps)
    return jnp.stack([ends[..., 0] * max(1 - error, 0), ends[..., 1] * (1 + error)], axis=-1)
