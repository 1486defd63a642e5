"""Random instances, of the paper's family and of four others, and the keys that seed them."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxfair.arrays import NumpyOrJax, is_traced
from jaxfair.checks import one_of, whole_number
from jaxfair.errors import InputError, TooLargeError
from jaxfair.model.instance import Instance
from jaxfair.model.lowering.copies import MOST_WEIGHTS
from jaxfair.runtime.compiling import standard_rules
from jaxfair.runtime.forks import refuse_if_forked

FAMILIES = ("uniform", "common", "sparse", "cloudy", "identical")


def as_key(key: Any) -> jax.Array:
    """A JAX key from a key or a whole number. Every bit of the number counts, x64 or not."""
    refuse_if_forked()
    if isinstance(key, int | np.integer):
        words = np.random.SeedSequence(whole_number("seed", key, 0)).generate_state(2)
        return jax.random.wrap_key_data(jax.numpy.asarray(words), impl="threefry2x32")
    if isinstance(key, jax.Array) and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        if key.shape:
            raise InputError(f"key has shape {key.shape}. Give one key, or map with jax.vmap.")
        return key
    if getattr(key, "dtype", None) == np.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key)
    raise InputError(f"key is {key!r}. Give jax.random.key(seed) or a whole number.")


def random_instance(
    key: jax.Array | int, n_agents: int, n_objects: int, *, family: str = "uniform"
) -> Instance:
    """A random instance with independent objects and no constraints.

    Args:
        key: a JAX key or a whole number. A traced key gives the same distribution, but not the
            same instance, as a plain one.
        n_agents: the number of agents.
        n_objects: the number of objects.
        family: `"uniform"` is the paper's, with whole weights from 0 to 99 and probabilities from
            0 to 1. In `"common"` each weight is within 10 of one that the agents share, and in
            `"identical"` they agree. In `"sparse"` 70% of the weights are 0. In `"cloudy"` the
            probabilities are from 0.1 to 0.4.

    Returns:
        The instance, which is the same for the same arguments.

    >>> random_instance(0, 3, 8, family="cloudy")
    Instance(3 agents, 8 objects)
    """
    shape = whole_number("n_agents", n_agents), whole_number("n_objects", n_objects)
    one_of("family", family, FAMILIES)
    if shape[0] * shape[1] > MOST_WEIGHTS:
        raise TooLargeError(
            f"{shape[0]} × {shape[1]} is over {MOST_WEIGHTS:,} weights. Ask for fewer."
        )
    key = as_key(key)
    if is_traced(key):
        keys = jax.random.split(key)
        draws = jax.random.uniform(keys[0], (2, *shape)), jax.random.uniform(keys[1], shape[1:])
        return _instance(family, *draws)
    # NumPy needs no compilation for each new shape, and gives float64 without x64.
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    return _instance(family, rng.random((2, *shape)), rng.random(shape[1]))


@standard_rules()
def _instance(
    family: str,
    uniform: Float[NumpyOrJax, "2 agents objects"],
    probs: Float[NumpyOrJax, " objects"],
) -> Instance:
    """The family's instance, from numbers that are uniform between 0 and 1."""
    weights, extra = uniform[0] * 100 // 1, uniform[1]
    if family == "common":
        weights = (weights[0] + extra * 21 // 1 - 10).clip(0)
    elif family == "sparse":
        weights = weights * (extra < 0.3)
    elif family == "identical":
        weights = weights[0] + 0 * weights
    return Instance(weights, 0.1 + 0.3 * probs if family == "cloudy" else probs)
