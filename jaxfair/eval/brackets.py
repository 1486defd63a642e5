"""Certain bounds on the ex-post value, for any real weights."""

import contextlib
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfair.arrays import Allocation, Allocations, default_float
from jaxfair.checks import real_number
from jaxfair.errors import InputError, TooLargeError
from jaxfair.eval.arguments import Call
from jaxfair.eval.batches.plain import Engine
from jaxfair.eval.batches.traced import call_host
from jaxfair.eval.float64.bundles import totals
from jaxfair.eval.float64.exact import (
    exact_value,
    power_of_two_below,
    relative_bracket,
    rounded_instance,
    rounding_error,
)
from jaxfair.eval.prepared import host_arguments
from jaxfair.model.instance import Instance
from jaxfair.model.welfare import PowerMean, Welfare

_REFINEMENTS = 6
_QUICK_OUTCOMES = 2**12


class Bounds(NamedTuple):
    """`lower <= ucp <= upper`, for certain."""

    lower: Float[Any, "*batch"]
    upper: Float[Any, "*batch"]


def ucp_bounds(
    instance: Instance,
    allocations: Any,
    rtol: float = 1e-3,
    *,
    welfare: Any = "min",
    devices: Any = None,
) -> Bounds:
    """A bracket around `ucp` with `upper - lower <= rtol * lower`, rounding error included.

    The bounds are float64 NumPy arrays. Under `jit` they are JAX arrays, rounded outward.
    """
    call = Call.of(instance, allocations, welfare, devices)
    error = rounding_error(call.instance)
    least = 8 * max(error, float(np.finfo(default_float()).eps) if call.is_traced else 0)
    if real_number("rtol", rtol) < least:
        raise InputError(
            f"rtol is {rtol:g}, less than rounding allows. Give {2 * least:.0e} or more."
        )
    width = min(rtol, 1.0) - least / 2
    if call.is_traced:
        both = call.traced(lambda rows: _traced(call.instance, rows, call.welfare, width))
        return Bounds(both[..., 0], both[..., 1])
    ends = call.on_host(lambda engine, rows: _brackets(engine, rows, width), double=True)
    lower, upper = _outward(ends, error, np.dtype(np.float64)).T.reshape(2, *call.batch.shape)
    return Bounds(lower, upper)


def _brackets(engine: Engine, rows: Allocations, width: float) -> Float[np.ndarray, "b 2"]:
    """Exact values where a kernel fits, and elsewhere ever finer grids, rounded down and up."""
    instance, welfare = engine.instance, engine.welfare
    ends = np.repeat(engine.compiled(rows)[:, None], 2, axis=1).astype(np.float64)
    left = np.flatnonzero(ends[:, 0] < 0)
    if len(left) and instance._scaled.any():
        step = np.median(instance._scaled[instance._scaled > 0]) / 32
        for _ in range(_REFINEMENTS):
            step = power_of_two_below(step)
            lower, upper = (
                Engine(
                    rounded_instance(instance, step, way), welfare, engine.where, double=True
                ).compiled(rows[left])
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
        ends[index] = _one_bracket(instance, np.asarray(rows[index]), welfare, width)
    return ends


def _one_bracket(
    instance: Instance, allocation: Allocation, welfare: Welfare, width: float
) -> tuple[float, float]:
    """The same search in NumPy, and then rounding to significant bits."""
    with contextlib.suppress(TooLargeError):
        return (exact_value(instance, allocation, welfare, _QUICK_OUTCOMES),) * 2
    with contextlib.suppress(TooLargeError):
        step = width * totals(instance._expected, allocation).min() * instance.n_agents
        step /= instance.n_objects
        for halvings in range(_REFINEMENTS if step > 0 else 0):
            lower, upper = (
                exact_value(rounded_instance(instance, grid, way), allocation, welfare)
                for grid in [math.ldexp(power_of_two_below(step), -halvings)]
                for way in (np.floor, np.ceil)
            )
            if upper - lower <= width * lower:
                return lower, upper
    with contextlib.suppress(TooLargeError):
        return relative_bracket(instance, allocation, welfare, width)[:2]
    remedy = "Use" if isinstance(welfare, PowerMean) else "Ask for a larger rtol, or use"
    raise TooLargeError(f"A bracket that narrow has too many outcomes. {remedy} monte_carlo.")


def _outward(ends: np.ndarray, error: float, dtype: np.dtype) -> np.ndarray:
    widened = (ends * [1 - error, 1 + error]).astype(dtype)
    outward = np.nextafter(widened, np.array([0, np.inf], dtype))
    tiny = np.finfo(dtype).tiny  # XLA reads anything smaller as 0.
    return np.where(ends > 0, np.where(outward < tiny, [0, tiny], outward), 0).astype(dtype)


def _traced(instance: Instance, rows: Array, welfare: Welfare, width: float) -> Array:
    restore, fixed = host_arguments(instance)
    known_probs = instance.probs if isinstance(instance.probs, np.ndarray) else None
    dtype = default_float()

    def brackets(probs: np.ndarray, fixed: Any, rows: np.ndarray) -> np.ndarray:
        whole = restore(probs if known_probs is None else known_probs, fixed)
        ends = np.array([_one_bracket(whole, row, welfare, width) for row in rows])
        return _outward(ends.reshape(-1, 2), rounding_error(whole), dtype)

    like = jax.ShapeDtypeStruct((len(rows), 2), dtype)
    return call_host(brackets, like, jnp.asarray(instance.probs), fixed, rows)
