"""The pure evaluator for inner loops."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfair.arrays import default_float, is_traced
from jaxfair.checks import one_of
from jaxfair.errors import InputError, TooLargeError, UnsupportedError
from jaxfair.eval.allocations import Batch
from jaxfair.eval.batches.plain import WAY_OUT
from jaxfair.eval.batches.traced import guarded, map_natively, map_traced, multilinear_on_host
from jaxfair.eval.float64.exact import exact_value
from jaxfair.eval.kernels.base import pytree, static
from jaxfair.eval.kernels.bitmasks import Bitmasks
from jaxfair.eval.kernels.curves import CURVE_WELFARES, Curves
from jaxfair.eval.kernels.expected import Expected
from jaxfair.eval.kernels.outcomes import MOST_VECTORS, Outcomes, OutcomesOrStates
from jaxfair.eval.kernels.rows import Rows
from jaxfair.eval.planner import bitmask_step, reach_bound
from jaxfair.model.grid import as_typed, find_grid
from jaxfair.model.instance import Instance, host_instance
from jaxfair.model.welfare import Min, Sum, Welfare, resolve_welfare

METHODS = ("auto", "states")
_LEAST_OBJECTS_FOR_OUTCOMES = 14
_MOST_CELLS = 2**16
_MOST_OBJECTS_FOR_STATES = 24


@pytree
class Evaluator:
    """`ucp` as a pure function, and a pytree that can be an argument of `jit`. See `prepare`."""

    instance: Instance
    curves: Curves | None
    use_states: bool = static()
    welfare: Welfare = static()

    def __call__(self, allocations: Any, probs: Any = None) -> Float[Array, "*batch"]:
        """The values, under `probs` in place of the instance's own if given."""
        instance = self.instance
        if probs is not None:
            if instance.quality is not None:
                raise UnsupportedError("An instance with scenarios has no probs to replace.")
            if np.shape(probs) != (instance.n_objects,):
                raise InputError(f"probs has shape {np.shape(probs)}. Give one per object.")
            instance = instance._replace(probs=probs)
        batch = Batch(instance, allocations)
        batch.check(batch.rows)
        evaluator = dataclasses.replace(self, instance=instance)
        on_host = not (self.curves or self.use_states or self._is_linear_or_listed)
        score = evaluator._on_host if on_host else functools.partial(_score, evaluator)
        return guarded(score, batch.rows, instance.n_agents).reshape(batch.shape)

    @property
    def _is_linear_or_listed(self) -> bool:
        return isinstance(self.welfare, Sum) or self.instance.quality is not None

    def _on_host(self, rows: Array) -> Array:
        restore, fixed = host_arguments(self.instance)

        def values(probs: np.ndarray, fixed: Any, rows: np.ndarray) -> np.ndarray:
            instance = restore(probs, fixed)
            try:
                return np.array([exact_value(instance, row, self.welfare) for row in rows])
            except TooLargeError as error:
                raise TooLargeError(f"No exact kernel fits. {error} {WAY_OUT}") from None

        return multilinear_on_host(values, jnp.asarray(self.instance.probs), fixed, rows)


@jax.jit
def _score(evaluator: Evaluator, rows: Array) -> Array:
    instance, welfare = evaluator.instance, evaluator.welfare
    if isinstance(welfare, Sum):
        return map_traced(Expected(instance._expected, welfare), rows)
    if instance.quality is not None:
        kernel = Rows.build(instance._scaled, instance.quality, instance.scenario_probs, welfare)
        return map_traced(kernel, rows)[:, 0]
    # With several devices the caller may shard the rows, and a native loop cannot communicate.
    is_native = isinstance(welfare, Min) and len(rows) and jax.device_count() == 1
    mapped = map_natively if is_native else map_traced
    probs = instance.probs.astype(default_float())
    if evaluator.curves:
        return mapped(dataclasses.replace(evaluator.curves, probs=probs), rows)
    random = jnp.arange(instance.n_objects)
    states = Bitmasks.build(instance._scaled, probs, random, welfare)
    if not is_native or instance.n_objects < _LEAST_OBJECTS_FOR_OUTCOMES:
        return mapped(states, rows)
    most = min(MOST_VECTORS, 2 ** (instance.n_objects // 2 - 3))  # Beyond, states cost less.
    outcomes = Outcomes(instance._scaled, probs, 1 - probs, jnp.int32(most))
    return mapped(OutcomesOrStates(outcomes, states), rows)


def host_arguments(instance: Instance) -> tuple[Callable[[Any, Any], Instance], dict[str, Any]]:
    """The traced numbers other than `probs`, and how a callback rebuilds the instance."""
    names = ("weights", "entitlements", "quality", "scenario_probs")
    traced = {name: getattr(instance, name) for name in names if is_traced(getattr(instance, name))}
    known = instance._replace(probs=None, **dict.fromkeys(traced))

    def restore(probs: Any, fixed: dict[str, Any]) -> Instance:
        whole = known._replace(probs=probs, **fixed)._on_host
        return whole._replace(weights=as_typed(whole.weights)) if "weights" in fixed else whole

    return restore, traced


def prepare(instance: Instance, *, method: str = "auto", welfare: Any = "min") -> Evaluator:
    """An exact evaluator whose kernel is chosen once, for use under `jit`, `vmap` and `grad`.

    >>> evaluate = prepare(Instance([[10, 2], [3, 8]], [0.8, 0.5]))
    >>> print(jax.grad(lambda probs: evaluate([0, 1], probs))(jnp.array([0.8, 0.5])))
    [4.  6.4]
    """
    instance = host_instance(instance)
    welfare = resolve_welfare(welfare, instance.n_agents)
    if one_of("method", method, METHODS) == "states" and instance.quality is None:
        bitmask_step(instance, welfare)  # Refuses too many objects.
        return Evaluator(instance, None, True, welfare)
    curves = _curves(instance, welfare)
    use_states = curves is None and instance.n_objects <= _MOST_OBJECTS_FOR_STATES
    return Evaluator(instance, curves, use_states, welfare)


def _curves(instance: Instance, welfare: Welfare) -> Curves | None:
    numbers = instance.weights, instance.entitlements
    if is_traced(numbers) or instance.quality is not None or instance.n_objects <= 10:
        return None
    weights = np.asarray(instance.weights, np.float64)
    weights = as_typed(weights) if default_float() == np.float32 else weights
    shares = np.ones(instance.n_agents) if instance.entitlements is None else instance.entitlements
    grid = find_grid(weights / np.asarray(shares)[:, None])
    if not grid or not isinstance(welfare, CURVE_WELFARES):
        return None
    cells = max(128, 1 << int(reach_bound(grid.steps, welfare)).bit_length())
    if cells > min(_MOST_CELLS, 2**instance.n_objects // 4):
        return None
    return Curves.build(grid.steps, grid.unit, None, welfare, cells)
