"""The exact evaluators: ex ante, ex post and mixed."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfair.arrays import is_traced, is_tracing, namespace
from jaxfair.checks import Names, is_sequence, one_of, whole_number
from jaxfair.errors import InputError
from jaxfair.eval.allocations import Batch
from jaxfair.eval.cache import cached
from jaxfair.eval.engine import Engine
from jaxfair.eval.kernels.bitmasks import Bitmasks
from jaxfair.eval.kernels.expected import Expected
from jaxfair.eval.plan import bitmask_step, expected_step
from jaxfair.eval.prepared import METHODS, prepare
from jaxfair.eval.traced import guarded, map_traced
from jaxfair.instance import Instance, host_instance
from jaxfair.runtime.devices import placement
from jaxfair.runtime.hosts import Cluster
from jaxfair.welfare import Welfare, resolve_welfare

RULES = ("variance", "probable")
_MOST_MIXED_STATE_OBJECTS = 16


class Call(NamedTuple):
    """The checked arguments that all evaluators share."""

    instance: Instance
    batch: Batch
    welfare: Welfare
    devices: Any

    @classmethod
    def of(cls, instance: Instance, allocations: Any, welfare: Any, devices: Any) -> "Call":
        instance = host_instance(instance)
        welfare = resolve_welfare(welfare, instance.n_agents)
        return cls(instance, Batch(instance, allocations), welfare, devices)

    @property
    def is_traced(self) -> bool:
        return is_tracing() or is_traced(self.instance, self.batch.rows)

    def traced(self, score: Callable[[Array], Array]) -> Array:
        self.batch.check(self.batch.rows)
        values = guarded(score, self.batch.rows, self.instance.n_agents)
        return values.reshape(self.batch.shape + values.shape[1:])

    def on_host(
        self, score: Callable[[Engine, Any], np.ndarray], double: bool = False
    ) -> np.ndarray:
        """`score` on all rows, shared among the processes of a cluster if there is one."""
        cluster = self.devices if isinstance(self.devices, Cluster) else None
        where = placement(None if cluster else self.devices, self.batch.source)
        engine = Engine(self.instance, self.welfare, where, self.batch.check, double)
        if cluster:
            cluster._agree_on(*jax.tree.leaves(self.instance), self.welfare, self.batch.rows)
            return cluster._share_rows(lambda rows: score(engine, rows), self.batch.rows)
        return score(engine, self.batch.rows)


def uca(
    instance: Instance, allocations: Any, *, welfare: Any = "min", devices: Any = None
) -> Float[Array, "*batch"]:
    """The ex-ante value: the welfare of the expected utilities, `min_a E[U[a]]` by default."""
    call = Call.of(instance, allocations, welfare, devices)
    if call.is_traced:
        kernel = Expected(call.instance._expected, call.welfare)
        return call.traced(lambda rows: map_traced(kernel, rows))
    step = expected_step(call.instance, call.welfare)
    return call.batch.shaped(call.on_host(lambda engine, rows: engine.run(step, rows)))


def ucp(
    instance: Instance,
    allocations: Any,
    method: str = "auto",
    *,
    welfare: Any = "min",
    devices: Any = None,
) -> Float[Array, "*batch"]:
    """The exact ex-post value: the expected welfare, `E[min_a U[a]]` by default.

    `"auto"` picks the fastest exact kernel, and raises `TooLargeError` if none fits.
    `"states"` goes through all `2 ** l` states.

    >>> paper = Instance([[10, 2, 4, 7], [3, 8, 4, 10]], [0.8, 0.5, 0.5, 0.2])
    >>> print(f"{ucp(paper, [1, 0, 0, 1]):.2f}")
    1.88
    """
    call = Call.of(instance, allocations, welfare, devices)
    one_of("method", method, METHODS)
    if call.is_traced:
        return prepare(call.instance, method=method, welfare=call.welfare)(allocations)
    if method == "states" and call.instance.quality is None:
        step = bitmask_step(call.instance, call.welfare)
        return call.batch.shaped(call.on_host(lambda engine, rows: engine.run(step, rows)))
    return call.batch.shaped(call.on_host(Engine.exact))


def ucm(
    instance: Instance,
    allocations: Any,
    ex_post: Iterable[int | str] | None = None,
    *,
    size: int | None = None,
    rule: str = "variance",
    welfare: Any = "min",
    devices: Any = None,
) -> Float[Array, "*batch"]:
    """The mixed value: some objects stay random, and the rest count their expected weight.

    Name the random objects in `ex_post`, or give their number as `size`. The `rule` then takes
    those of largest variance (`"variance"`) or, as the paper does, the most `"probable"`.
    Under scenarios the rest count their mean given the random objects' qualities, which keeps
    `uca >= ucm >= ucp`.
    """
    call = Call.of(instance, allocations, welfare, devices)
    random = _random_objects(call.instance, ex_post, size, rule)
    if not (call.is_traced or is_traced(random)):
        return call.batch.shaped(call.on_host(lambda e, rows: mixed_values(e, rows, random)))
    if _suits_states(call.instance, random):
        weights, probs = jnp.asarray(call.instance._scaled), jnp.asarray(call.instance.probs)
        kernel = Bitmasks.build(weights, probs, random, call.welfare)
        return call.traced(lambda rows: map_traced(kernel, rows))
    return prepare(_mixed_instance(call.instance, random), welfare=call.welfare)(allocations)


def mixed_values(engine: Engine, rows: Any, random: np.ndarray) -> np.ndarray:
    instance = engine.instance
    if _suits_states(instance, random):
        return engine.run(bitmask_step(instance, engine.welfare, random), rows)
    mixed = cached(instance, ("mixed", *random), lambda: _mixed_instance(instance, random))
    return Engine(mixed, engine.welfare, engine.where, engine.check, engine.double).exact(rows)


def mixed_set(instance: Instance, size: int, rule: str) -> Any:
    """The objects that a rule leaves random, in ascending order."""
    probs, quality = instance.probs, instance.quality
    if one_of("rule", rule, RULES) == "probable":
        merit = probs
    else:
        spread = probs * (1 - probs)
        if quality is not None and instance.scenario_probs is not None:
            spread = (instance.scenario_probs[:, None] * (quality - probs) ** 2).sum(axis=0)
        weights = instance._scaled / (instance._scaled.max() + (instance._scaled.max() == 0))
        merit = spread * (weights**2).sum(axis=0)
    xp = namespace(merit)
    return xp.sort(xp.argsort(-merit, stable=True)[:size])


def _random_objects(instance: Instance, ex_post: Any, size: int | None, rule: str) -> Any:
    if (ex_post is None) == (size is None):
        raise InputError("Give either ex_post, the objects left random, or size, their number.")
    if ex_post is None:
        return mixed_set(instance, whole_number("size", size, 0, instance.n_objects), rule)
    if is_traced(ex_post):
        raise InputError("ex_post is traced. Give it as a constant, or give size.")
    if not is_sequence(ex_post):
        raise InputError(f"ex_post is {ex_post!r}. Give a list of objects, or use size=.")
    objects = Names("object", instance.objects)
    entries = ex_post.tolist() if hasattr(ex_post, "tolist") else ex_post
    return np.array(sorted({objects.index(entry, "ex_post") for entry in entries}), int)


def _suits_states(instance: Instance, random: Any) -> bool:
    return instance.quality is None and len(random) <= _MOST_MIXED_STATE_OBJECTS


def _mixed_instance(instance: Instance, random: Any) -> Instance:
    xp = namespace(random, instance.probs, instance.weights)
    is_random = (xp.arange(instance.n_objects)[:, None] == random).any(axis=1)
    if instance.quality is not None:
        return _conditioned(instance, random)
    weights = instance.weights * xp.where(is_random, 1, instance.probs)
    return instance._replace(weights=weights, probs=xp.where(is_random, instance.probs, 1))


def _conditioned(instance: Instance, random: Any) -> Instance:
    """Averages the scenarios that agree on the random objects."""
    assert instance.quality is not None and instance.scenario_probs is not None
    quality, chances = instance.quality, instance.scenario_probs
    if is_traced(instance, random):
        seen = jnp.asarray(quality)[:, random]
        alike = (seen[:, None] == seen).all(axis=2) * chances
        sums = jnp.matmul(alike, quality, precision=jax.lax.Precision.HIGHEST)
        return instance._replace(
            quality=sums / jnp.maximum(alike.sum(axis=1, keepdims=True), 1e-30)
        )
    groups = np.unique(np.pad(quality[:, random], ((0, 0), (0, 1))), axis=0, return_inverse=True)[1]
    masses = np.bincount(groups, chances)
    means = np.stack([np.bincount(groups, chances * column) for column in quality.T], axis=1)
    return instance._replace(
        quality=means / np.maximum(masses, 1e-300)[:, None], scenario_probs=masses
    )
