"""The mixed utility, between ex ante and ex post."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxfair.arrays import is_traced, namespace
from jaxfair.checks import Names, is_sequence, one_of, whole_number
from jaxfair.errors import InputError
from jaxfair.eval.arguments import Call
from jaxfair.eval.batches.cache import cached
from jaxfair.eval.batches.plain import Engine
from jaxfair.eval.batches.traced import map_traced
from jaxfair.eval.kernels.bitmasks import Bitmasks
from jaxfair.eval.planner import bitmask_step
from jaxfair.eval.prepared import prepare
from jaxfair.model.instance import Instance

RULES = ("variance", "probable")
_MOST_MIXED_STATE_OBJECTS = 16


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
